"""Limits, callbacks, the history, the log and the errors of `solve`."""

import re
import time

import numpy as np
import pytest
from core_cases import close_to, every_term, first_stage_violation, newsvendor, sales
from oracles import build, objective_at

import dpme
from dpme.methods import DPME, Accelerated, Geometric, Linear, Polynomial, Sampled
from dpme.recourse.sweep import SweepFailure

MODEL = every_term(count=5)
each_method = pytest.mark.parametrize("method", ["accelerated", "dpme", "sampled"])


def assert_stopped_soundly(result, status):
    assert result.status == status
    assert first_stage_violation(MODEL, result.x) < 1e-7
    assert result.objective == close_to(objective_at(MODEL, result.x), 1e-7)


@each_method
def test_with_no_time_a_feasible_point_is_still_scored(method):
    result = dpme.solve(build(MODEL), method, x0=[9, 9, 9], time_limit=0)
    assert_stopped_soundly(result, "time_limit")
    assert result.iterations == len(result.history) == 0


@each_method
def test_the_time_limit_covers_all_starts(method, monkeypatch):
    clock = [0.0]

    def one_second_passes(row):
        clock[0] += 1

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    result = dpme.solve(build(MODEL), method, time_limit=2.5, starts=4, callback=one_second_passes)
    assert_stopped_soundly(result, "time_limit")
    assert (result.iterations, result.seconds) == (3, 3)
    assert "1 of the 4 starts" in result.message


@each_method
def test_a_callback_that_returns_true_stops_the_solve(method):
    result = dpme.solve(build(MODEL), method, callback=lambda row: row["iteration"] == 3)
    assert_stopped_soundly(result, "interrupted")
    assert result.iterations == 3


@pytest.mark.parametrize(("answer", "status"), [(np.True_, "interrupted"), (12, "converged")])
def test_numpys_true_stops_the_solve_but_the_count_that_write_returns_does_not(answer, status):
    assert dpme.solve(build(MODEL), callback=lambda row: answer).status == status


@each_method
def test_ctrl_c_returns_a_point_better_than_the_start(method):
    def interrupt(row):
        if row["iteration"] == 4:
            raise KeyboardInterrupt

    start = np.array([1, 1, -0.25])
    result = dpme.solve(build(MODEL), method, x0=start, callback=interrupt)
    assert_stopped_soundly(result, "interrupted")
    assert result.objective < objective_at(MODEL, start)


def test_a_callbacks_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        dpme.solve(build(MODEL), callback=lambda row: 1 / 0)


def test_a_callback_cannot_change_the_solve():
    meddled = dpme.solve(build(MODEL), callback=lambda row: row["x"].fill(99))
    np.testing.assert_array_equal(meddled.x, dpme.solve(build(MODEL)).x)


@pytest.mark.parametrize(
    ("method", "sweeps"),
    [
        (Accelerated(max_sweeps=1), 1),
        (DPME(gamma=Geometric(1e-3, 1), max_outer=1, max_inner=3), 3),
        (Sampled(gamma=Geometric(1e-3, 1), max_outer=1, max_inner=3), 4),
    ],
    ids=["accelerated", "dpme", "sampled"],
)
def test_the_iteration_limit_is_kept_and_reported(method, sweeps):
    result = dpme.solve(build(MODEL), method)
    assert_stopped_soundly(result, "iteration_limit")
    assert result.iterations == sweeps


@each_method
def test_the_history_has_the_row_that_the_callback_saw_for_each_sweep(method):
    rows = []
    result = dpme.solve(build(MODEL), method, callback=rows.append)
    history = result.history
    assert history.iteration.tolist() == list(range(1, result.iterations + 1))
    assert {"seconds", "objective", "gamma", "step", "scenarios"} <= set(history)
    assert history.seconds.is_monotonic_increasing and history.seconds.max() <= result.seconds
    assert history.to_dict("records") == [{key: row[key] for key in history} for row in rows]


def test_accelerated_never_climbs_at_one_gamma():
    changes = dpme.solve(build(MODEL)).history.groupby("outer").objective.diff().dropna()
    assert changes.max() <= 0 and changes.min() < 0


def test_a_solve_is_silent_by_default(capfd):
    dpme.solve(build(MODEL), engine="piqp")
    assert capfd.readouterr().out == ""


def test_the_log_gives_sizes_then_rows_then_the_reason_for_stopping(capsys):
    result = dpme.solve(newsvendor(sales([10, 20, 60])), verbose=True, engine="clarabel")
    _, opening, table, closing, _ = re.split(r"-{70,}\n", capsys.readouterr().out)
    assert re.search(r"scenarios +3\b.*engine +clarabel", opening, re.DOTALL)
    choice, header, *rows = table.splitlines()
    assert "bundle method" in choice
    assert {len(row) for row in rows} == {len(header)}
    assert [float(row.split()[1]) for row in rows] == pytest.approx(list(result.history.objective))
    assert re.match("status +converged", closing)
    assert float(re.search(r"objective +(\S+)", closing)[1]) == pytest.approx(-60)


@each_method
def test_an_infeasible_first_stage_names_its_row(method):
    first = dpme.FirstStage(c=[1, 1], A=[[1, -1], [1, 1]], a_lo=[-9, 3], x_hi=1)
    with pytest.raises(dpme.InfeasibleError, match="first stage has no feasible point: row 1 "):
        dpme.solve(dpme.BilinearProblem(first, dpme.Scenarios(q=[1], W=[[1]])), method)


