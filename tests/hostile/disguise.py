"""Restate a twin in other units and about another origin, as arrays or in cvxpy."""

from dataclasses import dataclass
from math import inf

import numpy as np

import dpme
from hostile.claims import Case
from hostile.twin import cost_at, optimum


@dataclass
class Disguise:
    """dpme's x is `x_unit * x + x_origin`, and likewise y. Rows and costs are multiplied."""

    x_unit: np.ndarray
    x_origin: np.ndarray
    y_unit: np.ndarray
    y_origin: np.ndarray
    first_row_unit: np.ndarray
    row_unit: np.ndarray
    counted: np.ndarray
    """Continuous entries of the twin that dpme must count in whole, small units."""
    cost_unit: float = 1.0
    sign: int = 1
    in_cvxpy: bool = False

    @classmethod
    def none(cls, t):
        (m1, n1), (m2, n2) = t.A.shape, t.W.shape
        units = np.ones(n1), np.zeros(n1), np.ones(n2), np.zeros(n2), np.ones(m1), np.ones(m2)
        return cls(*units, np.zeros(n1, bool))


def as_case(t, d, ingredients, options, is_unbounded=False):
    steps = np.where(d.counted, 1 / d.x_unit, 1.0 * t.integer)
    x_far, y_far = np.abs(d.x_origin / d.x_unit), np.abs(d.y_origin / d.y_unit)
    costs = np.abs(t.q) + x_far @ np.abs(t.D)
    terms = np.abs(t.c) @ x_far + (costs @ y_far + np.abs(t.D).sum(axis=2) @ x_far).max()
    terms += 0 if d.in_cvxpy else t.P @ x_far**2
    listed = {name: np.asarray(v).tolist() for name, v in (vars(t) | vars(d) | options).items()}
    return Case(
        [*ingredients, "cvxpy" if d.in_cvxpy else "arrays", "max" if d.sign < 0 else "min"],
        "\n".join(f"{name} = {value!r}" for name, value in listed.items()),
        problem=lambda: (_in_cvxpy if d.in_cvxpy else _in_arrays)(t, d),
        optimum=lambda: (-inf, -inf) if is_unbounded else optimum(t, steps),
        cost_at=lambda x, slack: cost_at(t, (x - d.x_origin) / d.x_unit, slack),
        integer=t.integer | d.counted,
        options=options,
        provable="time_limit" not in options and (t.prob_slope is None or not t.D.any()),
        convex=t.is_convex,
        unit=d.sign * d.cost_unit,
        noise=8 * np.finfo(float).eps * terms,
    )


def _risk(t):
    return t.cvar and dpme.CVaR(*t.cvar)


def _in_arrays(t, d):
    """An origin of y needs a linear, risk-neutral cost; one of x, no weights beside products."""
    ux, uy, ua, ur, uc = d.x_unit, d.y_unit, d.first_row_unit, d.row_unit, d.cost_unit
    x_far, y_far = d.x_origin / ux, d.y_origin / uy
    first = dpme.FirstStage(
        c=uc * (t.c - t.P * x_far) / ux,
        P=np.diag(uc * t.P / ux**2),
        A=ua[:, None] * t.A / ux,
        a_lo=ua * (t.a_lo + t.A @ x_far),
        a_hi=ua * (t.a_hi + t.A @ x_far),
        x_lo=ux * t.x_lo + d.x_origin,
        x_hi=ux * t.x_hi + d.x_origin,
        integer=t.integer | d.counted,
    )
    moved = t.T @ x_far + t.W @ y_far
    second = dpme.Scenarios(
        q=uc * (t.q - x_far @ t.D) / uy,
        Q=np.diag(uc * t.Q / uy**2),
        D=uc * t.D / ux[:, None] / uy,
        W=ur[:, None] * t.W / uy,
        T=ur[:, None] * t.T / ux,
        h_lo=ur * (t.h_lo + moved),
        h_hi=ur * (t.h_hi + moved),
        y_lo=d.y_origin,
        y_hi=uy * t.y_hi + d.y_origin,
        w0=t.w0 - t.w @ x_far,
        w=t.w / ux,
        prob=t.prob,
    )
    offset = uc * (t.P @ x_far**2 / 2 - t.c @ x_far - t.prob @ t.q @ y_far)
    return dpme.BilinearProblem(first, second, offset=offset, sign=d.sign, risk=_risk(t))


def _in_cvxpy(t, d):
    import cvxpy as cp

    scenarios = {}

    def random(values):
        if (values == values[0]).all():
            return values[0]
        parameter = cp.Parameter(values.shape[1:])
        scenarios[parameter] = values
        return parameter

    def rows(values, lo, hi, unit, data):
        """The last axis of lo and hi runs over the rows."""
        for limits, side in (lo, 1), (hi, -1):
            if (kept := np.flatnonzero(np.isfinite(np.atleast_2d(limits)[0]))).size:
                scaled = cp.multiply(side * unit[kept], values[kept])
                yield scaled >= data(side * unit[kept] * limits[..., kept])

    def stage(cost, constraints):
        cost = d.cost_unit * cost
        return cp.Problem(cp.Minimize(cost) if d.sign > 0 else cp.Maximize(-cost), constraints)

    whole = np.flatnonzero(t.integer | d.counted).tolist()
    x_range = [d.x_unit * limit + d.x_origin for limit in (t.x_lo, t.x_hi)]
    own_x = cp.Variable(len(t.c), "x", bounds=x_range, integer=bool(whole) and [tuple(whole)])
    own_y = cp.Variable(len(t.Q), "y", bounds=[d.y_origin, d.y_unit * t.y_hi + d.y_origin])
    x, y = (own_x - d.x_origin) / d.x_unit, (own_y - d.y_origin) / d.y_unit

    first_cost = t.c @ x + (t.P / 2 @ cp.square(x) if t.P.any() else 0)
    first_rows = (
        list(rows(t.A @ x, t.a_lo, t.a_hi, d.first_row_unit, np.asarray)) if len(t.A) else []
    )
    cost = random(t.q) @ y + (t.Q / 2 @ cp.square(y) if t.Q.any() else 0)
    if t.w.any():
        cost = (random(t.w0) + random(t.w) @ x) * cost
    if t.D.any():
        cost += x @ (random(t.D) @ y)
    constraints = list(rows(random(t.T) @ x + t.W @ y, t.h_lo, t.h_hi, d.row_unit, random))
    if t.radius:
        constraints.append(cp.norm(y) <= t.radius)
    prob = t.prob if t.prob_slope is None else t.prob + t.prob_slope @ x
    stages = stage(first_cost, first_rows), stage(cost, constraints)
    return dpme.TwoStageProblem(*stages, scenarios, prob=prob, risk=_risk(t))
