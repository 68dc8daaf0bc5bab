"""Longer vectors and larger matrices, made from a second stage's own."""

import numpy as np

from dpme.model.fields import Array, Index, Mask, Matrix, Vector


def stacked(*parts: Vector) -> Vector:
    """One vector's entries after another's."""
    starts = np.cumsum([0, *(part.size for part in parts)])
    varying = np.concatenate([part.varying + at for part, at in zip(parts, starts, strict=False)])
    values = [part.values for part in parts if len(part.varying)] or [np.empty((0, 1))]
    return Vector(np.concatenate([part.base for part in parts]), varying, np.vstack(values))


def appended(vector: Vector, shared: Array | float) -> Vector:
    return Vector(np.append(vector.base, shared), vector.varying, vector.values)


def picked(vector: Vector, index: Index) -> Vector:
    """Some entries, in a new order."""
    varying = np.flatnonzero(np.isin(index, vector.varying))
    values = vector.values[np.searchsorted(vector.varying, index[varying])]
    return Vector(vector.base[index], varying, values)


def some_entries(matrix: Matrix, kept: Mask) -> Matrix:
    entries = Vector.from_columns(matrix.entries.part(np.flatnonzero(kept)))
    return Matrix(matrix.height, matrix.width, matrix.rows[kept], matrix.cols[kept], entries)


def subvector(vector: Vector, kept: Mask) -> Vector:
    left = picked(vector, np.flatnonzero(kept))
    return left if len(left.varying) else Vector.shared(left.base)


def submatrix(matrix: Matrix, rows: Mask, cols: Mask) -> Matrix:
    kept = rows[matrix.rows] & cols[matrix.cols]
    places = (np.cumsum(rows) - 1)[matrix.rows[kept]], (np.cumsum(cols) - 1)[matrix.cols[kept]]
    return Matrix(int(rows.sum()), int(cols.sum()), *places, subvector(matrix.entries, kept))


def with_entries(
    matrix: Matrix, shape: tuple[int, int], rows: Index, cols: Index, entries: Vector
) -> Matrix:
    """The matrix in a larger shape, with entries at positions that it does not have."""
    places = np.append(matrix.rows, rows), np.append(matrix.cols, cols)
    return Matrix(*shape, *places, stacked(matrix.entries, entries))
