"""The report's arithmetic and escaping, on records that are written here."""

import html
import json
import math
import re
from dataclasses import replace
from pathlib import Path

import pytest
from study_support import finished, plan_with, table

from dpme.study import store
from dpme.study.records import Record
from dpme.study.report import curves, figures, results, sweeps
from dpme.study.report.build import build_report
from dpme.study.report.formats import Column, Table
from dpme.study.report.latex import to_latex

pytestmark = pytest.mark.usefixtures("project")


@pytest.fixture(autouse=True)
def _no_figures_unless_slow(request, monkeypatch):
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr(figures, "draw_all", lambda *_: [])


PAIR = "name=r experiment=single solver=accelerated,dpme time_limit=100 replications=2"


def page_text():
    return html.unescape(Path("results/r/report.html").read_text())


def one_failure(cell, seed):
    if cell.solver == "accelerated":
        return finished(10.0 * seed, seconds=seed)
    return finished(11.0, seconds=4.0) if seed == 1 else Record("failed", "Boom.", seconds=0.5)


def test_a_failure_is_counted_and_charged_the_time_limit():
    build_report(plan_with(PAIR, one_failure), "key")
    good, bad = table("r/tables/single")
    assert (float(good["objective"]), float(good["seconds"])) == (15, 1.5)
    assert float(good["seconds_sd"]) == pytest.approx(math.sqrt(0.5))
    assert (bad["outcomes"], bad["objective"]) == ("1 converged, 1 failed [1]", "")
    assert (float(bad["seconds"]), float(bad["gap"])) == (52, pytest.approx(0.1))
    page = Path("results/r/report.html").read_text()
    assert "[1] Boom." in page
    links = [Path("results/r", link) for link in re.findall(r'href="([^#"]+)"', page)]
    (log,) = (link for link in links if not link.exists())  # No solver ran to write it.
    assert log.resolve() == Path(table("r/runs")[-1]["folder"], "log.txt").resolve()


def test_the_profile_solves_only_runs_near_the_best():
    rows = results.collect(plan_with(PAIR, one_failure).cells)
    instances = list(results.group(rows, lambda row: row.seed).values())
    assert figures.time_ratios(instances, 0.2) == {"accelerated": [1, 1], "dpme": [4, math.inf]}
    assert figures.time_ratios(instances, 0.01)["dpme"] == [math.inf, math.inf]


def test_the_best_of_a_maximisation_is_the_largest():
    plan = plan_with(PAIR, lambda cell, _: finished(8 if cell.solver == "dpme" else 10, sign=-1))
    assert [row.gap for row in results.collect(plan.cells)] == [0, 0, 0.2, 0.2]


def test_a_solver_with_fewer_seeds_is_compared_on_those():
    Path("conf/study/r.yaml").write_text(
        "experiments: {single: [{when: solver=dpme, set: replications=1}]}"
    )
    plan = plan_with("study=r solver=accelerated,dpme", lambda _, seed: finished(seed))
    build_report(plan, "key")
    assert [(r["seeds"], r["solver"], r["objective"]) for r in table("r/tables/single")] == [
        ("1 to 3", "accelerated", "2.0"),
        ("1", "accelerated", "1.0"),
        ("1", "dpme", "1.0"),
    ]


def test_the_papers_figures_appear_only_on_its_seeds_and_instances():
    def has_comparison(overrides):
        plan = plan_with(
            f"name=r experiment=single solver=dpme {overrides}", lambda *_: finished(7)
        )
        build_report(plan, "key")
        return Path("results/r/tables/single-published.csv").exists()

    assert has_comparison("replications=100")
    lines = {line["solver"]: line for line in table("r/tables/single-published")}
    assert (lines["dpme"]["objective"], lines["dpme"]["paper_objective"]) == ("7.0", "93.053")
    assert (lines["ipopt"]["objective"], lines["ipopt"]["paper_objective"]) == ("", "93.055")
    assert "of dpme is never above the paper's, and up to 86.053 below" in page_text()
    assert not has_comparison("replications=99")
    assert "so they are not compared" in page_text()
    assert not has_comparison("replications=100 instance.plants=6")


@pytest.mark.slow
def test_swept_keys_are_columns_and_every_figure_is_drawn(unrendered):
    overrides = (
        "name=r experiment=single solver=accelerated,sampled solver.eta=10,20 "
        "instance.scenarios=100,200 schedule.gamma.start=1,2 replications=1"
    )
    build_report(plan_with(overrides, lambda *_: finished(1.0)), "key")
    for lines in table("r/runs"), table("r/tables/single"):
        assert [line["schedule.gamma.start"] for line in lines[:3]] == ["", "1", "2"]
    by_gamma = "by-schedule_gamma_start-time", "by-schedule_gamma_start-gap"
    assert {path.name for path in Path("results/r/figures").iterdir()} == {
        f"single-{name}.{end}"
        for name in ("time", "eta-time", "eta-gap", "gap", "convergence", "profile", *by_gamma)
        for end in ("pdf", "png")
    }


