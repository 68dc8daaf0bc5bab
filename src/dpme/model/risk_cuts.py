"""Rows for a measure that has none, or too many: a lesser measure, which grows where it errs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dpme.model.fields import Array
from dpme.model.risk import Reweighting, RiskMeasure
from dpme.model.risk_rows import COST, Extension


def below(risk: RiskMeasure, earlier: Any, outcomes: Array, shares: Array) -> Any:
    """Something with `_as_rows` that never exceeds the measure, and meets it at these outcomes.

    It also meets it wherever the `earlier` one did, unless that is None.
    """
    if hasattr(risk, "_below"):
        return risk._below(earlier, outcomes, shares)
    worst = Reweighting.of(risk, outcomes, shares)
    return Weights((*(earlier.known if earlier else ()), (worst.weights, worst.penalty)))


@dataclass(frozen=True, eq=False)
class Weights:
    """The largest of some weighted means, each less its penalty."""

    known: tuple[tuple[Array, float], ...]

    def worst_case(self, outcomes: Array, prob: Array) -> tuple[Array, float]:
        return max(self.known, key=lambda each: each[0] @ outcomes - each[1])

    def _as_rows(self, rows: Extension) -> None:
        rows.mean_share, level = 0.0, rows.shared(1.0)
        rows.reach_all()
        for weights, penalty in self.known:
            rows.link({level: 1, COST: -weights * rows.prob.sum() / rows.prob}, -penalty)
