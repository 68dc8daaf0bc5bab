"""Read and check the scenario data of a model's Parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.frontends.arrays import parsing
from dpme.frontends.arrays.validation import NotFiniteError
from dpme.frontends.cvxpy.forms import Form
from dpme.frontends.labelled import tables
from dpme.frontends.labelled.labels import Axis, Labels, Table, place, some
from dpme.model.fields import Array, Index, Vector
from dpme.support.memory import require_memory, watching_memory

_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Sample:
    """Each random Parameter with its entries, row by row, under the Parameter's id."""

    count: int | None  # None if there is no random Parameter to tell
    parameters: dict[int, cp.Parameter]
    values: dict[int, Vector]
    is_complete: bool  # there are no other scenarios, so what holds for these can be relied on
    index: Labels = None  # the labels of the scenarios, if the user's data had any
    entry_labels: dict[int, tuple[Labels, ...]] = field(default_factory=dict)
    owner: str = ""  # the input that `index` came from

    def weighted(self, prob: Any) -> tuple[Sample, Array]:
        """These scenarios, with the labels of `prob` if they had none, and the probabilities."""
        table, axis = tables.read("prob", prob), Axis("scenarios", self.index, self.owner)
        if table.values.ndim == 1:
            axis.check(table, 0)
            if (missing := np.isnan(table.values)).any():
                where = place(table.labels, [missing.argmax()], "scenario")
                raise ModelError(f"prob is NaN in {where}. Fill in the missing value.")
        return replace(self, index=axis.index, owner=axis.owner), table.values.copy()

    @contextmanager
    def naming_infinities(self) -> Iterator[None]:
        """Infinite data is fine in a bound, so only the lowered arrays show where it is not."""
        try:
            yield
        except NotFiniteError as error:
            s, found = error.scenario or 0, []
            for key, values in self.values.items():
                if (infinite := np.isinf(values.at(s))).any():
                    entry, name = int(infinite.argmax()), _title(self.parameters[key])
                    found.append(f"{name} is {values.at(s)[entry]} in {self.where(key, s, entry)}.")
            if not found:
                raise
            raise ModelError(
                f"{' '.join(found)} Data may be infinite only where that lifts a limit, "
                "as in y <= inf. Correct the data."
            ) from error

    def where(self, key: int, scenario: int, entry: int | None) -> str:
        """A place in a Parameter's data, by the user's labels."""
        parameter = self.parameters[key]
        if entry is None or parameter.size == 1:
            return place([self.index], [scenario], "scenario")
        position = scenario, *np.unravel_index(entry, parameter.shape)
        return place([self.index, *self.entry_labels.get(key, ())], position, "scenario")

    def inputs(self) -> list[Array]:
        """The values of the first slots."""
        return [self.values[key].values for key in sorted(self.values)]

    def forms(self) -> dict[int, Form]:
        """Each Parameter in terms of the slots. Entries that never change are constants."""
        forms, start = {}, 1
        for key in sorted(self.values):
            values, shape = self.values[key], self.parameters[key].shape
            shared = values.base.copy()
            shared[values.varying] = 0
            slots = start + np.arange(len(values.varying))
            random = Form.of(slots.shape, slot=slots).scatter(values.varying, shape)
            forms[key] = Form.constant(shared.reshape(shape)) + random
            start += len(slots)
        return forms


@watching_memory("Reading the scenarios")
def read(data: Any, asked: int | None = None, like: Sample | None = None) -> Sample:
    """Read the user's dict, or a sampler's answer to a request for `asked` scenarios.

    Labelled columns must be in the order that they have in `like`, the sampler's first answer.
    """
    if not isinstance(data, Mapping):
        source = "scenarios is" if asked is None else "The sampler returned"
        raise ModelError(
            f"{source} {type(data).__name__}. Give a dict from each random cvxpy Parameter to an "
            "array with a leading scenario axis, or a sampler (rng, n) that returns such a dict."
        )
    values, entry_labels = {}, {}
    axis = Axis("scenarios", independent=asked is not None)
    for parameter, array in data.items():
        if not isinstance(parameter, cp.Parameter):
            raise ModelError(
                f"The scenarios have the key {parameter!r}, but each key must be a cvxpy "
                "Parameter: the object itself, not its name or an expression."
            )
        key = parameter.id
        if _is_sparse(parameter, array):
            values[key] = _sparse_entries(parameter, array, compress=asked is None)
            continue
        table = _table(parameter, array)
        # Separate draws may be each other's shuffle by chance, which must not end a solve.
        if like is None or axis.index is None:
            axis.check(table, 0)
        earlier = like.entry_labels.get(key, ()) if like else ()
        for k, index in enumerate(earlier[: table.values.ndim - 1], 1):
            Axis("columns", index, "The first draw", quiet=True).check(table, k)
        values[key], entry_labels[key] = _entries(table, compress=asked is None), table.labels[1:]
    counts = {values[parameter.id].count for parameter in data}
    if len(counts | ({asked} - {None})) > 1:
        listing = ", ".join(f"{key.name()} has {values[key.id].count}" for key in data)
        fault = "The Parameters disagree on the number of scenarios"
        if asked is not None:
            fault = f"The sampler was asked for {asked} scenarios"
        raise ModelError(f"{fault}: {listing}. The scenario axis comes first.")
    parameters = {parameter.id: parameter for parameter in data}
    count = max(counts, default=asked)
    sample = Sample(count, parameters, values, asked is None, axis.index, entry_labels, axis.owner)
    _require_one_column_order(sample)
    for key in values:
        _require_declared(sample, key)
    return sample


