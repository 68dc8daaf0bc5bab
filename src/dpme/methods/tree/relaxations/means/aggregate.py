"""A few scenarios that stand for all in a node's program, so that few cuts are needed.

In a group that differs only in T and the limits, the mean y is feasible for the mean data, and has
the same cost and means (Jensen). A handful of scenarios enter as they are, however random.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dpme.engines.batch import Triplets, joined
from dpme.methods.tree.program import Program
from dpme.methods.tree.relaxations.means.bilinear import Bilinear
from dpme.model.fields import Array, Index, Matrix, Vector
from dpme.recourse.link_rows import of_groups

_MOST_EXACT, _MOST_GROUPED = 2500, 400
"""Variables and rows that the scenarios may add to a program, if that spares all sweeps, or not."""
_MOST_GROUPS = 8


@dataclass(frozen=True)
class Aggregate:
    """Rows over (x, m, levels, y), in which y holds each group's variables in turn."""

    rows: Triplets
    row_limits: tuple[Array, Array]
    bounds: tuple[Array, Array]
    units: Array
    is_exact: bool

    def add_to(self, program: Program, known: Index) -> None:
        """`known` are the program's columns of (x, m, levels)."""
        cols = np.append(known, program.add_columns(*self.bounds, self.units))
        program.add_sparse_rows((self.rows[0], cols[self.rows[1]], self.rows[2]), *self.row_limits)


def aggregate(bilinear: Bilinear, weights: Array, units: Array) -> Aggregate | None:
    s, C, size = bilinear.second, bilinear.C, bilinear.second.q.size + bilinear.second.W.height
    is_each = len(s) * size <= _MOST_EXACT
    if is_each:
        shares = sp.eye_array(len(s), format="csr")
    elif (kinds := _kinds(bilinear, weights)) is None:
        return None
    else:
        shares = _groups(bilinear, weights, kinds, min(_MOST_GROUPED // size, _MOST_GROUPS))
    count, linear = shares.shape[0], s.linear_rows
    mass, n1, n2, K = (shares > 0) @ weights, bilinear.size, s.q.size, C.height

    def mean(data: Vector) -> Array:
        """As (groups, entries)."""
        means = np.tile(data.base, (count, 1))
        if len(data.varying):
            means[:, data.varying] = shares @ data.values.T
        return means

    def tiled(matrix: Matrix, top: Index, left: Index, factor: Array | float = 1.0) -> Triplets:
        kept = matrix.rows < (linear if matrix in (s.T, s.W) else np.inf)
        values = (mean(matrix.entries) * factor)[:, kept]
        return (top + matrix.rows[kept]).ravel(), (left + matrix.cols[kept]).ravel(), values.ravel()

    # m - C y = 0 and level - q'y >= 0 come first. Any y'Qy is at least 0, and is left out.
    own, each = np.arange(K + bilinear.blocks), np.arange(count)[:, None]
    top, left = len(own) + linear * each, n1 + len(own) + n2 * each
    costs = Matrix(bilinear.blocks, n2, bilinear.of_y, np.arange(n2), bilinear.q)
    rows = joined(
        (own, n1 + own, np.ones(len(own))),
        tiled(C, 0 * each, left, -mass[:, None]),
        tiled(costs, K + 0 * each, left, -mass[:, None]),
        tiled(s.T, top, 0 * each),
        tiled(s.W, top, left),
    )
    row_lo = np.append(np.zeros(len(own)), mean(s.h_lo)[:, :linear])
    row_hi = np.append(np.where(own < K, 0, np.inf), mean(s.h_hi)[:, :linear])
    if s.links is not None:
        linked, lo, hi = of_groups(s, shares)
        cols = linked.col + len(own) * (linked.col >= n1)
        rows = joined(rows, (len(row_lo) + linked.row, cols, linked.data))
        row_lo, row_hi = np.append(row_lo, lo), np.append(row_hi, hi)
    bounds, is_exact = (mean(s.y_lo).ravel(), mean(s.y_hi).ravel()), not (s.Q.nnz or s.cones)
    return Aggregate(rows, (row_lo, row_hi), bounds, np.tile(units, count), is_each and is_exact)


def _kinds(bilinear: Bilinear, weights: Array) -> list[Index] | None:
    """The scenarios with equal costs and W, as in a mixture of a few states. None if many."""
    s, used = bilinear.second, np.flatnonzero(weights > 0)
    fields = [s.W.entries, bilinear.q, bilinear.C.entries]
    fields += [] if s.links is None else [s.links.L.entries]
    varying = [field.values for field in fields if len(field.varying)]
    data = np.vstack([np.zeros(len(weights)), *varying])[:, used]
    kinds: list[Index] = []
    while len(used) and len(kinds) < _MOST_GROUPS:
        is_same = (data == data[:, :1]).all(axis=0)
        kinds.append(used[is_same])
        used, data = used[~is_same], data[:, ~is_same]
    return kinds if kinds and not len(used) else None


def _groups(bilinear: Bilinear, weights: Array, groups: list[Index], count: int) -> sp.csr_array:
    """Each scenario's share of its group. The most varied group is halved along its main axis."""
    s = bilinear.second
    random = [data.values for data in (s.T.entries, s.h_lo, s.h_hi, s.y_lo, s.y_hi)]
    data = np.vstack([np.empty((0, len(s))), *(values for values in random if len(values))])
    data = data[np.isfinite(data).all(axis=1)]
    data = data / (np.abs(data).mean(axis=1, keepdims=True) + np.finfo(float).tiny)
    for _ in range(count - len(groups) if len(data) else 0):
        groups.sort(key=lambda group: len(group) * data[:, group].var(axis=1).sum())
        if len(group := groups[-1]) < 2:
            break
        centred = data[:, group] - data[:, group].mean(axis=1, keepdims=True)
        axis = np.linalg.svd(centred[:, :: len(group) // 200 + 1], full_matrices=False)[0][:, 0]
        groups[-1:] = np.array_split(group[np.argsort(axis @ centred)], 2)
    shares = np.concatenate([weights[group] / weights[group].sum() for group in groups])
    starts = np.cumsum([0, *map(len, groups)])
    return sp.csr_array((shares, np.concatenate(groups), starts), shape=(len(groups), len(s)))
