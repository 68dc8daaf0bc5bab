"""Risk measures of the second stage's objective."""

from dataclasses import dataclass
from numbers import Real

from dpme.errors import ModelError


@dataclass(frozen=True)
class CVaR:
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


def require_risk(risk: object) -> None:
    if risk is not None and not isinstance(risk, CVaR):
        raise ModelError(f"risk is {risk!r}, but must be None or dpme.CVaR(alpha, weight).")


def _is_share(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1
