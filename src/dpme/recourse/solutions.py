"""Every scenario's own solution at one x, read a chunk at a time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dpme.model.canonical import Second
from dpme.model.fields import Array, Vector
from dpme.model.solved import Reading, Solved
from dpme.recourse.linked import LinkedRecourse
from dpme.recourse.local import LocalRecourse, Setup
from dpme.recourse.subproblems import weights_at
from dpme.recourse.sums import Place
from dpme.scaling.units import Units
from dpme.support.memory import require_memory

_MOST_KEPT = 2**27
"""Bytes. Larger solutions are found again for each reading, so that memory holds only answers."""


def probabilities(second: Second, x: Array) -> Array:
    prob = second.prob
    if second.odds is not None:
        prob = prob * second.odds.value(x, slice(0, len(second)))
    return prob * weights_at(second, x) if second.weight_is_odds else prob


def unweighted(second: Second) -> Second:
    """The scenarios' own problems, in which no probability is a factor of the cost."""
    if second.links is not None:  # They choose together, so the risk measure has a say.
        return second
    second = replace(second, odds=None, risk=None)
    if not second.weight_is_odds:
        return second
    w0, w = Vector.shared(np.ones(1)), Vector.shared(np.zeros(second.w.size))
    return replace(second, w0=w0, w=w, weight_is_odds=False)


class Solutions:
    """Nothing is solved until the first reading. `second` is `unweighted`."""

    def __init__(
        self, setup: Setup, second: Second, units: Units, x: Array, place: Place | None = None
    ) -> None:
        self._setup, self._second, self._units, self.x = setup, second, units, x
        self._place = place
        self._kept: Solved | None = None

    def read(self, readings: Sequence[Reading]) -> list[Array]:
        """Each reading, as (S, *shape). Raises `InfeasibleError` if a scenario has no recourse."""
        second, count = self._second, len(self._second)
        sizes = [math.prod(reading.shape) for reading in readings]
        require_memory(8.0 * count * sum(sizes), "The values of all scenarios")
        tables = [np.empty((count, size)) for size in sizes]

        def fill(solved: Solved) -> None:
            solved = replace(solved, second=second)
            for table, reading in zip(tables, readings, strict=True):
                table[solved.span] = reading.read(solved).T + 0.0  # which turns -0.0 into 0.0

        if 8 * count * (second.q.size + second.W.height) > _MOST_KEPT:
            self._recourse.decisions(self.x, fill)
        else:
            self._kept = self._kept or _joined(self._recourse.decisions(self.x, lambda part: part))
            fill(self._kept)
        return [t.reshape(count, *r.shape) for t, r in zip(tables, readings, strict=True)]

    @cached_property
    def _recourse(self) -> LocalRecourse:
        second = replace(self._second, hinge=None)  # which `Solved` applies
        if second.links is not None and self._place is None:
            return LinkedRecourse(self._setup, second, self._units)
        return LocalRecourse(self._setup, second, self._units, self._place)


def _joined(parts: list[Solved]) -> Solved:
    value, y, dual = (
        np.concatenate([getattr(part, name) for part in parts], axis=-1)
        for name in ("value", "y", "dual")
    )
    return replace(parts[0], span=slice(0, len(value)), value=value, y=y, dual=dual)
