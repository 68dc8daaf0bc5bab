"""The rows of a chance constraint, g <= M (1 - b), with an M for each row and scenario."""

from dataclasses import replace
from typing import Literal

import numpy as np

from dpme.errors import ModelError
from dpme.model.canonical import First, Names, Second
from dpme.model.editing import picked, some_entries, stacked
from dpme.model.fields import Array, Index, Matrix, Vector
from dpme.model.ranges import Box, implied_box, implied_ranges, needed_sizes, term_ranges

_PASSES = 3
"""One variable's size gives the next one's, as that of a shortage gives that of its penalty."""


def with_big_m(first: First, s: Second, binaries: Index, names: Names) -> Second:
    """`s` has those rows as g + b <= 0, and no other row with a b. M is the most that g needs."""
    is_switch = np.isin(s.W.cols, binaries)
    rows, count = s.W.rows[is_switch], len(s)
    box = implied_box(first)
    lo, hi = _ranges(s, box, rows)
    most = -np.broadcast_to(s.h_hi.part(rows), (len(rows), count))
    sides: list[tuple[Literal["x", "y"], Matrix, Array, Array]] = [
        ("y", some_entries(s.W, ~is_switch), lo, hi),
        ("x", s.T, box[0][:, None], box[1][:, None]),
    ]
    for kind, matrix, least, greatest in sides:
        own = some_entries(matrix, np.isin(matrix.rows, rows))
        a = own.entries.columns()
        terms = a * np.where(a > 0, greatest[own.cols], np.where(a < 0, least[own.cols], 0))
        for k, scenario in np.argwhere(np.isinf(terms))[:1]:
            side = "an upper" if a[k, min(scenario, a.shape[1] - 1)] > 0 else "a lower"
            name = names.of(kind, int(own.cols[k]))
            advice = f"Give it {side} bound."
            if name.startswith("an auxiliary"):
                advice = "Limit that term by a bounded variable of the second stage, and use this."
            raise ModelError(
                f"{names.second_rows[own.rows[k]]} needs to know how far its constraint can be "
                f"missed, but {name} has no finite range. {advice}"
            )
        order = np.argsort(rows)
        np.add.at(most, order[np.searchsorted(rows, own.rows, sorter=order)], terms)
    most = np.maximum(most, 0)
    is_binary = np.isin(np.arange(s.q.size), binaries)
    return replace(
        s,
        W=replace(s.W, entries=_with(s.W.entries, np.flatnonzero(is_switch), most)),
        h_hi=_with(s.h_hi, rows, s.h_hi.part(rows) + most),
        integer=is_binary if s.integer is None else is_binary | s.integer,
    )


def _ranges(s: Second, box: Box, switched: Index) -> tuple[Array, Array]:
    """Bounds on y that some optimal solution meets, whichever of the switched rows hold."""
    assert s.links is not None
    everything, L, W = np.arange(s.q.size), s.links.L, s.W
    # A larger value of these may pay, in ways that the linear rows and the cost q do not show.
    may_pay = np.isin(everything, [*s.D.cols, *W.cols[W.rows >= s.linear_rows]])
    may_pay |= s.concave is not None or len(s.w.support()) > 0
    may_pay[L.cols[(L.entries.extremes()[0] < 0) | np.isfinite(s.links.lo[L.rows])]] = True
    helps = some_entries(W, (W.entries.extremes()[0] < 0) & np.isin(W.rows, switched))
    limit, shift = s.h_hi.columns(), term_ranges(s.T, box[0][:, None], box[1][:, None])[1]
    s = replace(s, h_hi=_with(s.h_hi, switched, np.full((len(switched), 1), np.inf)))
    for _ in range(_PASSES):
        lo, hi = implied_ranges(s, box, everything)
        enough = np.broadcast_to(needed_sizes(s, box, everything), (len(lo), len(s))).copy()
        missed = np.maximum(term_ranges(W, lo, hi)[1] + shift - limit, 0)[helps.rows]
        with np.errstate(divide="ignore", invalid="ignore"):
            to_help = lo[helps.cols] + missed / np.abs(helps.entries.columns())
        np.maximum.at(enough, helps.cols, np.nan_to_num(to_help, nan=np.inf, posinf=np.inf))
        if s.integer is not None:
            enough = np.where(s.integer[:, None], np.ceil(enough), enough)
        hi = np.where(may_pay[:, None], hi, np.minimum(hi, enough))
        s = replace(s, y_lo=Vector.from_columns(lo), y_hi=Vector.from_columns(hi))
    return lo, hi


def _with(vector: Vector, index: Index, values: Array) -> Vector:
    """With other values in some entries."""
    order = np.arange(vector.size)
    order[index] = vector.size + np.arange(len(index))
    return picked(stacked(vector, Vector.from_columns(values)), order)