def needing(amount, **more):
    """Row 1 asks for y >= amount, with y at most 5."""
    h_lo = np.column_stack([np.zeros(len(amount)), amount])
    return dpme.Scenarios(q=[1], W=[[1], [1]], h_lo=h_lo, y_hi=5, **more)


@each_method
@pytest.mark.parametrize("count", [4, 700])
def test_an_infeasible_scenario_is_named_with_its_row(method, count):
    amount = np.where(np.arange(count) == count - 2, 6, 1)
    with pytest.raises(dpme.InfeasibleError, match=f"scenario {count - 2}, at row 1"):
        dpme.solve(newsvendor(needing(amount, T=[[1], [0]])), method)


def test_a_scenario_beyond_the_first_stages_reach_is_named():
    with pytest.raises(dpme.InfeasibleError, match="scenario 2, at row 1"):
        dpme.solve(newsvendor(needing([1, 50, 106], T=[[0], [1]])))


def test_scenarios_that_contradict_each_other_are_infeasible():
    scenarios = dpme.Scenarios(q=[1], W=[[1]], T=[[1]], h_lo=[[2], [7]], h_hi=[[3], [8]], y_hi=1)
    with pytest.raises(dpme.InfeasibleError, match=r"scenario [01], at row 0"):
        dpme.solve(newsvendor(scenarios))


def test_evaluate_names_the_scenario_that_x_leaves_without_recourse():
    with pytest.raises(dpme.InfeasibleError, match="scenario 1, at row 1"):
        dpme.evaluate(newsvendor(needing([1, 50, 2], T=[[0], [1]])), [10])


@each_method
@pytest.mark.parametrize("count", [4, 700])
def test_an_unbounded_scenario_is_named_with_its_variable(method, count):
    q = np.ones((count, 3))
    q[count - 2, 1] = -1
    scenarios = dpme.Scenarios(q=q, W=[[1, 1, 1]], T=[[1]], h_lo=1)
    with pytest.raises(dpme.UnboundedError, match=rf"scenario {count - 2}:.* y\[1\]"):
        dpme.solve(newsvendor(scenarios), method)


@pytest.mark.parametrize(("c", "q"), [([1, -1], [0]), ([1, 1], [-2])], ids=["own cost", "recourse"])
def test_an_unbounded_problem_names_its_variable(c, q):
    scenarios = dpme.Scenarios(q=q, W=[[1]], T=[[0, -1]], h_hi=[[1], [2]])
    with pytest.raises(dpme.UnboundedError, match=r"unbounded.*x\[1\]"):
        dpme.solve(dpme.BilinearProblem(dpme.FirstStage(c=c), scenarios))


def test_every_error_is_a_dpme_error():
    for name in "Model", "Infeasible", "Unbounded", "SolverUnavailable":
        assert issubclass(getattr(dpme, f"{name}Error"), dpme.DPMEError)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": "farmer.cor"}, "problem is a str.*read_smps"),
        (
            {"method": "acelerated"},
            "one of auto, global, accelerated, dpme, sampled.*Did you mean accelerated",
        ),
        ({"method": DPME}, "must be a name, or an object"),
        ({"engine": "cplex"}, "one of auto, kernel, highs, piqp, clarabel, gurobi"),
        ({"x0": [1, 2]}, r"x0 has shape \(2,\)"),
        ({"x0": [np.nan]}, r"x0\[0\] is NaN"),
        ({"tol": 0}, "tol is 0"),
        ({"tol": "1e-6"}, "tol is '1e-6'"),
        ({"time_limit": -1}, "time_limit is -1"),
        ({"time_limit": np.nan}, "time_limit is nan"),
        ({"starts": 0}, "starts is 0"),
        ({"starts": 2.5}, "starts is 2.5"),
        ({"seed": -1}, "seed is -1"),
        ({"threads": 0}, "threads is 0"),
        ({"callback": "print"}, "callback is 'print'"),
        ({"problem": newsvendor(sales([1]), share=0.5)}, "one rank's share"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(dpme.ModelError, match=message):
        dpme.solve(**{"problem": newsvendor(sales([1, 2]))} | arguments)


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (Accelerated, {"max_sweeps": 0}, "max_sweeps is 0"),
        (DPME, {"gamma": 15}, "gamma is 15, but must be a schedule"),
        (DPME, {"gamma": Linear(1)}, "gamma must not grow"),
        (DPME, {"max_inner": 0}, "max_inner is 0"),
        (Sampled, {"sample_size": Polynomial(100, 1)}, "sample_size must not shrink"),
        (Geometric, {"start": 1, "factor": 0}, "factor is 0"),
    ],
)
def test_a_bad_setting_is_named(kind, settings, message):
    with pytest.raises(dpme.ModelError, match=message):
        kind(**settings)


def test_ctrl_c_between_two_starts_keeps_the_finished_one(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    problem = dpme.families.power_planning(50)
    first = dpme.solve(problem)
    monkeypatch.setattr("dpme.methods.starts.spread", interrupt)
    result = dpme.solve(problem, starts=5)
    assert (result.status, result.objective) == ("interrupted", first.objective)


def test_a_sweep_that_no_engine_solves_leaves_the_last_point():
    class Unlucky:
        name = "unlucky"

        def run(self, run):
            run.record(np.array([8, 8, 8, 8, 8, 1, 0, 0, 0, 0.0]), 0.0)
            raise SweepFailure("No engine could solve scenario 7.")

    problem = dpme.families.power_planning(50)
    result = dpme.solve(problem, Unlucky())
    assert result.objective == dpme.evaluate(problem, result.x).objective
    assert result.status == "stalled"
    assert "scenario 7" in result.message
