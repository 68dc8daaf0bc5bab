"""Lay out a stage's constraints as the bounds and rows of the array form.

A constraint on one variable becomes a bound, and parallel constraints share a row. So every
linear constraint limits one target: a variable, a row, or the number 0 if it holds only data.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpme.errors import InfeasibleError
from dpme.frontends.cvxpy import text
from dpme.frontends.cvxpy.forms import Form, stack
from dpme.frontends.cvxpy.slots import MatrixTable, Table
from dpme.frontends.cvxpy.stage import ConicRows, Rows, Stage
from dpme.model.fields import Array, Index, Mask, Vector

_ROUNDING = 1e-10


def gathered(blocks: Sequence[Rows]) -> Rows:
    none = [np.empty(0, dtype=bool)]
    return Rows(
        stack([block.form for block in blocks]).tidy(),
        np.concatenate(none + [block.lower for block in blocks]),
        np.concatenate(none + [block.upper for block in blocks]),
        [name for block in blocks for name in block.names],
    )


def spans(blocks: Sequence[Rows | ConicRows]) -> dict[Rows | ConicRows, Index]:
    """Where each block's constraints lie once they are gathered."""
    ends = np.cumsum([0, *(block.form.size for block in blocks)])
    return {block: np.arange(*ends[k : k + 2]) for k, block in enumerate(blocks)}


