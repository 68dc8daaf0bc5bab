"""Demand curves, costs and odds that are nonlinear in x. Each recourse has a closed form.

The oracle searches a grid and polishes its best points, so it gives a feasible cost and no bound.
"""

import itertools
from dataclasses import dataclass
from math import inf

import cvxpy as cp
import numpy as np
from scipy import optimize

import dpme
from hostile.claims import Case

_CHANCES = {
    "CVaR": 0.2,
    "integers": 0.2,
    "odds": 0.25,
    "fixed costs": 0.2,
    "service": 0.2,
    "budget": 0.25,
    "units": 0.3,
    "poor start": 0.3,
}
_CURVES = ("exponential", "logit", "isoelastic", "logistic", "truncated", "elasticity", "two peaks")
_SPELLINGS = ("rows", "minimum", "equation")
_PRICES, _MOST_STOCK = (2.0, 12.0), 12.0
_GRID = 41


class _NumPy:
    exp, log, sum, multiply, power = np.exp, np.log, np.sum, np.multiply, np.power
    pos = staticmethod(lambda u: np.maximum(u, 0))


@dataclass(frozen=True)
class _Shop:
    """x is n prices and one stock of a material that the products share equally."""

    has: frozenset
    curve: str
    spelling: str
    slope: np.ndarray  # (n,)
    size: np.ndarray  # (S, n)
    pull: np.ndarray  # (S,): how the first price moves the scenario's odds
    cost: float
    risk: tuple
    most_demand: float

    def demand(self, lib, price, size):
        """In cvxpy or in NumPy."""
        scaled = lib.multiply(self.slope, price)
        if self.curve == "truncated":
            return lib.pos(size - 4 * scaled)
        if self.curve == "elasticity":
            return 30 * lib.exp(-lib.multiply(1 + 4 / size, lib.log(price)))
        shares = {
            "exponential": lambda: lib.exp(1 - scaled),
            "logit": lambda: lib.exp(2 - scaled) / (1 + lib.sum(lib.exp(2 - scaled))),
            "isoelastic": lambda: lib.power(scaled, -1.4),
            "logistic": lambda: 1 / (1 + lib.exp(2 * scaled - 4)),
            "two peaks": lambda: 1 / (1 + lib.exp(3 * price - 15)) + 0.3 * lib.exp(-scaled / 4),
        }
        return lib.multiply(size, shares[self.curve]())

    def first_cost(self, lib, price, stock):
        hump = 3 * stock / (1 + stock) + lib.exp(-((price[0] - 5) ** 2))
        return self.cost * stock + (hump if "fixed costs" in self.has else 0)

    def odds(self, lib, price):
        weights = lib.exp(self.pull * price[0])
        return weights / lib.sum(weights)

    def cost_at(self, x, slack):
        price, stock, count = x[:-1], x[-1], len(self.size)
        demand = np.array([self.demand(_NumPy, price, size) for size in self.size])
        excess = [*(_PRICES[0] - price), *(price - _PRICES[1]), -stock, stock - _MOST_STOCK]
        excess += [price.sum() + stock - 7 * len(x)] if "budget" in self.has else []
        excess += [demand[:, 0].max() - self.most_demand - stock] if "service" in self.has else []
        if max(excess) > slack + 1e-12:
            return inf
        loss = -np.minimum(demand, stock / len(price)) @ price
        prob = self.odds(_NumPy, price) if "odds" in self.has else np.full(count, 1 / count)
        value = prob @ loss
        if self.risk:
            tail = min(t + prob @ np.maximum(loss - t, 0) / (1 - self.risk[0]) for t in loss)
            value += self.risk[1] * (tail - value)
        return float(self.first_cost(_NumPy, price, stock) + value)

    def optimum(self):
        n, is_integer = len(self.slope), "integers" in self.has
        stocks = np.arange(0, _MOST_STOCK + 1, 1 if is_integer or n == 1 else 2)
        prices = [np.linspace(*_PRICES, _GRID if n == 1 else _GRID // 4)] * n
        points = sorted(map(np.array, itertools.product(*prices, stocks)), key=self._strict)
        best = self._strict(points[0])
        for start in points[:3] if best < inf else ():

            def cost(free, start=start):
                return min(self._strict(np.append(free, start[len(free) :])), 1e9)

            free = start[:n] if is_integer else start
            best = min(best, optimize.minimize(cost, free, method="Nelder-Mead").fun)
        return -1e9, best

    def _strict(self, x):
        return self.cost_at(x, 0.0)

    def problem(self, unit):
        n, is_integer = len(self.slope), "integers" in self.has
        scaled = cp.Variable(n, name="price", bounds=[end * unit for end in _PRICES])
        stock = cp.Variable(name="stock", bounds=[0, _MOST_STOCK], integer=is_integer)
        price, sold, size = scaled / unit, cp.Variable(n, name="sold"), cp.Parameter(n)
        demand, limits = self.demand(cp, price, size), [sold <= stock / n]
        if self.spelling == "minimum":
            sold, limits = cp.minimum(stock / n, demand), []
        elif self.spelling == "equation":
            limits += [sold + cp.Variable(n, nonneg=True) == demand, sold >= 0]
        else:
            limits += [sold <= demand]
        if "service" in self.has:
            limits += [cp.Variable(nonneg=True) == self.most_demand + stock - demand[0]]
        budget = [cp.sum(price) + stock <= 7 * (n + 1)] if "budget" in self.has else []
        # The first term orders the variables.
        own = 0 * cp.sum(scaled) + self.first_cost(cp, price, stock)
        return dpme.TwoStageProblem(
            cp.Problem(cp.Maximize(-unit * own), budget),
            cp.Problem(cp.Maximize(scaled @ sold), limits),
            {size: self.size},
            self.odds(cp, price) if "odds" in self.has else None,
            risk=dpme.CVaR(*self.risk) if self.risk else None,
        )


def draw(rng):
    has = frozenset(name for name, chance in _CHANCES.items() if rng.random() < chance)
    n = 1 if "odds" in has or "CVaR" in has else int(rng.choice([1, 2], p=[0.7, 0.3]))
    count = int(rng.choice([2, 3, 10]))
    shop = _Shop(
        has,
        str(rng.choice(_CURVES)),
        str(rng.choice(_SPELLINGS)),
        rng.uniform(0.2, 0.4, n).round(2),
        rng.uniform(5, 12, (count, n)).round(1),
        rng.uniform(-0.2, 0.2, count).round(2),
        round(rng.uniform(1, 3), 1),
        (float(rng.choice([0.5, 0.8])), float(rng.choice([0.4, 1]))) if "CVaR" in has else (),
        round(rng.uniform(0, 1), 1),
    )
    unit = 10.0 ** rng.integers(-4, 6) if "units" in has else 1.0
    units = np.append(np.full(n, unit), 1)
    options = {"method": str(rng.choice(["auto", "global"]))}
    if "poor start" in has:
        options["x0"] = units * np.append(rng.choice(_PRICES, n), 0)
    return Case(
        [shop.curve, shop.spelling, *sorted(has), f"n={n}", f"S={count}", options["method"]],
        f"{sorted(has)} {[value for key, value in vars(shop).items() if key != 'has']}",
        lambda: shop.problem(unit),
        shop.optimum,
        lambda x, slack: shop.cost_at(x / units, slack),
        np.append(np.zeros(n, bool), "integers" in has),
        options,
        provable=options["method"] == "global" or "integers" in has,
        unit=-unit,
    )
