"""What one run computes and stores, without Snakemake."""

import json
from pathlib import Path

import pytest
from study_support import table

import dpme
from dpme.study import records
from dpme.study.planning.planner import make_plan
from dpme.study.report import figures
from dpme.study.report.build import build_report
from dpme.study.running import runs
from dpme.study.running.supervisor import Ending

pytestmark = pytest.mark.slow

NEWSVENDOR = """
import dpme

def make():
    def draw(rng, count):
        return dpme.Scenarios(q=[2], W=[[1]], T=[[1]], h_lo=rng.random((count, 1)))

    return dpme.BilinearProblem(dpme.FirstStage([1], x_hi=[1]), draw)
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


def test_a_proof_reaches_the_table_and_gets_its_figure(run):
    grid = "instance=interdiction instance.scenarios=20 instance.rows=3 instance.columns=3"
    proved, local = run(f"{grid} solver=global,dpme")
    bound, objective = float(proved["bound"]), float(proved["objective"])
    assert bound <= objective <= float(local["objective"]) + 1e-6
    assert float(proved["proved_gap"]) == pytest.approx((objective - bound) / objective, abs=1e-9)
    assert (local["bound"], local["proved_gap"]) == ("", "")
    assert Path("results/r/figures/single-proof.png").exists()
    assert len(solution(proved)["names"]) == len(solution(proved)["x"]) == 18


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
