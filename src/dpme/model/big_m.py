"""Shrinks the "big M" coefficients of integers to what the ranges of the other variables need.

Take a row a x + rest <= b with x integer, and let e be the end of x's range at which a x is
greatest. If the row can be broken by at most `excess`, then one step of x from e need only make
that much room. So |a| may fall to the excess, with b moved to leave the row as it is at x = e.
No integer point changes its feasibility or its cost.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dpme.model.canonical import First, Second
from dpme.model.fields import Array, Mask, Matrix, Vector
from dpme.model.ranges import Box, implied_box, implied_ranges, needed_sizes, rounded, term_ranges
from dpme.model.structure import ARRAY_FORM, CONES, CONVEX_RECOURSE, Feature, Structure

_BIG = 100.0
"""A coefficient within this factor of what it needs does no harm, and stays as it was written."""
_MARGIN = 1.1
"""Keeps a row that x has opened from binding, where it would only add a degenerate multiplier."""
_TRIAL_SCENARIOS = 4
_ALSO_PLAIN = {Feature.PRODUCTS, Feature.SECOND_INTEGERS}


def tightened(first: First, second: Second) -> tuple[First, Second]:
    """Both stages, and the integers' bounds rounded inwards."""
    if not first.integer.any() and second.integer is None:
        return first, second
    lo, hi = rounded(first.x_lo, first.x_hi, first.integer)
    first, box = _tightened_first(replace(first, x_lo=lo, x_hi=hi))
    structure = Structure.of(first, second)
    box = np.where(first.integer, lo, box[0]), np.where(first.integer, hi, box[1])
    if structure.refusal(ARRAY_FORM | CONES | {Feature.CONCAVE_COSTS, Feature.HINGE}):
        return first, second
    # Ranges cost several sweeps' work, so a few scenarios show whether they are of use.
    trial = np.unique(np.linspace(0, len(second) - 1, _TRIAL_SCENARIOS).astype(np.intp))
    some = second.take(trial, second.prob[trial])
    is_plain = not structure.refusal(CONVEX_RECOURSE - {Feature.SECOND_CONES} | _ALSO_PLAIN)
    if _tightened_second(some, box, first.integer, is_plain) is some:
        return first, second
    return first, _tightened_second(second, box, first.integer, is_plain)


def _tightened_first(first: First) -> tuple[First, Box]:
    """Also the box that the rows imply."""
    own, box = Matrix.shared(first.A), rounded(*implied_box(first), first.integer)
    box = np.minimum(*box), box[1]
    lo, hi = np.where(first.integer, [first.x_lo, first.x_hi], box)
    limits, others = (first.a_lo[:, None], first.a_hi[:, None]), np.zeros((2, own.height, 1))
    found = _shrunk(own, (lo, hi), first.integer, limits, others, first.linear_rows)
    if found is None:
        return first, box
    entries, lo, hi = (part[:, 0] for part in found)
    A = sp.csr_array((entries, (own.rows, own.cols)), shape=first.A.shape)
    return replace(first, A=A, a_lo=lo, a_hi=hi), box


def _tightened_second(s: Second, box: Box, integer: Mask, is_plain: bool) -> Second:
    """`is_plain` says that a variable which costs something is never larger than it must be."""
    if not integer[s.T.cols].any() and s.integer is None:
        return s
    every = np.arange(s.q.size)
    lo, hi = implied_ranges(s, box, every)
    if is_plain:
        hi = np.where(np.isin(every, s.D.cols)[:, None], hi, needed_sizes(s, box, every))
    if s.integer is not None:
        hi = np.where(s.integer[:, None], np.ceil(hi), hi)
        s = _tightened_own(s, s.integer, box, (lo, np.maximum(lo, hi)))
    others = np.array(np.broadcast_arrays(*term_ranges(s.W, lo, np.maximum(lo, hi))))
    found = _shrunk(s.T, box, integer, (s.h_lo.columns(), s.h_hi.columns()), others, s.linear_rows)
    if found is None:
        return s
    entries, h_lo, h_hi = map(Vector.from_columns, found)
    return replace(s, T=replace(s.T, entries=entries), h_lo=h_lo, h_hi=h_hi)


def _tightened_own(s: Second, integer: Mask, box: Box, ranges: Box) -> Second:
    """The entries of the integer y, for x in a box and the other y within their ranges."""
    W, at = s.W, np.flatnonzero(integer[s.W.cols])
    own = Matrix(W.height, W.width, W.rows[at], W.cols[at], Vector.from_columns(W.entries.part(at)))
    of_y = term_ranges(W, *(np.where(integer[:, None], 0, end) for end in ranges))
    of_x = term_ranges(s.T, box[0][:, None], box[1][:, None])
    others = np.array(np.broadcast_arrays(of_y[0] + of_x[0], of_y[1] + of_x[1]))
    ends = rounded(s.y_lo.extremes()[0], s.y_hi.extremes()[1], integer)
    found = _shrunk(own, ends, integer, (s.h_lo.columns(), s.h_hi.columns()), others, s.linear_rows)
    if found is None:
        return s
    entries = np.broadcast_to(W.entries.columns(), (W.nnz, len(s))).copy()
    entries[at] = found[0]
    new, h_lo, h_hi = map(Vector.from_columns, (entries, *found[1:]))
    return replace(s, W=replace(W, entries=new), h_lo=h_lo, h_hi=h_hi)


def _shrunk(
    T: Matrix, box: Box, integer: Mask, limits: Box, others: Array, linear: int
) -> tuple[Array, Array, Array] | None:
    """New entries of T and new limits, if any. `others` is the range of the rows' other terms."""
    lo, hi = limits
    is_one_sided = (np.isinf(lo) != np.isinf(hi)) & (np.arange(T.height) < linear)[:, None]
    sign = np.where(np.isinf(lo), 1.0, -1.0)  # which turns each row into an upper limit
    a, limit = T.entries.columns() * sign[T.rows], np.where(sign > 0, hi, -lo)
    end = np.where(a > 0, box[1][T.cols, None], np.where(a < 0, box[0][T.cols, None], 0))
    by_row = sp.eye_array(T.height, format="csc")[:, T.rows]
    with np.errstate(invalid="ignore"):
        # The big terms cancel first, before they can round off the small ones.
        at_ends = by_row @ np.where(integer[T.cols, None], a * end, 0) - limit
        rest = by_row @ np.where(integer[T.cols, None], 0, a * end)
        rest = rest + np.where(sign > 0, others[1], -others[0])
        needed = _MARGIN * np.maximum(at_ends + rest, 0)[T.rows]
        is_big = integer[T.cols, None] & is_one_sided[T.rows] & (np.abs(a) > _BIG * needed)
        # A row that no x can break needs no care, but one big entry takes all scenarios' along.
        if not (is_big & (needed > 0)).any():
            return None
        is_big = is_big.any(axis=1, keepdims=True) & is_one_sided[T.rows] & (np.abs(a) > needed)
        new = np.where(is_big, np.sign(a) * needed, a)
        moved = by_row @ np.where(integer[T.cols, None], new * end, 0) - at_ends
    limit = np.where(by_row @ is_big.astype(float) > 0, moved, limit)
    return new * sign[T.rows], np.where(sign > 0, lo, -limit), np.where(sign > 0, limit, hi)
