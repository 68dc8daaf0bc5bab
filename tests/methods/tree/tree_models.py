"""Small nonconvex models, one for each way in which a node is bounded."""

import cvxpy as cp
import numpy as np

import dpme


def pricing(scenarios=6, products=3, risk=None, hinge=False, odds=False, cone=False, seed=0):
    """Prices and stock, under linear demand with cross-price effects."""
    rng = np.random.default_rng(seed)
    slopes = np.diag(rng.uniform(5, 9, products)) - rng.uniform(0, 0.5, (products, products))
    price = cp.Variable(products, bounds=[4, 12], name="price")
    stock = cp.Variable(products, bounds=[0, 150], name="stock")
    sold, market = cp.Variable(products, nonneg=True), cp.Parameter(products)
    first, cost, prob = rng.uniform(2, 4, products) @ stock, -price @ sold, None
    rows = [sold <= stock, sold <= market - slopes @ price]
    if hinge:
        level = cp.Variable(bounds=[-3000, 0])
        first, cost = first + level, cp.pos(cost - level) / 0.5
    if odds:
        effort, is_strong = cp.Variable(bounds=[0, 1]), np.arange(scenarios) % 2
        first += 200 * effort**2
        prob = (0.8 - 0.6 * is_strong + 0.6 * (2 * is_strong - 1) * effort) * 2 / scenarios
    if cone:
        rows.append(cp.norm(sold) <= 60)
    markets = (
        rng.uniform(115, 140, (scenarios, products)) + 30 * (np.arange(scenarios) % 2)[:, None]
    )
    return dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(first)),
        cp.Problem(cp.Minimize(cost), rows),
        {market: markets},
        prob=prob,
        risk=risk,
        first_variables=[price],
    )


def investment(scenarios=5, plants=4, random_costs=False):
    """Research lowers each plant's unit cost, at a quadratic cost of its own."""
    rng = np.random.default_rng(1)
    unit = rng.uniform(18, 24, (scenarios if random_costs else 1, plants))
    unit = np.broadcast_to(unit, (scenarios, plants))
    first = dpme.FirstStage(np.zeros(plants), x_hi=1, P=np.diag(rng.uniform(300, 500, plants)))
    second = dpme.Scenarios(
        q=np.column_stack([unit, np.full(scenarios, 60)]),
        D=-0.4 * unit[:, :, None] * np.eye(plants, plants + 1),
        W=np.ones((1, plants + 1)),
        h_lo=rng.uniform(50, 90, (scenarios, 1)),
        y_hi=np.append(np.full(plants, 30), np.inf),
    )
    return dpme.BilinearProblem(first, second)


def corners(entries=6):
    """x is only in the cost, so some corner is optimal."""
    rng = np.random.default_rng(2)
    first = dpme.FirstStage(rng.normal(size=entries), x_hi=1)
    D = np.eye(entries) * rng.normal(size=(4, 1, entries))
    second = dpme.Scenarios(rng.normal(size=entries), np.ones((1, entries)), h_hi=2, D=D, y_hi=1)
    return dpme.BilinearProblem(first, second)


def capacity(concave=False, logit=False):
    """Integer sizes, with a concave cost or with odds that are nonlinear in them."""
    size = cp.Variable(2, integer=not concave, bounds=[0, 6])
    short, need = cp.Variable(nonneg=True), cp.Parameter()
    cost = 4 * cp.sum(cp.sqrt(size)) if concave else np.array([1, 1.5]) @ size
    pull = cp.exp(-np.arange(8).reshape(4, 2) / 20 @ size)
    return dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(cost)),
        cp.Problem(cp.Minimize(5 * short), [np.array([1, 2]) @ size + short >= need]),
        {need: [2, 5, 7.5, 11]},
        prob=pull / cp.sum(pull) if logit else None,
    )
