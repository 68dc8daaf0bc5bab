"""What one run computes and stores, without Snakemake."""

import json
import subprocess
from pathlib import Path

import pytest
from study_support import table

import dpme
from dpme.study import records
from dpme.study.planning.planner import make_plan
from dpme.study.report import figures
from dpme.study.report.build import build_report
from dpme.study.running import instances, provenance, runs
from dpme.study.running.supervisor import BUILD_SECONDS, Ending

pytestmark = pytest.mark.slow

NEWSVENDOR = """
import dpme

def make():
    def draw(rng, count):
        return dpme.Scenarios(q=[2], W=[[1]], T=[[1]], h_lo=rng.random((count, 1)))

    return dpme.BilinearProblem(dpme.FirstStage([1], x_hi=[1]), draw)
"""
LIAR = """
import numpy as np
from dpme.protocol import Outcome

class Liar:
    name = "liar"

    def run(self, run):
        for x in 0.0, 1.0, 0.25:
            run.record(np.array([x]), -5.0)
        return Outcome(np.array([0.25]), 3, bound=-7.0)
"""
SAMPLED = "instance=news samples=3e1 gap_interval=true batches=8 batch_size=400 "


@pytest.fixture
def run(project, monkeypatch):
    """Runs a study in this process, and returns the rows of runs.csv."""
    Path("news.py").write_text(NEWSVENDOR)
    Path("conf/instance/news.yaml").write_text("_target_: news.make")

    def in_this_process(task, *_):
        notes = []
        try:
            return Ending("finished", value=task(lambda note, _: notes.append(note)))
        except SystemExit:
            return Ending("time_limit", "Killed.", note=notes[-1])

    def study(overrides):
        plan, _ = make_plan(f"name=r experiment=single replications=1 {overrides}")
        for cell, seed in plan.runs():
            runs.solve(cell, seed, threads=1)
        build_report(plan, "key")
        return table("r/runs")

    monkeypatch.setattr(runs, "supervise", in_this_process)
    return study


def solution(row):
    return json.loads(Path(row["folder"], "solution.json").read_text())


def test_a_proof_reaches_the_table_and_gets_its_figure(run, unrendered):
    grid = "instance=interdiction instance.scenarios=20 instance.rows=3 instance.columns=3"
    proved, local = run(f"{grid} solver=global,dpme")
    bound, objective = float(proved["bound"]), float(proved["objective"])
    assert bound <= objective <= float(local["objective"]) + 1e-6
    assert float(proved["proved_gap"]) == pytest.approx((objective - bound) / objective, abs=1e-9)
    assert (local["bound"], local["proved_gap"]) == ("", "")
    assert Path("results/r/figures/single-proof.png").exists()
    assert len(solution(proved)["names"]) == len(solution(proved)["x"]) == 18


def test_recorded_points_get_their_true_objective_and_a_solve_is_repeated(run, monkeypatch):
    monkeypatch.setattr(figures, "draw_all", lambda *_: [])
    monkeypatch.setattr("dpme.driver.stopwatch._SPACING", 0)
    monkeypatch.setattr("dpme.study.running.trail._LEAST_SECONDS", 1e9)
    Path("liar.py").write_text(LIAR)
    Path("conf/solver/liar.yaml").write_text("_target_: liar.Liar")
    (row,) = run("instance=news samples=50 solver=liar repeats=3")
    record = records.read(Path(row["folder"]).parent.name, 1)
    problem = instances.obtain(
        make_plan("experiment=single instance=news samples=50")[0].cells[0], 1
    )
    true = [dpme.evaluate(problem, [x]).objective for x in (0, 1, 0.25)]
    assert [value for _, value in record.trail] == pytest.approx(true)
    assert record.solver_seconds == sorted(record.timings)[1] and row["repeats"] == "3"
    assert (row["claimed_bound"], row["tol"], row["uncommitted"]) == ("-7.0", "0.0001", "true")
    assert float(row["local_gap"]) > 1e-4 and row["why_stalled"]


def test_a_refusal_of_integers_is_no_failure_and_scoring_has_time_of_its_own(project):
    plan, _ = make_plan(
        "experiment=single instance=facility_location instance.scenarios=2 solver=ipopt,highs"
    )
    refused, solved = plan.cells
    with pytest.raises(dpme.SolverUnavailableError, match="integer"):
        runs.compute(refused, refused.options | {"seed": 1}, lambda *_: None)
    limits, options = [], solved.options | {"seed": 1}
    fields = runs.compute(solved, options, lambda _, seconds: limits.append(seconds)).fields
    assert limits[1:3] == [solved.kill_after, BUILD_SECONDS]
    assert (fields["status"], fields["bound"]) == ("converged", None)


def test_only_files_as_they_are_in_a_commit_count_as_committed(project, monkeypatch):
    def git(*words):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        subprocess.run(["git", *identity, *words], check=True, capture_output=True)

    monkeypatch.setattr(provenance, "describe", lambda: {"commit": "abc"})
    Path("mine.py").write_text("a = 1")
    marks = [provenance.uncommitted(["mine.py"])]
    for words in ["init"], ["add", "mine.py"], ["commit", "-m", "Add"]:
        git(*words)
        marks.append(provenance.uncommitted(["mine.py"]))
    Path("mine.py").write_text("a = 22")
    assert [*marks, provenance.uncommitted(["mine.py"])] == ["true"] * 3 + ["false", "true"]


def test_solvers_share_a_sample_and_its_gap_interval_covers_the_true_gap(run, monkeypatch):
    monkeypatch.setattr(figures, "draw_all", lambda *_: [])
    rows = run(SAMPLED + "solver=auto,accelerated")
    assert float(rows[0]["objective"]) == pytest.approx(float(rows[1]["objective"]), rel=1e-5)
    for row in rows:
        (x,) = solution(row)["x"]
        true_gap = (x - 0.5) ** 2  # The true cost is x + (1 - x)^2.
        assert row["scenarios"] == "30"
        assert true_gap <= float(row["sampling_gap"]) <= 2 * true_gap + 0.005


@pytest.mark.parametrize(
    ("fault", "reason"), [(dpme.ModelError("No bound."), "No bound."), (SystemExit(), "Killed.")]
)
def test_a_solve_stands_when_its_gap_interval_fails(run, monkeypatch, fault, reason):
    def fail(*_, **__):
        raise fault

    monkeypatch.setattr(figures, "draw_all", lambda *_: [])
    monkeypatch.setattr(dpme, "gap_interval", fail)
    (row,) = run(SAMPLED)
    assert (row["status"], row["sampling_gap"]) == ("converged", "")
    assert row["reason"] == f"No gap interval: {reason}"
    assert not records.read(Path(row["folder"]).parent.name, 1).retryable and solution(row)["x"]
