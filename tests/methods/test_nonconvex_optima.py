from itertools import combinations

import numpy as np
import pytest
from core_cases import close_to, first_stage_violation
from oracles import build, global_optimum, objective_at
from random_problems import bilinear_model

import dpme


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_twenty_starts_find_gurobis_global_optimum(seed):
    model = bilinear_model(seed)
    optimum, result = global_optimum(model), dpme.solve(build(model), starts=20)
    assert (result.status, result.objective) == ("converged", close_to(optimum, 1e-5))
    assert first_stage_violation(model, result.x) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10, 22))
def test_no_feasible_point_nearby_beats_a_converged_one(seed):
    model = bilinear_model(seed, most=(4, 4, 3))
    problem = build(model)
    result = dpme.solve(problem)
    assert result.status == "converged"
    assert result.objective == close_to(objective_at(model, result.x), 1e-6)
    lo, hi = np.clip([result.x - 1e-3, result.x + 1e-3], model[0]["x_lo"], model[0]["x_hi"])
    nearby = global_optimum((model[0] | {"x_lo": lo, "x_hi": hi}, model[1]))
    assert result.objective == close_to(nearby, 1e-5)


def cuts_of_grid(rows, columns):
    """For each set of nodes on the source's side, which edges leave it, in the documented order."""
    inside = np.arange(2 ** (rows * columns))[:, None] >> np.arange(rows * columns) & 1
    inside = inside.reshape(-1, rows, columns)
    with_ends = np.pad(inside, ((0, 0), (0, 0), (1, 1)), constant_values=((0, 0), (0, 0), (1, 0)))
    crossed = np.diff(with_ends, axis=2), np.diff(inside, axis=1)
    return np.abs(np.hstack([edges.reshape(len(inside), -1) for edges in crossed]))


@pytest.mark.parametrize(("rows", "columns", "budget"), [(2, 3, 1), (3, 2, 2), (3, 3, 2)])
def test_interdiction_matches_enumeration(rows, columns, budget):
    """The expected flow is concave in x, so it is least where whole edges are attacked."""
    problem = dpme.families.interdiction(10, 4, rows, columns, budget=budget)
    cuts, edges = cuts_of_grid(rows, columns), np.arange(len(problem.first.c))
    capacity = np.asarray(problem.scenarios.q)[:, edges]
    change = np.asarray(problem.scenarios.D)[:, edges, edges]
    best = min(
        ((capacity + change * np.isin(edges, attacked)) @ cuts.T).min(axis=1).mean()
        for attacked in combinations(edges, budget)
    )
    assert dpme.solve(problem, starts=20).objective == close_to(best, 1e-6)


def ridge(slope=0.0):
    """psi(x) = min x y over |y| <= 1, which is -|x|."""
    scenarios = dpme.Scenarios(q=[0], W=[[1]], h_lo=-1, h_hi=1, y_lo=-np.inf, D=[[1]])
    return dpme.BilinearProblem(dpme.FirstStage(c=[slope], x_lo=-1, x_hi=1), scenarios)


@pytest.mark.parametrize("engine", ["kernel", "piqp", "clarabel"])
def test_accelerated_leaves_a_ridge(engine):
    result = dpme.solve(ridge(), x0=[0], engine=engine)
    assert (result.status, result.objective) == ("converged", pytest.approx(-1))


def test_dpme_does_not_call_a_ridge_converged():
    result = dpme.solve(ridge(), "dpme", x0=[0])
    assert result.status != "converged" or result.objective == pytest.approx(-1)


def test_more_starts_leave_a_local_minimum():
    one, several = (dpme.solve(ridge(0.5), "accelerated", x0=[0.9], starts=n) for n in (1, 4))
    assert (one.status, one.objective) == ("converged", pytest.approx(-0.5))
    assert (several.status, several.objective) == ("converged", pytest.approx(-1.5))


def test_the_seed_decides_the_starts():
    problem = build(bilinear_model(0))
    a, b, c = (
        dpme.solve(problem, "accelerated", starts=3, seed=seed).history.objective
        for seed in (1, 1, 2)
    )
    assert a.tolist() == b.tolist() != c.tolist()
