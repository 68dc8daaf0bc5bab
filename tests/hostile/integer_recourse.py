"""Lots and a machine with a set-up cost in each scenario. The oracle tries every integer point.

y is the lots u, the machine's switch z, its output p, and what is short. The rows are

    size'u + p + short + supply'x >= demand,   space'u + z <= room + extra'x,   least z <= p <= M z.
"""

import itertools
from dataclasses import dataclass
from math import inf

import numpy as np

import dpme
from hostile.claims import Case

_CHANCES = {
    "general x": 0.25,
    "continuous x": 0.3,
    "general y": 0.5,
    "many y": 0.15,
    "incomplete": 0.35,
    "equality": 0.25,
    "big M": 0.4,
    "units": 0.35,
    "penalty": 0.15,
    "rare": 0.15,
    "repeats": 0.2,
    "CVaR": 0.25,
    "products": 0.2,
    "weights": 0.15,
    "squares": 0.1,
}


@dataclass
class _Shop:
    """demand, q, w and prob have a leading axis of scenarios. The last x may be continuous."""

    c: np.ndarray
    x_hi: np.ndarray
    integer: np.ndarray
    u_hi: np.ndarray
    size: np.ndarray
    space: np.ndarray
    supply: np.ndarray
    extra: np.ndarray
    room: float
    demand: np.ndarray
    q: np.ndarray
    Q: np.ndarray
    D: np.ndarray
    w: np.ndarray
    prob: np.ndarray
    least: float
    big_m: float
    most_short: float
    is_equality: bool
    cvar: tuple | None


def draw(rng):
    has = {name for name, chance in _CHANCES.items() if rng.random() < chance}
    if "many y" in has:  # More than our own branching is given.
        has -= {"general y", "general x", "squares", "continuous x"}
    shop = _shop(rng, has)
    cost_unit, p_unit, x_unit, *rows = 10.0 ** (rng.integers(-5, 6, 7) * ("units" in has))
    x_units = np.where(shop.integer, 1.0, x_unit)
    options = {"method": str(rng.choice(["auto", "global"]))}
    is_linear = not has & {"products", "weights"} and not {"squares", "CVaR"} <= has
    if not (provable := is_linear or "continuous x" not in has):
        options["method"] = "auto"
    units = {"cost": cost_unit, "p": p_unit, "x": x_units, "rows": np.array(rows)}
    listed = {name: np.asarray(value).tolist() for name, value in (vars(shop) | units).items()}
    return Case(
        [*sorted(has), options["method"]],
        "\n".join(f"{name} = {value!r}" for name, value in listed.items()),
        problem=lambda: _in_arrays(shop, *units.values()),
        optimum=lambda: _optimum(shop),
        cost_at=lambda x, slack: _cost_at(shop, x / x_units, slack),
        integer=shop.integer,
        options=options,
        provable=provable,
        convex=True,  # so that `converged` counts as a claim of optimality
        unit=cost_unit,
    )


def _shop(rng, has):
    n, k, count = rng.integers(2, 4), rng.integers(1, 4), rng.integers(2, 5)
    k = 12 if "many y" in has else k
    integer, x_hi = np.ones(n, bool), np.ones(n)
    supply, extra = rng.integers(0, 6, n) * 1.0, rng.integers(0, 4, n) * 1.0
    if "general x" in has:
        x_hi[0] = 4
    if "continuous x" in has:
        integer[-1], x_hi[-1], supply[-1], extra[-1] = False, 8, 1, 0
    demand = rng.integers(4, 24, count) * 1.0
    q = np.column_stack([rng.uniform(2, 12, (count, k + 1)).round(1), np.ones((count, 2))])
    q[:, -2:] *= round(rng.uniform(1, 3), 1), 1e5 if "penalty" in has else rng.integers(4, 9)
    if "repeats" in has:
        demand[1], q[1] = demand[0], q[0]
    prob = rng.uniform(1, 3, count).round(1)
    prob[0] *= 1e-6 if "rare" in has else 1
    D = np.zeros((n, k + 3))
    D[:, : k + 1] = rng.uniform(-1.5, 1, (n, k + 1)).round(1) * integer[:, None]
    return _Shop(
        c=rng.uniform(0.5, 6, n).round(1),
        x_hi=x_hi,
        integer=integer,
        u_hi=np.full(k, 6.0 if "general y" in has else 1.0),
        size=rng.integers(2, 9, k) * 1.0,
        space=rng.integers(1, 4, k) * 1.0,
        supply=supply,
        extra=extra,
        room=float(rng.integers(0, 4)),
        demand=demand,
        q=q,
        Q=rng.uniform(0.5, 2, k).round(1) * ("squares" in has),
        D=D * ("products" in has),
        w=rng.uniform(-0.1, 0.1, (count, n)).round(2) * integer * ("weights" in has),
        prob=prob / prob.sum(),
        least=float(rng.integers(0, 4)),
        big_m=10.0 ** rng.integers(3, 10) if "big M" in has else float(rng.integers(4, 9)),
        most_short=0.0 if "incomplete" in has else inf,
        is_equality="equality" in has,
        cvar=(rng.choice([0.5, 0.8]), rng.choice([0.4, 1])) if "CVaR" in has else None,
    )


