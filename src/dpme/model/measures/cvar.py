"""Conditional value at risk, by Rockafellar and Uryasev's formula."""

from dataclasses import dataclass

import numpy as np

from dpme.errors import ModelError
from dpme.model.fields import Array
from dpme.model.risk import ThresholdMeasure, is_share, require_number
from dpme.model.risk_rows import COST, Extension


@dataclass(frozen=True)
class CVaR(ThresholdMeasure):
    """Weigh the bad scenarios more: (1 - weight) * mean + weight * conditional value at risk.

    The conditional value at risk is the mean of the worst 1 - alpha share of the second stage's
    objective. For a maximiser those are its lowest values. The first stage's cost is added.

    Args:
        alpha: From 0 up to, but not including, 1. With 0.9, the worst tenth counts.
        weight: From 0, which is risk-neutral, to 1.
    """

    alpha: float = 0.9
    weight: float = 1.0

    def __post_init__(self) -> None:
        if not is_share(self.alpha) or self.alpha == 1:
            raise ModelError(
                f"alpha is {self.alpha!r}, but must be at least 0 and below 1. "
                "For the worst 5% of the scenarios, give 0.95."
            )
        require_number("weight", self.weight, most=1)

    def worst_case(self, outcomes: Array, prob: Array) -> tuple[Array, float]:
        """See `RiskMeasure`. Outcomes at the value at risk share what the tail still lacks."""
        threshold, tail = self._threshold(outcomes, prob), 1 - self.alpha
        above, at = prob * (outcomes > threshold), prob * (outcomes == threshold)
        worst = above + at * np.clip((tail - above.sum()) / (at.sum() or 1), 0, 1)
        return (1 - self.weight) * prob + self.weight * worst / worst.sum(), 0.0

    def _threshold(self, outcomes: Array, prob: Array) -> float:
        """The value at risk."""
        order = np.argsort(-outcomes, kind="stable")
        order = order[prob[order] > 0]
        last = np.searchsorted(np.cumsum(prob[order]), (1 - self.alpha) * prob.sum())
        return float(outcomes[order[min(int(last), len(order) - 1)]])

    def _loss(self, excess: Array) -> Array:
        return (1 - self.weight) * excess + self.weight * np.maximum(excess, 0) / (1 - self.alpha)

    @property
    def _is_neutral(self) -> bool:
        return self.weight == 0 or self.alpha == 0

    @property
    def _words(self) -> str:
        tail = f"the CVaR (the mean of the worst {100 * (1 - self.alpha):.6g}%)"
        mixed = f"{1 - self.weight:.6g} x the mean + {self.weight:.6g} x {tail}"
        return tail if self.weight == 1 else mixed

    def _as_rows(self, rows: Extension) -> None:
        """Scenario s pays (1 - weight) Z + weight (t + e / (1 - alpha)), with e >= 0, Z - t."""
        rows.mean_share = 1 - self.weight
        t, excess = rows.threshold(self.weight), rows.own(self.weight / (1 - self.alpha), lo=0.0)
        rows.row({excess: 1, t: 1, COST: -1})
