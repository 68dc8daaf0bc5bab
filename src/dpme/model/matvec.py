"""Products with a matrix that varies by scenario."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dpme.model.fields import Array, Matrix, Span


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
