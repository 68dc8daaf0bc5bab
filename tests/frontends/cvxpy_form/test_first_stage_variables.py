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


def shortage(limit, **options):
    stock, short = cp.Variable(2, "stock", nonneg=True), cp.Variable(2, "short", nonneg=True)
    extra, demand = cp.Variable(2, bounds=[0, 1]), cp.Parameter(2)
    cover = stock + short + (extra if options.pop("has_recourse", False) else 0)
    first = cp.Problem(cp.Minimize(cp.sum(stock)), [limit(short) <= 1])
    second = cp.Problem(cp.Minimize(3 * cp.sum(short)), [cover >= demand])
    listed = [short] if options else []
    return dpme.TwoStageProblem(first, second, {demand: np.eye(2)}, first_variables=listed)


@pytest.mark.parametrize(
    ("limit", "has_recourse"), [(cp.mean, False), (cp.mean, True), (cp.sum, False)]
)
def test_a_recourse_variable_in_the_first_problem_is_warned_of(limit, has_recourse):
    with pytest.warns(UserWarning, match=r"short is in the first.*across=\[dpme.mean\(short\)"):
        shortage(limit, has_recourse=has_recourse)


def test_a_budgeted_or_listed_variable_is_taken_as_meant(recwarn):
    shortage(cp.sum, has_recourse=True)
    shortage(cp.mean, is_listed=True)
    assert not recwarn


@pytest.mark.parametrize("unit", [1e-7, 1e6, 1e9])
def test_concave_squares_keep_their_sign_in_any_units(unit):
    x, z = cp.Variable(bounds=[0, 3 * unit]), cp.Variable(bounds=[0, 3])
    y, d = cp.Variable(nonneg=True), cp.Parameter()
    first = cp.Problem(cp.Minimize(-cp.square(x / unit - 1) - cp.square(z - 1)))
    second = cp.Problem(cp.Minimize(3 * y), [x / unit + z - y <= d])
    result = dpme.solve(dpme.TwoStageProblem(first, second, {d: [2, 4]}), "global")
    assert result.objective == pytest.approx(-3.5, abs=1e-3)


def test_a_square_about_a_far_origin_is_lowered_exactly():
    x, y = cp.Variable(), cp.Variable(nonneg=True)
    stages = cp.Problem(cp.Minimize(cp.square(x - 1e6 - 0.5))), cp.Problem(cp.Minimize(y))
    model = dpme.TwoStageProblem(*stages, {})._lower().model
    assert (model.first.P[0, 0], model.first.c[0]) == (2, -2e6 - 1)
    assert model.offset == 1e12 + 1e6 + 0.25
