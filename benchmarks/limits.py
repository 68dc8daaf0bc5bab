"""Where extreme data defeats the solver: small models with known optima, as a size k grows.

A cell is the status and the objective's relative error, or `ok` for converged within 2e-5.
"""

import cvxpy as cp
import numpy as np
from common import heading, row

import dpme

DEMAND = np.random.default_rng(5).uniform(0.5, 1.5, (20, 1))
NEWSVENDOR = min(x + 3 * np.maximum(DEMAND - x, 0).mean() for x in DEMAND[:, 0])
POWERS = (2, 4, 6, 8, 10)


def arrays(first, **second):
    return dpme.BilinearProblem(dpme.FirstStage(**first), dpme.Scenarios(**second))


def units(k):
    return arrays({"c": [1]}, q=[3], W=[[1]], T=[[1]], h_lo=k * DEMAND), k * NEWSVENDOR


def differences(k):
    target = k + DEMAND
    problem = arrays({"c": [0]}, q=[1, 1], W=[[1, -1]], T=[[1]], h_lo=target, h_hi=target)
    return problem, np.abs(target - np.median(target)).mean()


def mixed_row(k):
    """The second row adds a variable of size k, which the third fixes, to those of size 1."""
    W, T, h_lo = [[1, 0], [1, 1], [0, 1]], [[1], [1], [0]], DEMAND * [1, 0.5, 0] + [0, k, k]
    problem = arrays({"c": [1]}, q=[3, 0], W=W, T=T, h_lo=h_lo, h_hi=[np.inf, np.inf, k])
    return problem, NEWSVENDOR


def chain(k):
    """A shortfall grows by the same factor in each of eight periods, and is paid at the end."""
    W = np.eye(9) - k ** (1 / 8) * np.eye(9, k=-1)
    first, last = np.eye(9)[[0, -1]]
    return arrays(
        {"c": [1]}, q=3 / k * last, W=W, T=first[:, None], h_lo=DEMAND * first
    ), NEWSVENDOR


def conic(cost, optimum):
    """x and the demand are of size `unit`, and y is at most their difference."""

    def model(unit):
        x, y, d = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
        second = cp.Problem(cp.Minimize(cost(y, unit)), [y <= x - d])
        problem = dpme.TwoStageProblem(cp.Problem(cp.Minimize(x / unit)), second, {d: [unit] * 2})
        return problem, optimum

    return model


logarithm = conic(lambda y, unit: np.log(unit) - cp.log(y), 2)
reciprocal = conic(lambda y, unit: unit * cp.inv_pos(y), 3)
MODELS = {
    "Quantities of size k": units,
    "Quantities of size k whose differences are near 1": differences,
    "One row that adds sizes 1 and k": mixed_row,
    "A chain of rows that compounds by k": chain,
    "The logarithm of a quantity of size k": logarithm,
    "The logarithm, at size 1/k": lambda k: logarithm(1 / k),
    "The reciprocal, at size k": reciprocal,
    "The reciprocal, at size 1/k": lambda k: reciprocal(1 / k),
}


def cell(model, k):
    problem, optimum = model(k)
    try:
        result = dpme.solve(problem, time_limit=10)
    except dpme.DPMEError as error:
        return "no engine" if "No engine" in str(error) else type(error).__name__
    error = abs(result.objective / optimum - 1)
    is_right = result.status == "converged" and error < 2e-5
    return "ok" if is_right else f"{result.status}, {error:.0e}"


if __name__ == "__main__":
    heading("Extreme data", "model", *(f"k = 1e{power}" for power in POWERS))
    for name, model in MODELS.items():
        row(name, *(cell(model, 10.0**power) for power in POWERS))
