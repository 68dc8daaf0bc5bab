"""A second stage of the array form below one with functions of x, for x in a box.

Each function lies within a radius of an affine one (`model/functions/enclosure.py`). A row takes
the affine function, and its bounds move apart by the radius. A cost takes the side that is lower.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpme.model.canonical import Second
from dpme.model.editing import some_entries
from dpme.model.fields import Array, Index, Matrix, Vector
from dpme.model.functions.enclosure import Enclosure
from dpme.model.functions.graph import Function
from dpme.model.ranges import Box, implied_ranges


class TooWide(Exception):
    """Some cost has no lower bound on this box."""


@dataclass(frozen=True)
class Affine:
    """An enclosure in x itself: within `radius` of constant + slopes'x[entries]."""

    entries: Index
    constant: Array  # (n, B)
    slopes: Array  # (n, k, B)
    radius: Array  # (n, B)

    @classmethod
    def of(cls, enclosure: Enclosure, entries: Index, box: Box) -> "Affine":
        lo, hi = (end[entries, None] for end in box)
        slopes = enclosure.slopes / np.where(hi > lo, (hi - lo) / 2, np.inf)
        constant = enclosure.centre[:, 0] - (slopes * (lo + hi) / 2).sum(axis=1)
        return cls(entries, constant, slopes, enclosure.radius[:, 0])

    def terms(self) -> tuple[Index, Index, Array]:
        """The quantity, the entry of x and the values of each slope that is not always zero."""
        rows, cols = np.nonzero(self.slopes.any(axis=2))
        return rows, self.entries[cols], self.slopes[rows, cols]


@dataclass(frozen=True)
class Enclosed:
    """Rewrites a second stage. Its odds go, and its weight on a linear cost becomes products."""

    box: Box

    def __call__(self, second: Second) -> Second:
        s = _without_weight(replace(second, odds=None))
        if g := s.nonlinear_rows:
            a = self._affine(g)
            s = replace(
                s,
                T=_added(s.T, *a.terms()),
                h_lo=Vector.from_columns(s.h_lo.columns() - a.constant - a.radius),
                h_hi=Vector.from_columns(s.h_hi.columns() - a.constant + a.radius),
                nonlinear_rows=None,
            )
        return self._with_affine_costs(s, s.cost_function) if s.cost_function else s

    def _affine(self, function: Function) -> Affine:
        return Affine.of(function.enclosure(*self.box), function.entries, self.box)

    def _with_affine_costs(self, s: Second, f: Function) -> Second:
        """For y >= l, the product f y is at least (affine - radius) y + 2 radius min(l, 0)."""
        a, used = self._affine(f), np.unique(f.output.matrix.rows)
        lo, hi = s.y_lo.part(used), s.y_hi.part(used)
        may_turn = bool(((lo < 0) & (hi > 0)).any())
        if may_turn:
            lo, hi = implied_ranges(s, self.box, used)
        reach, radius = np.maximum(np.minimum(-lo, hi), 0), a.radius[used]
        if not (np.isfinite(radius).all() and np.isfinite(reach).all()):
            raise TooWide
        margin = np.where(-lo <= hi, -radius, radius)
        costs = s.q.columns() + a.constant + np.zeros(margin.shape[1])
        costs[used] += margin
        columns, entries, slopes = a.terms()
        D = _added(s.D, entries, columns, slopes)
        s = replace(s, q=Vector.from_columns(costs), D=D, concave=None, nonlinear_costs=None)
        constant = Vector.from_columns(-2 * (radius * reach).sum(axis=0, keepdims=True))
        return s.with_more_y(constant, 1.0, 1.0) if may_turn else s


@dataclass(frozen=True)
class Errors:
    """For each entry of x, about how much cost its width hides through the enclosures."""

    box: Box
    of_rows: Array
    """The cost of a unit of each row."""
    of_costs: Array
    """The size of each y."""

    def __call__(self, s: Second) -> Array:
        errors, sample = np.zeros(s.T.width), slice(None, None, 1 + len(s) // 64)
        for function, worth in (s.nonlinear_rows, self.of_rows), (s.cost_function, self.of_costs):
            if function:
                mean = function.enclosure(*self.box, sample).errors.mean(axis=2)
                errors[function.entries] += worth @ mean
        return errors


def in_products(s: Second) -> Index:
    """The entries of x that multiply a y that can move, once the cost is enclosed."""
    entries = [s.w.support(), s.D.rows[s.products()]]
    if f := s.cost_function:
        is_moving = np.isnan(s.fixed_values())[f.output.matrix.rows]
        entries.append(f.with_output(some_entries(f.output.matrix, is_moving)).entries)
    return np.unique(np.concatenate(entries)).astype(np.intp)


def _without_weight(s: Second) -> Second:
    w0, q = s.w0.columns(), s.q.columns()
    of_x, of_y = (a.ravel() for a in np.meshgrid(s.w.support(), s.q.support()))
    if not len(of_x) and (w0 == 1).all():
        return s
    return replace(
        s,
        q=Vector.from_columns(q * w0),
        Q=replace(s.Q, entries=Vector.from_columns(s.Q.entries.columns() * w0)),
        D=_added(s.D, of_x, of_y, s.w.part(of_x) * q[of_y]),
        w0=Vector.shared(np.ones(1)),
        w=Vector.shared(np.zeros(s.w.size)),
    )


def _added(matrix: Matrix, rows: Index, cols: Index, values: Array) -> Matrix:
    """With values, as (count, B), added at distinct positions."""
    own, new = matrix.rows * matrix.width + matrix.cols, rows * matrix.width + cols
    places, entries = np.union1d(own, new), matrix.entries.columns()
    sums = np.zeros((len(places), max(entries.shape[1], values.shape[1])))
    sums[np.searchsorted(places, own)] = entries
    sums[np.searchsorted(places, new)] += values
    rows, cols = np.divmod(places, matrix.width)
    return Matrix(matrix.height, matrix.width, rows, cols, Vector.from_columns(sums))
