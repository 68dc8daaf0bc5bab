"""The tests' random problems with independent global optima, in numbers too great for the tests."""

import sys
from pathlib import Path

import numpy as np
from common import chosen, heading, row, timed_solve

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import global_cases

_SECONDS = 10


def _faults(case, run, method):
    if run.status.endswith("Error"):
        is_right = run.status == "InfeasibleError" and not case.is_feasible
        return [] if is_right else [f"{case.name}: {run.status}"]
    claims_optimum = method == "global" or case.recipe.first["integer"].any()
    return case.faults(run, 1e-4 if claims_optimum else None)


def check(options, kinds, total):
    """Print a table, the faults and the missed optima."""
    columns = "problems", "infeasible", "proved", "optimum found", "faults", "longest (s)"
    heading(f"Random problems against SCIP, in {_SECONDS} s each", "kind", "method", *columns)
    each, faults, misses = 1 if options.tiny else -(-total // len(kinds)), [], []
    for kind in chosen(kinds, options):
        cases = [global_cases.case(kind, options.seed + k) for k in range(each)]
        for method in "auto", "global":
            runs = [timed_solve(case.problem, method, time_limit=_SECONDS) for case in cases]
            pairs = list(zip(cases, runs, strict=True))
            found = [f"{method}, {fault}" for pair in pairs for fault in _faults(*pair, method)]
            missed = [
                f"{method}, {case.name}: {run.status} at {run.objective:.8g}, not {case.best:.8g}"
                for case, run in pairs
                if case.is_feasible and not _reaches(case, run)
            ]
            feasible = sum(case.is_feasible for case in cases)
            counts = each - feasible, sum(run.proves() for run in runs), feasible - len(missed)
            row(kind, method, each, *counts, len(found), f"{max(r.seconds for r in runs):.2f}")
            faults, misses = faults + found, misses + missed
    for title, lines in ("Faults", faults), ("Optima not found", misses):
        if lines:
            print(f"\n{title}:\n", *(f"- {line}" for line in lines), sep="\n")


def _reaches(case, run):
    excess = case.sign * (run.objective - case.best)
    return np.isfinite(excess) and excess <= 1e-4 * abs(case.best) + case.accuracy