@pytest.mark.slow
def test_a_report_is_built_when_no_run_has_a_finite_objective():
    def hopeless(cell, seed):
        return Record("failed", "Boom.") if cell.solver == "dpme" else finished(math.inf)

    build_report(plan_with(PAIR + " instance.scenarios=10,20", hopeless), "key")
    assert [line["objective"] for line in table("r/runs")] == ["inf", "inf", "", ""] * 2


@pytest.mark.slow
def test_text_stays_text_in_every_format():
    Path("conf/solver/_a$b^$.yaml").write_text("_target_: dpme.methods.Accelerated\nmax_sweeps: 1")
    reason = "=1+1 <script> & 100% | \\input{x}\nnext"

    def outcome(cell, seed):
        return Record("failed", reason) if cell.solver == "dpme" else finished(1.0)

    build_report(plan_with("name=r experiment=single solver=dpme,'_a$b^$'", outcome), "key")
    assert table("r/runs")[0]["reason"] == "'=1+1 <script> & 100% | \\input{x} next"
    assert "<script>" not in Path("results/r/report.html").read_text()
    assert r"\<script\> \& 100% \|" in Path("results/r/tables/single.md").read_text()
    latex = Path("results/r/tables/single.tex").read_text()
    assert r"\& 100\% \textbar{} \textbackslash{}input\{x\}" in latex
    assert r"\_a\$b\textasciicircum{}\$" in latex


def test_the_findings_compare_two_solvers_on_the_instances_that_both_ran():
    Path("conf/study/r.yaml").write_text(
        "experiments: {single: [{when: solver=ipopt, set: seed=1}]}"
    )

    def outcome(cell, seed):
        """IPOPT has the least mean time, but only because it skips the hard seeds."""
        objective, seconds = {"accelerated": (110, 1), "dpme": (100, 4), "ipopt": (100, 8)}[
            cell.solver
        ]
        proof = {"bound": 99.0, "proved_gap": 0.01} if cell.solver == "dpme" else {}
        return finished(objective, seconds * 100 ** (seed - 1), **proof)

    summary = build_report(plan_with("study=r solver=accelerated,dpme,ipopt", outcome), "key")
    for sentence in (
        "Best: dpme and ipopt came within 0.1% of the best objective in every run.",
        "accelerated did in 0 of 3 runs, and was 10% off on average.",
        "Fastest: accelerated. It was 4.0 times as fast as dpme and 8.0 times as fast as ipopt.",
        "For dpme, a gap of 1.0e-2 or less is proved in 3 of 3 runs.",
        "ipopt took 2.0 times as long as dpme; in the paper, 4.3.",
        "Algorithm 1 of the paper",
    ):
        assert sentence in page_text()
    assert re.search(r"ipopt +1/1 +1/1 +0 +8.00 +8.0\n", summary)
    assert [(run["bound"], run["proved_gap"]) for run in table("r/runs")[2:4]] == [
        ("", ""),
        ("99.0", "0.01"),
    ]


def test_solvers_that_did_not_run_get_one_note_and_no_rows():
    Path("conf/study/r.yaml").write_text(
        "experiments: {single: [{when: solver=dpme, set: skip=later}]}"
    )
    overrides = "study=r solver=accelerated,dpme instance.scenarios=10,20"
    build_report(plan_with(overrides, lambda *_: finished(1)), "key")
    assert {line["solver"] for line in table("r/tables/single")} == {"accelerated"}
    assert page_text().count("later") == page_text().count("dpme (6 runs skipped): later.") == 1
    assert "later" not in Path("results/r/tables/single.tex").read_text()


def test_the_decisions_are_shown_by_name():
    plan = plan_with(PAIR, lambda *_: finished(1))
    for cell, seed in plan.runs():
        solution = {"names": ["wheat", "corn"], "x": [170.0 * seed, 1e-9]}
        store.write(store.run_folder(cell.key, seed) / "solution.json", json.dumps(solution))
    build_report(plan, "key")
    lines = {line["variable"]: line["dpme"] for line in table("r/tables/single-decisions")}
    assert (lines["wheat"], lines["corn"]) == ("170.0", "0.0")


def test_a_convergence_line_is_the_median_of_every_seeds_true_gap():
    def outcome(_, seed):
        trail = [[seed, 100 + 10 * seed], [seed + 1, 100.5]]
        return finished(100 + seed, solver_seconds=seed + 2, trail=trail)

    rows = results.collect(plan_with("experiment=single", outcome).cells)
    rows = [replace(row, best=100) for row in rows]
    assert curves.progress(rows[0]) == [(1, 0.1), (2, 0.005), (3, 0.01)]
    times, (low, middle, high) = curves.quantiles([*map(curves.progress, rows)])
    assert (list(times), list(middle)) == ([1, 2, 3, 4, 5], [math.inf, 0.2, 0.01, 0.01, 0.02])
    assert (low[-1], high[-1]) == (0.01, 0.03)


