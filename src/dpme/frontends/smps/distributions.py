"""Independent sources of randomness, each of which sets some entries of the core.

Outcomes are arrays with a row for each entry and a column for each scenario.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from dpme.frontends.smps.core import Entry
from dpme.frontends.smps.lines import Line
from dpme.model.fields import Array


@dataclass(frozen=True, eq=False)
class Discrete:
    line: Line
    entries: list[Entry]
    outcomes: Array
    prob: Array

    def mean(self, position: int) -> float:
        if self.is_constant(position):
            return float(self.outcomes[position, 0])
        return float(np.average(self.outcomes[position], weights=self.prob))

    def is_constant(self, position: int) -> bool:
        return bool((self.outcomes[position] == self.outcomes[position, 0]).all())

    def keeping(self, positions: list[int]) -> Discrete:
        entries = [self.entries[position] for position in positions]
        return Discrete(self.line, entries, self.outcomes[positions], self.prob)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        chosen = rng.choice(len(self.prob), count, p=self.prob / self.prob.sum())
        return self.outcomes[:, chosen]


@dataclass(frozen=True, eq=False)
class Continuous:
    """One entry: centre + spread * Z, with Z standard normal or uniform on [-1, 1]."""

    entries: list[Entry]
    shape: Literal["normal", "uniform"]
    centre: float
    spread: float

    def mean(self, position: int) -> float:
        return self.centre

    def is_constant(self, position: int) -> bool:
        return self.spread == 0

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        size = (1, count)
        noise = rng.standard_normal(size) if self.shape == "normal" else rng.uniform(-1, 1, size)
        return self.centre + self.spread * noise


Source: TypeAlias = Discrete | Continuous


def combinations(sources: list[Discrete]) -> tuple[Array, Array]:
    """Every joint outcome and its probability. The last source changes fastest."""
    count = math.prod(len(source.prob) for source in sources)
    outcomes = np.empty((sum(len(source.entries) for source in sources), count))
    prob, start = np.ones(1), 0
    for source in sources:
        height, width = source.outcomes.shape
        shape = (height, len(prob), width, count // (len(prob) * width))
        outcomes[start : start + height].reshape(shape)[:] = source.outcomes[:, None, :, None]
        prob, start = np.outer(prob, source.prob).ravel(), start + height
    return outcomes, prob
