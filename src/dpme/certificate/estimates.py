"""An interval for an objective that comes from a sample."""

import math

from dpme.master.cuts import Point
from dpme.model.canonical import Model

FRESH_SAMPLES, FEWEST_SAMPLES = 20_000, 100
"""For scoring a point: as a rule, and at the least where time is short."""

Interval = tuple[float, float]


def interval(model: Model, point: Point, count: int) -> Interval:
    """Student's 95% interval for the objective, from `count` independent draws."""
    centre = model.reported(point.objective)
    if not math.isfinite(centre):
        return centre, centre
    return around(centre, max(point.sweep.square - point.sweep.value**2, 0.0), count)


def around(centre: float, spread: float, count: int, level: float = 0.975) -> Interval:
    """`spread` is the draws' mean squared deviation, and each end holds at this level."""
    from scipy.special import stdtrit

    half_width = float(stdtrit(count - 1, level)) * math.sqrt(spread / (count - 1))
    return centre - half_width, centre + half_width
