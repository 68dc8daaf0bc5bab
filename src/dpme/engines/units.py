"""Natural units for a problem, found from its data alone.

Each variable, row and the objective gets the unit that brings the coefficients closest to 1, by
least squares on their logarithms (Curtis and Reid's scaling). Restating a model in other units
shifts that solution by exactly the same factors, so the scaled problem does not change.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dpme.problems.cones import Cone, cone_rows
from dpme.problems.fields import Array, Index, Vector
from dpme.problems.stages import FirstStage, Scenarios

_SAMPLE = 64
# The matrices settle the units' ratios; bounds, and then costs, settle what those leave open.
_BOUND_WEIGHT = 0.5
_COST_WEIGHT = 0.01
_DENSE_UP_TO = 300


@dataclass(frozen=True)
class Units:
    x: Array
    y: Array
    first_rows: Array
    second_rows: Array
    cost: float
    """A small term of the objective."""
    weight: float
    """A usual value of w0 + w'x."""
    spread: float
    """The second stage's mean cost coefficient, over a small one."""


class _Fit:
    """Equations log(value) + sum of sign * log(unit) = 0."""

    def __init__(self) -> None:
        self.size = 0
        self._logs: list[Array] = []
        self._weights: list[Array] = []
        self._terms: list[tuple[Index, Index, Array]] = []
        self.count = 0

    def unknowns(self, count: int, cones: tuple[Cone, ...] = ()) -> Index:
        """New units. A cone keeps its shape only if its rows share one."""
        sizes = [1] * (count - cone_rows(cones)) + [cone.size for cone in cones]
        self.size += len(sizes)
        return np.repeat(np.arange(self.size - len(sizes), self.size), sizes)

    def add(self, values: Array, weight: float, times: list[Index], per: Index) -> Index:
        """Ask that values * units[times] / units[per] be 1. Return the equations' numbers."""
        kept = np.isfinite(values) & (values != 0)
        equations = self.count + np.arange(kept.sum())
        self.count += len(equations)
        self._logs.append(np.log(np.abs(values[kept])))
        self._weights.append(np.full(len(equations), weight))
        for sign, index in (*((1.0, index) for index in times), (-1.0, per)):
            unknown = np.broadcast_to(index, values.shape)[kept]
            self._terms.append((equations, unknown, np.full(len(equations), sign)))
        return equations

    def solve(self, discount: Array) -> tuple[Array, Array]:
        """The logarithms of the units, and of the scaled values."""
        rows, cols, signs = map(np.concatenate, zip(*self._terms, strict=True))
        logs, weights = np.concatenate(self._logs), np.concatenate(self._weights) * discount
        shape = (self.count, self.size)
        J = sp.csr_array((signs, (rows, cols)), shape=shape)
        weighted = sp.csr_array((signs * weights[rows], (cols, rows)), shape=shape[::-1])
        normal, rhs, ridge = weighted @ J, -(weighted @ logs), 1e-10
        if self.size <= _DENSE_UP_TO:
            units = np.linalg.solve(normal.toarray() + ridge * np.eye(self.size), rhs)
        else:
            from scipy.sparse.linalg import cg

            normal = normal + ridge * sp.eye_array(self.size)
            jacobi = sp.diags_array(1 / normal.diagonal())
            units = cg(normal, rhs, rtol=1e-10, maxiter=2000, M=jacobi)[0]
        return units, logs + J @ units


