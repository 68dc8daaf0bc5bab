"""CVaR as a weighted mean of the outcomes.

For any threshold t and any theta_s from 0 to 1, the risk of outcomes psi_s is at least the mean of

    t + rho_s (psi_s - t),   with   rho_s = 1 - weight + weight theta_s / (1 - alpha),

as long as the mean of rho is 1. The two are equal when t is the value at risk and theta marks the
outcomes above it. So a sweep's cuts stay valid when they are weighted by rho.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpme.model.fields import Array
from dpme.model.risk import CVaR


@dataclass(frozen=True)
class Tail:
    risk: CVaR
    threshold: float
    tied: float
    """The theta of outcomes at the threshold, which gives the tail exactly its probability."""

    @classmethod
    def of(cls, risk: CVaR, outcomes: Array, prob: Array) -> Tail:
        order = np.argsort(-outcomes, kind="stable")
        order = order[prob[order] > 0] if (prob > 0).any() else order
        wanted = (1 - risk.alpha) * prob.sum()
        last = min(int(np.searchsorted(np.cumsum(prob[order]), wanted)), len(order) - 1)
        threshold = float(outcomes[order[last]])
        above, at = prob[outcomes > threshold].sum(), prob[outcomes == threshold].sum()
        return cls(risk, threshold, float(np.clip((wanted - above) / (at or 1), 0, 1)))

    def weights(self, outcomes: Array) -> Array:
        """rho."""
        theta = (outcomes > self.threshold) + self.tied * (outcomes == self.threshold)
        return np.asarray(1 - self.risk.weight + self.risk.weight * theta / (1 - self.risk.alpha))
