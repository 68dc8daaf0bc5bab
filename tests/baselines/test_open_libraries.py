"""HiGHS, Clarabel and SCIP on the extensive form, against answers that are known."""

import itertools
import math
import signal
import sys

import cvxpy as cp
import numpy as np
import pytest
from baseline_cases import cubic, every_term, infeasible, newsvendor, two_valleys, unbounded

import dpme
from dpme.baselines import Clarabel, Highs, Scip

every = pytest.mark.parametrize("method", ["highs", "clarabel", "scip"])


@every
def test_a_linear_problem_is_solved_in_silence_and_its_bound_is_a_claim(method, capfd):
    result = dpme.solve(newsvendor(offset=10.0, sign=-1), method)
    assert result.status == "converged"
    ends = [result.objective, result.claimed_bound, result.history["objective"].iloc[-1]]
    assert ends == pytest.approx([-6.25] * 3, rel=1e-4)
    assert capfd.readouterr() == ("", "")


@every
def test_cvar_of_a_linear_cost_is_solved(method):
    result = dpme.solve(newsvendor(risk=dpme.CVaR(0.5, 0.5)), method)
    assert [*result.x, result.objective] == pytest.approx([2, -2.875], rel=1e-4)


@every
def test_a_quadratic_problem_has_ipopts_optimum(method):
    problem, _ = every_term(count=4, without=("D", "w"))
    result = dpme.solve(problem, method)
    assert result.status == "converged"
    optimum = dpme.solve(problem, "ipopt", tol=1e-7).objective
    assert [result.objective, result.claimed_bound] == pytest.approx([optimum] * 2, rel=1e-4)


@every
@pytest.mark.parametrize(
    ("case", "error"), [(infeasible, dpme.InfeasibleError), (unbounded, dpme.UnboundedError)]
)
def test_a_problem_without_an_optimum_raises_in_the_librarys_name(method, case, error):
    with pytest.raises(error, match=f"(?i){method} found .* its own claim"):
        dpme.solve(case(), method)


@every
def test_a_run_out_of_time_still_has_a_point(method):
    problem, _ = every_term(count=200, without=("P", "D", "Q", "w"))
    result = dpme.solve(problem, method, time_limit=0)
    assert result.status == "time_limit" and math.isfinite(result.objective)


@every
@pytest.mark.parametrize("callback", [lambda _: True, lambda _: signal.raise_signal(signal.SIGINT)])
def test_an_interrupt_ends_the_solve(method, callback):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        problem = newsvendor()
        problem.first.integer = method != "clarabel"
        assert dpme.solve(problem, method, callback=callback).status == "interrupted"
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("method", ["highs", "scip", "gurobi"])
@pytest.mark.parametrize("is_recourse_integer", [False, True])
def test_integers_give_the_optimum_of_an_enumeration(method, is_recourse_integer):
    demand = np.array([[1.25], [2.75], [3.5], [4.25]])
    second = dpme.Scenarios([-3], [[1]], [[-0.8]], h_hi=0, y_hi=demand, integer=is_recourse_integer)
    problem = dpme.BilinearProblem(dpme.FirstStage([1], x_hi=10, integer=True), second)
    rounded = np.floor if is_recourse_integer else np.asarray
    optimum = min(x - 3 * rounded(np.minimum(0.8 * x, demand)).mean() for x in range(11))
    result = dpme.solve(problem, method)
    assert result.status == "converged"
    assert [result.objective, result.claimed_bound] == pytest.approx([optimum] * 2, rel=1e-4)


@pytest.mark.parametrize("method", ["highs", "scip"])
def test_a_continuous_order_of_whole_units_converges_at_a_jump(method):
    problem = newsvendor()
    problem.scenarios.integer = True
    problem.scenarios.T = [[-0.8]]
    result = dpme.solve(problem, method)
    assert result.status == "converged"
    assert [*result.x, result.objective] == pytest.approx([3.75, -3], rel=1e-4)


@pytest.mark.parametrize("method", ["highs", "clarabel", "scip", "ipopt", "gurobi"])
def test_a_measure_that_adds_variables_to_the_first_stage_is_solved(method):
    result = dpme.solve(newsvendor(risk=dpme.WorstCase()), method)
    assert result.status == "converged"
    assert [*result.x, result.objective] == pytest.approx([1, -2], rel=1e-3)


