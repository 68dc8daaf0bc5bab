"""The work that an engine does: B convex programs of one sparsity pattern.

    minimise    c'v + v'Hv/2
    subject to  row_lo <= A v <= row_hi,   lo <= v <= hi

with n variables and m rows, the last of which may be conic (see `model/cones.py`).
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from dpme.model.cones import Cone
from dpme.model.fields import Array, Index, Mask
from dpme.model.matvec import product, symmetric_product

_DATA = ("c", "a", "h", "lo", "hi", "row_lo", "row_hi")

Triplets = tuple[Index, Index, Array]
"""A sparse matrix's rows, columns and values."""
_PENALTY = 1e4
"""Times the least scaled cost. An interior point's rounding then shows in the objective."""


def penalties(cost: Array) -> Mask:
    sizes = np.abs(cost)
    return sizes > _PENALTY * sizes[sizes > 0].min(initial=np.inf)


def triplets(matrix: sp.sparray | Array) -> Triplets:
    if isinstance(matrix, sp.csr_array):  # SciPy's checks would take most of the time.
        rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
        return rows.repeat(np.diff(matrix.indptr)), matrix.indices, matrix.data
    entries = sp.coo_array(matrix)
    return entries.row, entries.col, entries.data


def joined(*parts: Triplets) -> Triplets:
    none = np.empty(0, np.intp)
    rows, cols, values = zip((none, none, np.empty(0)), *parts, strict=True)
    return np.concatenate(rows), np.concatenate(cols), np.concatenate(values)


@dataclass(frozen=True, eq=False)
class Pattern:
    """What the programs of a batch have in common. Positions are distinct, in any order."""

    a_rows: Index
    a_cols: Index
    h_rows: Index  # the upper triangle of H
    h_cols: Index
    has_lo: Mask  # (n,): the bound is finite in some program
    has_hi: Mask
    has_row_lo: Mask  # (m,)
    has_row_hi: Mask
    is_equality: Mask  # (m,): row_lo == row_hi in every program
    cones: tuple[Cone, ...] = ()

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        """By content, so that subsamples and the nodes of a tree share one analysis."""
        return isinstance(other, Pattern) and self._content == other._content

    @cached_property
    def _content(self) -> tuple[object, ...]:
        *arrays, cones = (getattr(self, field.name) for field in fields(self))
        return *(np.asarray(array, np.int32).tobytes() for array in arrays), cones

    @property
    def n(self) -> int:
        return len(self.has_lo)

    @property
    def m(self) -> int:
        return len(self.is_equality)


@dataclass(frozen=True, eq=False)
class Batch:
    """Each array has one column per program, or a single column that all of them share."""

    pattern: Pattern
    count: int
    c: Array
    a: Array  # the entries of A, in the pattern's order
    h: Array
    lo: Array
    hi: Array
    row_lo: Array
    row_hi: Array

    @classmethod
    def single(
        cls,
        c: Array,
        H: Triplets,
        A: Triplets,
        bounds: tuple[Array, Array],
        row_bounds: tuple[Array, Array],
        cones: tuple[Cone, ...] = (),
    ) -> Batch:
        upper = H[0] <= H[1]
        limits = (*bounds, *row_bounds)
        index = (A[0], A[1], H[0][upper], H[1][upper])
        a_rows, a_cols, h_rows, h_cols = (part.astype(np.intp) for part in index)
        lo, hi, row_lo, row_hi = map(np.isfinite, limits)
        equal = row_bounds[0] == row_bounds[1]
        pattern = Pattern(a_rows, a_cols, h_rows, h_cols, lo, hi, row_lo, row_hi, equal, cones)
        return cls(pattern, 1, *(part[:, None] for part in (c, A[2], H[2][upper], *limits)))

    def activity(self, v: Array) -> Array:
        """A v."""
        p = self.pattern
        return product(p.a_rows, p.a_cols, self.a, v, p.m)

    def curved(self, v: Array) -> Array:
        """H v."""
        return symmetric_product(self.pattern.h_rows, self.pattern.h_cols, self.h, v)

    def priced(self, v: Array, dual: Array) -> tuple[Array, Array]:
        """The objectives, and the reduced costs c + H v - A'dual."""
        p, curved = self.pattern, self.curved(v) if len(self.h) else 0.0
        reduced = self.c + curved - product(p.a_cols, p.a_rows, self.a, dual, p.n)
        return ((self.c + curved / 2) * v).sum(axis=0), reduced

    def take(self, index: Index) -> Batch:
        varying = {name: getattr(self, name) for name in _DATA}
        varying = {name: data[:, index] for name, data in varying.items() if data.shape[1] > 1}
        return replace(self, count=len(index), **varying)


def column(data: Array, program: int) -> Array:
    return data[:, program if data.shape[1] > 1 else 0]


@dataclass(eq=False)
class Solution:
    """The multipliers satisfy c + H v - A'dual = (those of lo) - (those of hi).

    So `dual` is the derivative of the optimal value by the row's bound. Where `solved` is false,
    the other entries mean nothing.
    """

    v: Array  # (n, B)
    dual: Array  # (m, B)
    solved: Mask  # (B,)
    gap: Array | None = None
    """(B,): the objective less the dual value, from an engine that knows it."""

    @classmethod
    def empty(cls, batch: Batch) -> Solution:
        n, m, count = batch.pattern.n, batch.pattern.m, batch.count
        return cls(np.zeros((n, count)), np.zeros((m, count)), np.zeros(count, dtype=bool))

    def put(self, index: Index, part: Solution) -> None:
        self.v[:, index], self.dual[:, index], self.solved[index] = part.v, part.dual, part.solved
        if self.gap is None or part.gap is None:
            self.gap = None
        else:
            self.gap[index] = part.gap


class Engine(Protocol):
    """Solves batches, whose data is scaled to be near 1, to about 1e-9. Safe across threads."""

    name: str

    def solve(self, batch: Batch) -> Solution: ...
