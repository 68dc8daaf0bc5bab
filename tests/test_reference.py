"""The solver finds the optima in results/reference/, and repeats the runs that are kept there."""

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
RANGES = {"fixed": {}, "sampling": {"cost_range": (2, 13), "price_range": (3, 10)}}


@pytest.fixture(scope="module")
def runs():
    return pd.read_csv(REFERENCE / "runs.csv").dropna(subset="objective")


@pytest.mark.parametrize(
    ("experiment", "scenarios", "sigma", "seeds"),
    [
        ("fixed", 1000, 5, range(1, 21)),
        ("fixed", 10_000, 5, range(21, 24)),
        ("sampling", 50_000, 0.5, [1]),
        ("sampling", 50_000, 2, [2]),
    ],
)
def test_the_default_proves_the_closed_forms_optimum(experiment, scenarios, sigma, seeds):
    optima = pd.read_csv(REFERENCE / "optima.csv", index_col=[*CELL, "seed"]).optimum
    for seed in seeds:
        problem = dpme.families.power_planning(scenarios, seed, sigma, **RANGES[experiment])
        result, optimum = dpme.solve(problem), optima[experiment, scenarios, sigma, seed]
        assert (result.status, result.objective) == ("converged", pytest.approx(optimum, rel=1e-6))
        assert result.bound <= optimum * (1 + 1e-7) and result.gap <= 1e-4


def test_the_protocol_plans_the_runs_that_are_kept(runs):
    cells = make_plan("study=paper", ROOT / "conf")[0].cells
    licensed = [cell for cell in cells if not cell.excuse and not cell.solver.startswith("knitro")]
    assert len(runs) == sum(len(cell.seeds) for cell in licensed)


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
