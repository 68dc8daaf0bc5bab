"""The worst scenario."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dpme.model.fields import Array
from dpme.model.risk import CoherentMeasure
from dpme.model.risk_rows import COST, Extension


@dataclass(frozen=True)
class WorstCase(CoherentMeasure):
    """The worst second stage of any scenario that has a positive probability."""

    _words: ClassVar[str] = "the worst case"

    def _worst(self, outcomes: Array, prob: Array) -> tuple[Array, Array]:
        weights = np.zeros(len(prob))
        weights[np.where(prob > 0, outcomes, -np.inf).argmax()] = 1
        return weights, np.zeros(len(prob))

    def _as_rows(self, rows: Extension) -> None:
        rows.mean_share = 0.0
        rows.row({rows.shared(1.0): 1, COST: -1}, np.where(rows.prob > 0, 0.0, -np.inf))
