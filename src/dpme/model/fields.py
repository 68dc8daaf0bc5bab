"""Scenario data, stored as one shared copy plus the entries that vary.

The scenario axis comes last in storage, so a run of scenarios is contiguous for the engines.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Index: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Span: TypeAlias = slice | Index
"""Some scenarios, by position."""


@dataclass(frozen=True, eq=False)
class Vector:
    """In scenario s the vector is `base`, with the entries `varying` set to `values[:, s]`."""

    base: Array  # (n,)
    varying: Index  # (k,), increasing
    values: Array  # (k, S); S is 1 for data with no scenario axis

    @classmethod
    def shared(cls, base: Array) -> Vector:
        return cls(np.array(base, dtype=float), np.empty(0, np.intp), np.empty((0, 1)))

    @classmethod
    def from_columns(cls, columns: Array) -> Vector:
        """Copy an (n, S) array, keeping once the entries that no scenario changes."""
        varying = np.flatnonzero((columns != columns[:, :1]).any(axis=1))
        return cls(columns[:, 0].copy(), varying, np.ascontiguousarray(columns[varying]))

    @property
    def size(self) -> int:
        return len(self.base)

    @property
    def count(self) -> int:
        return self.values.shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,) if self.count == 1 else (self.count, self.size)

    def columns(self, span: Span = slice(None)) -> Array:
        """The data of B scenarios as (n, B), or as (n, 1) if nothing varies. Do not write to it."""
        if not len(self.varying):
            return self.base[:, None]
        values = self.values[:, span]
        if len(self.varying) == self.size:
            return values
        columns = np.repeat(self.base[:, None], values.shape[1], axis=1)
        columns[self.varying] = values
        return columns

    def at(self, scenario: int) -> Array:
        return self.columns(slice(scenario, scenario + 1))[:, 0]

    def part(self, index: Index) -> Array:
        """Some entries as (k, S), or as (k, 1) if none of them varies. Do not write to it."""
        if len(index) and np.array_equal(index, self.varying):
            return self.values
        varies = np.isin(index, self.varying)
        rows = np.repeat(self.base[index, None], self.count if varies.any() else 1, axis=1)
        if varies.any():
            rows[varies] = self.values[np.searchsorted(self.varying, index[varies])]
        return rows

    def take(self, span: Span) -> Vector:
        if not len(self.varying):
            return Vector.shared(self.base)
        return Vector(self.base, self.varying, self.values[:, span])

    def times(self, factor: Array | float) -> Vector:
        """`factor` is one number, or one for each scenario."""
        return Vector.from_columns(self.columns() * factor)

    def widened(self, count: int) -> Vector:
        """The same data, remembering that it came with a scenario axis of this length."""
        return self if len(self.varying) else Vector(self.base, self.varying, np.empty((0, count)))

    def extremes(self) -> tuple[Array, Array]:
        """Each entry's least and greatest value over the scenarios."""
        least, greatest = self.base.copy(), self.base.copy()
        least[self.varying] = self.values.min(axis=1)
        greatest[self.varying] = self.values.max(axis=1)
        return least, greatest

    def support(self) -> Index:
        """The entries that vary or are not zero."""
        return np.union1d(np.flatnonzero(self.base), self.varying)

    def ever_finite(self) -> Mask:
        """Which entries are finite in some scenario."""
        finite = np.isfinite(self.base)
        finite[self.varying] = [
            np.isfinite(row[0]) or np.isfinite(row).any() for row in self.values
        ]
        return np.asarray(finite)

    def equals(self, other: Vector) -> Mask:
        """Which entries agree in every scenario."""
        equal = self.base == other.base
        for entry in np.union1d(self.varying, other.varying):
            equal[entry] = (self._series(entry) == other._series(entry)).all()
        return np.asarray(equal)

    def _series(self, entry: int) -> Array:
        row = np.searchsorted(self.varying, entry)
        varies = row < len(self.varying) and self.varying[row] == entry
        return self.values[row] if varies else self.base[entry : entry + 1]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        columns = np.broadcast_to(self.columns(), (self.size, self.count))
        return np.array(columns.T, dtype=dtype).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Matrix:
    """One sparsity pattern for all scenarios, with each position listed once."""

    height: int
    width: int
    rows: Index  # (nnz,)
    cols: Index  # (nnz,)
    entries: Vector  # of size nnz

    @classmethod
    def zeros(cls, height: int, width: int) -> Matrix:
        nothing = np.empty(0, np.intp)
        return cls(height, width, nothing, nothing, Vector.shared(np.empty(0)))

    @classmethod
    def shared(cls, m: sp.csr_array) -> Matrix:
        rows = np.arange(m.shape[0]).repeat(np.diff(m.indptr))
        return cls(m.shape[0], m.shape[1], rows, m.indices.astype(np.intp), Vector.shared(m.data))

    @property
    def nnz(self) -> int:
        return len(self.rows)

    @property
    def count(self) -> int:
        return self.entries.count

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.entries.shape[:-1], self.height, self.width)

    def at(self, scenario: int) -> sp.csr_array:
        data = (self.entries.at(scenario), (self.rows, self.cols))
        return sp.csr_array(data, shape=(self.height, self.width))

    def take(self, span: Span) -> Matrix:
        return Matrix(self.height, self.width, self.rows, self.cols, self.entries.take(span))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        dense = np.zeros(self.shape, dtype=dtype)
        dense[..., self.rows, self.cols] = np.asarray(self.entries)
        return dense
