"""A folder of problems as `instance.path`."""

import shutil
from pathlib import Path

import pytest
from manual import ROOT
from study_support import finished, plan_with, table

import dpme
from dpme.study.planning.planner import make_plan
from dpme.study.planning.problem_sets import short_names
from dpme.study.report import figures
from dpme.study.report.build import build_report
from dpme.study.running import instances

SET = "name=r experiment=single instance=smps instance.path=set replications=1"


@pytest.fixture(autouse=True)
def _set(project, monkeypatch):
    monkeypatch.setattr(figures, "draw_all", lambda *_: [])
    shutil.copytree(ROOT / "tests/smps/stall", "set/a")
    shutil.copytree("set/a", "set/more/a")
    for file in Path("set/a").iterdir():
        for stem in "b", "c":
            shutil.copy(file, Path("set", stem + file.suffix))
    dpme.read_smps("set/a").save("set/d.npz")
    Path("set/broken").mkdir()
    Path("set/broken/broken.cor").touch()
    Path("set/notes").mkdir()


def test_each_problem_in_any_layout_is_an_instance_and_a_broken_one_stops_no_other():
    cells = {cell.problem: cell for cell in make_plan(SET)[0].cells}
    assert list(cells) == ["set/a", "b", "broken", "c", "d", "more/a"]
    with pytest.raises(dpme.ModelError, match="broken has no"):
        instances.obtain(cells.pop("broken"), 1)
    assert [instances.obtain(cell, 1).scenario_count for cell in cells.values()] == [3] * 5


def test_a_folder_that_is_one_problem_stays_one():
    (cell,) = make_plan(SET.replace("path=set", "path=set/a"))[0].cells
    assert (cell.problem, cell.instance["path"], cell.axes) == ("a", "set/a", {})


def test_paths_that_differ_only_in_their_ending_keep_it():
    names = short_names(["x/a.npz", "x/a.sto", "x/b.sto.gz"])
    assert list(names.values()) == ["x/a.npz", "x/a.sto", "b"]


def test_a_known_optimum_gives_the_gap_and_one_that_is_beaten_is_pointed_out():
    text = "\ufeffName, Optimum ,source\r\nb,-50,x\r\nc,-20\r\nd,\r\nmore/a,-40\r\n"
    Path("set/optima.csv").write_text(text, encoding="utf-8")
    build_report(plan_with(SET, lambda *_: finished(-40)), "key")
    runs = {run["problem"]: run for run in table("r/runs")}
    assert [(runs[name]["optimum"], runs[name]["gap"]) for name in ("b", "c", "d", "more/a")] == [
        ("-50.0", "0.2"),
        ("-20.0", "0.0"),
        ("", "0.0"),
        ("-40.0", "0.0"),
    ]
    assert runs["b"]["instance.path"] == "set/b.sto"
    assert "optima.csv gives for c." in Path("results/r/report.html").read_text()
    assert {cell.optimum for cell in make_plan(SET + " samples=2")[0].cells} == {None}


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("name;optimum\nb;1", "line 1: it needs the columns"),
        ("", "line 1: it needs the columns"),
        ("name,optimum\nb,1\nc,nan", "line 3: the optimum 'nan'"),
        ("name,optimum\nb,1\nb,2", "line 3: b has another"),
        ("name,optimum\nb,1,234.5", "line 2: it has more fields"),
    ],
)
def test_a_fault_in_the_optima_names_its_line(text, fault):
    Path("set/optima.csv").write_text(text)
    with pytest.raises(dpme.ModelError, match=f"optima.csv, {fault}"):
        make_plan(SET)
