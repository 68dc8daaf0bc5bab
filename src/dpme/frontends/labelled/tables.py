"""Read the numbers and the labels of pandas, polars, Arrow and xarray data, and of lists of them.

None of those packages is imported unless the user's data came from one.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.frontends.labelled.labels import Axis, Labels, Table, place
from dpme.model.fields import Array

_CONTAINERS = {
    "pandas": ("Series", "DataFrame"),
    "polars": ("Series", "DataFrame", "LazyFrame"),
    "pyarrow": ("Table", "RecordBatch"),
    "xarray": ("DataArray",),
}
_NOT_REAL = {"c": "complex numbers", "M": "dates", "m": "durations"}
# In an array of objects, NumPy would turn these into floats without an error.
_DISGUISED = (np.datetime64, np.timedelta64, np.complexfloating)


def read(name: str, value: Any) -> Table:
    """Any array-like as floats, with missing values as NaN."""
    if isinstance(value, list | tuple) and is_table(value):
        return _stacked(name, value, _item_names(value))
    if _is(value, "pyarrow", "Table", "RecordBatch"):
        value = value.to_pandas()
    if _is(value, "pandas", "DataFrame"):
        labels = value.index, value.columns
        if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in value.dtypes):
            return Table(name, value.to_numpy(dtype=float), labels)
        return _frame(name, [column.to_numpy() for _, column in value.items()], value.shape, labels)
    if _is(value, "pandas", "Series"):
        return _series(name, value.to_numpy(), value.index)
    if _is(value, "polars", "DataFrame"):
        columns = [column.to_numpy() for column in value.get_columns()]
        # These are the names that polars makes up for the columns of an array.
        is_named = value.columns != [f"column_{k}" for k in range(value.width)]
        return _frame(
            name, columns, value.shape, (None, _index(value.columns) if is_named else None)
        )
    if _is(value, "polars", "Series"):
        if _is(value.dtype, "polars", "Struct"):
            return read(name, value.struct.unnest())
        return _series(name, value.to_numpy(), None)
    if _is(value, "polars", "LazyFrame"):
        raise ModelError(f"{name} is a LazyFrame. Call its .collect() first.")
    if _is(value, "xarray", "DataArray"):
        axes = tuple(_dimension(value, dim) for dim in value.dims)
        return Table(name, _floats(name, value.to_numpy(), axes), axes)
    values = _floats(name, value.toarray() if sp.issparse(value) else value, ())
    return Table(name, values, (None,) * values.ndim)


def is_table(value: Any) -> bool:
    """Whether this is data from one of those packages, or a list that holds some."""
    if not isinstance(value, list | tuple):
        return any(_is(value, package, *kinds) for package, kinds in _CONTAINERS.items())
    return any(map(is_table, {type(item): item for item in value}.values()))


def _is(value: Any, package: str, *kinds: str) -> bool:
    module = sys.modules.get(package)
    return isinstance(value, tuple(getattr(module, kind, ()) for kind in kinds))


def _index(labels: Sequence[Any]) -> Labels:
    import pandas as pd

    return pd.Index(labels)


def _dimension(array: Any, dim: Any) -> Labels:
    """A dimension with no coordinate still has a name, by which a transposed array shows."""
    index = array.get_index(dim)
    is_made_up = dim == f"dim_{array.get_axis_num(dim)}"
    return index.rename(None if is_made_up else dim) if index.nlevels == 1 else index


def _item_names(items: Sequence[Any]) -> Labels:
    """The rows of a frame, taken out one by one, carry its index as their names."""
    names = [item.name if _is(item, "pandas", "Series") else None for item in items]
    return _index(names) if len(set(names) - {None}) == len(names) else None


def _frame(
    name: str, columns: list[np.ndarray], shape: tuple[int, int], labels: tuple[Labels, Labels]
) -> Table:
    values = np.empty(shape, order="F")
    headings = range(len(columns)) if labels[1] is None else labels[1].tolist()
    for k, (heading, column) in enumerate(zip(headings, columns, strict=True)):
        title = f"its column {heading!r}"
        if column.ndim > 1:
            raise ModelError(f"{name} has several numbers in each cell of {title}. Split it up.")
        values[:, k] = _floats(name, column, labels[:1], title)
    return Table(name, values, labels)


def _series(name: str, cells: np.ndarray, index: Labels) -> Table:
    if cells.dtype == object and any(np.ndim(cell) for cell in _one_of_each_type(cells)):
        return _stacked(name, list(cells), index)
    labels = (index, *(None,) * (cells.ndim - 1))
    return Table(name, _floats(name, cells, labels), labels)


def _stacked(name: str, items: Sequence[Any], index: Labels) -> Table:
    """Join items along a new leading axis."""
    tables = [read(f"{name} (item {k})", item) for k, item in enumerate(items)]
    # Windows of one time series have different labels, and are meant by position.
    axes = [Axis("entries", quiet=True) for _ in tables[0].labels]
    for k, table in enumerate(tables):
        if table.values.shape != tables[0].values.shape:
            item = place([index], [k], "item")
            raise ModelError(
                f"{name} must be a regular array of real numbers, but {item} "
                f"has shape {table.values.shape} and item 0 has {tables[0].values.shape}."
            )
        for number, axis in enumerate(axes):
            axis.check(table, number)
    values = np.stack([table.values for table in tables])
    return Table(name, values, (index, *(axis.index for axis in axes)))


def _one_of_each_type(cells: np.ndarray) -> list[Any]:
    return list({type(cell): cell for cell in cells.flat}.values())


def _floats(name: str, value: Any, labels: tuple[Labels, ...], part: str = "it") -> Array:
    if np.ma.is_masked(value):
        raise ModelError(f"{name} has masked entries. Fill them in.")
    rule = f"{name} must be a regular array of real numbers"
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{rule}: {error}") from None
    if array.dtype.kind in _NOT_REAL:
        advice = "" if part == "it" else " Drop that column."
        raise ModelError(f"{rule}, but {part} holds {_NOT_REAL[array.dtype.kind]}.{advice}")
    if array.dtype == object and (pandas := sys.modules.get("pandas")):
        array = np.where(pandas.isna(array), np.nan, array)
    try:
        if array.dtype == object and any(
            isinstance(c, _DISGUISED) for c in _one_of_each_type(array)
        ):
            raise TypeError
        return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        position = next((at for at, cell in np.ndenumerate(array) if not _is_real(cell)), None)
        if position is None:
            raise ModelError(f"{rule}: {error}") from None
        cell = array[position]
        shown = repr(str(cell) if isinstance(cell, str) else cell)[:60]
        where = f" in {place(labels, position)}" if position else ""
        raise ModelError(f"{rule}, but {part} has {shown}{where}.") from None


def _is_real(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError, OverflowError):
        return False
    return not isinstance(cell, _DISGUISED)
