"""Compile the two cvxpy problems into the array form. All costs here are to be minimised."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.frontends.arrays.stages import FirstStage, Scenarios, canonical_first, canonical_second
from dpme.frontends.cvxpy import attributes, costs, hinges, moved, text
from dpme.frontends.cvxpy.across import Across, refusal
from dpme.frontends.cvxpy.data import Sample
from dpme.frontends.cvxpy.duality import dualise
from dpme.frontends.cvxpy.duals import Duals
from dpme.frontends.cvxpy.forms import Form, stack
from dpme.frontends.cvxpy.graphs import Graph, keeps_curvature
from dpme.frontends.cvxpy.objective import Objective, weighted
from dpme.frontends.cvxpy.odds import Probabilities
from dpme.frontends.cvxpy.rows import RowLayout
from dpme.frontends.cvxpy.separation import Separator
from dpme.frontends.cvxpy.shadows import Fixed, Shadows
from dpme.frontends.cvxpy.signs import Signs
from dpme.frontends.cvxpy.slots import Slots
from dpme.frontends.cvxpy.stage import SIGN_HINT, Stage
from dpme.frontends.cvxpy.switches import Switches
from dpme.model.canonical import Names, Second
from dpme.model.fields import Array, Mask
from dpme.model.functions.graph import Function
from dpme.model.solved import Solved
from dpme.support.memory import watching_memory

_NO_WEIGHT = Form.constant(1.0)


def sense(problem: cp.Problem) -> int:
    return 1 if isinstance(problem.objective, cp.Minimize) else -1


class LoweredFirst:
    """The first stage's arrays. x holds the user's variables, and then any auxiliary ones."""

    def __init__(self, problem: cp.Problem, variables: list[cp.Variable]) -> None:
        self.variables, self.sign, self.fixed = variables, sense(problem), Fixed()
        stage = Stage("first-stage", Shadows(Sample(None, {}, {}, True), self.fixed), Slots(0), {})
        x = stack(stage.declare(variables, every_entry=True))
        is_integer = _integers(stage, variables, x)
        stage.constrain(problem.constraints, mend=Separator(stage).of_constraint)
        signs = Signs(stage, np.empty(0), np.empty(0))
        cost = _cost(stage, problem.objective.expr, self.sign)
        theta = np.ones((1, 1))
        objective = Objective(stage, signs, lambda: theta, variables)
        cost, self.moved = moved.take_out(stage, objective.quadratics.sorted_out(cost))
        cost = objective.without_atoms(cost)

        layout = RowLayout(stage)
        x_lo, x_hi, a_lo, a_hi = layout.bounds(theta)
        signs.check(theta, (x_lo, x_hi))
        tables = costs.Costs(stage, cost.terms(cost.right > 0), layout.column)
        c, A, P = tables.q.vector(theta), layout.W.matrix(theta), tables.Q.matrix(theta)
        auxiliary = layout.width - x.size
        self.arrays = FirstStage(
            c, A, a_lo, a_hi, x_lo, x_hi, P, np.pad(is_integer, (0, auxiliary))
        )
        plain = canonical_first(self.arrays)
        self.canonical = replace(plain, cones=layout.cones, auxiliary=auxiliary)
        self.offset = float(cost.coef[cost.right == 0].sum())
        self.names = Names(x=tuple(stage.columns.values()), first_rows=layout.row_names)
        self.duals = Duals(stage, layout, problem.constraints)
        self.conic_because = [block.origin for block in stage.conic]


class LoweredSecond:
    """The second stage, ready to give the arrays of any sample of the same Parameters.

    `prob` is None, numbers or an expression in x. The sample that it is compiled for settles which
    terms in x alone are convex; every later one is checked against that.
    """

    def __init__(
        self,
        problem: cp.Problem,
        first: LoweredFirst,
        sample: Sample,
        prob: Any,
        fixed: Fixed,
        has_risk: bool,
        limits: Sequence[Any],
    ) -> None:
        self._first, self._sample, self.fixed = first, sample, fixed
        self._slots = Slots(sum(len(block) for block in sample.inputs()))
        stage = Stage("second-stage", Shadows(sample, fixed), self._slots, sample.forms())
        stage.inherit(first.variables, first.arrays.x_lo, first.arrays.x_hi)
        self._stage, self._signs = stage, Signs(stage, first.arrays.x_lo, first.arrays.x_hi)
        self._objective = self._new_objective()
        self._odds = None
        if isinstance(prob, cp.Expression):
            self._odds = Probabilities(stage, prob, first.canonical, bool(first.moved))
        self._hinge: hinges.HingeTable | None = None
        self.is_dualised = sense(problem) != first.sign

        earlier = {variable.id for variable in first.variables}
        own = [variable for variable in problem.variables() if variable.id not in earlier]
        if self.is_dualised:
            attributes.require_continuous_adversary(own)
        self.variables = own
        y = stack(stage.declare(own, every_entry=False))
        self._reader = self._read(y)
        is_integer = self._reader.T @ _integers(stage, own, y).astype(float) != 0
        lower = self._min_max if self.is_dualised else self._min_min
        cost, weight = lower(problem)
        if limits and (self.is_dualised or self._odds):
            raise refusal("an adversary" if self.is_dualised else "probabilities that depend on x")
        self.across = Across(stage, limits, sample.values) if limits else None
        self.moved_cost: Callable[[Array], float] | None = None
        if first.moved:
            cost += self._with_moved(prob)
        self._weights = None
        # As w0 + w'x, odds keep the array form. But that factor misses the nonconvex terms, and a
        # risk measure must see the outcomes without it.
        is_plain = weight is _NO_WEIGHT and self._is_convex(cost)
        if self._odds and self._odds.is_affine and is_plain and not has_risk:
            self._weights = self._odds.weights()
        without_D = self._weights is not None or (is_plain and has_risk)
        cost = costs.with_columns(stage, cost, without_D)

        self._layout = layout = RowLayout(stage)
        self._integer = None
        if is_integer.any():
            self._integer = np.pad(is_integer, (0, layout.width - len(is_integer)))
        self.duals = Duals(stage, layout, problem.constraints)
        self._costs = costs.Costs(stage, cost, layout.column)
        self._weight = costs.weight_tables(weight, stage.earlier)
        self._computed = [t for t in stage.terms if t.holds(self._costs.nonlinear.left).any()]
        self._may_be_concave = all(
            term.written is None and term in self._objective.concave and keeps_curvature(term.atom)
            for term in self._computed
        )
        self._of_costs = _function(stage, self._costs.nonlinear, not self._may_be_concave)
        self._of_rows = _function(stage, layout.nonlinear, is_signed=True)
        columns = tuple(stage.columns.values())
        self.names = Names(first.names.x, columns, first.names.first_rows, layout.row_names)

    def scenarios(self, sample: Sample, prob: Any) -> tuple[Scenarios, Second]:
        """A sample's arrays, and its canonical form, which also has what arrays cannot say."""
        with watching_memory("Compiling the model"), sample.naming_infinities():
            return self._scenarios(sample, prob)

    def _scenarios(self, sample: Sample, prob: Any) -> tuple[Scenarios, Second]:
        theta, layout = self._theta(sample), self._layout
        y_lo, y_hi, h_lo, h_hi = layout.bounds(theta)
        is_concave = self._signs.check(theta, (y_lo, y_hi)) and self._may_be_concave
        of_costs, of_rows = (
            table(theta) if table else None for table in (self._of_costs, self._of_rows)
        )
        w0, w = self._weights or (table.vector(theta) for table in self._weight)
        scenarios = Scenarios(
            q=self._costs.q.vector(theta),
            D=self._costs.D.matrix(theta),
            Q=self._costs.Q.matrix(theta),
            W=layout.W.matrix(theta),
            T=layout.T.matrix(theta),
            h_lo=h_lo,
            h_hi=h_hi,
            y_lo=y_lo,
            y_hi=y_hi,
            w0=w0,
            w=w,
            prob=np.full(theta.shape[1], 1 / theta.shape[1]) if prob is None else prob,
            integer=self._integer,
        )
        second = replace(
            canonical_second(scenarios, self._stage.earlier),
            cones=layout.cones,
            concave=of_costs if is_concave else None,
            nonlinear_costs=None if is_concave else of_costs,
            nonlinear_rows=of_rows,
            odds=None if self._weights else self._odds,
            weight_is_odds=self._weights is not None,
            hinge=self._hinge.hinge(theta) if self._hinge else None,
        )
        if self.across:
            second = self.across.linked(self._first.canonical, second, layout, theta, self.names)
        return scenarios, second

    def decisions(self, solved: Solved) -> Array:
        """The user's variables as (k, B). In a game, they are the multipliers of the rows."""
        y = 0.0 - solved.dual if self.is_dualised else solved.y
        return np.asarray(self._reader @ y[: self._reader.shape[1]])

    def require_probabilities(self, x: Array) -> None:
        """The array form minimises the weighted cost, which is wrong for a negative weight."""
        if self._odds:
            self._odds.require(x, is_weight=self._weights is not None)

    def remark(self) -> str:
        """Opposite senses are sometimes a slip for cost less revenue, so every result says so."""
        if not self.is_dualised:
            return ""
        return (
            f"The stages have opposite senses, so this was solved as a {self._game} game, in which "
            "an adversary chooses the second stage. For a cost less a revenue, use one sense."
        )

    @property
    def _game(self) -> str:
        return "min-max" if self._first.sign > 0 else "max-min"

    def description(self) -> str:
        """What the model was found to be, and why."""
        conic = [block.origin for block in self._stage.conic]
        parts = ["linear"]
        if conic or self._objective.quadratic:
            reasons = conic or self._objective.quadratic
            parts = [f"{'conic' if conic else 'quadratic'}, because of {_some(reasons)}"]
        if self.is_dualised:
            parts.append(f"{self._game}, so dualised")
        in_rows = [t for t in self._stage.terms if t.holds(self._layout.nonlinear.left).any()]
        if terms := in_rows + self._computed:
            parts.append(f"nonlinear in x through {_some([term.text for term in terms])}")
        if self._hinge:
            parts.append(f"the optimal value passes through {self._hinge.text}")
        if self._odds and not self._weights:
            parts.append("probabilities that depend on x")
        if reasons := self._first.conic_because:
            parts.append(f"cones in the first stage from {_some(reasons)}")
        return text.as_written("; ".join(parts))

    def _theta(self, sample: Sample) -> Array:
        return self._slots.evaluate(sample.inputs(), sample.count or 1)

    def _read(self, variables: Form) -> sp.csr_array:
        """The matrix that takes the leading columns to the user's variables."""
        columns = list(self._stage.columns)
        place = (variables.entry, np.searchsorted(columns, variables.right))
        return sp.csr_array((variables.coef, place), shape=(variables.size, len(columns)))

    def _new_objective(self) -> Objective:
        theta = partial(self._theta, self._sample)
        return Objective(self._stage, self._signs, theta, self._first.variables)

    def _with_moved(self, prob: Any) -> Form:
        """What a scenario pays of the first stage's nonconvex cost, so that all pay it once."""
        if self._hinge:
            raise self._hinge.refusal("cannot go with a nonconvex first-stage cost")
        total = 1.0 if prob is None or self._odds else float(np.sum(prob)) or 1.0
        terms = [replace(each, factor=each.factor / total) for each in self._first.moved]
        self.moved_cost = moved.as_function(self._stage, terms)
        return self._objective.lowered(moved.as_cost(self._stage, terms))

    def _is_convex(self, cost: Form) -> bool:
        """In x and y together, for a lowered cost."""
        is_product = (cost.left > 0) & (cost.left <= self._stage.earlier) & (cost.right > 0)
        lefts = [cost.left, *(block.form.left for block in self._stage.rows + self._stage.pinned)]
        return not (is_product.any() or self._stage.is_term(np.concatenate(lefts)).any())

    def _constrain(self, constraints: Sequence[Any]) -> None:
        first = self._first.canonical
        switches = Switches(self._stage, first.integer & (first.x_lo >= 0) & (first.x_hi <= 1))
        self._stage.constrain(constraints, mend=Separator(self._stage, switches).of_constraint)
        switches.link()

    def _min_min(self, problem: cp.Problem) -> tuple[Form, Form]:
        """The lowered cost, and the weight that multiplies it."""
        stage = self._stage
        self._constrain(problem.constraints)
        expr, sign = problem.objective.expr, sense(problem)
        weight = _NO_WEIGHT
        if factors := weighted(expr, stage):
            # Only as a weight can x multiply a quadratic cost without a cone.
            factor = stage.polynomial(factors[0]).broadcast(())
            if self._signs.holds(factor, self._theta(self._sample)).all():
                if not factors[1].is_affine():
                    fault = f"{stage.shadows.show(factors[0])} can be negative{{where}}"
                    self._signs.require(factor, f"{fault}, but multiplies a nonlinear cost.")
                weight, expr = factor, factors[1]
        cost = _cost(stage, expr, sign)
        self._hinge = hinges.find(stage, cost)
        cost = self._objective.lowered(self._hinge.inner if self._hinge else cost)
        if self._hinge and self._is_convex(cost):
            raise ModelError(
                f"The second-stage term {self._hinge.text} is not convex by cvxpy's rules. Inside "
                f"a function, write a square with cp.square or cp.sum_squares. {SIGN_HINT}"
            )
        return cost, weight

    def _min_max(self, problem: cp.Problem) -> tuple[Form, Form]:
        stage = self._stage
        inner: list[Any] = []
        outer: list[Any] = []
        for constraint in problem.constraints:
            sides = {stage.depends_on(v) for v in constraint.variables()}
            (inner if "own" in sides else outer).append(constraint)
        self._constrain(inner)
        cost = _cost(stage, problem.objective.expr, sense(problem))
        adversary = self._new_objective()
        is_own = (cost.right > stage.earlier) & ~stage.is_term(cost.right, "earlier")
        own = cost.terms(is_own)
        nonlinear = [term.text for term in stage.terms if term.holds(own.left).any()]
        own = adversary.lowered(own)
        nonlinear += [term.text for term in adversary.concave]
        if nonlinear := nonlinear + adversary.quadratic + [block.origin for block in stage.conic]:
            raise ModelError(
                f"The stages have opposite senses, so the second must be linear or piecewise "
                f"linear to be dualised, but it holds {_some(nonlinear)}. If both stages serve "
                "one aim, give them the same sense."
            )
        leader = dualise(stage, own.terms(own.right > 0)) - own.terms(own.right == 0)
        self._constrain(outer)
        return self._objective.lowered(leader - cost.terms(~is_own)), _NO_WEIGHT


def _integers(stage: Stage, variables: Sequence[cp.Variable], entries: Form) -> Mask:
    """Bound the boolean entries, and say which entries are integers."""
    is_boolean = attributes.marked(variables, "boolean")
    if is_boolean.any():
        booleans = entries.gather(np.flatnonzero(is_boolean))
        stage.require(booleans, ">=", "boolean")
        stage.require(booleans - Form.constant(1.0), "<=", "boolean")
    return is_boolean | attributes.marked(variables, "integer")


def _function(stage: Stage, form: Form, is_signed: bool) -> Callable[[Array], Function] | None:
    """What computes a form whose terms are all nonlinear in x, if it has any."""
    if not len(form.coef):
        return None
    graph = Graph(stage, "The second stage", is_signed)
    return graph.table(graph.of_terms(form))


def _cost(stage: Stage, expr: Any, sign: int) -> Form:
    return stage.polynomial(expr).broadcast(()).scaled(sign).tidy()


def _some(reasons: Sequence[str]) -> str:
    others = len(set(reasons)) - 1
    return reasons[0] + (f" and {others} more" if others else "")
