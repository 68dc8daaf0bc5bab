"""Several samples from one sampler, swept as one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dpme.model.fields import Array
from dpme.model.risk import Reweighting
from dpme.recourse.sweep import Query, Recourse, Sweep, Watch


class Union(Recourse):
    def __init__(self, *parts: Recourse) -> None:
        self._parts = parts
        self.count = sum(part.facts.count for part in parts)
        if parts:
            self.facts = replace(parts[0].facts, count=self.count)

    def plus(self, part: Recourse) -> Union:
        return Union(*self._parts, part)

    def sums(self, query: Query, watch: Watch | None) -> Sweep:
        return self._joined(lambda part: part.sums(query, watch))

    def outcomes(self, query: Query, watch: Watch | None) -> tuple[Array, Array]:
        values = np.concatenate([part.outcomes(query, watch)[0] for part in self._parts])
        return values, np.full(self.count, 1 / self.count)

    def reweighted(self, worst: Reweighting) -> Sweep:
        counts = [part.facts.count for part in self._parts]
        shares = (
            worst.part(sum(counts[:k]), count, self.count / count) for k, count in enumerate(counts)
        )
        return self._joined(lambda part: part.reweighted(next(shares)))

    def violation_at_rest(self, x: Array) -> float:
        return max(part.violation_at_rest(x) for part in self._parts)

    def sample(self, count: int, seed: int) -> Recourse:
        return self._parts[0].sample(count, seed)

    def _joined(self, sums: Callable[[Recourse], Sweep]) -> Sweep:
        sweeps = [sums(part).pooled().times(part.facts.count / self.count) for part in self._parts]
        return sum(sweeps[1:], sweeps[0])
