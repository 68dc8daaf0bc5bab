"""A node's relaxation: the first stage in a box, with the columns and rows that relax the rest.

Callers work in the problem's own units, and the scaling happens here. The bound is the value of
the dual at the solver's multipliers, so an inexact solve can only make it weaker.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpme.engines import selection
from dpme.engines.batch import Batch, Triplets, joined
from dpme.engines.highs import EXACT, Highs
from dpme.engines.rescue import Unsolvable, solve_all
from dpme.master.region import Region
from dpme.model.fields import Array, Index

_NOISE = 1e-8
"""A larger scaled multiplier on a missing bound proves nothing. A smaller one is rounding."""
_OPEN_SIDE = 10.0
"""Such rounding is charged over so many times the size of its variable or row."""
_LOOSE = 1e-7
"""A program is infeasible only if it still is so with this tolerance."""
_FENCES = (10.0, 1e12)
"""An unbounded program is solved in a box, which grows from the first size to the second."""
_FENCE_GROWTH = 10.0
_NEGLIGIBLE = 1e-12
_SOLVE_WORK, _ENTRY_WORK, _PIVOT_WORK = 600.0, 0.15, 0.002
"""For a solve, a nonzero, and a nonzero in each pivot. See `Facts.work`."""
_INTERIOR_PIVOTS = 200
"""An interior-point solve costs about as much as so many pivots."""


class RelaxationFailure(Exception):
    """No solver took a node's program."""


class Runaway(RelaxationFailure):
    """The program's solutions went further out with every cut."""


class _Rows(NamedTuple):
    """A matrix compressed by rows, without SciPy's checks, which cost more than a small solve."""

    indptr: Index
    indices: Index
    data: Array
    format: str = "csr"


@dataclass(frozen=True)
class Relaxed:
    v: Array
    x: Array
    value: float
    bound: float
    """Minus infinity if the program is unbounded, and v is only a point far along the way."""
    reduced: Array  # the multipliers of x's bounds, with 0 for rounding
    dual: Array  # of the added rows


class Scaffold:
    """What the programs of all nodes share."""

    def __init__(self, region: Region, scale: Array, unit: float) -> None:
        self.region, self.scale, self.unit = region, scale, unit
        """`scale` and `unit` are sizes to expect of x and of the objective."""
        first, A, row_unit = region.first, region.first.A.tocoo(), region.row_units(scale)
        self.rows: Triplets = A.row, A.col, A.data * scale[A.col] / row_unit[A.row]
        self.row_bounds = first.a_lo / row_unit, first.a_hi / row_unit
        self.highs = Highs(presolve="off", **EXACT)
        self.engines = selection.chain("piqp", bool(first.cones), checked=False)
        self.work = 0.0


