"""A run's key changes with everything that the run depends on, and with little else."""

import shutil
import sys
import threading
from dataclasses import replace
from pathlib import Path

import pytest

from dpme.study.planning import sources
from dpme.study.planning.planner import make_plan
from dpme.study.running import runs

STALL = Path(__file__).parents[1] / "smps" / "stall"
pytestmark = pytest.mark.usefixtures("project")

SINGLE = "experiment=single "


def keys(overrides):
    return {cell.solver: cell.key for cell in make_plan(SINGLE + overrides)[0].cells}


def test_a_setting_changes_the_key_of_only_the_runs_that_have_it():
    both = "solver=accelerated,dpme "
    before, after = keys(both), keys(both + "schedule.gamma.start=1")
    assert before["accelerated"] == after["accelerated"]
    assert before["dpme"] != after["dpme"]
    assert keys(both + "instance.sigma=5.0 replications=9 name=other") == before


def test_a_users_code_and_data_are_in_the_key_but_comments_are_not():
    Path("conf/instance/mine.yaml").write_text("{_target_: family.make, path: data.txt}")
    Path("family.py").write_text("import helper\ndef make(path): ...")
    seen = []
    for code, data in ("a = 1", "1"), ('"""Doc."""\na=1  # why', "1"), ("a = 2", "1"), ("a=2", "2"):
        Path("helper.py").write_text(code)
        Path("data.txt").write_text(data)
        seen += keys("instance=mine").values()
    assert seen[0] == seen[1]
    assert len(set(seen[1:])) == 3


def test_what_a_user_reaches_without_importing_it_by_name_counts():
    Path("tools").mkdir()
    for name in "tools/__init__.py", "tools/grid.py":
        Path(name).touch()
    Path("family.py").write_text(
        "import dpme, functools\n"
        "def unused(): import tools.grid\n"
        "make = functools.partial(dpme.families.interdiction, rows=2)"
    )
    files = sources.Sources().of_instance({"_target_": "family.make"})
    own = {Path(name).resolve() for name in ("family.py", "tools/__init__.py", "tools/grid.py")}
    assert own | {sources.PACKAGE / "families" / "interdiction.py"} <= files


@pytest.mark.slow
def test_every_file_that_a_run_executes_is_in_its_key():
    tiny = "instance=interdiction instance.scenarios=12 instance.rows=2 instance.columns=2 "
    plan, _ = make_plan(SINGLE + tiny + "solver=glob(*) solver.starts=2 solver.eta=4 time_limit=5")
    known, called = sources.Sources(), set()

    def note(frame, *_):
        called.add(frame.f_code.co_filename)

    for cell in [cell for cell in plan.cells if not cell.excuse and cell.solver != "gurobi"]:
        if cell.solver.startswith(("highs", "clarabel")):  # They take only convex problems.
            cell = replace(cell, instance={"_target_": "dpme.read_smps", "path": str(STALL)})
        called.clear()
        tracer = sys.gettrace()
        sys.settrace(note), threading.settrace(note)
        try:
            runs.compute(cell, cell.options | {"seed": 1}, lambda *_: None)
        finally:
            sys.settrace(tracer), threading.settrace(tracer)
        executed = {path for path in map(Path, called) if path.is_relative_to(sources.PACKAGE)}
        assert any(path.parent.name == "methods" for path in executed)
        covered = known.of_instance(cell.instance) | known.of_method(cell.method)
        assert executed - covered == set(), cell.solver


@pytest.mark.slow
def test_an_edit_to_dpme_changes_the_keys_of_the_solvers_that_can_run_it(tmp_path, monkeypatch):
    package = tmp_path / "copy" / "dpme"
    shutil.copytree(sources.PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    original, named = sources.PACKAGE, sources._named
    monkeypatch.setattr(sources, "PACKAGE", package)
    monkeypatch.setattr(
        sources, "_named", lambda config: (package / p.relative_to(original) for p in named(config))
    )

    def changed_by(name):
        before = keys("solver=dpme,ipopt")
        with (package / name).open("a") as file:
            file.write("\n_EDITED = 1\n")
        return {
            solver for solver, key in keys("solver=dpme,ipopt").items() if key != before[solver]
        }

    assert changed_by("methods/a_new_file.py") == {"dpme", "ipopt"}
    assert changed_by("baselines/ipopt.py") == {"ipopt"}
    assert changed_by("study/report/figures.py") == set()
