"""Two small experiments on why the paper's objectives differ from ours."""

import numpy as np
import scipy.sparse as sp
from common import heading, row
from scipy.optimize import linprog

import dpme
from dpme.methods import DPME, Geometric

COUNT, SIZES = 500, (10_000, 30_000, 80_000, 120_000, 500_000)
SEEDS = range(1, 41)


def mean_recourse(scenarios, x, divisor, tolerance):
    cost = (np.asarray(scenarios.q) * (np.asarray(scenarios.w) @ x)[:, None]).ravel()
    limits = np.split(np.asarray(scenarios.h_hi) - np.asarray(scenarios.T) @ x, [5], axis=1)
    output, delivery = (sp.kron(sp.eye(COUNT), W) for W in np.split(np.asarray(scenarios.W), [5]))
    rows = output, limits[0].ravel(), delivery, limits[1].ravel()
    options = {"dual_feasibility_tolerance": tolerance}
    return cost @ linprog(cost / divisor, *rows, (0, 5), options=options).x / COUNT


def small_costs():
    """How far above its optimum HiGHS leaves the recourse, if the costs are first divided by S."""
    problem = dpme.families.power_planning(COUNT)
    at_best = problem.scenarios, dpme.solve(problem).x
    exact = mean_recourse(*at_best, 1, 1e-9)
    heading("Excess over the optimum", "tolerance", *(f"S = {size:,}" for size in SIZES))
    for tolerance in 1e-7, 1e-6:
        excess = (mean_recourse(*at_best, size, tolerance) - exact for size in SIZES)
        row(f"{tolerance:.0e}", *(f"{value:.3f}" for value in excess))


def schedules():
    """What `dpme` gains from more or longer steps, on the sampling experiment at S = 1,000."""
    problems = [dpme.families.power_planning(1000, seed, 5, (2, 13), (3, 10)) for seed in SEEDS]
    optima = np.array([dpme.solve(problem).objective for problem in problems])
    heading("Schedules", "settings of `dpme`", "converged", "above the optimum", "iterations")
    for name, method in {
        "ours": DPME(),
        "`max_inner=100`": DPME(max_inner=100),
        "gamma halved each round": DPME(gamma=Geometric(15, 0.5)),
    }.items():
        results = [dpme.solve(problem, method) for problem in problems]
        converged = sum(result.status == "converged" for result in results)
        excess = np.mean([result.objective for result in results] - optima)
        sweeps = np.mean([result.iterations for result in results])
        row(name, f"{converged} of {len(SEEDS)}", f"{excess:.4f}", f"{sweeps:.0f}")


if __name__ == "__main__":
    small_costs()
    schedules()
