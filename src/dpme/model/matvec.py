"""Products, sums and stacks of arrays that have a column for each scenario, or one for all."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dpme.model.fields import Array, Index, Matrix, Span

_FEW_TERMS = 2000
"""Up to so many, building a sparse matrix takes longer than its products save."""


class Product:
    """Multiplies column s by scenario s's matrix, with the shared entries applied all at once."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self._cols = matrix, matrix.cols[matrix.entries.varying]

    @cached_property
    def _shared(self) -> sp.csr_array:
        m, shared = self.matrix, self.matrix.entries.base.copy()
        shared[m.entries.varying] = 0
        return _by_rows(m.rows, m.cols, shared, (m.height, m.width))

    @cached_property
    def _sum(self) -> sp.csr_array:
        """Adds the terms of the entries that vary into their rows."""
        m, count = self.matrix, len(self._cols)
        return _by_rows(
            m.rows[m.entries.varying], np.arange(count), np.ones(count), (m.height, count)
        )

    @cached_property
    def transposed(self) -> Product:
        m = self.matrix
        return Product(Matrix(m.width, m.height, m.cols, m.rows, m.entries))

    def take(self, span: Span) -> Product:
        return Product(self.matrix.take(span))

    def __call__(self, span: Span, v: Array) -> Array:
        """`v` has a column for each scenario of the span, or one for all."""
        m = self.matrix
        if m.nnz * max(v.shape[1], m.count) <= _FEW_TERMS:
            return sums(m.rows, m.entries.columns(span) * v[m.cols], m.height)
        if not len(self._cols):
            return np.asarray(self._shared @ v)
        varying = self._sum @ (m.entries.values[:, span] * v[self._cols])
        return np.asarray(varying + self._shared @ v if len(self._cols) < m.nnz else varying)


def _by_rows(rows: Index, cols: Index, values: Array, shape: tuple[int, int]) -> sp.csr_array:
    """SciPy's own way from triplets takes three times as long, which a small solve feels."""
    order = np.lexsort((cols, rows))
    starts = np.searchsorted(rows[order], np.arange(shape[0] + 1))
    return sp.csr_array((values[order], cols[order], starts), shape=shape)


def sums(index: Index, terms: Array, size: int) -> Array:
    """Add row k of `terms` into row `index[k]` of a result with `size` rows."""
    count = terms.shape[1]
    places = (index[:, None] * count + np.arange(count)).ravel()
    return np.bincount(places, terms.ravel(), size * count).reshape(size, count).astype(float)


def product(rows: Index, cols: Index, entries: Array, v: Array, height: int) -> Array:
    """Each column of v times its own matrix, or the one that all share."""
    if entries.shape[1] == 1 and len(entries) * v.shape[1] > 10 * _FEW_TERMS:
        return np.asarray(sp.coo_array((entries[:, 0], (rows, cols)), (height, len(v))) @ v)
    return sums(rows, entries * v[cols], height)


def symmetric_product(rows: Index, cols: Index, entries: Array, v: Array) -> Array:
    """H v, from the entries of one triangle of H."""
    mirrored = entries * v[rows] * (rows != cols)[:, None]
    return sums(rows, entries * v[cols], len(v)) + sums(cols, mirrored, len(v))


def stack(*parts: Array) -> Array:
    """One array's rows after another's. A single column is repeated to match the others."""
    width = max(part.shape[1] for part in parts)
    return np.vstack([np.broadcast_to(part, (len(part), width)) for part in parts])
