import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import threadpoolctl
from baseline_cases import (
    cubic,
    every_term,
    infeasible,
    newsvendor,
    require_bundled_gurobi_licence,
    two_valleys,
    unbounded,
)

import dpme
from dpme.baselines import Gurobi, Ipopt, Knitro


@pytest.fixture(
    params=[Ipopt(), Gurobi(), *map(Knitro, ["direct", "cg-1", "cg-2"])], ids=lambda m: m.name
)
def any_method(request):
    """Knitro's cases run only where it has a licence."""
    if reason := request.param.unavailable():
        pytest.skip(reason)
    return request.param


@pytest.fixture(params=["ipopt", "gurobi"])
def method(request):
    pytest.importorskip({"ipopt": "casadi", "gurobi": "gurobipy"}[request.param])
    return request.param


def assert_in_first_stage(problem, x):
    first = problem.first
    assert (first.x_lo <= x).all() and (x <= first.x_hi).all()
    assert (first.a_lo - 1e-8 <= first.A @ x).all() and (first.A @ x <= first.a_hi + 1e-8).all()


def test_a_linear_problem_reaches_its_optimum_in_silence(any_method, capfd):
    result = dpme.solve(newsvendor(offset=10.0, sign=-1), any_method)
    assert result.objective == pytest.approx(-6.25, rel=1e-3)
    assert result.history["objective"].iloc[-1] == pytest.approx(-6.25, rel=1e-2)
    assert capfd.readouterr() == ("", "")


def test_a_cubic_problem_reaches_its_optimum(any_method):
    problem, x, value = cubic()
    result = dpme.solve(problem, any_method)
    assert result.x == pytest.approx([x], abs=1e-2)
    assert result.objective == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
def test_the_result_meets_the_runs_tolerance(method, tol):
    result = dpme.solve(newsvendor(), method, tol=tol)
    assert result.status == "converged"
    assert result.objective == pytest.approx(-3.75, rel=tol / 2)


@pytest.mark.parametrize("without", [(), ("w",), ("Q",)])
def test_the_solvers_own_objective_is_the_true_one(method, without):
    problem, _ = every_term(seed=1, count=2, without=without)
    result = dpme.solve(problem, method, tol=1e-6)
    assert result.status == "converged"
    assert result.history["objective"].iloc[-1] == pytest.approx(result.objective, rel=1e-5)
    assert_in_first_stage(problem, result.x)


def test_more_equations_than_variables_are_no_obstacle(method, capfd):
    multiples = np.array([[1.0], [2], [3]])
    sides = multiples.ravel()
    second = dpme.Scenarios(q=[-2], W=multiples, T=-multiples, h_lo=sides, h_hi=sides)
    result = dpme.solve(dpme.BilinearProblem(dpme.FirstStage(c=[1], x_hi=2), second), method)
    assert result.objective == pytest.approx(2 - 2 * 3, rel=1e-4)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "case, error", [(infeasible, dpme.InfeasibleError), (unbounded, dpme.UnboundedError)]
)
def test_a_problem_without_an_optimum_raises(method, case, error):
    with pytest.raises(error, match=f"(?i){method} found"):
        dpme.solve(case(), method)


def test_a_run_out_of_time_returns_a_point_of_the_first_stage(method):
    problem = dpme.families.power_planning(3)  # its start breaks the budget
    result = dpme.solve(problem, method, time_limit=0)
    assert result.status == "time_limit"
    assert_in_first_stage(problem, result.x)


def raise_interrupt(row):
    raise KeyboardInterrupt


