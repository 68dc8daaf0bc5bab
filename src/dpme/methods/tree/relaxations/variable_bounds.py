"""Tighter rows for second-stage variables that a binary x switches off.

A capacity row such as sum_j y_j <= C x lets a small x carry a whole demand. If y_j never needs to
be more than u_j, the rows y_j <= u_j x change nothing where x is 0 or 1, and raise the recourse
between. Branch and bound then needs far fewer nodes.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpme.model.canonical import Second
from dpme.model.editing import appended, stacked, with_entries
from dpme.model.fields import Array, Index, Mask, Vector
from dpme.model.ranges import Box, needed_sizes, term_ranges

_FORCING = 1e-12
_GAIN = 0.8
"""A new row must bound its variable to this share of what the capacity allows, on average."""


@dataclass(frozen=True)
class _Switches:
    y: Index
    x: Index
    off: Array  # (k, 1): the value of x that holds y at its lower bound
    room: Array  # (k, S): how far y need ever rise from there


@dataclass(frozen=True)
class VariableBounds:
    """Rewrites a second stage with the tighter rows."""

    box: Box
    is_binary: Mask

    def __call__(self, s: Second) -> Second:
        found, m2 = self._find(s), s.W.height
        rows, ones = m2 + np.arange(len(found.y)), np.ones(len(found.y))
        slope, height = found.room * (2 * found.off - 1), m2 + len(rows)
        return replace(
            s,
            W=with_entries(s.W, (height, s.W.width), rows, found.y, Vector.shared(ones)),
            T=with_entries(s.T, (height, s.T.width), rows, found.x, Vector.from_columns(slope)),
            h_lo=appended(s.h_lo, -np.inf * ones),
            h_hi=stacked(s.h_hi, Vector.from_columns(s.y_lo.part(found.y) + slope * found.off)),
        )

    def count(self, s: Second) -> int:
        return len(self._find(s).y)

    def _find(self, s: Second) -> _Switches:
        W, T = s.W, s.T
        is_alone = (np.bincount(T.rows, minlength=T.height) == 1)[T.rows] & self.is_binary[T.cols]
        link = np.full(W.height, -1)
        link[T.rows[is_alone]] = np.flatnonzero(is_alone)
        entries = np.flatnonzero((link[W.rows] >= 0) & (not s.cones))
        rows, y = W.rows[entries], W.cols[entries]
        if not len(entries):
            return _Switches(y, y, np.empty((0, 1)), np.empty((0, 1)))
        a, t = W.entries.part(entries), T.entries.part(link[rows])
        least, most = (end[rows] for end in term_ranges(s.W, s.y_lo.columns(), s.y_hi.columns()))
        with np.errstate(all="ignore"):
            # How far the row lets y rise while x is 0, and how that changes when x is 1.
            at_zero = np.where(a > 0, s.h_hi.part(rows) - least, s.h_lo.part(rows) - most) / a
            at_one = at_zero - t / a
            allowed, off = (
                np.maximum(at_zero, at_one),
                (at_one < at_zero).all(axis=1, keepdims=True),
            )
            is_forced = np.where(off, at_one, at_zero) <= _FORCING * allowed
            is_switch = (is_forced & np.isfinite(allowed)).all(axis=1)
            needed = needed_sizes(s, self.box, y) if is_switch.any() else np.inf
            room = np.clip(needed - s.y_lo.part(y), 0, allowed)
            share = np.where(allowed > 0, room / allowed, 1).mean(axis=1)
        kept = is_switch & (share < _GAIN)
        return _Switches(
            y[kept], T.cols[link[rows[kept]]], np.asarray(off, float)[kept], room[kept]
        )