def test_highs_takes_one_number_of_threads_after_another():
    for threads in 1, 2, 1:
        assert dpme.solve(newsvendor(), "highs", threads=threads).status == "converged"


@pytest.mark.parametrize(
    ("method", "loss", "slope"),
    [
        (method, *case)
        for method, case in itertools.product(
            ["clarabel", "scip"],
            [
                (lambda y: -cp.log(y), lambda y: -1 / y),
                (lambda y: -cp.sqrt(y), lambda y: -0.5 / np.sqrt(y)),
                (lambda y: -cp.power(y, 0.3), lambda y: -0.3 * y**-0.7),
                (lambda y: cp.norm(cp.hstack([y - 4, 1])), lambda y: (y - 4) / np.hypot(y - 4, 1)),
            ],
        )
    ],
)
def test_each_cone_gives_the_point_where_the_slope_vanishes(method, loss, slope):
    from scipy.optimize import brentq

    x, y, rate, rates = cp.Variable(bounds=[0.1, 20]), cp.Variable(), cp.Parameter(), [0.5, 1.5]
    first = cp.Problem(cp.Minimize(0.2 * x), [cp.norm(cp.hstack([x, 1])) <= 19])
    problem = dpme.TwoStageProblem(
        first, cp.Problem(cp.Minimize(loss(y)), [y == rate * x]), {rate: rates}
    )
    best = brentq(lambda x: 0.2 + np.mean([r * slope(r * x) for r in rates]), 0.1, 20)
    result = dpme.solve(problem, method)
    assert result.status == "converged"
    assert result.objective == pytest.approx(dpme.evaluate(problem, [best]).objective, rel=1e-4)


def test_scip_finds_the_global_optimum_of_products_and_weights():
    assert dpme.solve(two_valleys(), "scip", x0=[0]).objective == pytest.approx(-1)
    problem, _, value = cubic()
    assert dpme.solve(problem, "scip").claimed_bound == pytest.approx(value, rel=1e-4)
    problem, _ = every_term(seed=1, count=2, without=("Q",))
    ours, theirs = dpme.solve(problem, "scip"), dpme.solve(problem, "gurobi")
    assert [ours.objective, ours.claimed_bound] == pytest.approx([theirs.objective] * 2, rel=1e-4)
    assert ours.bound == -math.inf


@pytest.mark.parametrize(
    ("method", "without", "integer", "reason"),
    [
        ("highs", ("Q", "P", "w"), False, "products of x and y"),
        ("highs", ("D", "w"), True, "a quadratic cost"),
        ("clarabel", ("D",), False, "a weight"),
        ("clarabel", ("D", "w"), True, "integers in its first stage"),
    ],
)
def test_what_a_library_cannot_take_is_refused_by_name(method, without, integer, reason):
    problem, _ = every_term(without=without)
    problem.first.integer = integer
    with pytest.raises(dpme.SolverUnavailableError, match=reason):
        dpme.solve(problem, method)


@pytest.mark.parametrize("method", ["highs", "scip"])
def test_no_bound_is_claimed_from_an_unfinished_test_of_feasibility(method):
    """The last entry of x is unbounded, and the rest is a market split problem, which is hard."""
    A = np.random.default_rng(0).integers(0, 100, (6, 51))
    A[:, -1] = 0
    b, is_binary = A.sum(axis=1) // 2, np.arange(51) < 50
    x_hi = np.where(is_binary, 1, np.inf)
    first = dpme.FirstStage(is_binary - 1.0, A, b, b, x_lo=0, x_hi=x_hi, integer=is_binary)
    problem = dpme.BilinearProblem(first, dpme.Scenarios(q=[1], W=[[1]], h_lo=[[1], [2]]))
    result = dpme.solve(problem, method, time_limit=0.5)
    assert (result.status, result.claimed_bound) == ("time_limit", -math.inf)


@pytest.mark.parametrize("library", [Highs, Clarabel, Scip])
def test_an_unknown_option_is_named(library):
    with pytest.raises(dpme.ModelError, match="no option pivots"):
        dpme.solve(newsvendor(), library({"pivots": 1}))


def test_scip_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    assert "pip install pyscipopt" in Scip().unavailable()
