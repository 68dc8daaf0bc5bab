"""Turn what a user passes for an array into a `Vector` or a `Matrix`, or say what is wrong."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.frontends.labelled import tables
from dpme.model.fields import Array, Matrix, Vector
from dpme.support.memory import require_memory

INFINITE_BOUND = 1e20


def numbers(name: str, value: Any) -> Array:
    return tables.read(name, value).values


def vector(name: str, value: Any, size: int | None, default: float = 0.0) -> Vector:
    """Read a number, (size,) or (S, size). A size of None is taken from the value."""
    if isinstance(value, Vector):
        if size not in (None, value.size):
            raise ModelError(f"{name} has {value.size} entries, but {size} are expected.")
        return value
    array = numbers(name, default if value is None else value)
    if array.ndim == 0 and size is not None:
        return Vector.shared(np.full(size, array))
    if array.ndim not in (1, 2) or size not in (None, array.shape[-1]):
        n = "n" if size is None else size
        raise ModelError(
            f"{name} has shape {array.shape}, but ({n},) is expected, "
            f"or (S, {n}) for second-stage data that varies by scenario."
        )
    if array.ndim == 1:
        return Vector.shared(array)
    _require_scenarios(name, len(array), array.shape[1])
    return Vector.from_columns(_without_repeats(array).T).widened(len(array))


def scalar(name: str, value: Any, default: float) -> Vector:
    """Read a number or (S,), as a vector of size 1."""
    if isinstance(value, Vector):
        return vector(name, value, 1)
    array = numbers(name, default if value is None else value)
    if array.ndim > 1:
        raise ModelError(f"{name} has shape {array.shape}, but a number or (S,) is expected.")
    return vector(name, array.reshape(-1, 1), 1)


def bound(name: str, value: Any, size: int, default: float) -> Vector:
    """Read a vector in which very large numbers stand for infinity."""
    field = vector(name, value, size, default)
    return Vector(_to_infinity(field.base), field.varying, _to_infinity(field.values))


def matrix(name: str, value: Any, height: int | None, width: int | None) -> Matrix:
    """Read a dense or sparse matrix, or S of them. A size of None is taken from the value."""
    if value is None:
        return Matrix.zeros(height or 0, width or 0)
    if isinstance(value, Matrix):
        field = value
    elif sp.issparse(value):
        field = _from_sparse(name, list(value) if value.ndim == 3 else [value])
    elif isinstance(value, list | tuple) and any(sp.issparse(item) for item in value):
        field = _from_sparse(name, list(value))
    else:
        field = _from_dense(name, numbers(name, value))
    if height not in (None, field.height) or width not in (None, field.width):
        rows = field.height if height is None else height
        cols = field.width if width is None else width
        raise ModelError(
            f"{name} has shape {field.shape}, but {rows} rows and {cols} columns are expected."
        )
    return field


def symmetric(field: Matrix) -> Matrix:
    """The symmetric matrix with the same quadratic form."""
    if (field.rows == field.cols).all():
        return field
    n = field.height
    keys = np.concatenate([field.rows * n + field.cols, field.cols * n + field.rows])
    pattern, position = np.unique(keys, return_inverse=True)
    halves = (np.full(len(keys), 0.5), (position, np.tile(np.arange(field.nnz), 2)))
    columns = sp.csr_array(halves, shape=(len(pattern), field.nnz)) @ field.entries.columns()
    entries = Vector.from_columns(columns).widened(field.count)
    return Matrix(n, n, pattern // n, pattern % n, entries)


def _require_scenarios(name: str, count: int, size: int) -> None:
    if count == 0:
        raise ModelError(f"{name} has a scenario axis of length 0. Give at least one scenario.")
    require_memory(8.0 * count * max(size, 2), f"{name}, with {count:,} scenarios,")


def _without_repeats(array: Array) -> Array:
    """A broadcast scenario axis holds one scenario's worth of data."""
    return array[:1] if array.strides[0] == 0 else array


def _to_infinity(array: Array) -> Array:
    huge = (array >= INFINITE_BOUND) | (array <= -INFINITE_BOUND)
    return np.where(huge, np.copysign(np.inf, array), array) if huge.any() else array


def _from_dense(name: str, array: Array) -> Matrix:
    if array.ndim not in (2, 3):
        raise ModelError(
            f"{name} has shape {array.shape}, but a matrix is expected, "
            "or S matrices for second-stage data that varies by scenario."
        )
    stack = array if array.ndim == 3 else array[None]
    _require_scenarios(name, len(stack), 1)
    distinct = _without_repeats(stack)
    rows, cols = np.nonzero(distinct.any(axis=0))
    entries = Vector.from_columns(distinct[:, rows, cols].T).widened(len(stack))
    return Matrix(stack.shape[1], stack.shape[2], rows, cols, entries)


def _from_sparse(name: str, items: list[Any]) -> Matrix:
    _require_scenarios(name, len(items), 1)
    parts = [sp.coo_array(item if sp.issparse(item) else numbers(name, item)) for item in items]
    for scenario, part in enumerate(parts):
        if part.ndim != 2 or part.shape != parts[0].shape:
            raise ModelError(
                f"{name} has shape {part.shape} in scenario {scenario}, "
                "but every scenario needs a matrix of one shape."
            )
    height, width = parts[0].shape
    data = numbers(name, np.concatenate([part.data for part in parts]))
    keys = np.concatenate([part.row.astype(np.intp) * width + part.col for part in parts])
    owners = np.repeat(np.arange(len(parts)), [part.nnz for part in parts])
    kept = data != 0
    pattern, position = np.unique(keys[kept], return_inverse=True)
    _require_scenarios(name, len(parts), len(pattern))
    columns = np.zeros((len(pattern), len(parts)))
    np.add.at(columns, (position, owners[kept]), data[kept])
    rows, cols = np.divmod(pattern, max(width, 1))
    return Matrix(height, width, rows, cols, Vector.from_columns(columns))
