"""First-stage points to start from."""

import numpy as np

from dpme.problems.fields import Array
from dpme.scoring.master import Master

_NUDGE = 1e-3


def _box(master: Master) -> tuple[Array, Array]:
    """The bounds on x, cut down to a few natural units where they are wide or absent."""
    lo, hi, reach = master.first.x_lo, master.first.x_hi, 2 * master.units.x
    nearest = np.clip(0, lo, hi)
    is_narrow = hi - lo < 100 * np.maximum(reach, np.abs(nearest))
    lo, hi = np.where(is_narrow, [lo, hi], np.clip([nearest - reach, nearest + reach], lo, hi))
    return lo, hi


def central(master: Master) -> Array:
    return master.project(np.mean(_box(master), axis=0))


def spread(master: Master, count: int, rng: np.random.Generator) -> list[Array]:
    """A Latin hypercube, projected onto X.

    Every other point is first pushed outwards, since concave terms put minima on the boundary.
    """
    lo, hi = _box(master)
    strata = rng.permuted(np.tile(np.arange(count), (len(lo), 1)), axis=1).T
    offsets = (strata + rng.random(strata.shape)) / max(count, 1) - 0.5
    offsets[::2] *= 5
    return [master.project((lo + hi) / 2 + offset * (hi - lo)) for offset in offsets]


def nudged(master: Master, x: Array, rng: np.random.Generator) -> Array:
    """A random point of X near x."""
    return master.project(x + _NUDGE * master.scale(x) * rng.standard_normal(len(x)))
