"""What a risk measure is, and all that the solver knows of one.

A convex risk measure of outcomes Z is the largest q'Z - penalty(q) over some distributions q. So a
sweep's cuts, weighted by the q that is worst at its point, are cuts of the risk at every point.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Protocol, runtime_checkable

import numpy as np

from dpme.errors import ModelError
from dpme.model.fields import Array, Index

_SUM_TO_ONE = 1e-7


@runtime_checkable
class RiskMeasure(Protocol):
    """A convex, monotone measure of the second stage's cost that grows one for one with it."""

    def worst_case(self, outcomes: Array, prob: Array) -> tuple[Array, float]:
        """The weights and the penalty with which `weights @ outcomes - penalty` is the risk.

        The weights are a distribution, and for any other outcomes the same formula must give no
        more than their risk. That is what makes the bounds hold.

        Args:
            outcomes: Each scenario's cost, as (S,). For a maximiser, its negative.
            prob: The scenarios' probabilities, which sum to 1. A large problem is first solved on
                a subsample, for which both arrays are shorter.
        """


class ThresholdMeasure:
    """A measure that is the least mean of t + loss(Z - t) over t, for a convex, rising loss.

    With that threshold t as the last entry of x the risk is a mean again. Each group of scenarios
    then has cuts of its own, and the probabilities may depend on x.
    """

    def _threshold(self, outcomes: Array, prob: Array) -> float:
        raise NotImplementedError

    def _loss(self, excess: Array) -> Array:
        raise NotImplementedError


class CoherentMeasure:
    """A measure without a penalty that knows its slope by the probabilities."""

    def worst_case(self, outcomes: Array, prob: Array) -> tuple[Array, float]:
        """See `RiskMeasure`."""
        return self._worst(outcomes, prob)[0], 0.0

    def _worst(self, outcomes: Array, prob: Array) -> tuple[Array, Array]:
        """The weights, and the derivative of the risk by each probability, up to a constant."""
        raise NotImplementedError


@dataclass(frozen=True)
class Reweighting:
    """A measure at given outcomes. Arrays have one entry a scenario."""

    weights: Array
    """In place of the probabilities, with the same sum."""
    terms: Array
    """Their mean under the probabilities is the risk."""
    penalty: float
    threshold: float | None

    @classmethod
    def of(cls, risk: RiskMeasure, outcomes: Array, prob: Array) -> Reweighting:
        total = float(prob.sum())
        shares = prob / total if total else np.full(len(prob), 1 / len(prob))
        if isinstance(risk, CoherentMeasure):
            weights, slopes = risk._worst(outcomes, shares)
            terms = slopes + (weights @ outcomes - shares @ slopes)
            return cls(total * weights, terms, 0.0, None)
        weights, penalty = _checked(risk, outcomes, shares)
        if isinstance(risk, ThresholdMeasure):
            threshold = risk._threshold(outcomes, shares)
            terms = threshold + risk._loss(outcomes - threshold)
            return cls(total * weights, terms, total * penalty, threshold)
        # Deviations from the mean, reweighted, have about the spread of the measure's estimate.
        ratio = weights / np.where(shares > 0, shares, np.inf)
        terms = ratio * (outcomes - shares @ outcomes)
        terms += weights @ outcomes - penalty - shares @ terms
        return cls(total * weights, terms, total * penalty, None)

    def part(self, start: int, count: int, factor: float = 1.0) -> Reweighting:
        """For some of the scenarios, whose probabilities are so many times as large."""
        span = slice(start, start + count)
        return replace(self, weights=factor * self.weights[span], terms=self.terms[span])


def risk_terms(risk: RiskMeasure | None, outcomes: Array, prob: Array) -> Array:
    """Numbers, one a scenario, whose mean is the risk of the outcomes."""
    return outcomes if risk is None else Reweighting.of(risk, outcomes, prob).terms


def is_neutral(risk: RiskMeasure | None) -> bool:
    return risk is None or getattr(risk, "_is_neutral", False)


def takes_odds(risk: RiskMeasure | None) -> bool:
    """Whether `Reweighting.terms` are the slopes by the probabilities, which may then vary."""
    return isinstance(risk, ThresholdMeasure | CoherentMeasure)


def is_concave_in_odds(risk: RiskMeasure | None) -> bool:
    return getattr(risk, "_is_concave_in_odds", True)


def among(risk: RiskMeasure | None, chosen: Index) -> RiskMeasure | None:
    """The measure for a subsample, where it has data for each scenario."""
    return getattr(risk, "_among", lambda _: risk)(chosen)


def require_scenarios(risk: RiskMeasure | None, count: int | None) -> None:
    """A measure with data for each scenario needs just so many. A sampler's count is None."""
    if (needed := getattr(risk, "_scenario_count", count)) != count:
        found = "a sampler" if count is None else f"{count:,}"
        raise ModelError(f"{risk!r} is for {needed:,} fixed scenarios, not for {found}.")


def is_by_scenario(risk: RiskMeasure | None) -> bool:
    """Whether it has data for each scenario, and so needs all, even those without probability."""
    return hasattr(risk, "_scenario_count")


def require_samplable(risk: RiskMeasure | None) -> None:
    if is_by_scenario(risk):
        raise ModelError(
            f"{risk!r} belongs to the given scenarios, so it cannot go with a sample of them. "
            "Draw the sample first, and then set its risk, with the distances within it."
        )


def is_share(value: object) -> bool:
    return _is_number(value, 1)


def require_number(name: str, value: object, most: float = math.inf) -> None:
    if not _is_number(value, most):
        needed = "finite number that is at least 0" if most == math.inf else "number from 0 to 1"
        raise ModelError(f"{name} is {value!r}, but must be a {needed}.")


def _is_number(value: object, most: float) -> bool:
    if not isinstance(value, Real) or isinstance(value, bool):
        return False
    return math.isfinite(value) and 0 <= float(value) <= most


def described(risk: RiskMeasure | None) -> str:
    """For a sentence such as "the mean of the second stage"."""
    return "the mean" if risk is None else getattr(risk, "_words", repr(risk))


def require_risk(risk: object) -> None:
    if risk is not None and (isinstance(risk, type) or not isinstance(risk, RiskMeasure)):
        raise ModelError(
            f"risk is {risk!r}, but must be None, or a measure such as dpme.CVaR(alpha, weight) "
            "that has the method worst_case."
        )


def _checked(risk: RiskMeasure, outcomes: Array, prob: Array) -> tuple[Array, float]:
    answer = risk.worst_case(outcomes.copy(), prob.copy())
    try:
        weights, penalty = np.asarray(answer[0], dtype=float), float(answer[1])
        is_valid = len(answer) == 2 and weights.shape == prob.shape and np.isfinite(penalty)
    except (TypeError, ValueError, IndexError):
        is_valid = False
    # Odds may be negative outside X, where relaxations look too.
    if not (
        is_valid
        and (weights.min() >= 0 or prob.min() < 0)
        and abs(weights.sum() - 1) <= _SUM_TO_ONE
    ):
        raise ModelError(
            f"worst_case of {risk!r} must return {len(prob):,} weights that are at least 0 and "
            "sum to 1, and a finite penalty."
        )
    return weights, penalty
