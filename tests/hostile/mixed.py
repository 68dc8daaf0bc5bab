"""Covering problems with a random mix of big-M rows, odd units, far origins and the like.

The twin's rows are multiples of powers of 2, so that adding M or an origin loses no digit.
Any column without an upper bound only helps to cover rows, at a positive cost, and so stays
below REACH.
"""

from math import inf

import numpy as np

from hostile.disguise import Disguise, as_case
from hostile.twin import Twin

_CHANCES = {
    "integers": 0.4,
    "many integers": 0.1,
    "big-M": 0.4,
    "first-stage big-M": 0.2,
    "either-or": 0.12,
    "small demand": 0.15,
    "odd units": 0.35,
    "small units": 0.08,
    "far origin": 0.15,
    "penalty": 0.2,
    "rare": 0.15,
    "zero probability": 0.1,
    "products": 0.3,
    "weights": 0.12,
    "quadratic x": 0.15,
    "quadratic y": 0.1,
    "CVaR": 0.2,
    "incomplete": 0.3,
    "equality": 0.15,
    "infeasible": 0.04,
    "unbounded": 0.04,
    "no time": 0.04,
}
_EXCLUDES = {
    "many integers": {"products", "weights", "quadratic x", "quadratic y"},
    "unbounded": {"infeasible", "incomplete"},
    "weights": {"quadratic y"},  # SCIP needs seconds for the cubic terms.
    "quadratic y": {"penalty"},  # Clarabel could not score such a point to six digits.
}
_SWITCHED = {"big-M", "first-stage big-M", "either-or", "small demand"}
# The roles of the first entries of x. The others are plain.
_SWITCH, _CAPACITY = 0, 1


def draw(rng):
    has = {name for name, chance in _CHANCES.items() if rng.random() < chance}
    for name, excluded in _EXCLUDES.items():
        has -= excluded if name in has else set()
    t = _covering(rng, has)
    _add_costs(rng, has, t)
    if has & _SWITCHED:
        _add_switches(rng, has, t)
    _add_probabilities(rng, has, t)
    if "infeasible" in has:
        _make_infeasible(rng, t)
    if "unbounded" in has:
        _make_unbounded(rng, t)
    options = {"method": str(rng.choice(["auto", "global"]))}
    if "no time" in has:
        options["time_limit"] = float(rng.choice([0, 0.003, 0.03]))
    sizes = [f"S={len(t.prob)}"] + ([f"M={t.big_m:.0e}"] if t.big_m < inf else [])
    ingredients = [*sorted(has), *sizes, options["method"]]
    return as_case(t, _disguise(rng, has, t), ingredients, options, "unbounded" in has)


def _halves(rng, lo, hi, shape=None, density=1.0):
    return rng.integers(2 * lo, 2 * hi + 1, shape) / 2 * (rng.random(shape) < density)


def _covering(rng, has):
    """Rows T x + W y >= h, with a budget on x, and with a shortfall unless `incomplete`."""
    is_wide = "many integers" in has
    count = rng.integers(2, 5) if is_wide else rng.choice([2, 3, 5, 8, 9, 12])
    n1 = rng.integers(22, 27) if is_wide else rng.integers(2, 5)
    n2, m2 = rng.integers(2, 4), 4 if is_wide else rng.integers(1, 4)
    t = Twin.blank(count, n1, n2, m2)
    t.c = _halves(rng, 1 if is_wide else -2, 5, n1)
    t.x_hi = 1.0 * rng.integers(1, 4, n1)
    t.integer = rng.random(n1) < (1 if is_wide else 0.7 * ("integers" in has))
    t.q = _halves(rng, -3, 4, n2) + _halves(rng, -1, 1, (count, n2), rng.integers(2))
    t.y_hi = 1.0 * rng.integers(1, 5, n2)
    t.W = _halves(rng, -1, 2, (m2, n2), 0.8)
    t.T += _halves(rng, 0, 2, (m2, n1), 0.3) if is_wide else _halves(rng, -1, 2, (m2, n1), 0.8)
    t.T *= rng.integers(1, 3, (count, 1, n1)) if rng.random() < 0.3 else 1
    anchor = rng.integers(0, t.x_hi + 1)
    if rng.random() < 0.5:
        row = _halves(rng, -1, 2, n1)
        t.add_first_row(row, hi=row @ anchor + _halves(rng, 0, 1))
    if "incomplete" in has:
        covered = t.T @ anchor + (rng.integers(0, t.y_hi + 1, (count, n2)) @ t.W.T)
        t.h_lo = covered - rng.integers(0, 9, (count, m2)) / 8
    else:
        t.h_lo = rng.integers(0, 65, (count, m2)) / 8
    if "equality" in has:
        t.h_hi[:, 0] = t.h_lo[:, 0]
        t.add_column(_halves(rng, 0, 2), -np.eye(m2)[0])
    price = 10.0 ** rng.integers(4, 9) if "penalty" in has else 1.0
    for row in range("incomplete" in has, m2):
        t.add_column(price * _halves(rng, 3, 9), np.eye(m2)[row])
    return t


