"""Finite ranges for second-stage variables whose own bounds are missing or wide."""

from dataclasses import replace

import numpy as np

from dpme import tolerances
from dpme.model.canonical import First, Second
from dpme.model.fields import Array, Index, Mask, Matrix, Span, Vector

Box = tuple[Array, Array]

_PASSES = 8
"""Bounds pass one row further each time. Later passes seldom gain much."""
_GAIN = 1e-3
_CHUNK_ENTRIES = 2**20


def implied_ranges(s: Second, box: Box, wanted: Index) -> tuple[Array, Array]:
    """Bounds on some y that the rows imply for x in a box, as (k, S) or (k, 1)."""
    lo, hi = s.y_lo.part(wanted), s.y_hi.part(wanted)
    if not s.W.nnz or (not s.T.nnz and np.isfinite(hi - lo).all()):
        return lo, hi
    step = max(1, _CHUNK_ENTRIES // (s.W.nnz + s.T.nnz))
    spans = [slice(at, min(at + step, len(s))) for at in range(0, len(s), step)]
    found = [np.array(_propagated(s, box, span))[:, wanted] for span in spans]
    lo, hi = np.concatenate(found, axis=2)
    return lo, np.maximum(lo, hi)  # They cross only where no y is feasible.


def implied_box(first: First) -> Box:
    """The bounds on x that the first stage's rows imply."""
    a_lo, a_hi, x_lo, x_hi = map(Vector.shared, (first.a_lo, first.a_hi, first.x_lo, first.x_hi))
    A, zero, none = Matrix.shared(first.A), Vector.shared(0 * first.c), Matrix.zeros(0, 0)
    # As a second stage in which x stands in the place of y, and T x is 0.
    alone = Second(zero, A, A, a_lo, a_hi, x_lo, x_hi, none, none, zero, zero, np.ones(1))
    lo, hi = implied_ranges(replace(alone, cones=first.cones), (zero.base,) * 2, np.arange(A.width))
    return lo[:, 0], hi[:, 0]


def rounded(lo: Array, hi: Array, integer: Mask | bool) -> Box:
    """A box with its integers' bounds rounded inwards."""
    inner = np.ceil(lo - tolerances.NEAR_INTEGER), np.floor(hi + tolerances.NEAR_INTEGER)
    return np.where(integer, inner[0] + 0.0, lo), np.where(integer, inner[1], hi)


def term_ranges(W: Matrix, lo: Array, hi: Array, span: Span = slice(None)) -> Box:
    """The range of W v, for v between bounds that have a column for each scenario, or one."""
    terms = _interval(W.entries.columns(span), lo[W.cols], hi[W.cols])
    least, most = (_reduced(np.add, W.rows, W.height, term, 0.0) for term in terms)
    return least, most


def needed_sizes(s: Second, box: Box, wanted: Index) -> Array:
    """Upper bounds on some y that some optimal solution of a convex recourse meets.

    A variable that costs something need not be larger than what meets its rows all by itself.
    """
    W, a, shift = s.W, s.W.entries.columns(), _shift(s.T, box, slice(None))
    least, most = _interval(a, s.y_lo.part(W.cols), s.y_hi.part(W.cols))
    floor, ceiling = s.h_lo.part(W.rows), s.h_hi.part(W.rows)
    with np.errstate(all="ignore"):
        to_floor = floor - shift[0][W.rows] - _others(W.rows, W.height, least, -np.inf)
        to_ceiling = ceiling - shift[1][W.rows] - _others(W.rows, W.height, most, np.inf)
        is_held = np.where(a > 0, np.isfinite(floor), (a < 0) & np.isfinite(ceiling))
        enough = np.where(is_held, np.where(a > 0, to_floor, to_ceiling) / a, -np.inf)
    enough = np.maximum(_reduced(np.maximum, W.cols, W.width, enough, -np.inf), s.y_lo.columns())
    costs = (s.q.columns() * s.w0.columns() >= 0) & ~np.isin(np.arange(W.width), s.Q.cols)[:, None]
    return np.minimum(np.where(costs, enough, np.inf)[wanted], implied_ranges(s, box, wanted)[1])


def basic_ranges(s: Second, box: Box) -> Second:
    """Close the open bounds of a network's dual, at sizes that no basic solution passes.

    Take an LP in which each row is a difference of two potentials, plus variables of its own, as
    the dual of a flow is. In a basic solution the tight rows form a tree, so any variable is a sum
    of right-hand sides along a path or a cycle. Neither leaves a potential twice, or enters one
    twice. Other second stages come back as they are.
    """
    W, is_open = s.W, not np.isfinite([*s.y_lo.extremes(), *s.y_hi.extremes()]).all()
    if s.Q.nnz or s.cones or len(W.entries.varying) or not W.nnz or not is_open:
        return s
    a, is_potential = W.entries.base, np.bincount(W.cols, minlength=W.width) > 1
    arcs = _arcs(W, is_potential)
    if arcs is None or not a.all():
        return s
    tail, head, size = arcs

    # The values that a row's difference of potentials can take when it is tight.
    own = ~is_potential[W.cols]
    at_rest = _finite_hull(s.y_lo.columns(), s.y_hi.columns(), with_zero=True)
    others = _interval(a[own, None], *(end[W.cols[own]] for end in at_rest))
    shift = _shift(s.T, box, slice(None))
    limits = _finite_hull(s.h_lo.columns(), s.h_hi.columns(), with_zero=False)
    least, most = (
        (limits[k] - shift[1 - k] - _reduced(np.add, W.rows[own], W.height, others[1 - k], 0.0))
        / size[:, None]
        for k in (0, 1)
    )
    # A potential at one of its bounds is tied to the root, which is numbered last.
    nodes, root = np.flatnonzero(is_potential), np.full(is_potential.sum(), W.width)
    starts = np.concatenate([tail, head, nodes, root])
    ends = np.concatenate([head, tail, root, nodes])
    steps = most, -least, at_rest[1][nodes], -at_rest[0][nodes]
    width = max(step.shape[1] for step in steps)
    gain = np.vstack([np.broadcast_to(step, (len(step), width)) for step in steps])
    longest = np.minimum(
        *(_reduced(np.maximum, at, W.width + 1, gain, 0.0).sum(axis=0) for at in (starts, ends))
    )
    factor = np.ones(W.width)
    factor[W.cols[own]] = size[W.rows[own]] / np.abs(a[own])
    far, lo, hi = factor[:, None] * longest, s.y_lo.columns(), s.y_hi.columns()
    y_lo = Vector.from_columns(np.where(np.isinf(lo), np.minimum(-far, hi), lo))
    y_hi = Vector.from_columns(np.where(np.isinf(hi), np.maximum(far, lo), hi))
    # Only the variables in products need a range, and a bound on the rest would cost time.
    is_used = np.isin(np.arange(W.width), s.D.cols)[:, None]
    y_lo = Vector.from_columns(np.where(is_used, y_lo.columns(), lo))
    return replace(s, y_lo=y_lo, y_hi=Vector.from_columns(np.where(is_used, y_hi.columns(), hi)))


def _arcs(W: Matrix, is_potential: np.ndarray) -> tuple[Index, Index, Array] | None:
    """Each row's potentials of either sign, and the size of their coefficient."""
    a, size = W.entries.base, np.ones(W.height)
    ends = np.full((2, W.height), W.width)
    for end, is_chosen in zip(ends, (a > 0, a < 0), strict=True):
        chosen = np.flatnonzero(is_chosen & is_potential[W.cols])
        if len(np.unique(W.rows[chosen])) < len(chosen):
            return None
        end[W.rows[chosen]], size[W.rows[chosen]] = W.cols[chosen], np.abs(a[chosen])
    is_even = (np.abs(a) == size[W.rows]) | ~is_potential[W.cols]
    return (ends[0], ends[1], size) if is_even.all() else None


def _finite_hull(lo: Array, hi: Array, with_zero: bool) -> Box:
    """The least and greatest finite bound; 0 where there is none."""
    least = np.where(np.isfinite(lo), lo, np.where(np.isfinite(hi), hi, 0))
    most = np.where(np.isfinite(hi), hi, least)
    return (np.minimum(least, 0), np.maximum(most, 0)) if with_zero else (least, most)


def _propagated(s: Second, box: Box, span: slice) -> Box:
    """Interval arithmetic on the linear rows: each term is within what the others leave."""
    W, count = s.W, span.stop - span.start
    kept = W.rows < s.linear_rows
    rows, cols, a = W.rows[kept], W.cols[kept], W.entries.columns(span)[kept]
    shift = _shift(s.T, box, span)
    limits = (s.h_lo.columns(span) - shift[1])[rows], (s.h_hi.columns(span) - shift[0])[rows]
    lo, hi = (np.broadcast_to(end.columns(span), (W.width, count)) for end in (s.y_lo, s.y_hi))
    for _ in range(_PASSES):
        least, most = _interval(a, lo[cols], hi[cols])
        room = limits[0] - _others(rows, W.height, most, np.inf)
        room_above = limits[1] - _others(rows, W.height, least, -np.inf)
        with np.errstate(all="ignore"):
            below = np.where(a == 0, -np.inf, np.where(a > 0, room, room_above) / a)
            above = np.where(a == 0, np.inf, np.where(a > 0, room_above, room) / a)
            width = hi - lo
            lo = np.maximum(lo, _reduced(np.maximum, cols, W.width, below, -np.inf))
            hi = np.minimum(hi, _reduced(np.minimum, cols, W.width, above, np.inf))
            if not (hi - lo < (1 - _GAIN) * width).any() and np.isfinite(width).all():
                break
    return lo, hi


def _shift(T: Matrix, box: Box, span: Span) -> Box:
    """The range of T x."""
    return term_ranges(T, box[0][:, None], box[1][:, None], span)


def _interval(a: Array, lo: Array, hi: Array) -> Box:
    """The range of a * [lo, hi], in which 0 * inf is 0."""
    least = a * np.where(a > 0, lo, np.where(a < 0, hi, 0))
    return least, a * np.where(a > 0, hi, np.where(a < 0, lo, 0))


def _others(rows: Index, height: int, terms: Array, infinity: float) -> Array:
    """For each term, the sum of the others in its row."""
    is_open = np.isinf(terms)
    finite = np.where(is_open, 0, terms)
    total = _reduced(np.add, rows, height, finite, 0.0)[rows] - finite
    open_others = _reduced(np.add, rows, height, is_open.astype(float), 0.0)[rows] - is_open
    return np.where(open_others > 0, infinity, total)


def _reduced(operation: np.ufunc, index: Index, size: int, terms: Array, start: float) -> Array:
    """Combine the rows of `terms` that have the same index."""
    result = np.full((size, terms.shape[1]), start)
    if len(index):
        order = np.argsort(index, kind="stable")
        present, firsts = np.unique(index[order], return_index=True)
        result[present] = operation(start, operation.reduceat(terms[order], firsts, axis=0))
    return result
