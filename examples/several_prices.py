"""Prove the best prices for four products that compete with each other.

Revenue is price times sales, which is not concave, and the best prices lie inside their ranges. The
bound says that no other prices and stocks earn more.

    python examples/several_prices.py
"""

import cvxpy as cp
import numpy as np

import dpme

price = cp.Variable(4, name="price", bounds=[10, 60])
stock = cp.Variable(4, name="stock", bounds=[0, 150])
sold = cp.Variable(4, name="sold", nonneg=True)
market = cp.Parameter(4, name="market")

# A product loses 2.2 customers for each unit of its own price, and gains 0.2 from each rival's.
response = 2.4 * np.eye(4) - 0.2
first = cp.Problem(cp.Maximize(-np.array([12, 15, 18, 21]) @ stock))
second = cp.Problem(cp.Maximize(price @ sold), [sold <= stock, sold <= market - response @ price])
markets = np.random.default_rng(0).uniform(100, 140, (300, 4))

problem = dpme.TwoStageProblem(first, second, {market: markets}, first_variables=[price])
result = dpme.solve(problem, "global")
print(f"{result.status}: prices {price.value.round(1)}, stocks {stock.value.round()}")
print(f"expected profit {result.objective:.2f}; no decision earns more than {result.bound:.2f}")
