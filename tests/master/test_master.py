from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from core_cases import close_to, every_term, opened
from oracles import build

import dpme
from dpme.engines.batch import Solution
from dpme.engines.clarabel import ClarabelEngine
from dpme.engines.piqp import PiqpEngine
from dpme.engines.simplex import HighsEngine
from dpme.master.cuts import Cuts
from dpme.master.problem import Master
from dpme.master.region import MasterFailure
from dpme.support.clock import Clock

MODEL = every_term()
FIRST, CENTRE, ONES = MODEL[0], np.array([0.2, 0.5, 0.4]), np.ones(3)
GROUPS = np.array([0, 0, 0, 2, 2, 5])
"""A group whose scenarios have had no recourse has no cut."""


@pytest.fixture(scope="module")
def master():
    return Master(opened(build(MODEL))[1], Clock())


def random_cuts(rng):
    """Each group has a cut that touches at the centre, which the feasibility cuts allow."""
    error = rng.uniform(0, 0.5, 6) * (np.diff(GROUPS, prepend=-1) == 0)
    feasibility = -rng.uniform(0, 0.3, 2), rng.normal(size=(2, 3)), ("here", "there")
    return Cuts(GROUPS, error, np.zeros(6), rng.normal(0, 2, (6, 3)), *feasibility)


def by_clarabel(cuts, M, radius):
    """The least of the master's objective, and that objective as a function of x."""
    x = cp.Variable(3)
    step = x - CENTRE
    heights = cuts.gradient @ step - cuts.error
    cost = FIRST["c"] @ x + cp.quad_form(x, FIRST["P"]) / 2
    cost += sum(cp.max(heights[cuts.group == group]) for group in set(cuts.group))
    limits = [cuts.excess + cuts.normal @ step <= 0, cp.abs(step) <= min(radius, 9)]
    limits += [FIRST["a_lo"] <= FIRST["A"] @ x, FIRST["A"] @ x <= FIRST["a_hi"]]
    limits += [FIRST["x_lo"] <= x, x <= FIRST["x_hi"]]
    problem = cp.Problem(cp.Minimize(cost + cp.quad_form(step, M) / 2), limits)
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    solution, least, x.value = x.value, cost.value, CENTRE
    return solution, cost.value - least


@pytest.mark.parametrize("radius", [np.inf, 0.05])
@pytest.mark.parametrize("seed", range(6))
def test_the_step_and_its_decrease_are_clarabels(master, seed, radius):
    rng = np.random.default_rng(seed)
    cuts, root = random_cuts(rng), rng.normal(size=(3, 3))
    metric = [np.zeros(3), rng.uniform(1, 9, 3), root @ root.T][seed % 3]
    x, decrease = by_clarabel(cuts, metric if metric.ndim == 2 else np.diag(metric), radius)
    # The scales are only sizes to expect, and must not move the answer.
    step = master.solve(CENTRE, cuts, metric, rng.uniform(0.2, 5, 3), 10.0 ** (seed % 2), radius)
    assert step.x == pytest.approx(x, abs=1e-5)
    assert step.decrease == close_to(decrease, 1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_the_multipliers_meet_the_kkt_conditions(master, seed):
    cuts = random_cuts(np.random.default_rng(seed))
    step = master.solve(CENTRE, cuts, 5 * ONES, ONES, 1.0)
    moved = step.x - CENTRE
    residual = FIRST["c"] + FIRST["P"] @ step.x + 5 * moved - step.row_multipliers @ FIRST["A"]
    residual += step.weights @ cuts.gradient + step.feasibility_multipliers @ cuts.normal
    assert np.clip(step.x - residual, FIRST["x_lo"], FIRST["x_hi"]) == close_to(step.x, 1e-6)

    heights = cuts.gradient @ moved - cuts.error
    levels = np.array([heights[group == GROUPS].max() for group in GROUPS])
    assert np.bincount(GROUPS, step.weights)[GROUPS] == pytest.approx(1)
    assert step.weights @ (levels - heights) == close_to(0, 1e-6)
    assert step.feasibility_multipliers @ (cuts.excess + cuts.normal @ moved) == close_to(0, 1e-6)


def test_a_step_from_an_infeasible_centre_meets_the_feasibility_cut(master):
    cuts = replace(Cuts.tangent(np.zeros(3)), excess=np.array([0.3]), normal=-np.eye(1, 3))
    assert master.solve(CENTRE, cuts, 1e3 * ONES, ONES, 1.0).x[0] == pytest.approx(0.5)


def test_a_feasibility_cut_that_leaves_no_point_names_its_scenario(master):
    cuts = replace(random_cuts(np.random.default_rng(0)), excess=np.array([-1, 50.0]))
    with pytest.raises(dpme.InfeasibleError, match="feasible recourse in there"):
        master.solve(CENTRE, cuts, ONES, ONES, 1.0)


def test_the_kernel_rescues_only_masters_with_few_cuts(master, monkeypatch):
    for library in PiqpEngine, HighsEngine, ClarabelEngine:
        monkeypatch.setattr(library, "solve", lambda self, batch: Solution.empty(batch))
    rng = np.random.default_rng(0)
    few = random_cuts(rng)
    x = by_clarabel(few, np.eye(3), np.inf)[0]
    assert master.solve(CENTRE, few, ONES, ONES, 1.0).x == pytest.approx(x, abs=1e-5)

    zeros = np.zeros(300)
    many = replace(
        few,
        group=zeros.astype(int),
        error=zeros,
        inexactness=zeros,
        gradient=rng.normal(size=(300, 3)),
    )
    with pytest.raises(MasterFailure):
        master.solve(CENTRE, many, ONES, ONES, 1.0)
