"""How far above its optimum a solver leaves the recourse, when the costs are first divided by S.

HiGHS solves 500 scenarios of power planning at the best x, with each of two tolerances.
"""

import numpy as np
import scipy.sparse as sp
from common import heading, row
from scipy.optimize import linprog

import dpme

COUNT, SIZES = 500, (10_000, 30_000, 80_000, 120_000, 500_000)


def mean_recourse(scenarios, x, divisor, tolerance):
    cost = (np.asarray(scenarios.q) * (np.asarray(scenarios.w) @ x)[:, None]).ravel()
    limits = np.split(np.asarray(scenarios.h_hi) - np.asarray(scenarios.T) @ x, [5], axis=1)
    output, delivery = (sp.kron(sp.eye(COUNT), W) for W in np.split(np.asarray(scenarios.W), [5]))
    rows = output, limits[0].ravel(), delivery, limits[1].ravel()
    options = {"dual_feasibility_tolerance": tolerance}
    return cost @ linprog(cost / divisor, *rows, (0, 5), options=options).x / COUNT


if __name__ == "__main__":
    problem = dpme.families.power_planning(COUNT)
    at_best = problem.scenarios, dpme.solve(problem).x
    exact = mean_recourse(*at_best, 1, 1e-9)
    heading("Excess over the optimum", "tolerance", *(f"S = {size:,}" for size in SIZES))
    for tolerance in 1e-7, 1e-6:
        excess = (mean_recourse(*at_best, size, tolerance) - exact for size in SIZES)
        row(f"{tolerance:.0e}", *(f"{value:.3f}" for value in excess))
