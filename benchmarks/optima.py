"""The global optimum of each of the paper's instances, as CSV, found without dpme's solvers.

With the cheapest plants filled first, the recourse has a closed form. The objective is linear in
the mixture, so without the budget one distribution is best, and each gives a convex problem in the
five capacities. The best of those is the optimum if it keeps to the budget, which is checked.
"""

import numpy as np
from scipy.optimize import linprog

from dpme.families import power_planning

PLANTS, GAP = 5, 1e-8
WIDE = {"cost_range": (2, 13), "price_range": (3, 10)}
CELLS = [("fixed", count, 5) for count in (1000, 5000, 10_000, 30_000, 80_000, 120_000, 500_000)]
CELLS += [("sampling", 50_000, sigma) for sigma in (0.5, 2, 5)]


def merit_order(scenarios):
    """The weighted recourse cost and its gradient, as a function of capacities and weights."""
    margin = np.asarray(scenarios.q).reshape(len(scenarios), PLANTS, -1)
    demand = np.asarray(scenarios.h_lo)[:, PLANTS:]
    order = margin[:, :, 0].argsort(axis=1)
    premium = np.diff(np.sort(margin[:, :, 0], axis=1), axis=1)  # of each plant over the one before
    cheapest, total = np.vecdot(margin.min(axis=1), demand), demand.sum(axis=1, keepdims=True)
    order = order[:, :-1]  # The dearest plant always has enough.

    def cost(capacity, weight):
        unmet = np.maximum(total - capacity[order].cumsum(axis=1), 0)
        saving = (premium * (unmet > 0))[:, ::-1].cumsum(axis=1)[:, ::-1] * weight[:, None]
        value = weight @ (cheapest + np.vecdot(premium, unmet))
        return value, -np.bincount(order.ravel(), saving.ravel(), PLANTS)

    return cost


def optimum(problem):
    """Kelley's cutting planes for each distribution, until its bound meets the best value."""
    first, cost = problem.first, merit_order(problem.scenarios)
    weights = np.asarray(problem.scenarios.w).T[PLANTS:] * problem.scenarios.prob
    bounds = [*zip(first.x_lo[:PLANTS], first.x_hi[:PLANTS], strict=True), (None, None)]
    best, spent = np.inf, np.inf
    for fee, weight in zip(first.c[PLANTS:], weights, strict=True):
        x, bound, rows, limits = first.x_lo[:PLANTS], -np.inf, [], []
        while bound < best - GAP:
            value, gradient = cost(x, weight)
            outlay = first.c[:PLANTS] @ x + fee
            best, spent = min((best, spent), (outlay + value, outlay))
            rows.append([*gradient, -1])
            limits.append(gradient @ x - value)
            tight = {"primal_feasibility_tolerance": GAP / 10}
            model = linprog([*first.c[:PLANTS], 1], rows, limits, bounds=bounds, options=tight)
            x, bound = model.x[:PLANTS], model.fun + fee
    assert spent <= first.a_hi[0], "the budget binds, so this is only a lower bound"
    return best


if __name__ == "__main__":
    print("experiment,scenarios,sigma,seed,optimum")
    for experiment, count, sigma in CELLS:
        for seed in range(1, 11 if count == 500_000 else 101):
            ranges = WIDE if experiment == "sampling" else {}
            value = optimum(power_planning(count, seed, sigma, **ranges))
            print(f"{experiment},{count},{sigma},{seed},{value:.7f}")
