"""The sparsity of a scenario's Schur complement on the first stage.

The border T joins a scenario's unknowns to the first stage's: its rows to x, and its variables to
the multipliers of the linking rows. With its Newton matrix factored as L D L', and B = L^-1 T, the
scenario takes B'D^-1 B from the first stage's Newton matrix.
"""

from typing import Any, NamedTuple

import numpy as np

from dpme.engines.kernel.panel import USUAL_DEPTH, place_in_panel
from dpme.engines.kernel.symbolic import MOST_UPDATES, FactorPlan, pairs_within, spread
from dpme.model.fields import Index, Mask

_FEWEST_DENSE, _DENSE_SHARE = 8, 0.35
"""A row of B is faster in a panel if it has so many entries, and fills this share of the panel."""


class Border(NamedTuple):
    first: int  # no earlier unknown has an entry
    first_row_entry: int  # of K, after the variables' columns
    places: int  # len(s_row)
    # The dense rows of B, of so many blocks of scenarios, are the columns of a panel.
    dense_count: int
    panel_blocks: int
    t_first: Any  # (unknowns + 1,): T by rows
    t_col: Any
    t_source: Any  # each entry's place in the caller's T
    b_first: Any  # (unknowns + 1,): B by rows
    b_of_t: Any  # the entry of T at each entry of B, or -1
    # An entry of B loses K[b_factor] * (B D^-1)[b_earlier] for each of its updates.
    b_first_update: Any
    b_factor: Any
    b_earlier: Any
    # An entry of the complement's lower triangle is the sum of B[left] * (B D^-1)[right],
    # over the sparse rows.
    s_first: Any
    s_left: Any
    s_right: Any
    s_row: Any
    s_col: Any
    dense_rows: Any
    dense_cols: Any  # the columns in which those rows have entries
    b_in_panel: Any  # for each entry of a dense row, its place there in the first block


def border_for(plan: FactorPlan, t_row: Index, t_cols: Index, width: int) -> Border | None:
    """For entries at these unknowns and columns. None if the complement takes too much work."""
    rows, first = plan.unknowns, int(t_row.min(initial=plan.variables))
    t_order = np.lexsort((t_cols, t_row))
    t_keys = (t_row.astype(np.int64) * width + t_cols)[t_order]

    # A row's entries pass to the first later row that it touches, and from there on.
    filled = np.zeros((rows, width), dtype=bool)
    filled[t_row, t_cols] = True
    starts = plan.start
    for i in (first + np.flatnonzero(np.diff(starts[first:]))).tolist():
        filled[plan.row[starts[i]]] |= filled[i]
    keys = np.flatnonzero(filled)
    b_row, b_col = np.divmod(keys, width)
    b_first = np.searchsorted(b_row, np.arange(rows + 1))
    counts, column = np.diff(b_first), np.repeat(np.arange(rows), np.diff(starts))
    is_dense = _dense_rows(filled, counts, plan.variables)
    dense_cols, sparse = np.flatnonzero(filled[is_dense].any(axis=0)), counts * ~is_dense
    if counts @ counts / 2 + counts[column].sum() > MOST_UPDATES:
        return None
    b_of_t = np.full(len(keys), -1)
    b_of_t[np.searchsorted(keys, t_keys)] = np.arange(len(t_keys))

    factor, offset = spread(counts[column])
    earlier = b_first[column[factor]] + offset
    target = np.searchsorted(keys, plan.row[factor].astype(np.int64) * width + b_col[earlier])
    order = np.argsort(target, kind="stable")

    entries = np.flatnonzero(~is_dense[b_row])
    pairs = pairs_within(np.append(0, np.cumsum(sparse)), with_itself=True)
    left, right = entries[pairs[0]], entries[pairs[1]]
    places = b_col[right] * width + b_col[left]
    by_place = np.argsort(places, kind="stable")
    s_first = np.flatnonzero(np.diff(places[by_place], prepend=-1, append=-1))
    s_keys = places[by_place[s_first[:-1]]]
    dense, among_dense = int(is_dense.sum()), np.cumsum(is_dense)[b_row] - 1
    panel_blocks = max(USUAL_DEPTH // max(dense, 1), 1)
    arrays = (
        np.searchsorted(t_row[t_order], np.arange(rows + 1)),
        t_cols[t_order],
        t_order,
        b_first,
        b_of_t,
        np.searchsorted(target[order], np.arange(len(keys) + 1)),
        factor[order],
        earlier[order],
        s_first if len(s_keys) else np.zeros(1),
        left[by_place],
        right[by_place],
        *np.divmod(s_keys, width),
        np.flatnonzero(is_dense),
        dense_cols,
        place_in_panel(np.searchsorted(dense_cols, b_col), among_dense, dense * panel_blocks),
    )
    sizes = first, int(starts[plan.variables]), len(s_keys), dense, panel_blocks
    return Border._make((*sizes, *(array.astype(np.int32) for array in arrays)))


def _dense_rows(filled: Mask, counts: Index, variables: int) -> Mask:
    """Only the scenario's rows count, as their pivots have the sign that a square root needs."""
    counts = np.where(np.arange(len(counts)) < variables, 0, counts)
    is_long = counts >= max(_FEWEST_DENSE, _DENSE_SHARE * counts.max(initial=0))
    return np.asarray(is_long & (counts >= _DENSE_SHARE * filled[is_long].any(axis=0).sum()))