def find_units(first: FirstStage, scenarios: Scenarios) -> Units:
    s, fit = scenarios, _Fit()
    sample = np.linspace(0, len(s) - 1, min(len(s), _SAMPLE)).astype(np.intp)

    def usual(field: Vector) -> Array:
        values = np.abs(field.columns(sample))
        counted = np.isfinite(values) & (values > 0)
        return np.asarray(np.where(counted, values, 0).sum(1) / np.maximum(counted.sum(1), 1))

    x, y = fit.unknowns(len(first.c)), fit.unknowns(s.q.size)
    rows1, rows2 = fit.unknowns(len(first.a_lo), first._cones), fit.unknowns(s.W.height, s._cones)
    cost, weight = fit.unknowns(1), fit.unknowns(1)

    A = first.A.tocoo()
    fit.add(A.data, 1, [x[A.col]], rows1[A.row])
    fit.add(usual(s.T.entries), 1, [x[s.T.cols]], rows2[s.T.rows])
    fit.add(usual(s.W.entries), 1, [y[s.W.cols]], rows2[s.W.rows])
    fit.add(usual(s.w0), _COST_WEIGHT, [], weight)
    fit.add(usual(s.w), _COST_WEIGHT, [x], weight)
    costs1 = [
        fit.add(first.c, _COST_WEIGHT, [x], cost),
        fit.add(first.P.diagonal(), _COST_WEIGHT, [x, x], cost),
    ]
    curvature = np.where(s.Q.rows == s.Q.cols, usual(s.Q.entries), 0)
    costs2 = [
        fit.add(usual(s.q), _COST_WEIGHT, [y, weight], cost),
        fit.add(curvature, _COST_WEIGHT, [y[s.Q.rows], y[s.Q.cols], weight], cost),
        fit.add(usual(s.D.entries), _COST_WEIGHT, [x[s.D.rows], y[s.D.cols]], cost),
    ]

    forcing, on_rows, every = [], [], []
    for lo, hi, units in (
        (Vector.shared(first.a_lo), Vector.shared(first.a_hi), rows1),
        (s.h_lo, s.h_hi, rows2),
        (Vector.shared(first.x_lo), Vector.shared(first.x_hi), x),
        (s.y_lo, s.y_hi, y),
    ):
        for bound, side in (lo, 1), (hi, -1):
            sizes = usual(bound)
            every.append(fit.add(sizes, _BOUND_WEIGHT, [], units))
            excludes_zero = (side * bound.columns(sample)).max(axis=1) > 0
            forcing.append(every[-1][excludes_zero[sizes > 0]])
            on_rows += every[-1:] if units is rows1 or units is rows2 else []

    # A bound that allows zero may be a "big M", so at first it counts for less than a cost.
    bounds, trust = np.concatenate(every), np.ones(fit.count)
    trust[np.setdiff1d(bounds, np.concatenate(forcing))] = 1e-3
    logs, scaled = fit.solve(trust)
    if len(bounds):
        groups = (np.concatenate(forcing), np.concatenate(on_rows))
        for _ in range(2):
            logs, scaled = fit.solve(_discount_outliers(scaled, bounds, groups))

    unit = np.exp(logs)
    second = np.exp(scaled[np.concatenate(costs2)])
    both = np.exp(scaled[np.concatenate(costs1 + costs2)])
    return Units(
        x=unit[x],
        y=unit[y],
        first_rows=unit[rows1],
        second_rows=unit[rows2],
        cost=float(unit[cost[0]] * _small(both)),
        weight=float(unit[weight[0]]),
        spread=float(max(second.sum() / _small(second), 1) / len(y)),
    )


def _small(values: Array) -> float:
    return float(np.sort(values)[len(values) // 4]) if len(values) else 1.0


def _discount_outliers(scaled: Array, bounds: Index, telling: tuple[Index, ...]) -> Array:
    """Weights that ignore "big M" bounds, since too large a unit would loosen every tolerance."""
    medians = [np.median(scaled[group]) for group in telling if len(group)]
    usual = min([np.quantile(scaled[bounds], 0.1), *medians])
    # A coefficient far from all others is more likely rounding noise than a sign of scale.
    discount = 1 / np.maximum(1, np.abs(scaled)) ** 2
    excess = scaled[bounds] - usual
    discount[bounds] = np.exp(-np.clip(excess - 4, 0, 12)) / np.maximum(1, np.abs(scaled[bounds]))
    return discount
