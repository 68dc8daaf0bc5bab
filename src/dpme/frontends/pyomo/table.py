"""What is kept of the scenarios' models: their numbers, by the names of the components."""

from __future__ import annotations

import math
from array import array
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from dpme.model.fields import Array, Vector
from dpme.support.memory import require_memory

CONTINUOUS, INTEGER, EITHER = 0.0, 1.0, -1.0
"""A variable's kind. It may be either if it is fixed at a whole number, or absent."""


class Table:
    """One number for each key and scenario, stored only where it differs from the first's."""

    def __init__(self, default: float) -> None:
        self.default, self.count = default, 0
        self.base: dict[Any, float] = {}
        """The first scenario's numbers, under every key that any scenario has, in order."""
        self.first: tuple[list[Any], Sequence[float]] = [], []
        """The first scenario's own keys and numbers."""
        self._changes: dict[Hashable, tuple[array[int], array[float]]] = {}

    def add(self, keys: list[Any], values: Sequence[float]) -> None:
        """Append a scenario. A key that it leaves out has the default."""
        if not self.count:
            self.first, self.base = (keys, values), dict(zip(keys, values, strict=True))
        elif keys != self.first[0]:
            numbers = dict.fromkeys(self.first[0], self.default)
            numbers.update(zip(keys, values, strict=True))
            for key, value in numbers.items():
                if self.base.setdefault(key, self.default) != value:
                    self._change(key, value)
        elif values != self.first[1]:
            for key, value, usual in zip(keys, values, self.first[1], strict=True):
                if value != usual:
                    self._change(key, value)
        self.count += 1

    def extend(self, later: Table) -> None:
        """Append the scenarios of another table."""
        if not self.count:
            self.first = later.first
            self.base.update(later.base)
        for key in {**self.base, **later.base}:
            series = later.series(key)
            differing = np.flatnonzero(series != self.base.setdefault(key, self.default))
            if len(differing):
                scenarios, values = self._changes.setdefault(key, (array("q"), array("d")))
                scenarios.extend((differing + self.count).tolist())
                values.extend(series[differing].tolist())
        self.count += later.count

    def increase(self, key: Hashable, amounts: Array) -> None:
        """By one amount for each scenario, once all are there."""
        series = self.series(key) + amounts
        self.base[key], differing = series[0], np.flatnonzero(series != series[0])
        self._changes.pop(key, None)
        if len(differing):
            self._changes[key] = array("q", differing), array("d", series[differing])

    def varies(self, key: Hashable) -> bool:
        return key in self._changes

    def series(self, key: Hashable) -> Array:
        """The number in each scenario, as (S,)."""
        series = np.full(self.count, self.base.get(key, self.default), dtype=float)
        if self.varies(key):
            scenarios, values = self._changes[key]
            series[np.asarray(scenarios)] = values
        return series

    def vector(self, keys: Sequence[Hashable]) -> Vector:
        base = np.array([self.base.get(key, self.default) for key in keys], dtype=float)
        varying = np.flatnonzero([self.varies(key) for key in keys])
        if not len(varying):
            return Vector.shared(base)
        what = f"The {len(varying):,} numbers that differ between {self.count:,} scenarios"
        require_memory(8.0 * len(varying) * self.count, what)
        values = np.empty((len(varying), self.count))
        for row, place in zip(values, varying.tolist(), strict=True):
            row[:] = self.series(keys[place])
        return Vector(base, varying, values)

    def _change(self, key: Hashable, value: float) -> None:
        if key not in self._changes:
            self._changes[key] = array("q"), array("d")
        scenarios, values = self._changes[key]
        scenarios.append(self.count)
        values.append(value)


class Tables:
    """By the defaults, a variable that a scenario lacks is 0 there, and a row is free."""

    def __init__(self) -> None:
        self.facts = Table(math.nan)  # under "sense", "constant", and "prob" if a model has one
        self.is_first, self.kind = Table(0.0), Table(EITHER)
        self.lower, self.upper = Table(0.0), Table(0.0)
        self.cost = Table(0.0)
        self.hessian = Table(0.0)  # by pairs of variables, in both orders
        self.row_lower, self.row_upper = Table(-math.inf), Table(math.inf)
        self.entries = Table(0.0)  # by row and variable

    def extend(self, later: Tables) -> None:
        for name, table in vars(self).items():
            table.extend(getattr(later, name))
