"""The entropic measure, which is the certainty equivalent of an exponential utility."""

from dataclasses import dataclass

import numpy as np

from dpme.model.cones import Cone
from dpme.model.fields import Array
from dpme.model.risk import ThresholdMeasure, require_number
from dpme.model.risk_rows import COST, Extension

_LARGEST_EXPONENT = 300.0
"""Only a scenario without probability reaches it. The square of its power is still finite."""


@dataclass(frozen=True)
class Entropic(ThresholdMeasure):
    """log(mean(exp(aversion * Z))) / aversion, for the second stage's cost Z.

    Args:
        aversion: In 1 / the objective's unit. At 0 this is the mean, and as it grows it nears the
            worst case. About 1 / the standard deviation of Z is a moderate value.
    """

    aversion: float

    def __post_init__(self) -> None:
        require_number("aversion", self.aversion)

    def worst_case(self, outcomes: Array, prob: Array) -> tuple[Array, float]:
        """See `RiskMeasure`. The penalty is the weights' relative entropy over the aversion."""
        risk = self._threshold(outcomes, prob)
        weights = np.maximum(prob, 0) * np.exp(self._exponent(outcomes - risk))
        weights /= weights.sum()
        return weights, float(weights @ outcomes - risk)

    def _threshold(self, outcomes: Array, prob: Array) -> float:
        """The risk itself."""
        likely, shares = outcomes[prob > 0], prob[prob > 0] / prob[prob > 0].sum()
        if self._is_neutral:
            return float(shares @ likely)
        exponents = self.aversion * (likely - likely.max())
        below = shares @ np.expm1(exponents)  # which keeps its digits under a small aversion
        log = np.log1p(below) if below > -0.5 else np.log(shares @ np.exp(exponents))
        return float(likely.max() + log / self.aversion)

    def _loss(self, excess: Array) -> Array:
        return np.expm1(self._exponent(excess)) / self.aversion

    def _exponent(self, excess: Array) -> Array:
        return np.minimum(self.aversion * excess, _LARGEST_EXPONENT)

    @property
    def _is_neutral(self) -> bool:
        return self.aversion == 0

    @property
    def _words(self) -> str:
        return f"the entropic risk (aversion {self.aversion:.6g})"

    def _as_rows(self, rows: Extension) -> None:
        """Scenario s pays t + u, with u + 1/a >= exp(a (Z - t)) / a for the aversion a."""
        rows.mean_share, counts = 0.0, (rows.prob > 0).astype(float)
        t, u, tolerance = rows.threshold(1.0), rows.own(1.0), 1 / self.aversion
        excess = {COST: counts, t: -counts}
        rows.cone(Cone("exp", 3), [(excess, 0), ({}, tolerance), ({u: 1}, tolerance)])