def _add_costs(rng, has, t):
    count, n1, n2 = t.D.shape
    is_bounded = t.y_hi < inf
    if "products" in has:
        shape = (count, n1, n2) if rng.random() < 0.5 else (n1, n2)
        t.D += _halves(rng, -2, 2, shape, 0.6) * is_bounded
    if "weights" in has:
        t.w = rng.integers(-2, 3, (count, n1)) / 32
    if "quadratic x" in has:
        t.P = _halves(rng, 1, 4, n1, 0.8)
    if "quadratic y" in has:
        t.Q = _halves(rng, 1, 3, n2, 0.8) * is_bounded
    if "CVaR" in has:
        shares = [0.3, 0.5] if "unbounded" in has else [0.3, 0.5, 1.0]
        t.cvar = float(rng.choice([0.5, 0.8, 0.95])), float(rng.choice(shares))


def _add_switches(rng, has, t):
    count, n1, _ = t.D.shape
    t.big_m = 10.0 ** rng.integers(3, 10)
    t.integer[_SWITCH], t.c[_SWITCH] = True, _halves(rng, 0, 8)
    t.x_hi[_SWITCH] = 1 if "either-or" in has or rng.random() < 0.7 else 3
    switches = -t.big_m * np.eye(n1)
    if "either-or" in has:  # This row binds only if the switch is on.
        on_x, on_y = _halves(rng, -1, 1, n1, 2 / n1), _halves(rng, -2, 2, len(t.Q)) * (t.y_hi < inf)
        on_x[_SWITCH], on_x[_CAPACITY] = -t.big_m, 0
        t.add_row(on_x, on_y, lo=_halves(rng, -2, 2, count) - t.big_m)
        t.c[_SWITCH] *= -1
    if "big-M" in has:
        for column, switch in enumerate(np.flatnonzero(t.integer)[: rng.integers(1, 3)]):
            on_y = np.eye(len(t.Q))[column]
            t.add_row(switches[switch], on_y, hi=0.0)
            if rng.random() < 0.3:  # Only a row tells how far y can go.
                t.add_row(0.0, on_y, hi=t.y_hi[column])
                t.y_hi[column] = inf
    if "small demand" in has or ("big-M" in has and rng.random() < 0.4):
        _add_fixed_charge(rng, t, 2.0 ** -rng.integers(4, 11) if "small demand" in has else 1.0)
    if "first-stage big-M" in has:
        t.add_first_row(switches[_SWITCH] + np.eye(n1)[_CAPACITY], hi=0.0)
        is_plain = not (t.D[:, _CAPACITY].any() or t.w.any() or has & {"equality", "big-M"})
        if is_plain and rng.random() < 0.6:
            t.x_hi[_CAPACITY], t.c[_CAPACITY] = inf, _halves(rng, 1, 2)
            t.T[:, :, _CAPACITY], t.A[:-1, _CAPACITY] = np.abs(t.T[:, :, _CAPACITY]), 0


def _add_fixed_charge(rng, t, size):
    """A demand is met cheaply if the switch is on, and dearly if not. Only M limits the supply."""
    for cost in 1.0, _halves(rng, 2, 6) / size:
        t.add_column(cost, np.zeros(len(t.W)))
    cheap, dear = np.eye(len(t.Q))[-2:]
    t.add_row(0.0, cheap + dear, lo=size * _halves(rng, 1, 4, len(t.q)))
    t.add_row(-t.big_m * np.eye(len(t.c))[_SWITCH], cheap, hi=0.0)


