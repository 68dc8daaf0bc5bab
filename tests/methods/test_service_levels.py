"""Pricing under a service level, which is nonconvex, against SCIP on the extensive form."""

import cvxpy as cp
import numpy as np
import pyscipopt as scip
import pytest

import dpme

MOST_LOST, SLOPE = 1.0, 5.0


def by_scip(unit_cost, sizes, prob, kind, alpha):
    model, (count, n) = scip.Model(), sizes.shape
    model.hideOutput()
    model.setParam("limits/gap", 1e-6)
    price, stock = model.addMatrixVar(n, lb=3, ub=12), model.addMatrixVar(n, ub=100)
    sold, mean_sold = model.addMatrixVar((count, n)), model.addMatrixVar(n, ub=100)
    lost = sizes - SLOPE * price - sold
    for row in sold:
        model.addMatrixCons(row <= stock)
    model.addMatrixCons(lost >= 0)
    model.addMatrixCons(mean_sold == prob @ sold)
    if kind == "mean":
        model.addMatrixCons(prob @ lost <= MOST_LOST)
    else:
        threshold, excess = model.addVar(lb=None), model.addMatrixVar(count)
        model.addMatrixCons(excess >= lost.sum(axis=1) - threshold)
        model.addCons(threshold + (prob * excess).sum() / (1 - alpha) <= 3 * MOST_LOST)
    profit = model.addVar(lb=None)
    model.addCons(profit <= (price * mean_sold - unit_cost * stock).sum())
    model.setObjective(profit, "maximize")
    model.optimize()
    return model.getObjVal()


@pytest.mark.parametrize(("n", "kind"), [(n, k) for n in (1, 2, 3) for k in ("mean", "cvar")])
def test_the_proved_optimum_is_scips(n, kind):
    rng = np.random.default_rng(n)
    unit_cost, sizes = rng.uniform(2.5, 4, n), rng.uniform(65, 100, (8, n))
    prob = rng.dirichlet(np.ones(8)) * (np.arange(8) != 3)
    prob /= prob.sum()
    price, stock = cp.Variable(n, bounds=[3, 12]), cp.Variable(n, nonneg=True)
    sold, size = cp.Variable(n, nonneg=True), cp.Parameter(n)
    lost = size - SLOPE * price - sold
    limit = {"mean": dpme.mean(lost) <= MOST_LOST, "cvar": dpme.cvar(cp.sum(lost), 0.6) <= 3}[kind]
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(-unit_cost @ stock)),
        cp.Problem(cp.Maximize(price @ sold), [sold <= stock, lost >= 0]),
        {size: sizes},
        prob,
        first_variables=[price],
        across=[limit],
    )
    result, best = dpme.solve(problem, "global"), by_scip(unit_cost, sizes, prob, kind, 0.6)
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-4))
    assert result.bound >= best * (1 - 2e-6)
    assert np.max(result.dual(limit)) > 0.01


def test_many_prices_under_one_limit_take_few_solves():
    rng, n = np.random.default_rng(0), 10
    price, stock = cp.Variable(n, bounds=[3, 12]), cp.Variable(n, nonneg=True)
    sold, size, sizes = cp.Variable(n, nonneg=True), cp.Parameter(n), rng.uniform(65, 100, (20, n))
    lost = size - SLOPE * price - sold
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(-3 * cp.sum(stock))),
        cp.Problem(cp.Maximize(price @ sold), [sold <= stock, lost >= 0]),
        {size: sizes},
        first_variables=[price],
        across=[dpme.mean(cp.sum(lost)) <= n * MOST_LOST],
    )
    result = dpme.solve(problem, dpme.methods.Auto(effort=0))
    # At those prices, the best u = stock + SLOPE * price solves a linear program.
    u = cp.Variable(n)
    unmet = cp.pos(sizes - u[None]).sum(axis=0) / len(sizes)
    margin = price.value @ (sizes.mean(axis=0) - SLOPE * price.value - unmet)
    profit = margin - 3 * cp.sum(u - SLOPE * price.value)
    best = cp.Problem(cp.Maximize(profit), [cp.sum(unmet) <= n * MOST_LOST]).solve("HIGHS")
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-6))
    assert result.iterations < 80
