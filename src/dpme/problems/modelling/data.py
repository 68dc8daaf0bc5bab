"""Read and check the scenario data of a model's Parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.problems import parsing
from dpme.problems.fields import Array, Index, Vector
from dpme.problems.modelling.forms import Form

_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Sample:
    """Each random Parameter with its entries, row by row, under the Parameter's id."""

    count: int | None  # None if there is no random Parameter to tell
    parameters: dict[int, cp.Parameter]
    values: dict[int, Vector]
    is_complete: bool  # there are no other scenarios, so what holds for these can be relied on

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


def read(data: Any, asked: int | None = None) -> Sample:
    """Read the user's dict, or a sampler's answer to a request for `asked` scenarios."""
    if not isinstance(data, Mapping):
        source = "scenarios is" if asked is None else "The sampler returned"
        raise ModelError(
            f"{source} {type(data).__name__}. Give a dict from each random cvxpy Parameter to an "
            "array with a leading scenario axis, or a sampler (rng, n) that returns such a dict."
        )
    values = {}
    for parameter, array in data.items():
        if not isinstance(parameter, cp.Parameter):
            raise ModelError(
                f"The scenarios have the key {parameter!r}, but each key must be a cvxpy "
                "Parameter: the object itself, not its name or an expression."
            )
        values[parameter.id] = _entries(parameter, array, compress=asked is None)
        _require_declared(parameter, values[parameter.id])
    counts = {values[parameter.id].count for parameter in data}
    if len(counts | ({asked} - {None})) > 1:
        listing = ", ".join(f"{key.name()} has {values[key.id].count}" for key in data)
        fault = "The Parameters disagree on the number of scenarios"
        if asked is not None:
            fault = f"The sampler was asked for {asked} scenarios"
        raise ModelError(f"{fault}: {listing}. The scenario axis comes first.")
    parameters = {parameter.id: parameter for parameter in data}
    return Sample(max(counts, default=asked), parameters, values, asked is None)


def _entries(parameter: cp.Parameter, data: Any, compress: bool) -> Vector:
    name, shape = f"The data of Parameter {parameter.name()}", parameter.shape
    is_list = isinstance(data, list | tuple) and any(sp.issparse(item) for item in data)
    if len(shape) == 2 and (is_list or (sp.issparse(data) and data.ndim == 3)):
        matrix = parsing.matrix(name, data, *shape)
        place = matrix.rows * shape[1] + matrix.cols
        base = np.zeros(parameter.size)
        base[place] = matrix.entries.base
        vector = Vector(base, place[matrix.entries.varying], matrix.entries.values)
        if compress:
            return vector
        columns = np.broadcast_to(vector.columns(), (len(base), vector.count))
        return Vector(base, np.arange(len(base)), columns)
    array = parsing.numbers(name, data)
    is_number = parameter.size == 1 and array.ndim > 0 and array.size == len(array)
    if array.ndim == 0 or len(array) == 0 or not (array.shape[1:] == shape or is_number):
        expected = str(("S", *shape)).replace("'", "")
        raise ModelError(
            f"{name} has shape {array.shape}, but {expected} is expected, for S >= 1 scenarios. "
            "For data that all scenarios share, set the Parameter's .value instead."
        )
    columns = array.reshape(len(array), -1).T
    if compress:
        return Vector.from_columns(columns).widened(len(array))
    return Vector(columns[:, 0], np.arange(parameter.size), columns)


def _require_declared(parameter: cp.Parameter, values: Vector) -> None:
    """The curvature rules trust a Parameter's attributes, so its data must honour them."""

    def refuse(bad: Any, fault: str) -> None:
        if bad.any():
            raise ModelError(
                f"The data of Parameter {parameter.name()} {fault} in scenario "
                f"{bad.reshape(-1, bad.shape[-1]).any(axis=0).argmax()}. Correct the data."
            )

    lo, hi = (np.ravel(_dense(limit, parameter.shape)) for limit in parameter.get_bounds())
    shared = np.setdiff1d(np.arange(values.size), values.varying, assume_unique=True)
    parts: list[tuple[Index, Array]] = [(values.varying, values.values)]
    for index, block in [*parts, (shared, values.base[shared, None])]:
        refuse(np.isnan(block), "is NaN")
        outside = (block < lo[index, None] - _TOLERANCE) | (block > hi[index, None] + _TOLERANCE)
        refuse(outside, "breaks its declared sign or bounds")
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
