import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from modelling_oracle import COUNT, DATA, Case, by_arrays, solve_arrays

import dpme
from dpme.frontends.cvxpy import TwoStageProblem
from dpme.model.canonical import SECOND_FIELDS

EXAMPLES = Path(__file__).parents[3] / "examples"


def test_power_planning_lowers_to_the_familys_arrays():
    family = dpme.families.power_planning(30)
    lowered = runpy.run_path(str(EXAMPLES / "power_planning.py"))["in_cvxpy"](family)._lower().model
    for name in SECOND_FIELDS:
        ours, theirs = getattr(lowered.second, name), getattr(family.scenarios, name)
        np.testing.assert_allclose(np.asarray(ours), np.asarray(theirs), strict=True, err_msg=name)
    for name in "c", "a_lo", "a_hi", "x_lo", "x_hi":
        np.testing.assert_array_equal(getattr(lowered.first, name), getattr(family.first, name))
    np.testing.assert_array_equal(lowered.first.A.toarray(), family.first.A.toarray())


@pytest.mark.parametrize(
    ("model", "size"),
    [
        (lambda x, v, d: [x @ v, v >= d, 2 * v <= 9], (0, 3)),
        (lambda x, y, d: [x @ y, cp.sum(y) >= d[0], 2 * cp.sum(y) <= 9], (1, 3)),
        (lambda x, v, d: [x @ v, cp.abs(v - d) <= 1, cp.norm_inf(v) <= 3], (0, 3)),
        (lambda x, d: [cp.sum(cp.pos(d - x))], (3, 3)),
        (lambda x, y, d: [cp.sum(cp.maximum(y - d, 2 * (d - y) + y[0]))], (3, 7)),
        (lambda x, y, d: [cp.norm1(y - d)], (3, 9)),
        (lambda x, y, d: [cp.sum_squares(y - d)], (0, 4)),
        (lambda p, Z, D: [cp.trace(D @ Z), Z >= 0, Z <= 1], (0, 6)),
    ],
)
def test_rows_and_columns_are_few(model, size):
    assert Case(model).problem()._lower().model.second.W.shape == size


def test_x_times_a_cost_is_a_weight_not_a_matrix():
    scenarios = Case(lambda x, y, d, q: [(d @ x) * (q @ y)]).problem()._lower().model.second
    assert scenarios.D.nnz == 0
    np.testing.assert_array_equal(scenarios.w, DATA["d"])


@pytest.mark.parametrize(
    "model",
    [
        lambda x, y, q: [q @ y + 2, y <= x],
        lambda x, y, q, d: [q @ y + d @ x + cp.sum_squares(x - d) + cp.sum_squares(y - d)],
        lambda x, y, d: [cp.Maximize(1 - cp.norm(y - x - d))],
    ],
)
def test_an_expression_weights_the_whole_recourse(model):
    case = Case(model)
    problem, x = case.problem(prob=0.1 + case.earlier["x"][::-1] / 5), case.point()
    scenarios = problem._lower().model.second
    for s in range(COUNT):
        share = problem.sign * scenarios.prob[s] * by_arrays(scenarios, x, s)[0]
        assert share == pytest.approx((0.1 + x[2 - s] / 5) * case.by_cvxpy(x, s), abs=1e-6)


def first_stages():
    x, X = cp.Variable(3), cp.Variable((2, 2), PSD=True)
    G, rate = cp.Variable((2, 2), diag=True), cp.Parameter(value=2.0, nonneg=True)
    d, B = np.array([1.0, -2.0, 3.0]), np.array([[1.0, 3.0], [2.0, -1.0]])
    return [
        cp.Problem(cp.Minimize(d @ x + 4), [x >= -rate, x <= 5, cp.sum(x) == rate]),
        cp.Problem(cp.Minimize(rate * cp.sum_squares(x - d) + cp.square(cp.sum(x))), [x >= 0]),
        cp.Problem(cp.Minimize(cp.norm(x - d) + cp.norm1(x) / 2), [cp.norm(x) <= 1]),
        cp.Problem(cp.Maximize(cp.sum(cp.log(x)) - cp.max(x + d) - 1)),
        cp.Problem(cp.Minimize(cp.sum_squares(X - B) + cp.sum_squares(x - d)), [x[0] <= X[0, 1]]),
        cp.Problem(cp.Minimize(cp.sum(cp.abs(G - B)))),
    ]


@pytest.mark.parametrize("first", first_stages())
def test_the_first_stage_has_cvxpys_optimum_and_publishes_it(first):
    problem = TwoStageProblem(first, cp.Problem(type(first.objective)(0)), {})
    lowered, arrays = problem._lower().model, problem._lower().model.first
    rows, bounds = (arrays.a_lo, arrays.a_hi), (arrays.x_lo, arrays.x_hi)
    value, x, _ = solve_arrays(arrays.c, arrays.P, arrays.A, rows, bounds, arrays.cones)
    expected = first.solve(solver="CLARABEL")
    assert lowered.sign * (value + lowered.offset) == pytest.approx(expected, abs=1e-6)
    size = sum(variable.size for variable in first.variables())
    assert len(x) - arrays.auxiliary == size
    problem._lower().publish(x[:size])
    assert first.objective.value == pytest.approx(expected, abs=1e-5)