def _add_probabilities(rng, has, t):
    if rng.random() < 0.5:
        t.prob = rng.uniform(0.2, 1, len(t.prob))
    if "rare" in has:
        t.prob[-1] = 10.0 ** -rng.integers(4, 10)
        if not has & {"penalty", "quadratic y", "weights"}:  # It is costly enough to matter.
            t.q[-1] *= np.where(t.q[-1] > 0, min(1 / t.prob[-1], 1e5), 1)
    if "zero probability" in has and len(t.prob) > 2:
        # It has another scenario's rows, so the answer is the same whether or not they must hold.
        t.prob[1], t.T[1], t.h_lo[1], t.h_hi[1] = 0.0, t.T[0], t.h_lo[0], t.h_hi[0]
        t.q[1] *= 64
    t.prob /= t.prob.sum()


def _make_infeasible(rng, t):
    way, whole = rng.integers(3), t.integer & (t.x_hi < inf)
    if way == 0 and whole.any():  # Only whole numbers fail.
        t.add_first_row(2.0 * whole, 1.0, 1.0)
    elif way == 1:  # Each scenario is feasible alone.
        lo, hi = np.full(len(t.q), -1.0), np.full(len(t.q), 64.0)
        lo[0], hi[-1] = 0.75, 0.5
        t.add_row(np.eye(len(t.c))[-1], np.zeros(len(t.Q)), lo, hi)
    else:
        t.add_row(0.0, np.eye(len(t.Q))[0], hi=np.r_[-0.125, np.full(len(t.q) - 1, 8.0)])


def _make_unbounded(rng, t):
    """Adds a ray, and drops the first stage's rows so that x = 0 is feasible."""
    t.A, t.a_lo, t.a_hi, t.x_lo[:] = t.A[:0], t.a_lo[:0], t.a_hi[:0], 0
    if rng.random() < 0.5:
        t.add_column(np.r_[-1.0, np.ones(len(t.q) - 1)], 1.0 * (t.h_hi[0] == inf))
    else:
        t.x_hi[-1], t.c[-1], t.P[-1], t.D[:, -1], t.w[:, -1] = inf, -0.5, 0, 0, 0
        t.T[:, :, -1] = np.abs(t.T[:, :, -1]) * (t.h_hi == inf)


def _disguise(rng, has, t):
    d = Disguise.none(t)
    d.sign, d.in_cvxpy = int(rng.choice([1, 1, -1])), bool(rng.random() < 0.25)
    is_exact = bool(has & {"far origin", "either-or"})

    def powers(lo, hi, shape=None):
        exponents = rng.integers(lo, hi + 1, shape)
        return 2.0 ** np.round(exponents * np.log2(10)) if is_exact else 10.0**exponents

    if "odd units" in has:
        for name in "x_unit", "y_unit", "first_row_unit", "row_unit":
            if rng.random() < 0.6:
                setattr(d, name, powers(-5, 5, len(getattr(d, name))))
        d.cost_unit = float(powers(-6, 6)) if rng.random() < 0.6 else 1.0
        d.x_unit[t.integer] = 1
    is_switch = np.vstack([*t.T, t.A]).min(axis=0) < -t.big_m / 2
    if "small units" in has:
        d.counted = ~is_switch if "infeasible" not in has else ~t.integer
        t.integer &= ~d.counted
        d.x_unit[d.counted] = powers(4, 8)
    if "far origin" in has:
        # M times an origin, or a product's share of it under a weight, has no exact array form.
        is_free = ~(is_switch | d.counted | (t.D.any(axis=(0, 2)) & t.w.any()))
        far = rng.choice([-1, 1]) * 10.0 ** rng.integers(3, 7)
        d.x_origin = far * d.x_unit * is_free
        if t.is_convex and not (t.Q.any() or t.cvar) and rng.random() < 0.4:
            d.y_origin = far * d.y_unit * (np.abs(t.q).max(axis=0) < 100)
    return d
