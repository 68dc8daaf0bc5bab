"""A price that shifts the distribution of demand, and a plot of the recourse's envelopes.

A seller sets a price and buys stock. Demand then turns out to be a random market size less a
multiple of the price, and what is not sold to customers goes to a spot market.

    python examples/pricing.py    # writes envelopes.png
"""

import cvxpy as cp
import numpy as np
from matplotlib.figure import Figure

import dpme

stock, price = cp.Variable(name="stock", bounds=[0, 10]), cp.Variable(name="price")
sold = cp.Variable(name="sold", nonneg=True)
market, spot = cp.Parameter(name="market"), cp.Parameter(name="spot")

first = cp.Problem(cp.Minimize(5 * stock), [price >= 2, price <= 12])
revenue = price * sold + spot * (stock - sold)
second = cp.Problem(cp.Minimize(-revenue), [sold <= stock, sold <= market - price])

rng = np.random.default_rng(0)
scenarios = {market: rng.uniform(12, 16, 2000), spot: rng.uniform(2, 6, 2000)}
result = dpme.solve(dpme.TwoStageProblem(first, second, scenarios), x0=[5, 8])
print(f"{result.status}: buy {stock.value:.2f} and sell at {price.value:.2f}")
print(f"expected profit {-result.objective:.3f}")

# One scenario's recourse has a concave kink where the price passes the spot price, and a convex
# one where demand falls below the stock. The envelopes smooth the convex kink from below.
one = dpme.TwoStageProblem(first, second, {market: [11.5], spot: [5.0]})
points = [np.array([3.0, p]) for p in np.linspace(3, 10.5, 61)]
prices = [x[1] for x in points]
recourse = [dpme.evaluate(one, x).objective - 5 * x[0] for x in points]
envelopes = {g: [dpme.envelope(one, x, g).value for x in points] for g in (0.03, 0.1, 0.3)}

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
axes.plot(prices, recourse, color="black", linewidth=2, label="recourse")
for (gamma, values), style in zip(envelopes.items(), ("--", "-.", ":"), strict=True):
    axes.plot(prices, values, style, label=rf"envelope, $\gamma$ = {gamma}")
axes.set(xlabel="price", ylabel="second-stage cost", title="One scenario, with 3 units in stock")
axes.legend()
figure.savefig("envelopes.png", dpi=150)
