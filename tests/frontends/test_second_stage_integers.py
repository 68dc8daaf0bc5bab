"""The mask of integer y reaches the canonical form from arrays and from cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

import dpme


def test_a_mask_of_y_can_be_given_and_assigned():
    problem = dpme.BilinearProblem(dpme.FirstStage([1]), dpme.Scenarios([1, 2], [[1, 1]]))
    assert problem._lower().model.second.integer is None
    problem.scenarios.integer = [False, True]
    assert problem._lower().model.second.integer.tolist() == [False, True]
    assert "each scenario has 1 integer variable" in str(problem)


@pytest.mark.parametrize("mask", [[0, 2], [True], [[True, False], [False, True]]])
def test_a_mask_must_fit_y_and_be_the_same_in_every_scenario(mask):
    with pytest.raises(dpme.ModelError, match="each of the 2 entries of y"):
        dpme.Scenarios([1, 2], [[1, 1]], integer=mask)


def stages(sense):
    x, demand = cp.Variable(nonneg=True), cp.Parameter()
    on, lots = cp.Variable(2, boolean=True, name="on"), cp.Variable(integer=True, name="lots")
    short = cp.Variable(name="short")
    cost = cp.sum(on) + lots + cp.maximum(short, 2 * short)
    second = cp.Problem(sense(cost), [x + cp.sum(on) + 3 * lots + short >= demand, lots >= 0])
    return cp.Problem(cp.Minimize(x)), second, {demand: np.arange(3.0)}


def test_cvxpy_marks_only_the_users_integers_and_bounds_the_booleans():
    model = dpme.TwoStageProblem(*stages(cp.Minimize))._lower().model
    second, names = model.second, np.array(model.names.y)
    assert names[second.integer].tolist() == ["on[0]", "on[1]", "lots"]
    assert second.y_lo.base[second.integer].tolist() == [0, 0, 0]
    assert second.y_hi.base[second.integer].tolist() == [1, 1, np.inf]


def test_an_adversary_with_integers_is_refused():
    with pytest.raises(dpme.ModelError, match="on is integer or boolean, but the stages have opp"):
        dpme.TwoStageProblem(*stages(cp.Maximize))._lower()
