"""Studies that run for real, and studies whose records are only written."""

import csv
import subprocess
import sys

from dpme.study.planning.planner import make_plan
from dpme.study.records import Record


def command(overrides):
    return [sys.executable, "-m", "snakemake", "--cores=16", "--config", f"overrides={overrides}"]


def output_of(arguments, succeeds=True):
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=900)
    output = done.stdout + done.stderr
    assert (done.returncode == 0) == succeeds, output
    return output


def snakemake(overrides, succeeds=True):
    return output_of(command(overrides), succeeds)


def table(name):
    with open(f"results/{name}.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def finished(objective, seconds=1.0, **fields):
    return Record("converged", "", objective, 0.0, 0.0, 3, seconds=seconds, **fields)


def plan_with(overrides, outcome):
    """A plan whose runs have the records that `outcome(cell, seed)` gives."""
    plan, _ = make_plan(overrides)
    for cell, seed in plan.runs():
        outcome(cell, seed).write(cell.key, seed)
    return plan
