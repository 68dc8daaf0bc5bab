"""A batch's matrices in the compressed-column form that libraries take."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dpme.engines.batch import Batch
from dpme.model.fields import Array, Index


class Compressed:
    """Builds CSC matrices from a pattern's entries. `rows` may repeat entries or omit them."""

    def __init__(self, rows: Index, cols: Index, source: Index, shape: tuple[int, int]) -> None:
        self._rows, self._cols, self._source, self._shape = rows, cols, source, shape

    @classmethod
    def of_hessian(cls, batch: Batch) -> "Compressed":
        p = batch.pattern
        return cls(p.h_rows, p.h_cols, np.arange(len(p.h_rows)), (p.n, p.n))

    @classmethod
    def of_rows(cls, batch: Batch, chosen: np.ndarray) -> "Compressed":
        p = batch.pattern
        source = np.flatnonzero(chosen[p.a_rows])
        rows = (np.cumsum(chosen) - 1)[p.a_rows[source]]
        return cls(rows, p.a_cols[source], source, (int(chosen.sum()), p.n))

    def fill(self, entries: Array) -> sp.csc_matrix:
        matrix, source = self._compressed
        matrix.data[:] = entries[source]
        return matrix

    def fill_dense(self, entries: Array) -> Array:
        matrix = np.zeros(self._shape, order="F")
        matrix[self._rows, self._cols] = entries[self._source]
        return matrix

    @cached_property
    def _compressed(self) -> tuple[sp.csc_matrix, Index]:
        order = np.lexsort((self._rows, self._cols))
        starts = np.searchsorted(self._cols[order], np.arange(self._shape[1] + 1))
        matrix = sp.csc_matrix((np.zeros(len(order)), self._rows[order], starts), shape=self._shape)
        return matrix, self._source[order]
