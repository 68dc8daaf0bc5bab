import cvxpy as cp
import numpy as np
import pytest

import dpme

NOTHING = cp.Problem(cp.Minimize(0))


def first_of(*variables):
    return (
        dpme.TwoStageProblem(NOTHING, NOTHING, {}, first_variables=variables)._lower().model.first
    )


@pytest.mark.parametrize(
    ("shape", "attributes"),
    [
        ((), {"boolean": True}),
        ((2, 3), {"integer": True}),
        ((3,), {"integer": True, "bounds": [-1, 2]}),
        ((3,), {"boolean": [(0, 2)]}),
        ((2, 3), {"boolean": [(0, 1), (2, 2)], "integer": [(1,), (0,)]}),
    ],
)
def test_the_entries_that_cvxpy_rounds_are_the_integers(shape, attributes):
    x = cp.Variable(shape, **attributes)
    cp.Problem(cp.Maximize(cp.sum(x)), [x <= 2.5]).solve(solver="HIGHS")
    first = first_of(x)
    np.testing.assert_array_equal(first.integer, np.ravel(x.value != 2.5))
    np.testing.assert_array_equal(first.x_hi == 1, np.ravel(x.value == 1))
    np.testing.assert_array_equal(first.x_lo == 0, np.ravel(x.value == 1))


@pytest.mark.parametrize("positions", [[(0,), (2,)], [0, 2]])
def test_positions_may_be_listed_entry_by_entry(positions):
    assert first_of(cp.Variable(3, integer=positions)).integer.tolist() == [True, False, True]


def test_auxiliary_variables_stay_continuous():
    x = cp.Variable(2, integer=True)
    problem = dpme.TwoStageProblem(cp.Problem(cp.Minimize(cp.max(x))), NOTHING, {})
    assert problem._lower().model.first.integer.tolist() == [True, True, False]


def test_a_listed_variable_has_no_foresight_and_comes_last():
    stock, hedge, d = cp.Variable(bounds=[1, 2]), cp.Variable(bounds=[0, 9]), cp.Parameter()
    stages = cp.Problem(cp.Minimize(stock)), cp.Problem(cp.Minimize(cp.abs(hedge - d)))
    problem = dpme.TwoStageProblem(*stages, {d: [2, 3, 7]}, first_variables=[hedge, stock])
    result = dpme.solve(problem)
    assert result.objective == pytest.approx(1 + 5 / 3, abs=1e-5)
    np.testing.assert_allclose(result.x, [1, 3], atol=1e-4)
    assert hedge.value == result.x[1]


@pytest.mark.parametrize("listed", [["hedge"], [cp.Variable(2)[0]], 3])
def test_only_whole_variables_can_be_listed(listed):
    with pytest.raises(dpme.ModelError, match="first_variables holds"):
        dpme.TwoStageProblem(NOTHING, NOTHING, {}, first_variables=listed)


def test_a_listed_variable_cannot_have_random_bounds():
    d = cp.Parameter(name="d")
    hedge = cp.Variable(bounds=[0, d])
    second = cp.Problem(cp.Minimize(hedge))
    with pytest.raises(dpme.ModelError, match="d has scenarios but appears in the first stage"):
        dpme.TwoStageProblem(NOTHING, second, {d: [1, 2]}, first_variables=[hedge])
