"""The mean plus the upper semideviation."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dpme.model.fields import Array
from dpme.model.risk import CoherentMeasure, require_number
from dpme.model.risk_rows import COST, Extension


@dataclass(frozen=True)
class Semideviation(CoherentMeasure):
    """mean(Z) + weight * mean(max(Z - mean(Z), 0)), for the second stage's cost Z.

    Args:
        weight: From 0, which is risk-neutral, to 1. With more, a higher cost could lower the risk.
    """

    weight: float
    _is_concave_in_odds: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_number("weight", self.weight, most=1)

    def _worst(self, outcomes: Array, prob: Array) -> tuple[Array, Array]:
        excess = np.maximum(outcomes - prob @ outcomes, 0)
        kept = max(1 - self.weight * float(prob @ (excess > 0)), 0.0)
        return prob * (kept + self.weight * (excess > 0)), kept * outcomes + self.weight * excess

    @property
    def _is_neutral(self) -> bool:
        return self.weight == 0

    @property
    def _words(self) -> str:
        return f"the mean + {self.weight:.6g} x the semideviation"

    def _as_rows(self, rows: Extension) -> None:
        """Scenario s pays Z + weight e, with e >= 0, e >= Z - m and m <= mean(Z)."""
        mean, excess = rows.shared(), rows.own(self.weight, lo=0.0)
        rows.row({excess: 1, mean: 1, COST: -1})
        rows.link({COST: 1, mean: -1})
