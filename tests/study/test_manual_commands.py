"""The shell commands in the manual. Those that take many minutes get a dry run."""

import json
import os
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
def test_snakemake_runs_a_sweep_or_plans_a_study(words, project):
    overrides = words[-1].removeprefix("overrides=") if "--config" in words else ""
    plan = make_plan(overrides)[0]
    if "--profile" in words:  # It needs a cluster.
        assert Path(words[words.index("--profile") + 1], "config.yaml").exists()
    elif "study=" in overrides or not overrides:
        assert "solve_instance" in run(BIN / words[0], *words[1:], "--dry-run", "--quiet", "rules")
    else:
        run(BIN / words[0], *words[1:])
        table = Path("results", plan.name, "runs.csv").read_text()
        assert table.count(",converged,") + table.count(",stalled,") == len(list(plan.runs()))


@each("dpme", "solve")
def test_dpme_solve_writes_its_result(words, project):
    shutil.copytree(ROOT / "tests/smps/stall", "tests/smps/stall")
    run(BIN / words[0], *words[1:])
    assert json.loads(Path(words[-1]).read_text())["status"] == "converged"


@each("mpiexec")
def test_mpiexec_solves_a_saved_problem(words, project):
    dpme.families.power_planning(8).save("problem.npz")
    assert "converged" in run(*mpiexec(), "-n", "2", BIN / words[3], *words[4:])


@pytest.mark.parametrize("words", [words for words in COMMANDS if "ui" in words], ids=" ".join)
def test_a_ui_command_exists(words, project):
    assert "--port" in run(BIN / words[0], *words[1:], "--help")
