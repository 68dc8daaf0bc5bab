"""Conditional value at risk, by Rockafellar and Uryasev's formula."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from dpme.errors import ModelError
from dpme.model.canonical import First, Second
from dpme.model.editing import appended, stacked, with_entries
from dpme.model.fields import Array, Vector
from dpme.model.risk import ThresholdMeasure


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
        if not _is_share(self.alpha) or self.alpha == 1:
            raise ModelError(
                f"alpha is {self.alpha!r}, but must be at least 0 and below 1. "
                "For the worst 5% of the scenarios, give 0.95."
            )
        if not _is_share(self.weight):
            raise ModelError(f"weight is {self.weight!r}, but must be a number from 0 to 1.")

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

    def _as_rows(self, first: First, s: Second) -> tuple[First, Second]:
        """Scenario s pays weight t + (1 - weight) q'y + weight e / (1 - alpha), with the excess
        e >= 0 and e >= q'y - t."""
        n1, n2, m2, weight = s.T.width, s.q.size, s.W.height, self.weight
        cost, one = Vector.from_columns(s.q.columns() * s.w0.columns()), Vector.shared(np.ones(1))
        used = cost.support()
        in_row = stacked(Vector.from_columns(-cost.part(used)), one)
        of_mean = Vector(cost.base * (1 - weight), cost.varying, cost.values * (1 - weight))
        columns = np.append(used, n2)
        return replace(first, c=np.append(first.c[:-1], weight * s.prob.sum())), replace(
            s,
            q=appended(of_mean, weight / (1 - self.alpha)),
            W=with_entries(s.W, (m2 + 1, n2 + 1), np.full(len(columns), m2), columns, in_row),
            T=with_entries(s.T, (m2 + 1, n1), np.array([m2]), np.array([n1 - 1]), one),
            h_lo=appended(s.h_lo, 0.0),
            h_hi=appended(s.h_hi, np.inf),
            y_lo=appended(s.y_lo, 0.0),
            y_hi=appended(s.y_hi, np.inf),
            D=replace(s.D, width=n2 + 1),
            Q=replace(s.Q, height=n2 + 1, width=n2 + 1),
            w0=one,
            risk=None,
        )


def _is_share(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1
