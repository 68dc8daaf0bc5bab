"""Limits across the scenarios against Clarabel, and each risk measure against CVaR."""

from functools import partial

import cvxpy as cp
import numpy as np
from common import heading, parser_for, quickest, row, run_sections, timed_solve
from scipy.spatial.distance import cdist

import dpme

ITEMS = 10


def supply(count, across=lambda short, cost: []):
    """Stock for each item. Some can be moved on to the next item, and what is lacking is short."""
    rng = np.random.default_rng(0)
    demands = rng.lognormal(3, 0.4, (count, ITEMS))
    stock, short, moved = (cp.Variable(ITEMS, nonneg=True) for _ in range(3))
    demand, arrives = cp.Parameter(ITEMS), 0.9 * np.roll(np.eye(ITEMS), 1, axis=0) @ moved
    cost = rng.uniform(3, 6, ITEMS) @ short + 0.5 * cp.sum(moved)
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(rng.uniform(1, 2, ITEMS) @ stock), [cp.sum(stock) <= 28 * ITEMS]),
        cp.Problem(cp.Minimize(cost), [stock + short + arrives - moved >= demand, moved <= 5]),
        {demand: demands},
        across=across(short, cost),
    )
    return problem, demands


def limits(options):
    count = 100 if options.tiny else 10_000
    kinds = {
        "each item's mean shortage": lambda short, cost: [dpme.mean(short) <= 1.2],
        "the CVaR of the cost": lambda short, cost: [dpme.cvar(cost, 0.9) <= 210],
    }
    columns = "limit on", "status", "seconds", "Clarabel's own seconds", "ratio", "difference"
    heading(f"Limits, with {count:,} scenarios", *columns)
    for name, across in kinds.items():
        problem = supply(count, across)[0]
        ours, theirs = (
            quickest(partial(timed_solve, problem)),
            dpme.solve(problem, "clarabel", threads=1),
        )
        seconds = ours.seconds, theirs.solver_seconds
        ratio, error = f"{seconds[1] / seconds[0]:.1f}x", f"{ours.error(theirs.objective):.0e}"
        row(name, ours.status, *(f"{each:.2f}" for each in seconds), ratio, error)


def measures(options):
    heading("Risk measures", "measure", "S", "status", "gap", "seconds", "times CVaR's")
    for count in [50] if options.tiny else [1000, 10_000]:
        problem, demands = supply(count)
        risks = [dpme.CVaR(0.9), dpme.WorstCase(), dpme.Entropic(0.02), dpme.Semideviation(0.5)]
        risks += [dpme.Wasserstein(3.0, cdist(demands, demands))] if count <= 1000 else []
        runs = []
        for problem.risk in risks:
            runs.append(run := quickest(partial(timed_solve, problem)))
            figures = f"{run.gap:.0e}", f"{run.seconds:.3f}", f"{run.seconds / runs[0].seconds:.1f}"
            row(type(problem.risk).__name__, f"{count:,}", run.status, *figures)


if __name__ == "__main__":
    sections = limits, measures
    run_sections(parser_for(__doc__, sections), sections)
