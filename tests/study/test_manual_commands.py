"""The shell commands in the manual. Studies are only planned; test_pipeline.py runs some."""

import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from launcher import mpiexec
from manual import PAGES, ROOT, blocks

import dpme
from dpme.cli import main
from dpme.study import front
from dpme.study.local_store import QUIET
from dpme.study.planning.planner import make_plan

BIN = Path(sys.executable).parent
OTHERS = [page for page in PAGES if page.stem != "extending"]  # test_pipeline.py runs that one.
LINES = (line for page in OTHERS for block in blocks(page, "sh") for line in block.splitlines())
COMMANDS = sorted({tuple(shlex.split(line, comments=True)) for line in LINES} - {()})


def each(*start):
    chosen = [words for words in COMMANDS if words[: len(start)] == start]
    assert chosen
    return pytest.mark.parametrize("words", chosen, ids=" ".join)


def run(*command, **options):
    options |= {"capture_output": True, "text": True, "timeout": 900, "env": os.environ | QUIET}
    done = subprocess.run(command, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_every_program_has_a_test():
    programs = {"dpme", "make", "mlflow", "mpiexec", "pip", "python", "snakemake"}
    assert {words[0] for words in COMMANDS} == programs


@each("make")
def test_make_has_the_target(words):
    assert ".venv/bin/" in run(*words, "--dry-run", cwd=ROOT)


@each("pip")
def test_pip_is_asked_for_extras_that_exist(words):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    assert words[-1] in (".", *(f".[{name}]" for name in extras))


@each("python")
def test_a_benchmark_loads(words, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    assert runpy.run_path(str(ROOT / words[1]))["__doc__"]


@each("snakemake")
def test_snakemake_is_given_overrides_that_make_a_plan(words, project):
    assert list(
        make_plan(words[-1].removeprefix("overrides=") if "=" in words[-1] else "")[0].runs()
    )
    assert {word for word in words if word.startswith("-")} <= {"--cores", "--config", "--profile"}


@each("dpme", "study")
def test_dpme_study_makes_a_plan_or_does_its_work(words, project, monkeypatch):
    shutil.copytree(ROOT / "tests/smps/stall", "models/lands")

    def plan_only(overrides, options):
        assert "--profile" not in options or Path(options[-1], "config.yaml").exists()
        return 0 if list(make_plan(overrides)[0].runs()) else 1

    monkeypatch.setattr(front, "run", plan_only)
    assert main(words[1:]) == 0


@pytest.mark.slow
def test_a_dry_run_counts_the_default_studys_runs(project):
    runs = {(cell.key, seed) for cell, seed in make_plan("")[0].runs()}
    assert re.search(rf"solve_instance +{len(runs)}\n", run(BIN / "dpme", "study", "--dry-run"))
    assert not Path("results").exists()


@pytest.mark.slow
@each("dpme", "solve")
def test_dpme_solve_writes_its_result(words, project):
    shutil.copytree(ROOT / "tests/smps/stall", "tests/smps/stall")
    assert "converged" in run(BIN / words[0], *words[1:])
    if "--json" in words:
        written = Path(words[words.index("--json") + 1])
        assert json.loads(written.read_text())["status"] == "converged"


@pytest.mark.slow
@each("mpiexec")
def test_mpiexec_solves_a_saved_problem(words, project):
    dpme.families.power_planning(8).save("problem.npz")
    assert "converged" in run(*mpiexec(), "-n", "2", BIN / words[3], *words[4:])


@pytest.mark.slow
@pytest.mark.parametrize("words", [words for words in COMMANDS if "ui" in words], ids=" ".join)
def test_a_ui_command_exists(words, project):
    assert "--port" in run(BIN / words[0], *words[1:], "--help")