class Program:
    def __init__(self, frame: Scaffold, lo: Array, hi: Array) -> None:
        self._frame, self._first, self.unit = frame, frame.region.first, frame.unit
        self._scale, self._lo, self._hi = frame.scale, lo / frame.scale, hi / frame.scale
        self._cost, self._constant = self._first.c * frame.scale, 0.0
        self._matrix, self._row_unit = joined(), np.empty(0)
        self._row_lo, self._row_hi = np.empty(0), np.empty(0)
        self._loaded: tuple[int, int] | None = None  # how many added rows and entries HiGHS has
        self._fence = _FENCES[0]

    def add_columns(self, lo: Array, hi: Array, scale: Array | float, cost: float = 0.0) -> Index:
        scale, start = np.broadcast_to(scale, lo.shape), len(self._scale)
        self._scale, self._cost = np.append(self._scale, scale), np.append(self._cost, cost * scale)
        self._lo, self._hi = np.append(self._lo, lo / scale), np.append(self._hi, hi / scale)
        self._loaded = None
        return np.arange(start, len(self._scale))

    def add_cost(self, slope: Array, constant: float) -> None:
        """A further affine cost of x."""
        self._cost[: len(slope)] += slope * self._frame.scale
        self._constant, self._loaded = self._constant + constant, None

    def add_rows(self, cols: Index, values: Array, lo: Array | float, hi: Array | float) -> Index:
        """Row i has `values[i]` in the columns `cols[i]`, or `cols` if that is one-dimensional."""
        cols, start = np.broadcast_to(cols, values.shape), len(self._row_unit)
        values = values * self._scale[cols]
        unit = np.abs(values).max(axis=1, initial=0)
        unit[unit == 0] = 1
        values /= unit[:, None]
        i, j = np.nonzero(np.abs(values) > _NEGLIGIBLE)
        self._matrix = joined(self._matrix, (start + i, cols[i, j], values[i, j]))
        self._row_lo = np.append(self._row_lo, lo / unit)
        self._row_hi = np.append(self._row_hi, hi / unit)
        self._row_unit = np.append(self._row_unit, unit)
        return np.arange(start, len(self._row_unit))

    def solve(self) -> Relaxed | None:
        """None if no point is feasible."""
        n, cost = len(self._first.c), self._cost / self.unit
        H = self._frame.region.curvature(self._frame.scale / np.sqrt(self.unit))
        found = self._optimum(cost, H)
        if found is None:
            return None
        v, dual = found
        value, bound, reduced = self._values(cost, H, v, dual)
        reduced, dual = (np.where(np.abs(part) > _NOISE, part, 0) for part in (reduced, dual))
        natural = np.clip(v, self._lo, self._hi) * self._scale
        return Relaxed(
            natural,
            natural[:n],
            value * self.unit + self._constant,
            bound * self.unit + self._constant,
            reduced[:n] * self.unit / self._frame.scale,
            dual[: len(self._row_unit)] * self.unit / self._row_unit,
        )

    def widen(self) -> None:
        """Let the solutions of an unbounded program lie further out."""
        self._fence *= _FENCE_GROWTH

    def limit_objective(self, ceiling: float, x: Array) -> None:
        """Leave out the points above a ceiling. A quadratic cost enters by its tangent at x."""
        slope, curved = self._cost / self._scale, self._first.P @ x
        slope[: len(x)] += curved
        limit = ceiling - self._constant + curved @ x / 2
        self.add_rows(np.arange(len(slope)), slope[None], -np.inf, limit)

    def least(self, cols: Index, direction: Array) -> float:
        """A lower bound on a linear function of the columns; infinite if there is no point."""
        cost = np.zeros(len(self._cost))
        cost[cols] = direction * self._scale[cols]
        size = np.abs(cost).max() or 1.0
        try:
            found = self._optimum(cost / size, joined())
        except RelaxationFailure:
            return -np.inf
        return np.inf if found is None else size * self._values(cost / size, joined(), *found)[1]

    def _optimum(self, cost: Array, H: Triplets) -> tuple[Array, Array] | None:
        solve = self._by_interior_points if self._first.cones or len(H[2]) else self._by_simplex
        try:
            return solve(cost, H, self._lo, self._hi)
        except RelaxationFailure:
            self._loaded = None
        centre = np.clip(0, self._lo, self._hi)
        while self._fence <= _FENCES[1]:
            lo = np.where(np.isinf(self._lo), centre - self._fence, self._lo)
            hi = np.where(np.isinf(self._hi), centre + self._fence, self._hi)
            try:
                found = solve(cost, H, lo, hi)
            finally:
                self._loaded = None
            if found is not None:
                return found
            self.widen()
        raise Runaway

    def _by_simplex(
        self, cost: Array, H: Triplets, lo: Array, hi: Array
    ) -> tuple[Array, Array] | None:
        frame, highs, own = self._frame, self._frame.highs, len(self._first.a_lo)
        rows, cols, values = self._matrix
        if self._loaded is None:
            matrix = _by_rows(
                joined(frame.rows, (own + rows, cols, values)), own + len(self._row_lo)
            )
            row_lo = np.append(frame.row_bounds[0], self._row_lo)
            highs.load(
                cost, matrix, (lo, hi), (row_lo, np.append(frame.row_bounds[1], self._row_hi))
            )
        else:
            height, at = self._loaded
            new = _by_rows((rows[at:] - height, cols[at:], values[at:]), len(self._row_lo) - height)
            highs.add_rows(new, (self._row_lo[height:], self._row_hi[height:]))
            highs.change_cost(cost)
        self._loaded = len(self._row_lo), len(values)
        status = highs.solve()
        self._count_work(highs.iterations)
        if status in ("infeasible", "failed"):
            status = highs.solve_afresh(primal_feasibility_tolerance=_LOOSE)
        if status == "infeasible":
            return None
        if status == "unbounded":
            raise RelaxationFailure
        if status != "optimal":
            self._loaded = None
            return self._by_interior_points(cost, H, lo, hi)
        v, dual = highs.solution()
        return v, np.roll(dual, -own)

    def _by_interior_points(
        self, cost: Array, H: Triplets, lo: Array, hi: Array
    ) -> tuple[Array, Array] | None:
        matrix, row_lo, row_hi = self._all_rows()
        batch = Batch.single(cost, H, matrix, (lo, hi), (row_lo, row_hi), self._first.cones)
        self._count_work(_INTERIOR_PIVOTS)
        solution = self._frame.engines[0].solve(batch)
        if solution.solved[0]:
            return solution.v[:, 0], solution.dual[:, 0]
        if len(H[2]) and not self._first.cones:  # The simplex method tells infeasibility faster.
            self._loaded = None
            if self._by_simplex(0 * cost, joined(), lo, hi) is None:
                return None
        try:
            solution, shortfall = solve_all(self._frame.engines, batch, 1.0)
        except Unsolvable:
            raise RelaxationFailure from None
        return None if shortfall else (solution.v[:, 0], solution.dual[:, 0])

    def _all_rows(self) -> tuple[Triplets, Array, Array]:
        """The added rows, and then X's own, since cones must come last."""
        (rows, cols, values), (lo, hi) = self._frame.rows, self._frame.row_bounds
        matrix = joined(self._matrix, (len(self._row_lo) + rows, cols, values))
        return matrix, np.append(self._row_lo, lo), np.append(self._row_hi, hi)

    def _values(
        self, cost: Array, H: Triplets, v: Array, dual: Array
    ) -> tuple[float, float, Array]:
        """The primal and dual values, and the multipliers of the columns' bounds."""
        (rows, cols, values), row_lo, row_hi = self._all_rows()
        curved = np.bincount(H[0], H[2] * v[H[1]], len(v))
        reduced = cost + curved - np.bincount(cols, values * dual[rows], len(v))
        activity = np.bincount(rows, values * v[cols], len(dual)).astype(float)
        gap = _slackness(reduced, v, self._lo, self._hi) + _slackness(
            dual, activity, row_lo, row_hi
        )
        value = float((cost + curved / 2) @ v)
        return value, value - max(gap, 0), reduced

    def _count_work(self, pivots: int) -> None:
        entries = len(self._matrix[2]) + len(self._frame.rows[2]) + len(self._cost)
        self._frame.work += _SOLVE_WORK + entries * (_ENTRY_WORK + _PIVOT_WORK * max(pivots, 0))


def _by_rows(matrix: Triplets, height: int) -> _Rows:
    """For entries that are in the order of their rows."""
    return _Rows(np.searchsorted(matrix[0], np.arange(height + 1)), matrix[1], matrix[2])


def _slackness(multiplier: Array, value: Array, lo: Array, hi: Array) -> float:
    slack = np.where(multiplier > 0, value - lo, hi - value)
    near = np.minimum(slack, _OPEN_SIDE * (1 + np.abs(value)))
    return float(np.abs(multiplier) @ np.where(np.abs(multiplier) > _NOISE, slack, near))