def _title(parameter: cp.Parameter) -> str:
    return f"The data of Parameter {parameter.name()}"


def _is_sparse(parameter: cp.Parameter, data: Any) -> bool:
    is_list = isinstance(data, list | tuple) and parameter.ndim == 2 and any(map(sp.issparse, data))
    return is_list or (parameter.ndim == 2 and sp.issparse(data) and data.ndim == 3)


def _sparse_entries(parameter: cp.Parameter, data: Any, compress: bool) -> Vector:
    matrix = parsing.matrix(_title(parameter), data, *parameter.shape)
    flat = matrix.rows * parameter.shape[1] + matrix.cols
    base = np.zeros(parameter.size)
    base[flat] = matrix.entries.base
    vector = Vector(base, flat[matrix.entries.varying], matrix.entries.values)
    if compress:
        return vector
    columns = np.broadcast_to(vector.columns(), (len(base), vector.count))
    return Vector(base, np.arange(len(base)), columns)


def _table(parameter: cp.Parameter, data: Any) -> Table:
    table = tables.read(_title(parameter), data)
    array, shape = table.values, parameter.shape
    is_number = parameter.size == 1 and array.ndim > 0 and array.size == len(array)
    if array.ndim == 0 or len(array) == 0 or not (array.shape[1:] == shape or is_number):
        expected = str(("S", *shape)).replace("'", "")
        columns = table.labels[-1] if array.ndim == 2 else None
        listing = "" if columns is None else f" Its columns are {some(columns, 12)}."
        raise ModelError(
            f"{table.name} has shape {array.shape}, but {expected} is expected, for S >= 1 "
            f"scenarios.{listing} For data that all scenarios share, set the Parameter's .value "
            "instead."
        )
    return table


def _entries(table: Table, compress: bool) -> Vector:
    count = len(table.values)
    columns = table.values.reshape(count, -1).T
    if not compress:
        return Vector(columns[:, 0], np.arange(len(columns)), columns)
    require_memory(8.0 * columns.size, f"{table.name}, with {count:,} scenarios,")
    return Vector.from_columns(columns).widened(count)


def _require_one_column_order(sample: Sample) -> None:
    """A Parameter's entries have no labels, so nothing says which of two orders is the model's."""
    seen: list[Axis] = []
    for key, labels in sample.entry_labels.items():
        name = _title(sample.parameters[key])
        for number, index in enumerate(labels, 1):
            owner = name if len(labels) == 1 else f"{name} (axis {number})"
            for axis in seen:
                axis.require_same_order(owner, index, number)
            seen.append(Axis("columns", index, owner))


def _require_declared(sample: Sample, key: int) -> None:
    """The curvature rules trust a Parameter's attributes, so its data must honour them."""
    parameter, values = sample.parameters[key], sample.values[key]

    def refuse(bad: Any, fault: str, entries: Index | None = None) -> None:
        if bad.any():
            scenario = int(bad.reshape(-1, bad.shape[-1]).any(axis=0).argmax())
            entry = None if entries is None else int(entries[bad[:, scenario].argmax()])
            where = sample.where(key, scenario, entry)
            raise ModelError(f"{_title(parameter)} {fault} in {where}. Correct the data.")

    lo, hi = (np.ravel(_dense(limit, parameter.shape)) for limit in parameter.get_bounds())
    shared = np.setdiff1d(np.arange(values.size), values.varying, assume_unique=True)
    parts: list[tuple[Index, Array]] = [(values.varying, values.values)]
    for index, block in [*parts, (shared, values.base[shared, None])]:
        refuse(np.isnan(block), "is NaN", index)
        outside = (block < lo[index, None] - _TOLERANCE) | (block > hi[index, None] + _TOLERANCE)
        refuse(outside, "breaks its declared sign or bounds", index)
    if parameter.ndim == 2 and parameter.is_symmetric():
        matrices = values.columns().reshape(*parameter.shape, -1)
        slack = 1e-8 * np.abs(matrices).max(axis=(0, 1))
        refuse(
            np.abs(matrices - matrices.swapaxes(0, 1)) > slack, "is declared symmetric but isn't"
        )
        if parameter.is_psd() or parameter.is_nsd():
            spectrum = np.linalg.eigvalsh(matrices.T).T * (1 if parameter.is_psd() else -1)
            refuse(spectrum < -slack, "is declared semidefinite but isn't")


def _dense(limit: Any, shape: tuple[int, ...]) -> Array:
    return np.broadcast_to(limit.toarray() if sp.issparse(limit) else limit, shape)
