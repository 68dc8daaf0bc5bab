"""Affine arithmetic: on a box of x, each quantity lies within an error of an affine function.

The box is centre + half_width * e for e in [-1, 1]^k. The errors are of second order in its width.
Each is kept in k shares, by the entry of x that caused it, which tells a search where to branch.
Shapes: n quantities in B scenarios, or in one for all. What has no bound has an infinite error.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dpme.model.fields import Array, Index, Mask, Matrix, Span
from dpme.model.matvec import sums


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Each quantity is within sum(errors) of centre + slopes'e, and also in [lo, hi]."""

    table: Array  # (n, 3 + 2 k, B): lo, hi, the centre, the slopes and the errors

    @classmethod
    def of(cls, lo: Array, hi: Array, centre: Array, slopes: Array, errors: Array) -> Enclosure:
        """Make the interval and the affine function each as tight as the other allows."""
        radius = _total(errors)
        is_known = np.isfinite(centre + radius + _total(slopes))
        reach = np.where(is_known, radius + _total(np.abs(slopes)), np.nan)
        lo = np.fmax(np.fmax(lo, centre - reach), -np.inf)
        hi = np.maximum(np.fmin(np.fmin(hi, centre + reach), np.inf), lo)
        half = np.where(np.isfinite(hi - lo), (hi - lo) / 2, np.inf)
        if (is_poor := ~is_known | (radius > half)).any():
            centre = np.where(is_poor, np.where(np.isfinite(half), lo + half, 0), centre)
            errors = np.where(is_poor, half * _shares(np.abs(slopes) + errors), errors)
            slopes = np.where(is_poor, 0, slopes)
        return cls._packed(lo, hi, centre, slopes, errors)

    @classmethod
    def of_box(cls, lo: Array, hi: Array, entries: Index, count: int) -> Enclosure:
        """`count` quantities, of which the first are 1 and x. Only `entries` of x are filled in."""
        k = len(entries)
        table, lo, hi = np.zeros((count, 3 + 2 * k, lo.shape[1])), lo[entries], hi[entries]
        table[0, :3] = 1
        table[1 + entries, :3] = np.stack([lo, hi, (lo + hi) / 2], axis=1)
        table[1 + entries, 3 + np.arange(k)] = (hi - lo) / 2
        return cls(table)

    @classmethod
    def _packed(cls, *parts: Array) -> Enclosure:
        count = max(part.shape[2] for part in parts)
        return cls(np.hstack([np.broadcast_to(p, (*p.shape[:2], count)) for p in parts]))

    @property
    def lo(self) -> Array:
        return self.table[:, :1]

    @property
    def hi(self) -> Array:
        return self.table[:, 1:2]

    @property
    def centre(self) -> Array:
        return self.table[:, 2:3]

    @property
    def slopes(self) -> Array:
        return self.table[:, 3 : (3 + self.table.shape[1]) // 2]

    @property
    def errors(self) -> Array:
        return self.table[:, (3 + self.table.shape[1]) // 2 :]

    @property
    def radius(self) -> Array:
        return _total(self.errors)

    def mapped(self, matrix: Matrix, span: Span) -> Enclosure:
        """A matrix times the quantities."""
        terms = Enclosure(self.table[matrix.cols])
        a = matrix.entries.columns(span)[:, None]
        table = np.where(a == 0, 0, a * terms.table)
        table[:, :2] = np.sort(table[:, :2], axis=1)
        np.abs(Enclosure(table).errors, out=Enclosure(table).errors)
        flat = table.reshape(len(table), table.shape[1] * table.shape[2])
        e = Enclosure(sums(matrix.rows, flat, matrix.height).reshape(-1, *table.shape[1:]))
        return Enclosure.of(e.lo, e.hi, e.centre, e.slopes, e.errors)

    def times(self, other: Enclosure) -> Enclosure:
        """The product. Of its terms in e, the squares are never negative, and so err by half."""
        a, b, squares = self._deviation(), other._deviation(), self.slopes * other.slopes
        corners = self.table[:, [0, 0, 1, 1]] * other.table[:, [0, 1, 0, 1]]
        corners = np.where(np.isnan(corners), 0, corners)  # 0 * inf
        errors = np.abs(self.centre) * other.errors + np.abs(other.centre) * self.errors
        return Enclosure.of(
            corners.min(axis=1, keepdims=True),
            corners.max(axis=1, keepdims=True),
            self.centre * other.centre + _total(squares) / 2,
            self.centre * other.slopes + other.centre * self.slopes,
            errors + (a * _total(b) + b * _total(a) - np.abs(squares)) / 2,
        )

    def larger(self, other: Enclosure) -> Enclosure:
        """max(a, b) = b + pos(a - b), and pos(u) - m u lies in [0, -m lo] for the secant's m."""
        apart = _total(np.abs(self.slopes - other.slopes)) + self.radius + other.radius
        lo = np.fmax(self.lo - other.hi, self.centre - other.centre - apart)
        hi = np.fmin(self.hi - other.lo, self.centre - other.centre + apart)
        m = np.where(lo >= 0, 1.0, np.where(hi <= 0, 0.0, hi / (hi - lo)))
        half = np.where((lo < 0) & (hi > 0), -m * lo / 2, 0.0)
        mixed = Enclosure(
            np.where(m == 0, 0, m * self.table) + np.where(m == 1, 0, (1 - m) * other.table)
        )
        shares = _shares(np.abs(self.slopes - other.slopes) + self.errors + other.errors)
        ends = np.maximum(self.lo, other.lo), np.maximum(self.hi, other.hi)
        return Enclosure.of(*ends, mixed.centre + half, mixed.slopes, mixed.errors + half * shares)

    def through(
        self,
        function: Callable[[Array], Array],
        stationary: Callable[[Array], Sequence[Array | float]],
        least: float,
    ) -> Enclosure:
        """A function that is continuous from `least` on, along its secant (Chebyshev's line).

        `stationary` gives the points at which it may have a given slope, with any kinks.
        """
        lo, hi = np.maximum(self.lo, least), np.maximum(self.hi, least)

        def extremes(slope: Array) -> tuple[Array, Array]:
            """Of the function less a line through (lo, 0)."""
            inside = (np.fmin(np.fmax(point, lo), hi) for point in stationary(slope))
            points = np.hstack([lo, hi, *inside])
            values = function(points) - np.where(slope == 0, 0, slope * (points - lo))
            return values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)

        slope = np.where(hi > lo, (function(hi) - function(lo)) / (hi - lo), 0)
        below, above = extremes(slope)
        return Enclosure.of(
            *extremes(np.zeros_like(slope)),
            slope * (self.centre - lo) + (below + above) / 2,
            slope * self.slopes,
            np.abs(slope) * self.errors + (above - below) / 2 * _shares(self._deviation()),
        )

    def joined(self, centres: Array, side: int) -> Enclosure:
        """The whole box's, where B counts its equal parts, which have those centres e."""
        slopes = side * self.slopes.mean(axis=2, keepdims=True)
        apart = np.abs(self.slopes - slopes / side) + self.errors
        offsets = self.centre - _total(slopes * centres)
        below = (offsets - _total(apart)).min(axis=2, keepdims=True)
        above = (offsets + _total(apart)).max(axis=2, keepdims=True)
        errors = (above - below) / 2 * _shares(apart.mean(axis=2, keepdims=True))
        ends = self.lo.min(axis=2, keepdims=True), self.hi.max(axis=2, keepdims=True)
        return Enclosure.of(*ends, (below + above) / 2, slopes, errors)

    def unless(self, is_unbounded: Mask) -> Enclosure:
        """With no bound on some quantities."""
        if not is_unbounded.any():
            return self
        e = Enclosure(np.where(is_unbounded, np.nan, self.table))
        return Enclosure.of(e.lo, e.hi, e.centre, e.slopes, e.errors)

    def _deviation(self) -> Array:
        return np.asarray(np.abs(self.slopes) + self.errors)


def _total(parts: Array) -> Array:
    return np.asarray(parts.sum(axis=1, keepdims=True))


def _shares(sizes: Array) -> Array:
    """In proportion to the sizes, or equal where those say nothing."""
    total = _total(sizes)
    return np.where((total > 0) & np.isfinite(total), sizes / total, 1 / max(sizes.shape[1], 1))
