import cvxpy as cp
import numpy as np
import pytest
from core_cases import first_stage_violation, opened
from oracles import build, lp_optimum
from random_problems import convex_model, in_other_units

import dpme


def region_of(**first):
    return opened(dpme.BilinearProblem(dpme.FirstStage(**first), dpme.Scenarios([1], [[1]])))[1]


@pytest.mark.parametrize("seed", range(24))
def test_no_feasible_point_is_nearer_than_the_projection(seed):
    """Distance counts each variable in long steps. No edge of X may lead towards x."""
    model, quantity = convex_model(seed, boxed=True, most=(8, 2, 2)), [1, 1e5, 1e-4][seed % 3]
    first, region = model[0], opened(build(in_other_units(model, quantity)))[1]
    x = np.random.default_rng(seed).normal(2, 5, len(first["c"]))
    nearest = region.project(quantity * x) / quantity
    assert first_stage_violation(model, nearest) < 1e-7

    scale = region.scale(quantity * np.clip(x, first["x_lo"], first["x_hi"])) / quantity
    away = (nearest - x) / scale**2
    limits = (first[name] for name in ("A", "a_lo", "a_hi", "x_lo", "x_hi"))
    assert lp_optimum(away, *limits) > away @ nearest - 1e-6 * (1 + np.abs(away).sum())


def test_a_feasible_point_is_its_own_projection():
    x = np.array([0.1, 0.7])
    assert region_of(c=[1, 1], A=[[1, 1]], a_hi=1).project(x).tolist() == x.tolist()


def test_a_vertex_that_is_feasible_to_rounding_stays_where_it_is():
    x, region = np.array([0, 0, 1 + 1e-12]), region_of(c=[1, 1, 1], A=[[1, 1, 1]], a_hi=1)
    assert region.project(x) == pytest.approx(x, abs=1e-9)


def test_a_projection_onto_a_ball_comes_with_its_epigraph_variables():
    x, y = cp.Variable(2, bounds=[-1, 1]), cp.Variable(nonneg=True)
    first = cp.Problem(cp.Minimize(cp.norm1(x)), [cp.norm(x) <= 1])
    region = opened(dpme.TwoStageProblem(first, cp.Problem(cp.Minimize(y)), {}))[1]
    nearest = region.project(np.array([3.0, -4.0]))
    assert nearest[:2] == pytest.approx([0.6, -0.8], abs=1e-4)
    assert region.cost(nearest) == pytest.approx(np.abs(nearest[:2]).sum(), abs=1e-6)


def test_a_nudged_point_is_near_and_feasible():
    region, x = region_of(c=[1, 1, 1], A=[[1, 1, 1]], a_lo=1, a_hi=1, x_hi=1), np.eye(3)[0]
    rng = np.random.default_rng(0)
    moved = np.array([region.nudged(x, rng) for _ in range(8)])
    assert moved.min() >= 0
    assert moved.sum(axis=1) == pytest.approx(1)
    assert 1e-5 < np.abs(moved - x).max() < 1e-2


@pytest.mark.parametrize(
    ("x", "violation"),
    [([1, 0.5], 0), ([1, -0.25], 0.25), ([2, 2], 3), ([0.9, 0], 0.1)],
    ids=["none", "a bound", "a row", "integrality"],
)
def test_the_violation_is_that_of_the_worst_constraint(x, violation):
    region = region_of(c=[1, 1], A=[[1, 2]], a_hi=3, integer=[True, False])
    assert region.violation(np.array(x, float))[0] == pytest.approx(violation)


def test_with_its_integers_fixed_a_region_moves_only_the_rest():
    region = region_of(c=[1, 1], A=[[1, 2]], a_hi=3, x_hi=5, integer=[True, False])
    fixed = region.fixing_integers(np.array([2 - 1e-9, 0]))
    assert fixed.project(np.array([0.0, 4.0])) == pytest.approx([2, 0.5])