def test_solvers_are_compared_on_their_own_time_and_its_spread_is_shown():
    def outcome(cell, _):
        own, whole = (1, 20) if cell.solver == "dpme" else (2, 2)
        return finished(1, whole, solver_seconds=own, timings=[own, own, 1.5 * own])

    build_report(plan_with(PAIR, outcome), "key")
    assert "Fastest: dpme. It was 2.0 times as fast as accelerated." in page_text()
    assert "The slowest repeat took 1.50 times as long" in page_text()
    assert [run["solver_seconds_max"] for run in table("r/runs")] == ["3.0", "3.0", "1.5", "1.5"]


def test_a_refusal_is_unsolved_in_the_profile_and_is_charged_no_time():
    def outcome(cell, seed):
        if seed == 1:
            return finished(1, seconds=3 if cell.solver == "dpme" else 1)
        late = Record("time_limit", objective=1.0, seconds=100)
        return Record("unavailable", "Integers.") if cell.solver == "dpme" else late

    plan = plan_with(PAIR, outcome)
    field = [
        row for runs in results.contenders(results.collect(plan.cells), 1).values() for row in runs
    ]
    (instances,) = figures._meetings(field)
    assert figures.time_ratios(instances, 1) == {
        "accelerated": [1, math.inf],
        "dpme": [3, math.inf],
    }
    build_report(plan, "key")
    assert "It was 3.0 times as fast as dpme." in page_text()
    assert "Of its 2 runs, dpme refused the problem in 1." in page_text()


def test_the_findings_have_every_setting_and_say_why_runs_stalled():
    def outcome(cell, _):
        eta = cell.axes.get("solver.eta")
        if eta == 10:
            return Record("stalled", "", 1.0, 0, 4e-10, seconds=1, tol=1e-4, local_gap=1e-3)
        return finished(1 + {20: 1e-6, 30: 0, None: 0}[eta] + 0.0, seconds=eta or 1, tol=1e-4)

    overrides = "name=r experiment=single solver=auto,sampled solver.eta=20,30,10"
    build_report(plan_with(overrides, outcome), "key")
    assert [line["others"] for line in table("r/tables/single-findings")] == [
        "",
        "",
        "",
        "3 stalled",
    ]
    why = "a better point nearby is not ruled out"
    assert f"Of its 9 runs, sampled stalled in 3 ({why})." in page_text()
    assert "show only sampled (η = 30) of that solver's settings: of those" in page_text()
    assert table("r/runs")[-1]["why_stalled"] == why


def test_a_latex_table_has_a_label_and_typeset_numbers():
    columns = [Column("a", "A", ".1e", spread=True), Column("b", "B", ",.1f"), Column("c", "C")]
    block = [{"a": 1.2e-4, "a_sd": 30.0, "b": -1234.5, "c": "1e5"}, {"b": math.inf}]
    text = to_latex(Table("my_t", "Title", "Caption.", columns, [block]))
    assert r"\label{tab:my-t}" in text and r" & $\infty$ & " in text
    assert r"$1.2{\times}10^{-4}$ ($3.0{\times}10^{1}$) & $-1{,}234.5$ & 1e5 \\" in text


def test_a_time_curve_has_medians_and_sets_apart_a_point_with_fewer_seeds(monkeypatch):
    Path("conf/study/r.yaml").write_text(
        "experiments: {single: [{when: solver=dpme instance.scenarios=30, set: seed=1}]}"
    )
    overrides = "study=r solver=accelerated,dpme instance.scenarios=10,20,30"
    plan = plan_with(overrides, lambda _, seed: finished(1, seconds=seed**4))
    monkeypatch.setattr(sweeps.Canvas, "finish", lambda canvas, *_: canvas._figure)
    (figure,) = sweeps.draw("r", *[results.collect(plan.cells)] * 2)
    lines = [(line.get_mfc() == "white", list(line.get_ydata())) for line in figure.axes[0].lines]
    assert lines == [
        (False, [16, 16, 16]),
        (False, pytest.approx([16, 16, math.nan], nan_ok=True)),
        (True, [16, 16, 1]),
    ]


def test_a_large_latex_table_is_cut_into_parts_and_loses_no_cell():
    columns = [Column("name", "Name", labels_row=True)]
    columns += [Column(f"c{j}", f"C{j}", "d") for j in range(12)]
    block = [
        {"name": f"r{i}"} | {f"c{j}": 10**6 + 100 * i + j for j in range(12)} for i in range(60)
    ]
    text = to_latex(Table("t", "Title", "Caption.", columns, [block]))
    parts = text.split(r"\begin{table}")[1:]
    assert len(parts) == 4 and all("Name & " in part for part in parts)
    assert sorted(map(int, re.findall(r"\d{7}", text))) == [
        10**6 + 100 * i + j for i in range(60) for j in range(12)
    ]