def test_a_matrix_variable_is_joined_row_by_row():
    case = Case(lambda X, p, Y: [cp.sum(Y), X - p <= Y])
    problem = case.problem()
    problem._lower().publish(np.arange(7.0))
    np.testing.assert_array_equal(case.earlier["X"].value, [[0, 1, 2], [3, 4, 5]])
    assert case.earlier["p"].value == 6
    assert problem._lower().model.names.x[1::5] == ("X[0, 1]", "p")
    assert (
        problem._lower().model.names.of("second_rows", 3)
        == "row (X + Promote(-p, (2, 3)) <= Y)[1, 0]"
    )


def test_values_that_the_user_set_are_neither_used_nor_changed():
    case = Case(lambda x, y, d, P: [cp.quad_form(y - d, P) + cp.sum_largest(y - x, 3)])
    before = by_arrays(case.problem()._lower().model.second, case.point(), 1)[0]
    leaves = [case.random["d"], case.earlier["x"], case.own["y"]]
    for leaf in leaves:
        leaf.value = np.ones(3)
    assert by_arrays(case.problem()._lower().model.second, case.point(), 1)[0] == before
    np.testing.assert_array_equal([leaf.value for leaf in leaves], np.ones((3, 3)))
    assert case.random["P"].value is None


def test_a_model_is_compiled_again_only_when_a_fixed_parameter_changes():
    rate = cp.Parameter(value=2.0)
    problem = Case(lambda x, y, q: [rate * (q @ y)]).problem()
    assert problem._lower().model is problem._lower().model
    rate.value = -1.0
    np.testing.assert_array_equal(problem._lower().model.second.q, -DATA["q"])


def test_a_random_parameter_can_bound_a_variable():
    x, d = cp.Variable(2), cp.Parameter(2)
    second = cp.Problem(cp.Minimize(x @ cp.Variable(2, bounds=[0, d])))
    problem = TwoStageProblem(cp.Problem(cp.Minimize(0), [x <= 1]), second, {d: [[1, 2], [3, 4]]})
    np.testing.assert_array_equal(problem._lower().model.second.y_hi, [[1, 2], [3, 4]])


@pytest.mark.parametrize("matrix", [np.array, sp.csr_array])
def test_zeros_that_a_sampler_returns_are_not_stored(matrix):
    case = Case(lambda x, y, D: [x @ D @ y])

    def sampler(rng, n):
        return {case.random["D"]: [matrix(np.diag([s, 0.0, 1.0])) for s in range(n)]}

    drawn = TwoStageProblem(case.first, case.second, sampler)._lower().model.draw(None, 2)
    assert drawn.D.nnz == 2
    np.testing.assert_array_equal(drawn.D, [np.diag([0, 0, 1]), np.diag([1, 0, 1])])


@pytest.mark.parametrize("scalar", [pd.Series, pd.DataFrame, list])
def test_pandas_and_sparse_data_read_as_arrays_do(scalar):
    case = Case(lambda x, y, a, q, D: [q @ y, D @ y <= a])
    a, q, D = (case.random[name] for name in "aqD")
    matrices = DATA["D"] * np.eye(3)[::-1]
    data = {a: scalar(DATA["a"]), q: pd.DataFrame(DATA["q"]), D: [*map(sp.csr_array, matrices)]}
    prob = pd.Series([0.5, 0.3, 0.2])
    scenarios = TwoStageProblem(case.first, case.second, data, prob)._lower().model.second
    assert scenarios.W.nnz == 3
    np.testing.assert_array_equal(scenarios.W, matrices)
    np.testing.assert_array_equal(scenarios.q, DATA["q"])
    np.testing.assert_array_equal(np.asarray(scenarios.h_hi)[:, 0], DATA["a"])
    np.testing.assert_array_equal(scenarios.prob, prob)


@pytest.mark.parametrize(
    ("model", "path"),
    [
        (lambda x, y, q: [q @ y], "linear"),
        (lambda x, y, d: [cp.sum_squares(y - d)], "quadratic, because of sum_squares(y - d)"),
        (lambda x, y, d: [cp.norm(y - d)], "conic, because of norm(y - d, 2)"),
        (lambda x, y: [cp.log(x) @ y], "linear; nonlinear in x through log(x)"),
        (lambda x, y: [cp.Maximize(x @ y)], "linear; min-max, so dualised"),
    ],
)
def test_the_path_says_why(model, path):
    assert Case(model, cp.Minimize).problem()._lower().model.description == path
