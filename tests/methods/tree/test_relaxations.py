"""Each relaxation lies below the true objective in its node, and meets it as the node shrinks."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from tree_models import capacity, corners, investment, pricing

import dpme
from dpme.methods.tree import root as roots
from dpme.methods.tree.bounding import Bounder
from dpme.methods.tree.incumbents import Incumbents
from dpme.methods.tree.node import NodeModel, Relaxation
from dpme.methods.tree.setting import Candidate
from dpme.model.structure import ARRAY_FORM
from dpme.protocol import Builtin, Outcome
from dpme.protocol.context import Traits

MEANS = "the products' means"
MODELS = {
    "benders": (capacity, "cuts"),
    "secants": (partial(capacity, concave=True), "cuts and secants"),
    "mccormick": (corners, "McCormick envelopes"),
    "vertices": (partial(pricing, products=2), "vertices of simplices"),
    "means": (pricing, MEANS),
    "means by cuts": (partial(pricing, scenarios=300), MEANS),
    "means with cvar": (partial(pricing, risk=dpme.CVaR(0.5, 0.8)), MEANS),
    "means in a hinge": (partial(pricing, hinge=True), MEANS),
    "means with odds": (partial(pricing, products=2, odds=True), MEANS),
    "means with a cone": (partial(pricing, scenarios=2, cone=True), MEANS),
    "means of investments": (investment, MEANS),
    "means of random costs": (partial(investment, 30, 3, random_costs=True), MEANS),
}


class Inside(Builtin):
    """Hands a solve's context to a function."""

    name = "inside"

    def __init__(self, look):
        self._look = look

    def _traits(self):
        return Traits(decomposes=True)

    def _solve(self, context):
        self._look(context)
        return Outcome(context.x0, 1, "interrupted")


@pytest.mark.parametrize("name", MODELS)
def test_a_nodes_bound_is_below_its_points_and_near_them_in_a_small_node(name, monkeypatch):
    if "random" in name:  # so that cuts must do all the work
        monkeypatch.setattr(
            sys.modules["dpme.methods.tree.relaxations.means.aggregate"], "_MOST_EXACT", 0
        )
    build, expected = MODELS[name]
    problem, rng = build(), np.random.default_rng(0)

    def look(context):
        first, size = context.model.first, context.model.first.size
        start = context.oracle.visit(context.recourse, context.x0)
        root = roots.make_root(context, start.x, context.precision.magnitude(start))
        assert root.description == expected
        context.oracle.incumbent = None  # so that nothing is cut off
        bounder = Bounder(context, root, Incumbents(context, 1e-4), lambda node: True)
        whole, integer = root.relaxation.root, root.relaxation.integer[:size]

        def draw(lo, hi):
            x = rng.uniform(lo, hi)
            return np.where(integer, np.round(x), x)

        for share in 0.3, 1e-4:
            near, lo, hi = (
                draw(first.x_lo[:size], first.x_hi[:size]),
                whole.lo.copy(),
                whole.hi.copy(),
            )
            reach = share * (hi - lo)[:size]
            reach = np.where(integer, np.floor(reach), reach)
            lo[:size], hi[:size] = np.clip([near - reach, near + reach], lo[:size], hi[:size])
            node = replace(whole, lo=lo, hi=hi, is_last_try=share < 0.1)
            bounded = bounder.bound(node)
            points = [
                near,
                bounded.relaxed.x[:size],
                *(draw(lo[:size], hi[:size]) for _ in range(3)),
            ]
            points = [x for x in points if (x == np.round(x))[first.integer[:size]].all()]
            least = min(dpme.evaluate(problem, x).objective for x in points)
            bound = context.model.reported(bounded.node.bound)
            assert bound <= least + 1e-7 * (1 + abs(least))
        # A risk measure's weights and a hinge's pieces are those of the root until it branches.
        if "cvar" not in name and "hinge" not in name:
            assert bound == pytest.approx(least, rel=5e-3, abs=5e-3)

    dpme.solve(problem, Inside(look), threads=1)


def test_a_new_relaxation_needs_only_its_place_in_the_list(monkeypatch, capsys):
    class Floor(Relaxation):
        """Knows only that this recourse never falls below -1e3."""

        name, work = "a floor", 1.0

        def __init__(self, setting):
            self.root, self.integer = setting.root, setting.context.model.first.integer

        def model(self, node, program):
            program.add_cost(np.zeros(len(node.lo)), -1e3)
            return NodeModel()

    monkeypatch.setattr(roots, "RELAXATIONS", (Candidate(ARRAY_FORM, Floor), *roots.RELAXATIONS))
    problem = corners()
    result = dpme.solve(problem, verbose=True)
    assert "branch and bound, on a floor" in capsys.readouterr().out
    assert result.bound == pytest.approx(np.minimum(problem.first.c, 0).sum() - 1e3)
