"""A convex recourse below a bilinear one: each product is replaced by its McCormick envelope.

For x in [l, u] and y in [a, b], let e be the end of x's range at which d x is least, and f the
other. The convex envelope of d x y is then

    d e y + d a (x - e) + max(0, |d| (u - l) (y - a) + d (b - a) (x - f)),

which is exact where x or y is at a bound. The maximum takes one variable and one row.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpme.model.canonical import Second
from dpme.model.editing import appended, some_entries, stacked, with_entries
from dpme.model.fields import Array, Index, Vector
from dpme.model.matvec import sums
from dpme.model.ranges import Box, basic_ranges, implied_ranges


@dataclass(frozen=True)
class Reach:
    """For each entry of x, the mean of |d| (b - a) over its products, and a y with no range."""

    box: Box

    def __call__(self, s: Second) -> tuple[Array, int | None]:
        D = some_entries(s.D, s.products())
        a, b = implied_ranges(basic_ranges(s, self.box), self.box, D.cols)
        if (is_open := ~np.isfinite(b - a).all(axis=1)).any():
            return np.zeros(D.height), int(D.cols[is_open.argmax()])
        spread = np.broadcast_to(np.abs(D.entries.columns()) * (b - a), (D.nnz, len(s)))
        return np.bincount(D.rows, spread @ s.prob, D.height).astype(float), None


@dataclass(frozen=True)
class Envelopes:
    """Rewrites a second stage for x in a node's box, which lies within the root's."""

    root: Box
    node: Box

    def __call__(self, second: Second) -> Second:
        s = basic_ranges(second, self.root)
        D, linear = some_entries(s.D, s.products()), some_entries(s.D, ~s.products())
        n2, m2, count = s.q.size, s.W.height, D.nnz
        d, (a, b) = D.entries.columns(), implied_ranges(s, self.node, D.cols)
        lo, hi = (end[D.rows, None] for end in self.node)
        near, far = np.where(d > 0, lo, hi), np.where(d > 0, hi, lo)
        of_y, of_x = np.abs(d) * (hi - lo), d * (b - a)

        new, w0 = np.arange(count), s.w0.columns()
        shape, ones = (m2 + count, n2 + count), np.ones(count)
        cost = s.q.columns() * w0 + sums(D.cols, d * near, n2)
        W = with_entries(s.W, shape, m2 + new, D.cols, Vector.from_columns(-of_y))
        Q, one = replace(s.Q, entries=s.Q.entries.times(w0)), Vector.shared(np.ones(1))
        relaxed = replace(s, q=Vector.from_columns(cost), D=linear, Q=Q, w0=one)
        relaxed = replace(
            relaxed.with_more_y(Vector.shared(ones), 0.0, np.inf),
            W=with_entries(W, shape, m2 + new, n2 + new, Vector.shared(ones)),
            T=with_entries(s.T, (shape[0], D.height), m2 + new, D.rows, Vector.from_columns(-of_x)),
            h_lo=stacked(s.h_lo, Vector.from_columns(-of_y * a - of_x * far)),
            h_hi=appended(s.h_hi, np.inf * ones),
        )
        return _with_cost_of_x(relaxed, D.rows, d * a, near) if a.any() else relaxed


def _with_cost_of_x(s: Second, entries: Index, slope: Array, origin: Array) -> Second:
    """Add the sum of slope * (x[entries] - origin) to the cost, on a variable fixed at 1."""
    n2, (used, place) = s.q.size, np.unique(entries, return_inverse=True)
    slopes = Vector.from_columns(sums(place, slope, len(used)))
    D = with_entries(s.D, (s.D.height, n2 + 1), used, np.full(len(used), n2), slopes)
    constant = Vector.from_columns(-(slope * origin).sum(axis=0, keepdims=True))
    return replace(s.with_more_y(constant, 1.0, 1.0), D=D)
