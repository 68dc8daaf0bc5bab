"""The axes of the array form's arguments, along which the labels must agree."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dpme.errors import ModelError
from dpme.frontends.labelled import tables
from dpme.frontends.labelled.labels import Axis, Labels, Table, place

SCENARIOS, X, Y, ROWS = "scenarios", "entries of x", "entries of y", "rows"
FIRST_AXES: dict[str, tuple[str, ...]] = {
    "c": (X,),
    "A": (ROWS, X),
    "a_lo": (ROWS,),
    "a_hi": (ROWS,),
    "x_lo": (X,),
    "x_hi": (X,),
    "P": (X, X),
    "integer": (X,),
}
# All but the last two may also have a leading scenario axis.
SECOND_AXES: dict[str, tuple[str, ...]] = {
    "q": (Y,),
    "W": (ROWS, Y),
    "T": (ROWS, X),
    "h_lo": (ROWS,),
    "h_hi": (ROWS,),
    "y_lo": (Y,),
    "y_hi": (Y,),
    "D": (X, Y),
    "Q": (Y, Y),
    "w0": (),
    "w": (X,),
    "prob": (),
    "integer": (Y,),
}


def without_labels(
    values: tuple[Any, ...],
    layout: Mapping[str, tuple[str, ...]],
    known: Mapping[str, Labels] | None,
) -> tuple[tuple[Any, ...], Mapping[str, Labels]]:
    """The arguments with each labelled one as an array, and the labels of each axis.

    `values` follow `layout`. `known` holds the labels of axes whose order is already settled.
    """
    known = known or {}
    if not any(map(tables.is_table, values)):
        return values, known
    arguments = dict(zip(layout, values, strict=True))
    axes = {
        noun: Axis(noun, known.get(noun), "The earlier data") for noun in (SCENARIOS, X, Y, ROWS)
    }
    for name, value in arguments.items():
        if not tables.is_table(value):
            continue
        table = tables.read(name, value)
        nouns = _nouns(layout[name], table.values.ndim)
        for number, noun in enumerate(nouns):
            axes[noun].check(table, number)
        _require_numbers(table, "scenario" if SCENARIOS in nouns else "")
        arguments[name] = table.values
    return tuple(arguments.values()), {noun: axis.index for noun, axis in axes.items()}


def _nouns(own: tuple[str, ...], dimensions: int) -> tuple[str, ...]:
    """An input's axes. One of the wrong shape has none, and is refused when it is parsed."""
    return {len(own): own, len(own) + 1: (SCENARIOS, *own)}.get(dimensions, ())


def _require_numbers(table: Table, leading: str) -> None:
    """Later checks find these too, but know no labels."""
    is_bound = table.name.endswith(("_lo", "_hi"))
    bad = np.isnan(table.values) if is_bound else ~np.isfinite(table.values)
    if bad.ndim and bad.any():
        position = np.unravel_index(bad.argmax(), bad.shape)
        value = "NaN" if np.isnan(table.values[position]) else table.values[position]
        where = place(table.labels, position, leading)
        raise ModelError(f"{table.name} is {value} in {where}. Put a number there.")
