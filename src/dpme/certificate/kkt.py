"""Optimality errors of a point, from the multipliers of a master problem.

The weights of the cuts combine the subproblems' multipliers from several sweeps into multipliers
for the deterministic equivalent. At a kink no single sweep has the right ones. The errors are
recomputed from the multipliers here, so an inaccurate master can only make them larger.
"""

from dataclasses import dataclass

import numpy as np

from dpme import tolerances
from dpme.master.cuts import Cuts, Point
from dpme.master.problem import Step
from dpme.master.region import Region
from dpme.model.fields import Array

_FLATTEST = 1e-150
"""Keeps the error of a flat cut, over its slope, within the range of a double."""
_COUNTED = 1e-12
"""A cut with a smaller weight adds nothing to a proof, whatever its inexactness."""


@dataclass(frozen=True)
class Optimality:
    error: float
    """Knitro's OptErr."""
    gradient_size: float
    gap: float
    """The duality gap: for a convex problem, no point within reach is better by more than this."""
    proved_gap: float = np.inf
    """The same over all of X, and with the subproblems' dual values."""


UNKNOWN = Optimality(np.inf, 1.0, np.inf)


def optimality(
    region: Region, centre: Point, cuts: Cuts, step: Step, magnitude: float
) -> Optimality:
    first, x, linear = region.first, centre.x, region.linear_rows
    multipliers = step.row_multipliers.copy()
    binding = np.where(multipliers > 0, first.a_lo, first.a_hi)
    multipliers[~np.isfinite(binding)] = 0
    slack = np.where(multipliers != 0, first.A @ x - binding, 0)

    # The quadratic cost enters by its tangent at the master's solution, like one more cut.
    moved, own = step.x - x, region.slope(step.x)
    curving = 0.5 * moved @ (own - region.slope(x))
    residual = own + step.weights @ cuts.gradient + step.feasibility_multipliers @ cuts.normal
    residual -= multipliers @ first.A
    room = np.abs(np.where(residual > 0, x - first.x_lo, first.x_hi - x))

    steepness = np.abs(cuts.gradient).max(axis=1, initial=_FLATTEST)
    pairs: list[tuple[Array, Array]] = [
        (step.weights * steepness, cuts.error / steepness),
        (step.feasibility_multipliers, cuts.excess),
        (multipliers[:linear], slack[:linear]),
    ]
    others = float(curving + abs(multipliers[linear:] @ slack[linear:]))
    of_rows = others + sum(np.abs(multiplier * slack).sum() for multiplier, slack in pairs)
    error = max(others, *(_complementarity(*pair) for pair in [*pairs, (residual, room)]))
    size = max(np.abs(own).max(), np.abs(own + centre.sweep.gradient).max())

    scale, counted = region.scale(x), step.weights > _COUNTED
    near = np.minimum(room, tolerances.REACH * scale)
    terms = np.abs(own) + step.weights @ np.abs(cuts.gradient)
    is_noise = np.abs(residual) <= np.maximum(
        tolerances.FLAT * magnitude / scale, tolerances.CANCELLED * terms
    )
    whole = np.where(is_noise, near, room)
    proved = of_rows + np.abs(residual) @ whole + step.weights[counted] @ cuts.inexactness[counted]
    gap = of_rows + np.abs(residual) @ near
    return Optimality(float(error), float(size), float(gap), float(proved))


def _complementarity(multiplier: Array, slack: Array) -> float:
    """The largest min(|multiplier * slack|, |multiplier|, |slack|)."""
    multiplier, slack = np.abs(multiplier), np.abs(slack)
    return float(np.minimum(multiplier * np.minimum(slack, 1), slack).max(initial=0))
