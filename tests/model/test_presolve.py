"""Big-M rows and far origins: the same problem in kinder numbers, and the right answers."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf

import dpme
from dpme.frontends.arrays.problem import as_arrays
from dpme.model import big_m, origin


def fixed_charge(M, unit=1.0, in_first_stage=False, pays=1):
    """Open a plant for 10 and make at 1 a unit, or buy at 5. The optimum is 13."""
    demand = np.c_[[2 * unit, 4 * unit], [-inf, -inf]]
    first, T = dpme.FirstStage([10], x_hi=1, integer=True), [[0], [-M]]
    if in_first_stage:
        first = dpme.FirstStage([10, 0], [[-M, 1]], a_hi=0, x_hi=[1, inf], integer=[True, False])
        T = [[0, 0], [0, -1]]
    second = dpme.Scenarios(np.array([pays, 5]) / unit, [[1, 1], [1, 0]], T, demand, [inf, 0])
    return dpme.BilinearProblem(first, second)


@pytest.mark.parametrize("in_first_stage", [False, True])
@pytest.mark.parametrize(("M", "unit"), [(1e3, 1), (1e5, 1e-3), (1e7, 1), (1e9, 1), (1e9, 1e-2)])
def test_a_fixed_charge_is_paid_in_full_whatever_its_big_m(M, unit, in_first_stage):
    result = dpme.solve(fixed_charge(M, unit, in_first_stage))
    assert result.status == "converged" and result.x[0] == 1
    assert result.objective == pytest.approx(13, rel=1e-6)
    assert result.bound <= 13 + 1e-6


def test_m_shrinks_to_what_a_costly_variable_needs_and_not_for_a_profitable_one():
    for pays, expected in (1, [-2.2, -4.4]), (-1, [-1e7, -1e7]):
        model = fixed_charge(1e7, pays=pays)._lower().model
        second = big_m.tightened(model.first, model.second)[1]
        assert [second.T.at(s)[1, 0] for s in (0, 1)] == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(10))
def test_shrinking_m_changes_no_integer_points_cost(seed):
    rng = np.random.default_rng(seed)
    M = 1e4 * rng.choice([-1, 1], (3, 2)) * (rng.random((3, 2)) < 0.7)
    first = dpme.FirstStage([1, 1], x_hi=[1, 2], integer=True)
    limit = np.maximum(M, 0) @ [1, 2] + rng.uniform(0, 1, (4, 3))
    second = dpme.Scenarios([-1, -2, rng.normal()], 0.5 + rng.random((3, 3)), M, h_hi=limit, y_hi=3)
    problem = dpme.BilinearProblem(first, second)
    model = problem._lower().model
    first, second = big_m.tightened(model.first, model.second)
    assert np.abs(np.asarray(second.T)).max() < 100
    tight = as_arrays(replace(model, first=first, second=second))
    for x in itertools.product(range(2), range(3)):
        expected = dpme.evaluate(problem, x).objective
        assert dpme.evaluate(tight, x).objective == pytest.approx(expected, abs=1e-6)


def test_a_rows_tolerance_does_not_grow_with_its_big_m():
    """With the switch on, y <= M (1 - x) leaves no y of 0.01."""
    second = dpme.Scenarios([1], [[1]], [[1e9]], h_hi=1e9, y_lo=0.01)
    problem = dpme.BilinearProblem(dpme.FirstStage([-5], x_hi=1, integer=True), second)
    with pytest.raises(dpme.InfeasibleError):
        dpme.evaluate(problem, [1])
    assert dpme.solve(problem).x[0] == 0


@pytest.mark.parametrize("far", [1e4, 1e6, -1e7])
def test_a_square_far_from_the_origin_is_solved_to_the_usual_accuracy(far):
    x, y, demand = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter()
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(cp.square(x - far))),
        cp.Problem(cp.Minimize(3 * y), [x + y >= demand]),
        {demand: [far + 2, far + 4]},
    )
    seen = []
    result = dpme.solve(problem, x0=[far + 9], callback=lambda row: seen.append(row["x"]))
    assert result.status == "converged" and result.bound <= 6.75 + 1e-6
    assert result.objective == pytest.approx(6.75, rel=1e-6)
    assert result.x[0] == seen[-1][0] == pytest.approx(far + 1.5, abs=1e-2)


def test_a_square_whose_origin_stays_far_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(origin, "centred", lambda model: model)
    first = dpme.FirstStage([-2e6], P=[[2]], x_lo=-inf)
    second = dpme.Scenarios([3], [[1]], [[1]], h_lo=[[1e6 + 2], [1e6 + 4]])
    result = dpme.solve(dpme.BilinearProblem(first, second, offset=1e12))
    assert result.status == "stalled" and result.bound <= 6.75


def test_a_costly_copy_of_a_far_variable_moves_with_it():
    first = dpme.FirstStage([0], x_lo=1e6, x_hi=1e6 + 5)
    needs = [[0, 1e6 + 2], [0, 1e6 + 4]]
    second = dpme.Scenarios([1, 3], np.eye(2), [[-1], [1]], needs, [0, inf], y_lo=[-inf, 0])
    result = dpme.solve(dpme.BilinearProblem(first, second, offset=-1e6))
    assert result.status == "converged" and result.objective == pytest.approx(4, rel=1e-6)


def test_wide_bounds_around_zero_place_no_origin():
    first = dpme.FirstStage([1.0], P=[[1.0]], x_lo=-1e7, x_hi=1e7)
    second = dpme.Scenarios([1], [[1]], [[-1]], h_lo=0, y_lo=-1e7, y_hi=1e7)
    model = dpme.BilinearProblem(first, second)._lower().model
    assert origin.centred(model) is model
