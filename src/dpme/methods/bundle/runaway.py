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


def require_bounded(region: Region, names: Names, before: Array, x: Array) -> None:
    first, units = region.first, region.units
    is_open = np.isinf(np.where(x > 0, first.x_hi, first.x_lo))
    size = ((np.abs(x) - np.abs(before)) / units.x * is_open)[: region.size]
    is_far = size.max() > max(_RUNAWAY, _PAST * units.farthest)
    if is_far and x @ (first.P @ x) <= _CURVED * np.abs(first.c) @ np.abs(x):
        moving = int(size.argmax())
        raise UnboundedError(
            "The problem is unbounded: the objective was still improving at "
            f"{names.of('x', moving)} = {x[moving]:.3g}. Bound that variable, "
            "or check the sign of its cost."
        )
