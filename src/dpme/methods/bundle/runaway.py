"""Tell an unbounded problem by the length of the steps that it allows."""

import numpy as np

from dpme.errors import UnboundedError
from dpme.master.region import Region
from dpme.model.canonical import Names
from dpme.model.fields import Array

_RUNAWAY = 1e9
"""A step outwards of so many natural units, past every bound, is taken as unbounded."""
_PAST = 100.0
"""This many times the largest finite bound of the problem is past it."""
_CURVED = 1e-9
"""A quadratic term above this share of the linear one will stop the run in the end."""


def is_far(region: Region, x: Array) -> bool:
    return bool(_outwards(region, 0 * x, x).max() > _limit(region))


def require_bounded(region: Region, names: Names, before: Array, x: Array) -> None:
    first, size = region.first, _outwards(region, before, x)
    ray = np.where(np.isinf(np.where(x > 0, first.x_hi, first.x_lo)), x, 0)
    is_straight = ray @ (first.P @ ray) <= _CURVED * np.abs(first.c) @ np.abs(x)
    if size.max() > _limit(region) and is_straight:
        moving = int(size.argmax())
        raise UnboundedError(
            "The problem is unbounded: the objective was still improving at "
            f"{names.of('x', moving)} = {x[moving]:.3g}. Bound that variable, "
            "or check the sign of its cost."
        )


def _outwards(region: Region, before: Array, x: Array) -> Array:
    """How far each entry has moved towards a side with no bound, in natural units."""
    is_open = np.isinf(np.where(x > 0, region.first.x_hi, region.first.x_lo))
    return np.asarray((np.abs(x) - np.abs(before)) / region.units.x * is_open)[: region.size]


def _limit(region: Region) -> float:
    return max(_RUNAWAY, _PAST * region.units.farthest)
