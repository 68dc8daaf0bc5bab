"""An assignment to a built problem takes effect or is refused."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import dpme

pytestmark = pytest.mark.filterwarnings("error")


def stall(**changes):
    """Buy at 1 now, or at 3 once the demand of 4 or 8 is known. The optimum is 8."""
    given = {"q": [3], "W": [[1]], "T": [[1]], "h_lo": [[4], [8]]} | changes
    return dpme.BilinearProblem(dpme.FirstStage([1]), dpme.Scenarios(**given))


def optimum(problem):
    return dpme.solve(problem, threads=1).objective


def assign(problem, changes):
    for path, value in changes.items():
        owner, _, name = path.rpartition(".")
        setattr(getattr(problem, owner) if owner else problem, name, value)
    return problem


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"scenarios.prob": [0.9, 0.1]}, 5.2),
        ({"scenarios.h_lo": [[1], [2]]}, 2),
        ({"scenarios.h_lo": stall(h_lo=[[1], [2]]).scenarios.h_lo}, 2),
        ({"scenarios.h_lo": [[1], [2], [9]], "scenarios.prob": [0.5, 0.5, 0]}, 2),
        ({"scenarios.T": [[2]]}, 4),
        ({"scenarios": dpme.Scenarios([3], [[1]], h_lo=[2])}, 6),
        ({"first.c": np.array([2.0])}, 14),
        ({"first.x_hi": 2}, 14),
        ({"first.x_hi": [9], "first.x_lo": [9]}, 9),
        ({"first.A": [[1]], "first.a_lo": [9], "first.a_hi": [10]}, 9),
        ({"first": dpme.FirstStage([0.5])}, 4),
        ({"offset": 2, "sign": -1, "start": [3]}, -10),
    ],
)
def test_new_data_is_checked_solved_and_saved(tmp_path, changes, expected):
    problem = stall()
    assert optimum(problem) == pytest.approx(8)
    assign(problem, changes)
    problem.save(tmp_path / "p.npz")
    for same in problem, dpme.load(tmp_path / "p.npz"), pickle.loads(pickle.dumps(problem)):
        assert optimum(same) == pytest.approx(expected)


def test_an_array_may_be_edited_in_place_between_solves():
    problem = stall()
    cost, prob = problem.first.c, problem.scenarios.prob
    optimum(problem)
    cost[0], prob[:] = 0.5, [0.9, 0.1]
    assert optimum(problem) == pytest.approx(0.5 * 4 + 0.1 * 3 * 4)


def test_assigned_labels_must_keep_the_earlier_order():
    problem = stall(h_lo=pd.DataFrame([4, 8], ["low", "high"]))
    problem.scenarios.prob = pd.Series({"high": 0.1, "low": 0.9})
    with pytest.raises(dpme.ModelError, match="earlier data and prob list the same scenarios"):
        optimum(problem)
    problem.scenarios.prob = problem.scenarios.prob.loc[["low", "high"]]
    assert optimum(problem) == pytest.approx(5.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenarios.prob": [0.2, 0.3, 0.5]}, "disagree on the number of scenarios"),
        ({"scenarios.prob": [2, -1]}, "prob is -1"),
        ({"first.c": [np.nan]}, r"c\[0\] is NaN"),
        ({"first.x_hi": -1}, "bounds cross"),
        ({"first": dpme.FirstStage([1, 1])}, "T has 1 columns"),
        ({"sign": 2}, "sign is 2"),
        ({"risk": 0.9}, "risk is 0.9"),
        ({"prob": [0.9, 0.1]}, r"Assign to its scenarios\.prob"),
        ({"x_hi": 1}, r"Assign to its first\.x_hi"),
        ({"x0": [1]}, "would not change this BilinearProblem"),
        ({"scenarios.probabilities": [1, 0]}, "Its data is q, W, .* prob"),
        ({"first.p": [[1]]}, "would not change this FirstStage"),
    ],
)
def test_bad_data_or_the_wrong_attribute_is_refused(changes, message):
    with pytest.raises(dpme.ModelError, match=message):
        optimum(assign(stall(), changes))


def test_a_problem_keeps_its_copy_of_the_scenarios_and_says_so():
    scenarios = copy.copy(stall().scenarios)
    before = dpme.BilinearProblem(dpme.FirstStage([1]), scenarios)
    scenarios.prob = np.array([0.9, 0.1])
    assert optimum(dpme.BilinearProblem(before.first, scenarios)) == pytest.approx(5.2)
    with pytest.warns(UserWarning, match=r"assign to problem\.scenarios\.prob"):
        assert optimum(before) == pytest.approx(8)
    before.scenarios = scenarios
    assert optimum(before) == pytest.approx(5.2)


def test_a_cvxpy_model_refuses_new_data_but_takes_notes():
    x, y, demand = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    stages = cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(3 * y), [y >= demand - x])
    problem = dpme.TwoStageProblem(*stages, {demand: [4, 8]})
    for name in "prob", "scenarios", "first_stage", "second_stage", "start":
        with pytest.raises(dpme.ModelError, match=f"{name} would not change .* Build a new"):
            setattr(problem, name, None)
    for noted in problem, stall():
        noted.title = "stall"
        assert (noted.title, optimum(noted)) == ("stall", pytest.approx(8))
