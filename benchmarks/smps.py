"""Accuracy on SMPS problems: python benchmarks/smps.py FOLDER [NAME ...].

FOLDER has a subfolder for each problem, and `optima.csv` with the columns `name` and `optimum`.
Each cell gives the objective's relative error, the status and the seconds.
"""

import argparse
import csv
import warnings
from pathlib import Path

from common import describe_machine, heading, row

import dpme


def cell(objective, optimum, status, seconds):
    return f"{(objective - optimum) / abs(optimum):.0e}, {status}, {seconds:.2f} s"


def with_dpme(problem, method, optimum, time_limit):
    result = dpme.solve(problem, method, time_limit=time_limit)
    objective = result.objective
    if problem.scenario_count is None:
        found = dpme.evaluate(problem, result.x, samples=100_000)
        objective, (low, high) = found.objective, found.interval
        status = f"± {(high - low) / 2 / abs(optimum):.0e}, {result.status}"
        return cell(objective, optimum, status, result.seconds)
    return cell(objective, optimum, result.status, result.seconds)


def with_highs(problem, optimum, time_limit):
    found = dpme.solve(problem, "highs", time_limit=time_limit)
    return cell(found.objective, optimum, found.status, found.solver_seconds)


def attempt(solver, *arguments):
    try:
        return solver(*arguments)
    except dpme.DPMEError as error:
        return f"refused: {type(error).__name__}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--sampler-time-limit", type=float, default=280)
    options = parser.parse_args()
    with (options.folder / "optima.csv").open() as file:
        optima = {line["name"]: float(line["optimum"]) for line in csv.DictReader(file)}

    warnings.simplefilter("ignore", UserWarning)
    describe_machine()
    dpme.engines.compile_kernel()
    heading("SMPS problems", "problem", "scenarios", "accelerated", "dpme", "HiGHS")
    for name in options.names or optima:
        problem = dpme.read_smps(options.folder / name, relax_integers=True)
        count, optimum = problem.scenario_count, optima[name]
        limit = options.time_limit if count else options.sampler_time_limit
        cells = [attempt(with_dpme, problem, m, optimum, limit) for m in ("accelerated", "dpme")]
        cells.append(attempt(with_highs, problem, optimum, limit))
        row(name, f"{count:,}" if count else "sampler", *cells)


if __name__ == "__main__":
    main()
