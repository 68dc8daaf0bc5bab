"""Small models in cvxpy whose answers are known."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import dpme

YIELDS = np.outer([1.2, 1.0, 0.8], [2.5, 3.0, 20.0])


def farmer(maximise=False, **options):
    """Birge and Louveaux's farmer."""
    acres = cp.Variable(3, nonneg=True, name="acres")
    bought, sold = (
        cp.Variable(2, nonneg=True, name="bought"),
        cp.Variable(4, nonneg=True, name="sold"),
    )
    harvest = cp.multiply(yields := cp.Parameter(3, name="yields"), acres)
    aim = (lambda cost: cp.Maximize(-cost)) if maximise else cp.Minimize
    first = cp.Problem(aim(np.array([150, 230, 260]) @ acres), [cp.sum(acres) <= 500])
    second = cp.Problem(
        aim(np.array([238, 210]) @ bought - np.array([170, 150, 36, 10]) @ sold),
        [
            harvest[:2] + bought - sold[:2] >= np.array([200, 240]),
            sold[2] + sold[3] <= harvest[2],
            sold[2] <= 6000,
        ],
    )
    return dpme.TwoStageProblem(first, second, {yields: YIELDS}, **options)


def shop(demands, integer=False, name="sold", **options):
    """Stock costs 1 and sells for 4. `demands` is an array, or a function (rng, n) of one."""
    stock = cp.Variable(name="stock", bounds=[0, 100], integer=integer)
    sold, demand = cp.Variable(name=name), cp.Parameter(name="demand")
    in_stock, wanted = sold <= stock, sold <= demand
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(-stock)),
        cp.Problem(cp.Maximize(4 * sold), [in_stock, wanted]),
        (lambda rng, n: {demand: demands(rng, n)}) if callable(demands) else {demand: demands},
        **options,
    )
    return SimpleNamespace(
        problem=problem, stock=stock, sold=sold, in_stock=in_stock, wanted=wanted
    )


def uniform(rng, count):
    return rng.uniform(0, 100, count)


def pricing(markets, **options):
    """A price times sales, which is nonconvex. Market m buys m - 10 price, which cost 1 each."""
    price, sold = (
        cp.Variable(name="price", bounds=[0, 5]),
        cp.Variable(name="sold", bounds=[0, 200]),
    )
    market = cp.Parameter(name="market")
    return dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(0 * price)),
        cp.Problem(cp.Maximize(price * sold - sold), [sold <= market - 10 * price]),
        (lambda rng, n: {market: markets(rng, n)}) if callable(markets) else {market: markets},
        **options,
    )
