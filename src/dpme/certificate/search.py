"""Looks for a way down from a point that its cuts call critical, in the two places they miss."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dpme import tolerances
from dpme.certificate.multipliers import Multipliers
from dpme.errors import InfeasibleError
from dpme.master.cuts import Bundle, Point
from dpme.master.region import MasterFailure
from dpme.model.fields import Array

Visit = Callable[[Array], Point]

_FAR = (1e3, 1e12)
"""In long steps: nearer moves are within the certificate's reach, and farther ones are rounding."""
_FAR_TRIES = 10
_INSIDE = 1e-9
_RIDGE_RADIUS = 0.3
"""In long steps: enough for a way down to gain more than the tolerance."""
_RIDGE_TRIES = 6


def far_away(
    multipliers: Multipliers, centre: Point, bundle: Bundle, allowed: float, visit: Visit
) -> Point | None:
    """A better point beyond the certificate's reach, where a faint slope has room to add up."""
    for _ in range(_FAR_TRIES):
        if (x := _far_step(multipliers, centre, bundle, allowed)) is None:
            break
        bundle.add(trial := visit(x))
        if trial.objective < centre.objective - allowed:
            return trial
    return None


def _far_step(
    multipliers: Multipliers, centre: Point, bundle: Bundle, allowed: float
) -> Array | None:
    region, size = multipliers.master.region, multipliers.precision.magnitude(centre)
    first, scale = region.first, region.scale(centre.x)
    of_recourse = np.abs(centre.sweep.gradients).sum(axis=0)
    slope = np.abs(first.c) + np.where(of_recourse * scale > tolerances.FLAT * size, of_recourse, 0)
    # The distance over which each variable's slope would add up to the whole objective.
    needed = np.minimum(size / np.where(slope > 0, slope, np.inf), first.x_hi - first.x_lo)
    is_faint = needed > _FAR[0] * scale
    if not is_faint.any():
        return None
    radius = np.where(is_faint, np.minimum(needed, _FAR[1] * scale), scale)
    with suppress(MasterFailure, InfeasibleError):
        cuts = multipliers.cuts(centre, bundle)
        step = multipliers.master.solve(centre.x, cuts, 0 * radius, radius, size, radius)
        if step.decrease > allowed and region.violation(step.x)[1] < _INSIDE:
            return step.x
    return None


def off_the_ridge(
    multipliers: Multipliers, centre: Point, allowed: float, rng: np.random.Generator, visit: Visit
) -> Point | None:
    """Where several y are optimal, their mean can make a ridge look flat. Step off, and see."""
    goal, radius = centre.objective - allowed, _RIDGE_RADIUS
    here = visit(multipliers.master.region.nudged(centre.x, rng))
    bundle = Bundle.of(here)
    for _ in range(_RIDGE_TRIES):
        if here.objective < goal:
            break
        step = multipliers.lowest(here, multipliers.cuts(here, bundle), radius)
        if step is None or (here.sweep.is_feasible and here.objective - step.decrease >= goal):
            break
        bundle.add(trial := visit(step.x))
        if trial.objective < here.objective or not here.sweep.is_feasible:
            here = trial
        else:
            radius /= 4
    return here if here.objective < goal else None