@pytest.fixture
def hearing_ctrl_c():
    """A shell's background jobs inherit an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("hearing_ctrl_c")
@pytest.mark.parametrize(
    "callback", [lambda row: True, raise_interrupt, lambda row: signal.raise_signal(signal.SIGINT)]
)
def test_an_interrupt_stops_the_solver_at_a_point_of_the_first_stage(method, callback):
    problem, handler = dpme.families.power_planning(3), signal.getsignal(signal.SIGINT)
    result = dpme.solve(problem, method, callback=callback)
    assert result.status == "interrupted"
    assert len(result.history) <= 3
    assert_in_first_stage(problem, result.x)
    assert signal.getsignal(signal.SIGINT) is handler


def test_an_error_in_a_callback_reaches_the_caller(method, capfd):
    with pytest.raises(ZeroDivisionError):
        dpme.solve(newsvendor(), method, callback=lambda row: 1 / 0)
    assert capfd.readouterr() == ("", "")


def test_ipopt_stays_in_the_valley_of_its_start_and_gurobi_does_not():
    assert dpme.solve(two_valleys(), "ipopt", x0=[0]).objective == pytest.approx(0, abs=1e-4)
    assert dpme.solve(two_valleys(), "gurobi", x0=[0]).objective == pytest.approx(-1)


def test_ipopt_reaches_the_known_optimum_of_power_planning():
    result = dpme.solve(dpme.families.power_planning(1000, seed=1), "ipopt")
    assert result.status == "converged"
    assert result.objective == pytest.approx(56.7824826, rel=5e-5)  # from the merit order
    assert len(result.history) == result.iterations + 1


def test_ipopt_stops_sooner_at_a_looser_tolerance():
    problem = dpme.families.power_planning(50)
    loose, tight = (dpme.solve(problem, "ipopt", tol=tol) for tol in (1e-3, 1e-7))
    assert loose.status == tight.status == "converged"
    assert loose.iterations < tight.iterations


def test_ipopt_stops_at_its_iteration_limit():
    problem = dpme.families.power_planning(5)
    result = dpme.solve(problem, Ipopt(max_iterations=2))
    assert (result.status, result.iterations) == ("iteration_limit", 2)
    assert_in_first_stage(problem, result.x)


@pytest.mark.skipif(sys.platform != "linux", reason="other wheels bundle another BLAS")
@pytest.mark.parametrize("threads", sorted({1, min(2, os.cpu_count())}))
def test_ipopts_own_blas_keeps_to_the_thread_count(threads):
    seen = set()

    def look(row):
        pools = threadpoolctl.threadpool_info()
        seen.update(pool["num_threads"] for pool in pools if "casadi" in pool["prefix"])

    dpme.solve(newsvendor(), Ipopt(max_iterations=1), threads=threads, callback=look)
    assert seen == {threads}


def test_ipopt_names_an_unknown_option():
    with pytest.raises(dpme.ModelError, match="No such IPOPT option: pivots"):
        dpme.solve(newsvendor(), Ipopt(options={"pivots": 1}))


@pytest.mark.parametrize("count, variables", [(5, "210"), (100, "4,010")])
def test_gurobi_explains_its_size_limit(count, variables):
    require_bundled_gurobi_licence()
    with pytest.raises(dpme.SolverUnavailableError, match=f"too small .* {variables} variables"):
        dpme.solve(dpme.families.power_planning(count), "gurobi")


def test_the_gurobi_engine_leads_the_decomposition_to_the_global_optimum():
    problem = dpme.families.power_planning(4, seed=2)
    result = dpme.solve(problem, engine="gurobi")
    assert result.status == "converged"
    assert result.objective == pytest.approx(dpme.solve(problem, "gurobi").objective, rel=1e-5)


@pytest.mark.parametrize(
    "baseline, package", [(Ipopt(), "casadi"), (Gurobi(), "gurobipy"), (Knitro(), "knitro")]
)
def test_a_missing_package_says_what_to_install(baseline, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    assert f"pip install {package}" in baseline.unavailable()
    with pytest.raises(dpme.SolverUnavailableError, match=f"pip install {package}"):
        dpme.solve(newsvendor(), baseline)


@pytest.mark.parametrize(
    "baseline, setting, value",
    [
        (Ipopt, "max_iterations", 0),
        (Ipopt, "options", "tol=1"),
        (Ipopt, "options", {"tol": None}),
        (Knitro, "variant", "cg-3"),
        (Knitro, "max_iterations", 1.5),
        (Gurobi, "gap", -1),
    ],
)
def test_a_bad_setting_is_named(baseline, setting, value):
    with pytest.raises(dpme.ModelError, match=setting):
        baseline(**{setting: value})


def test_importing_the_baselines_loads_no_solver():
    code = "import sys, dpme.baselines; print({'casadi', 'knitro', 'gurobipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
