"""A node's relaxation: the first stage in a box, with the columns and rows that relax the rest.

Callers work in the problem's own units, and the scaling happens here. A bound is the value of the
dual at the solver's multipliers, and infeasibility needs a ray that proves it (`duality.py`). So an
inexact solve can only make the result weaker.
"""

from __future__ import annotations

import itertools
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from dpme import tolerances
from dpme.engines.batch import Triplets, joined, triplets
from dpme.methods.tree.duality import Scaled
from dpme.methods.tree.solvers import NodeSolvers, RelaxationFailure
from dpme.model.fields import Array, Index, Mask
from dpme.model.ranges import Box
from dpme.protocol.context import Context

_FENCES = (10.0, 1e12)
"""An unbounded program is solved in a box, which grows from the first size to the second."""
_FENCE_GROWTH = 10.0
_NEGLIGIBLE = 1e-12
"""Of a row's unit. A term that can never be larger is moved into the row's limits."""
_STEEPEST = 1e3
"""An integer's coefficient may be so many times its row's unit, lest a "big M" drown the rest."""
_ON_AN_INTEGER = 1e-13
"""Relative: what scaling and unscaling an integer can move it by."""
_UNIT_GROWTH = 100.0
"""The scale of x stays, so in a much larger unit of cost a real slope would pass for rounding."""


class Runaway(RelaxationFailure):
    """The program's solutions went further out with every cut."""


@dataclass(frozen=True)
class Relaxed:
    v: Array
    x: Array
    value: float
    bound: float
    """Minus infinity if the program is unbounded, and v is only a point far along the way."""
    reduced: Array  # the multipliers of the columns' bounds, with 0 for rounding
    dual: Array  # of the rows

    def multipliers(self, rows: Index | int, later: float) -> Array:
        """Of some rows. One that was added after this solve has had no chance, and gets `later`."""
        return np.append(self.dual, later)[np.minimum(rows, len(self.dual))]


class Scaffold:
    """What the programs of all nodes share."""

    def __init__(self, context: Context, scale: Array, unit: float) -> None:
        """`scale` and `unit` are sizes to expect of x and of the objective."""
        region, first = context.region, context.region.first
        self.region, self.scale, self.unit, linear = region, scale, unit, region.linear_rows
        self.solvers, self._most_unit = NodeSolvers(context), _UNIT_GROWTH * unit
        self.rows = triplets(first.A[:linear]), first.a_lo[:linear], first.a_hi[:linear]
        (i, j, a), row_unit = triplets(first.A[linear:]), region.row_units(scale)[linear:]
        self.conic = (i, j, a * scale[j] / row_unit[i]), first.a_lo[linear:] / row_unit

    @property
    def work(self) -> float:
        return self.solvers.work

    def around(self, entries: Mask) -> Scaffold:
        """Without the linear rows that hold none of these entries of x."""
        (rows, cols, values), lo, hi = self.rows
        is_kept, other = np.bincount(rows, entries[cols], len(lo)) > 0, copy(self)
        limits = np.where(is_kept, lo, -np.inf), np.where(is_kept, hi, np.inf)
        other.rows = (rows, cols, values), *limits
        return other

    def expect(self, unit: float) -> None:
        """Take another size for the objective, as that of a new incumbent."""
        self.unit = min(unit, self._most_unit)