def _in_arrays(t, cost_unit, p_unit, x_unit, row_unit):
    k, count = len(t.size), len(t.prob)
    y_unit, none = np.r_[np.ones(k + 1), p_unit, p_unit], np.zeros(k)
    W = [[*t.size, 0, 1, 1], [*t.space, 1, 0, 0], [*none, -t.big_m, 1, 0], [*none, t.least, -1, 0]]
    T = np.array([t.supply, -t.extra, 0 * t.c, 0 * t.c])
    h_lo, h_hi = np.full((count, 4), -inf), np.tile([inf, t.room, 0, 0], (count, 1))
    h_lo[:, 0], h_hi[:, 0] = t.demand, t.demand if t.is_equality else inf
    first = dpme.FirstStage(cost_unit * t.c / x_unit, x_hi=t.x_hi * x_unit, integer=t.integer)
    second = dpme.Scenarios(
        q=cost_unit * t.q / y_unit,
        Q=cost_unit * np.diag([*t.Q, 0, 0, 0]),
        D=cost_unit * t.D,
        W=row_unit[:, None] * W / y_unit,
        T=row_unit[:, None] * T / x_unit,
        h_lo=row_unit * h_lo,
        h_hi=row_unit * h_hi,
        # The row of space bounds the lots too, so those above 1 need no bound of their own.
        y_hi=np.r_[np.where(t.u_hi > 1, inf, 1), 1, inf, t.most_short],
        w=t.w,
        prob=t.prob,
        integer=np.arange(k + 3) <= k,
    )
    return dpme.BilinearProblem(first, second, risk=t.cvar and dpme.CVaR(*t.cvar))


def _cost_at(t, x, slack=0.0):
    slack, room = slack or 1e-9, t.room + t.extra @ x
    if max(-x.min(), (x - t.x_hi).max()) > max(slack, 1e-9):
        return inf
    tops = np.where(t.u_hi > 1, room // t.space + 1, 1).astype(int)
    whole = np.indices([*(tops + 1), 2]).reshape(len(tops) + 1, -1).T
    whole = whole[whole @ np.append(t.space, 1) <= room + slack]
    u, z = whole[:, :-1], whole[:, -1]
    # Output costs less than being short, so it covers what it can.
    need = t.demand[:, None] - t.supply @ x - u @ t.size
    p = z * np.clip(need, t.least, t.big_m)
    fits = (need - p <= t.most_short + slack) & ((need - p >= -slack) | (not t.is_equality))
    short = np.clip(need - p - max(slack - 1e-9, 0), 0, t.most_short)
    costs = t.q[:, :-2] @ whole.T + t.q[:, -2:-1] * p + t.q[:, -1:] * short + u**2 @ t.Q / 2
    costs = (1 + t.w @ x)[:, None] * costs + whole @ (x @ t.D)[:-2]
    outcomes = np.where(fits, costs, inf).min(axis=1, initial=inf)
    if outcomes.max() == inf:
        return inf
    level, share = t.cvar or (0.0, 0.0)
    tail = min(eta + t.prob @ np.maximum(outcomes - eta, 0) / (1 - level) for eta in outcomes)
    return float(t.c @ x + (1 - share) * t.prob @ outcomes + share * tail)


def _optimum(t):
    """The data are whole, so the mean has all its kinks and jumps where x is whole. CVaR has more
    kinks, but is finite at some whole x if it is at any."""
    points = itertools.product(*(range(int(top) + 1) for top in t.x_hi))
    best = min(_cost_at(t, np.array(x, float)) for x in points)
    return (-1e9 if t.cvar and not t.integer.all() and best < inf else best), best
