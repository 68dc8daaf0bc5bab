"""results/reference/ is the paper's whole protocol, is right, and is what the manual shows."""

import subprocess
import sys

import pandas as pd
import pytest
from manual import ROOT
from oracles import shared_table

import dpme
from dpme.study.planning.planner import make_plan

REFERENCE = ROOT / "results" / "reference"
CELL = ["experiment", "scenarios", "sigma"]


@pytest.fixture(scope="module")
def runs():
    made = pd.read_csv(REFERENCE / "runs.csv").dropna(subset="objective")
    made = made.merge(pd.read_csv(REFERENCE / "optima.csv"), how="left")
    return made.assign(excess=made.objective - made.optimum)


def test_every_run_of_the_protocol_is_there(runs):
    cells = make_plan("study=paper", ROOT / "conf")[0].cells
    licensed = [cell for cell in cells if not cell.excuse and not cell.solver.startswith("knitro")]
    assert len(runs) == sum(len(cell.seeds) for cell in licensed)
    assert set(runs.format_version) == {2}


@pytest.mark.parametrize("solver", ["auto", "accelerated"])
def test_the_mean_optimum_is_reached_in_every_cell(runs, solver):
    excess = runs.query("solver == @solver").groupby(CELL).excess.mean()
    assert len(excess) == 10
    assert excess.abs().max() < 1e-4


def test_no_run_is_below_its_optimum_or_converged_above_it(runs):
    known = runs.dropna(subset="optimum")
    assert known.excess.min() > -1e-6
    assert known.query("status == 'converged'").eval("excess / optimum").max() < 1e-4


def test_the_default_proves_every_optimum_and_no_bound_passes_it(runs):
    assert runs.query("solver in ['auto', 'global']").proved_gap.max(skipna=False) <= 1e-4
    known = runs.dropna(subset=["optimum", "bound"])
    assert len(known) == 910
    assert known.eval("(bound - optimum) / optimum").max() < 1e-7


def test_the_optima_agree_with_an_independent_table():
    theirs = pd.DataFrame(shared_table("reference/power_planning_optima.csv"))
    theirs = theirs.rename(columns={"family": "experiment"})
    theirs = theirs.astype({"scenarios": int, "sigma": float, "seed": int, "optimum": float})
    both = pd.read_csv(REFERENCE / "optima.csv").merge(theirs, "left", [*CELL, "seed"])
    assert both.optimum_x.tolist() == pytest.approx(both.optimum_y.tolist(), abs=1e-6)


@pytest.mark.parametrize("solver", ["accelerated", "dpme"])
def test_todays_code_gives_the_same_objectives(runs, solver):
    chosen = runs.query("experiment == 'fixed' and scenarios == 1000 and solver == @solver")[:20]
    again = [dpme.solve(dpme.families.power_planning(1000, seed), solver) for seed in chosen.seed]
    assert [result.objective for result in again] == pytest.approx(list(chosen.objective), rel=1e-5)


def test_the_manuals_tables_are_made_from_these_runs():
    script = [sys.executable, ROOT / "benchmarks" / "reproduction.py"]
    tables = [
        part for part in subprocess.check_output(script, text=True).split("\n\n") if "|" in part
    ]
    page = (ROOT / "docs" / "reproduction.md").read_text(encoding="utf-8")
    assert len(tables) == 5
    assert [table for table in tables if table not in page] == []


def test_the_folder_is_under_3_mb():
    assert sum(path.stat().st_size for path in REFERENCE.rglob("*.*")) < 3e6