class Program:
    def __init__(self, scaffold: Scaffold, lo: Array, hi: Array) -> None:
        self._scaffold, self._first, self.unit = scaffold, scaffold.region.first, scaffold.unit
        self._scale, self._lo, self._hi = scaffold.scale, lo.copy(), hi.copy()
        self._cost, self._constant = self._first.c.copy(), 0.0
        self._is_integer, self._is_quadratic = self._first.integer, self._first.P.nnz > 0
        self._matrix, self._row_unit = joined(), np.empty(0)
        self._row_lo, self._row_hi = np.empty(0), np.empty(0)
        self._fence, self.is_fenced = _FENCES[0], False
        self.is_rough = False
        """For a program with many nearly parallel rows, on which an exact solve would cycle."""
        self.add_sparse_rows(*scaffold.rows)

    def add_columns(
        self, lo: Array, hi: Array, scale: Array | float, cost: Array | float = 0.0
    ) -> Index:
        start, count = len(self._scale), len(lo)
        self._scale = np.append(self._scale, np.broadcast_to(scale, count))
        self._cost = np.append(self._cost, np.broadcast_to(cost, count))
        self._lo, self._hi = np.append(self._lo, lo), np.append(self._hi, hi)
        self._is_integer = np.append(self._is_integer, np.zeros(count, dtype=bool))
        return np.arange(start, start + count)

    def narrow(self, cols: Index, lo: Array, hi: Array) -> None:
        """Move some columns' bounds inwards."""
        self._lo[cols], self._hi[cols] = lo, hi

    def add_cost(self, slope: Array, constant: float) -> None:
        """A further affine cost of x."""
        self._cost[: len(slope)] += slope
        self._constant += constant

    def drop_quadratic(self) -> None:
        """For a caller that puts x'Px/2 into the program by itself."""
        self._is_quadratic = False

    def add_rows(self, cols: Index, values: Array, lo: Array | float, hi: Array | float) -> Index:
        """Row i has `values[i]` in the columns `cols[i]`, or `cols` if that is one-dimensional."""
        i, j = np.nonzero(values)
        entries = i, (cols[j] if cols.ndim == 1 else cols[i, j]), values[i, j]
        return self.add_sparse_rows(entries, *(np.broadcast_to(e, len(values)) for e in (lo, hi)))

    def add_sparse_rows(self, entries: Triplets, lo: Array, hi: Array) -> Index:
        """Fixed columns go into the limits, exactly, so that they cannot set a row's unit."""
        order, count, start = np.argsort(entries[0], kind="stable"), len(lo), len(self._row_unit)
        i, j, a = entries[0][order], entries[1][order], entries[2][order]
        is_fixed, is_integer = (self._lo == self._hi)[j], self._is_integer[j]
        size = np.where(is_fixed, 0, np.abs(a) * self._scale[j])
        unit, of_integers = np.zeros((2, count))
        np.maximum.at(unit, i[~is_integer], size[~is_integer])
        np.maximum.at(of_integers, i[is_integer], size[is_integer])
        unit = np.where(unit > 0, np.maximum(unit, of_integers / _STEEPEST), of_integers)
        reach = np.maximum(np.abs(self._lo), np.abs(self._hi))[j]
        is_kept = ~is_fixed & (a != 0)
        is_faint = is_kept & (size <= _NEGLIGIBLE * unit[i] * self._scale[j] / (reach + 1e-300))
        if not (is_kept := is_kept & ~is_faint).all():
            fixed = a * np.where(is_fixed, self._lo[j], 0)
            shift, terms = np.bincount(i, fixed, count), np.bincount(i, np.abs(fixed), count)
            slack = np.bincount(i, np.abs(a) * np.where(is_faint, reach, 0), count)
            lo, hi = lo - shift - slack, hi - shift + slack
            unit = np.where(unit > 0, unit, self._unit_of_fixed(i, a, terms.astype(float)))
        unit[unit == 0] = 1
        i, j, a = i[is_kept], j[is_kept], a[is_kept]
        self._matrix = joined(self._matrix, (start + i, j, a * self._scale[j] / unit[i]))
        self._row_lo = np.append(self._row_lo, lo / unit)
        self._row_hi = np.append(self._row_hi, hi / unit)
        self._row_unit = np.append(self._row_unit, unit)
        return np.arange(start, start + count)

    @staticmethod
    def _unit_of_fixed(rows: Index, entries: Array, terms: Array) -> Array:
        """A row with nothing left to move may be missed by a rounding of its least coefficient."""
        least = np.full(len(terms), np.inf)
        np.minimum.at(least, rows, np.where(entries != 0, np.abs(entries), np.inf))
        return np.maximum(np.where(np.isinf(least), 0, least), terms / _STEEPEST**2)

    def solve(self) -> Relaxed | None:
        """None if it is proved that no point is feasible."""
        H = self._scaffold.region.curvature(self._scaffold.scale / np.sqrt(self.unit))
        found = self._optimum(self._cost / self.unit, H if self._is_quadratic else joined())
        if found is None:
            return None
        value, bound = (self.unit * each + self._constant for each in (found.value, found.bound))
        reduced, dual = self.unit * found.reduced, self.unit * found.dual
        return replace(found, value=value, bound=bound, reduced=reduced, dual=dual)

    def lowest(self, cols: Index, direction: Array) -> Relaxed | None:
        """Minimise a linear function of the columns instead."""
        cost = np.zeros(len(self._cost))
        cost[cols] = direction
        size = np.abs(cost * self._scale).max() or 1.0
        if (found := self._optimum(cost / size, joined())) is None:
            return None
        names = "value", "bound", "reduced", "dual"
        return replace(found, **{name: size * getattr(found, name) for name in names})

    def least(self, cols: Index, direction: Array) -> float:
        """A lower bound on that function; infinite if there is no point."""
        try:
            found = self.lowest(cols, direction)
        except RelaxationFailure:
            return -np.inf
        return np.inf if found is None else found.bound

    def ranges(self, cols: Index, lo: Array, hi: Array) -> Box:
        """Those of all x, narrowed in some columns. A bound that a solution meets is not tried."""
        ends = np.array([lo, hi])
        is_met = np.zeros(ends.shape, dtype=bool)
        for j, side in itertools.product(cols, (0, 1)):
            sign = 1.0 - 2 * side
            with suppress(RelaxationFailure):
                if is_met[side, j]:
                    continue
                if (found := self.lowest(np.array([j]), np.array([sign]))) is None:
                    return np.full(len(lo), np.inf), np.full(len(lo), -np.inf)
                ends[side, j] = sign * max(sign * ends[side, j], found.bound)
                is_met |= found.x == ends
        return ends[0], ends[1]

    def widen(self) -> None:
        """Let the solutions of an unbounded program lie further out."""
        self._fence *= _FENCE_GROWTH

    def limit_objective(self, ceiling: float, x: Array) -> int:
        """Add the row that keeps the objective below a ceiling, with x'Px/2 by its tangent at x."""
        slope, curved = self._cost.copy(), self._first.P @ x * self._is_quadratic
        slope[: len(x)] += curved
        limit = ceiling - self._constant + curved @ x / 2
        return int(self.add_rows(np.arange(len(slope)), slope[None], -np.inf, limit)[0])

    def _optimum(self, cost: Array, H: Triplets) -> Relaxed | None:
        scale, n = self._scale, len(self._first.c)
        rows = self._matrix, self._row_lo, self._row_hi
        scaled = Scaled(cost * scale, H, self._lo / scale, self._hi / scale, *rows, self.is_rough)
        is_given = np.pad(self._cost[:n] == self._first.c, (0, len(cost) - n))
        scaled = replace(scaled, is_given=is_given)
        if self._first.cones:
            scaled = scaled.with_cones(self._first.cones, *self._scaffold.conic)
        if (found := self._fenced(scaled)) is None:
            return None
        v, dual = found
        value, bound, reduced = scaled.values(v, dual)
        reduced, dual = (
            np.where(np.abs(part) > tolerances.MULTIPLIER, part, 0) for part in (reduced, dual)
        )
        v = np.clip(v * scale, self._lo, self._hi)
        is_integral = self._is_integer & (np.abs(v - v.round()) <= _ON_AN_INTEGER * scale)
        v = np.where(is_integral, v.round(), v)
        dual = dual[: len(self._row_unit)] / self._row_unit
        return Relaxed(v, v[:n], value, bound, reduced / scale, dual)

    def _fenced(self, scaled: Scaled) -> tuple[Array, Array] | None:
        solvers, lo, hi = self._scaffold.solvers, scaled.lo, scaled.hi
        try:
            return solvers.solve(scaled, self)
        except RelaxationFailure as failure:
            if not failure.may_be_unbounded:
                raise
        centre, self.is_fenced = np.clip(0, lo, hi), True
        while self._fence <= _FENCES[1]:
            fence_lo = np.where(np.isinf(lo), centre - self._fence, lo)
            fence_hi = np.where(np.isinf(hi), centre + self._fence, hi)
            if found := solvers.solve(replace(scaled, lo=fence_lo, hi=fence_hi), self):
                return found
            self.widen()
        raise Runaway