class RowLayout:
    """The constraints as a function of `theta`. Rows are pinned, then linear, then conic."""

    def __init__(self, stage: Stage) -> None:
        self._stage_name = stage.name
        self.cones = tuple(cone for block in stage.conic for cone in block.cones)
        self.width = len(stage.columns)
        self.column = np.full(stage.symbol_count, -1)
        self.column[list(stage.columns)] = np.arange(self.width)

        conic = []
        for block in stage.conic:
            both = np.ones(block.form.size, dtype=bool)
            names = [f"({text.as_written(block.origin)})"] * len(both)
            conic.append(Rows(block.form, both, both, names))
        parts = [gathered(part) for part in (stage.pinned, stage.rows, conic)]
        rows = gathered(parts)
        is_pinned = np.repeat([True, False, True], [part.form.size for part in parts])
        body = rows.form.terms(rows.form.symbol > 0)
        target, ratio, kept, checks = self._targets(body, is_pinned)
        self.height, self._target, self._ratio = len(kept), target, ratio
        self.places = spans([*stage.pinned, *stage.rows, *stage.conic])
        self.row_names = tuple(rows.names[k] for k in kept)
        self._names = [*stage.columns.values(), *self.row_names, *(rows.names[k] for k in checks)]

        # ratio * target + offset >= 0 bounds the target by -offset / ratio.
        limit = rows.form.terms(rows.form.symbol == 0)
        limit = replace(limit, coef=-limit.coef / ratio[limit.entry])
        self._limits = []
        for same, flipped in (rows.lower, rows.upper), (rows.upper, rows.lower):
            which = np.flatnonzero(np.where(ratio > 0, same, flipped))
            self._limits.append((Table(limit.gather(which)), which))

        body = body.gather(kept)
        own, earlier = body.terms(body.right > 0), body.terms(body.left > 0)
        self.nonlinear = earlier.terms(earlier.left > stage.earlier)
        """The part of each row that is nonlinear in the earlier decisions."""
        earlier = earlier.terms(earlier.left <= stage.earlier)
        self.W = MatrixTable(own, own.entry, self.column[own.right], (self.height, self.width))
        self.T = MatrixTable(earlier, earlier.entry, earlier.left - 1, (self.height, stage.earlier))

    def bounds(self, theta: Array) -> tuple[Vector, Vector, Vector, Vector]:
        """The lower and upper bounds of the variables, and then those of the rows."""
        ends = (0, self.width, self.width + self.height)
        loosest = np.where(np.arange(len(self._names)) < ends[2], np.inf, 0.0)
        (lower, below), (upper, above) = self._limits
        lo = _tightest(lower.vector(theta), self._target[below], -loosest, np.maximum)
        hi = _tightest(upper.vector(theta), self._target[above], loosest, np.minimum)
        hi = self._uncrossed(lo, hi)
        return (
            _part(lo, *ends[:2]),
            _part(hi, *ends[:2]),
            _part(lo, *ends[1:]),
            _part(hi, *ends[1:]),
        )

    def multipliers(
        self, wanted: Index, preferred: Index, theta: Array, of_columns: Array, of_rows: Array
    ) -> Array:
        """The derivative of the value by the bound of each constraint in `wanted`, as (k, B).

        A target's multiplier belongs to its tightest limit on the side that it points to. Equal
        limits share it, but others yield to those in `preferred`, which includes `wanted`.
        """
        targets = np.unique(self._target[wanted])
        count = of_rows.shape[1]
        of_checks = np.zeros((len(self._names) - self.width - self.height, count))
        totals = np.vstack([of_columns[: self.width], of_rows[: self.height], of_checks])[targets]
        found = np.zeros((len(wanted), count))
        for side, (table, which) in zip((1, -1), self._limits, strict=True):
            rivals = np.flatnonzero(np.isin(self._target[which], targets))
            limits, which = side * table.vector(theta).part(rivals), which[rivals]
            target = np.searchsorted(targets, self._target[which])
            tightest, ties = np.full((2, len(targets), limits.shape[1]), [[[-np.inf]], [[0]]])
            np.maximum.at(tightest, target, limits)
            is_tight = (limits == tightest[target]) & np.isfinite(limits)
            is_tight &= np.isin(which, preferred)[:, None]
            np.add.at(ties, target, is_tight)
            shares = np.maximum(side * totals[target], 0) * is_tight / np.maximum(ties[target], 1)
            is_wanted = np.isin(which, wanted)
            found[np.searchsorted(wanted, which[is_wanted])] += side * shares[is_wanted]
        return found / self._ratio[wanted, None]

    def _targets(self, body: Form, is_pinned: Mask) -> tuple[Index, Array, Index, Index]:
        """Each constraint's target and ratio to it, and those that became rows and data checks."""
        starts = np.searchsorted(body.entry, np.arange(body.size + 1)).tolist()
        target, ratio = np.zeros(body.size, np.intp), np.ones(body.size)
        monomials = np.column_stack([body.left, body.right, body.slot])
        seen: dict[object, tuple[int, float]] = {}
        kept: list[int] = []
        checks = []
        for k in range(body.size):
            start, stop = starts[k : k + 2]
            if not is_pinned[k] and start == stop:
                checks.append(k)
            elif not is_pinned[k] and stop == start + 1 and not monomials[start, ::2].any():
                target[k], ratio[k] = self.column[body.right[start]], body.coef[start]
            else:
                lead = 1.0 if is_pinned[k] else float(body.coef[start])
                direction = (
                    monomials[start:stop].tobytes(),
                    (body.coef[start:stop] / lead).tobytes(),
                )
                row, scale = seen.setdefault(k if is_pinned[k] else direction, (len(kept), lead))
                if row == len(kept):
                    kept.append(k)
                target[k], ratio[k] = self.width + row, lead / scale
        target[checks] = self.width + len(kept) + np.arange(len(checks))
        return target, ratio, np.array(kept, dtype=np.intp), np.array(checks, dtype=np.intp)

    def _uncrossed(self, lo: Vector, hi: Vector) -> Vector:
        """Refuse bounds that cross, unless by rounding, and then raise the upper one."""
        suspect = np.flatnonzero(lo.extremes()[1] > hi.extremes()[0])
        lower, upper = np.broadcast_arrays(lo.part(suspect), hi.part(suspect))
        if not (lower > upper).any():
            return hi
        is_close = np.isclose(lower, upper, _ROUNDING, _ROUNDING)
        if (crossed := (lower > upper) & ~is_close).any():
            s, k = np.argwhere(crossed.T)[0]
            where = f" in scenario {s}" if crossed.shape[1] > 1 else ""
            fault = f"must be at least {lower[k, s]:g} and at most {upper[k, s]:g}"
            if suspect[k] >= self.width + self.height:
                fault = "is false whatever the variables are"
            raise InfeasibleError(
                f"The {self._stage_name} constraints cannot be met{where}: "
                f"{self._names[suspect[k]]} {fault}. Correct the data, or relax a constraint."
            )
        return Vector.from_columns(np.maximum(lo.columns(), hi.columns()))


def _tightest(limits: Vector, target: Index, base: Array, tighter: np.ufunc) -> Vector:
    is_shared = np.ones(limits.size, dtype=bool)
    is_shared[limits.varying] = False
    base = base.copy()
    tighter.at(base, target[is_shared], limits.base[is_shared])
    varying, row = np.unique(target[limits.varying], return_inverse=True)
    values = np.repeat(base[varying, None], limits.count, axis=1)
    for k, limit in zip(row, limits.values, strict=True):
        tighter(values[k], limit, out=values[k])
    base[varying] = values[:, 0]
    return Vector(base + 0.0, varying, values)


def _part(vector: Vector, start: int, stop: int) -> Vector:
    span = slice(*np.searchsorted(vector.varying, [start, stop]))
    if span.start == span.stop:
        return Vector.shared(vector.base[start:stop])
    return Vector(vector.base[start:stop], vector.varying[span] - start, vector.values[span])
