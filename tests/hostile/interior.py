"""Pricing and investment, whose products of x and y have their optimum inside the box of x."""

import numpy as np

from hostile.disguise import Disguise, as_case
from hostile.twin import Twin

_CHANCES = {"integers": 0.35, "CVaR": 0.25, "cone": 0.2, "probabilities": 0.2, "poor start": 0.35}


def draw(rng):
    has = {name for name, chance in _CHANCES.items() if rng.random() < chance}
    n = rng.choice([2, 3, 4, 5], p=[0.45, 0.3, 0.15, 0.1])
    count = rng.choice([2, 3, 4, 10] if n < 4 else [2, 3])
    model = _pricing if rng.random() < 0.5 else _investment
    t = model(rng, n, count, "cone" in has)
    if "integers" in has:  # The capacity, and sometimes an entry in the products.
        t.integer[n], t.integer[0] = True, rng.random() < 0.4
    if "CVaR" in has:
        t.cvar = float(rng.choice([0.5, 0.8, 0.9])), float(rng.choice([0.3, 0.7]))
    if "probabilities" in has:
        _tilt(rng, t)
        if model is _investment and rng.random() < 0.7:  # Investment changes only the odds.
            t.D[:], t.q = 0, t.q * rng.uniform(0.3, 1.5, (count, 1)).round(1)
    d = Disguise.none(t)
    d.sign = -1 if model is _pricing else 1
    d.in_cvxpy = bool(has & {"cone", "probabilities"} or rng.random() < 0.4)
    options = {"method": str(rng.choice(["auto", "global"]))}
    if "probabilities" in has and t.D.any():  # `global` refuses a cost that is cubic in this way.
        options["method"] = "auto"
    if "poor start" in has:
        options["x0"] = np.where(rng.random(n + 1) < 0.5, t.x_lo, t.x_hi)
    names = [model.__name__[1:], *sorted(has), f"n={n}", f"S={count}", options["method"]]
    return as_case(t, d, names, options)


def _pricing(rng, n, count, has_cone):
    """x is n prices and a capacity. Sales y are limited by it, and by linear cross-price demand."""
    t = Twin.blank(count, n + 1, n, 0)
    t.x_lo[:n], t.x_hi[:] = 1, [*[9] * n, 8]
    t.c[n] = round(rng.uniform(0.5, 1.5) * n, 1)
    t.q += rng.uniform(0, 2, n).round(1)
    t.D[:, :n] = -np.eye(n)
    slopes = -rng.uniform(0, 0.3 / (n - 1), (n, n)).round(2)
    np.fill_diagonal(slopes, rng.uniform(0.9, 1.3, n).round(2))
    for slope, on_y in zip(slopes, np.eye(n), strict=True):
        # Demand is positive at the highest price, so the recourse is complete.
        t.add_row(np.r_[slope, 0], on_y, hi=(slope.max() * rng.uniform(9.1, 12, count)).round(1))
    t.add_row(-n * np.eye(n + 1)[n], np.ones(n), hi=0.0)
    t.radius = round(rng.uniform(3, 5) * n**0.5, 1) if has_cone else None
    return t


def _investment(rng, n, count, has_cone):
    """x is n investments, each of which lowers one plant's unit cost, and a bought supply."""
    t = Twin.blank(count, n + 1, n, 0)
    t.x_hi[:], t.y_hi[:] = 4, rng.integers(4, 7, n)
    t.c[n], t.P[:n] = round(rng.uniform(4, 7), 1), rng.uniform(1.2, 3, n).round(1)
    t.q += rng.uniform(5, 9, (count, n)).round(1)
    t.D[:, :n] = -np.diag(rng.uniform(0.6, 1.2, n).round(2))
    t.D[:, :n] -= rng.uniform(0, 0.1, (n, n)).round(2) * (rng.random() < 0.4)  # Spillovers.
    t.add_row(np.eye(n + 1)[n], np.ones(n), lo=(n * rng.uniform(1.5, 3.5, count)).round(1))
    t.radius = round(rng.uniform(3.6, 4) * n**0.5, 1) if has_cone else None
    return t


def _tilt(rng, t):
    """x moves probability between scenarios, by at most 80% of each."""
    tilt = rng.uniform(-1, 1, (len(t.prob), len(t.c)))
    tilt -= tilt.mean(axis=0)
    t.prob_slope = 0.8 * t.prob.min() * tilt / (np.abs(tilt) @ t.x_hi).max()
