"""Questions about the scenarios' data, and changes to it, that can be sent to other MPI ranks."""

from dataclasses import dataclass, replace

import numpy as np

from dpme.model.canonical import Second
from dpme.model.fields import Array
from dpme.model.functions.curves import Curve, separated
from dpme.recourse.subproblems import weights_at

_ROUNDING = 1e-9


@dataclass(frozen=True)
class LeastWeight:
    """The least w0 + w'z of any scenario, and the least factor of a probability."""

    z: Array

    def __call__(self, second: Second) -> tuple[float, float]:
        everyone = slice(0, len(second))
        odds = 1.0 if second.odds is None else second.odds.value(self.z, everyone).min()
        return float(weights_at(second, self.z).min()), float(odds)


def first_scenario(second: Second) -> Second:
    first = second.take(slice(0, 1), np.ones(1)).without_nonlinear_rows()
    return replace(first, concave=None, nonlinear_costs=None, odds=None)


def curves_of(second: Second) -> list[Curve]:
    """The terms of the objective that are concave curves of x alone."""
    total = None if second.concave is None or second.hinge else _total_probability(second)
    return [] if total is None else _separated(second, total)[0]


def without_curves(second: Second) -> Second:
    """For any part of scenarios that have curves. Its own probability need not be constant."""
    return _separated(second, 1.0)[1]


def _separated(s: Second, total: float) -> tuple[list[Curve], Second]:
    assert s.concave is not None
    # Only a term that is the same in all scenarios passes through a risk measure or odds.
    is_mean = s.risk is None and s.odds is None
    curves, rest = separated(
        s.concave, s.fixed_values() * total, s.prob / total if is_mean else None
    )
    return curves, replace(s, concave=rest)


def _total_probability(s: Second) -> float | None:
    """None if it depends on x."""
    if s.odds is None:
        return float(s.prob.sum()) or None
    origin, everyone = np.zeros(s.T.width), slice(0, len(s))
    if not s.odds.is_affine:
        return None
    slopes = s.odds.gradient(origin, everyone)
    is_constant = (np.abs(slopes @ s.prob) <= _ROUNDING * (np.abs(slopes) @ s.prob)).all()
    return float(s.prob @ s.odds.value(origin, everyone)) if is_constant else None
