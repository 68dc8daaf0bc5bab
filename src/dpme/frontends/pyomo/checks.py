"""Faults that show only across the scenarios, or in their numbers. Each is told by name."""

import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from dpme.errors import ModelError
from dpme.frontends.pyomo.table import CONTINUOUS, INTEGER, Table, Tables
from dpme.model.fields import Array

Scenarios = list[Hashable]
_MOST_SPREAD = 10
"""So many times the first scenario's variables are more than sparse data would explain."""


def require_sound(tables: Tables, scenarios: Scenarios) -> None:
    _require_agreement(tables, scenarios)
    _warn_of_private_names(tables.lower, scenarios)
    _require_finite(tables.cost, scenarios, "the objective's coefficient of {}".format)
    _require_finite(
        tables.hessian, scenarios, lambda pair: f"the objective's coefficient of {'*'.join(pair)}"
    )
    _require_finite(
        tables.entries, scenarios, lambda at: f"the coefficient of {at[1]} in constraint {at[0]}"
    )
    _require_room(tables.lower, tables.upper, scenarios, "variable")
    _require_room(tables.row_lower, tables.row_upper, scenarios, "constraint")
    for name in tables.is_first.base:
        lower, upper = tables.lower.series(name), tables.upper.series(name)
        if lower.max() > upper.min():
            raise ModelError(
                f"The scenarios disagree about the first-stage variable {name}: it is at least "
                f"{lower.max():g} in scenario {scenarios[lower.argmax()]}, and at most "
                f"{upper.min():g} in scenario {scenarios[upper.argmin()]}."
            )


def probabilities(stated: Array, scenarios: Scenarios) -> Array:
    """`stated` is NaN where a model states none. mpi-sppy's extensive form rescales them too."""
    is_missing = np.isnan(stated)
    prob = np.where(is_missing, 1 / len(stated), stated)
    if abs(prob.sum() - 1) > 1e-6:
        if is_missing.any():
            raise ModelError(
                f"Scenario {scenarios[is_missing.argmax()]} has no _mpisppy_probability, but "
                f"scenario {scenarios[is_missing.argmin()]} has. Give one to all, or to none."
            )
        if not prob.any():
            raise ModelError("Every scenario has the probability 0.")
        message = f"The probabilities sum to {prob.sum():.9g}, not 1, and are divided by that."
        warnings.warn(message, stacklevel=3)
    return np.asarray(prob / prob.sum())


def _require_agreement(tables: Tables, scenarios: Scenarios) -> None:
    if tables.facts.varies("sense"):
        sense = tables.facts.series("sense")
        raise ModelError(
            f"The objective is minimised in scenario {scenarios[sense.argmax()]}, but maximised "
            f"in scenario {scenarios[sense.argmin()]}. Give all scenarios one sense."
        )
    for name in filter(tables.is_first.varies, tables.is_first.base):
        is_first = tables.is_first.series(name)
        raise ModelError(
            f"The scenarios disagree about the first stage: it has {name} in scenario "
            f"{scenarios[is_first.argmax()]}, but not in scenario {scenarios[is_first.argmin()]}."
        )
    for name in filter(tables.kind.varies, tables.kind.base):
        kinds = tables.kind.series(name)
        is_integer, is_continuous = kinds == INTEGER, kinds == CONTINUOUS
        if is_integer.any() and is_continuous.any():
            raise ModelError(
                f"The variable {name} is an integer in scenario {scenarios[is_integer.argmax()]}, "
                f"but not in scenario {scenarios[is_continuous.argmax()]}. Give it one domain."
            )


def _warn_of_private_names(variables: Table, scenarios: Scenarios) -> None:
    if len(variables.base) > _MOST_SPREAD * len(variables.first[0]):
        warnings.warn(
            f"The scenarios have {len(variables.base):,} variables in all, but scenario "
            f"{scenarios[0]} has {len(variables.first[0]):,}. They are matched by name, so each "
            f"one that only some have, such as {next(reversed(variables.base))}, slows them all. "
            "Leave a scenario's name out of the names and indices of its components.",
            stacklevel=4,
        )


def _numbers(table: Table, key: Hashable) -> Array:
    """In each scenario, or in the first alone if it is the same in all."""
    return table.series(key) if table.varies(key) else np.array([table.base[key]])


def _require_finite(table: Table, scenarios: Scenarios, describe: Callable[[Any], str]) -> None:
    for key in table.base:
        numbers = _numbers(table, key)
        if (is_bad := ~np.isfinite(numbers)).any():
            s = is_bad.argmax()
            raise ModelError(f"In scenario {scenarios[s]}, {describe(key)} is {numbers[s]}.")


def _require_room(lower: Table, upper: Table, scenarios: Scenarios, noun: str) -> None:
    for name in lower.base:
        lo, hi = np.broadcast_arrays(_numbers(lower, name), _numbers(upper, name))
        if (is_bad := ~((lo <= hi) & (lo < np.inf) & (hi > -np.inf))).any():
            s = is_bad.argmax()
            raise ModelError(
                f"In scenario {scenarios[s]}, {noun} {name} has bounds that no number meets: "
                f"from {lo[s]:g} to {hi[s]:g}."
            )
