"""Products, sums and stacks of arrays that have a column for each scenario, or one for all."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dpme.model.fields import Array, Index, Matrix, Span


class Product:
    """Multiplies column s by scenario s's matrix, with the shared entries applied all at once."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, entries = matrix, matrix.entries
        shared = entries.base.copy()
        shared[entries.varying] = 0
        shape, count = (matrix.height, matrix.width), len(entries.varying)
        self._shared = sp.csr_array((shared, (matrix.rows, matrix.cols)), shape=shape)
        self._cols = matrix.cols[entries.varying]
        if count:
            places = (matrix.rows[entries.varying], np.arange(count))
            self._sum = sp.csr_array((np.ones(count), places), shape=(matrix.height, count))

    @cached_property
    def transposed(self) -> Product:
        m = self.matrix
        return Product(Matrix(m.width, m.height, m.cols, m.rows, m.entries))

    def take(self, span: Span) -> Product:
        return Product(self.matrix.take(span))

    def __call__(self, span: Span, v: Array) -> Array:
        """`v` has a column for each scenario of the span, or one for all."""
        product = self._shared @ v
        if len(self._cols):
            product = product + self._sum @ (self.matrix.entries.values[:, span] * v[self._cols])
        return np.asarray(product)


def sums(index: Index, terms: Array, size: int) -> Array:
    """Add row k of `terms` into row `index[k]` of a result with `size` rows."""
    count = terms.shape[1]
    places = (index[:, None] * count + np.arange(count)).ravel()
    return np.bincount(places, terms.ravel(), size * count).reshape(size, count).astype(float)


def symmetric_product(rows: Index, cols: Index, entries: Array, v: Array) -> Array:
    """H v, from the entries of one triangle of H."""
    mirrored = entries * v[rows] * (rows != cols)[:, None]
    return sums(rows, entries * v[cols], len(v)) + sums(cols, mirrored, len(v))


def stack(*parts: Array) -> Array:
    """One array's rows after another's. A single column is repeated to match the others."""
    width = max(part.shape[1] for part in parts)
    return np.vstack([np.broadcast_to(part, (len(part), width)) for part in parts])
