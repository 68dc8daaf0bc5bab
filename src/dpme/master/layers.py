"""Mixing rows, which make a master with integers far tighter than its cuts alone do.

A cut is at its top until one of its integers leaves a bound. Sort a group's cuts by their tops,
and let u_k be the share of the layer between top k and the next that lies below the group's level:

    level >= floor + sum_k depth_k u_k,   u_k <= u_{k+1},
    u_k >= 1 - sum_j min(|slope_kj| / depth_k, 1) (the steps of x_j from that bound).

The minimum is what integers allow and fractions do not. The rows imply all the star inequalities
of Günlük and Pochet's mixing set.
"""

import numpy as np

from dpme.engines.batch import Triplets, joined, triplets
from dpme.model.fields import Array, Index, Mask
from dpme.model.ranges import Box

_MOST_ENTRIES = 4
"""A fractional point empties the layer of a cut with more, so its rows would only cost time."""
_THINNEST = 1e-7
"""A thinner layer adds nothing to its level, as HiGHS might drop the entry."""


def layers(
    group: Index, slope: Array, height: Array, box: Box, integer: Mask, groups: int
) -> tuple[Triplets, Array, int]:
    """For the cuts level[group] + slope x >= height, with x in a finite box.

    Return rows over (x, levels, u), their lower limits, and the length of u, which lies in [0, 1].
    """
    (lo, hi), first = box, len(integer) + groups
    top = height - (slope * np.where(slope > 0, lo, hi)).sum(axis=1)
    floors = np.full(groups, -np.inf)
    np.maximum.at(floors, group, top - np.abs(slope) @ (hi - lo))
    is_short = (np.count_nonzero(slope, axis=1) <= _MOST_ENTRIES) & ~slope[:, ~integer].any(axis=1)
    order = np.lexsort((-top, group))
    order = order[(is_short & (top > floors[group] + _THINNEST))[order]]
    group, slope, top, k = group[order], slope[order], top[order], np.arange(len(order))
    is_last = np.diff(group, append=-1) != 0
    depth = top - np.where(is_last, floors[group], np.roll(top, -1))
    steps = slope / np.maximum(np.abs(slope), depth[:, None] + np.finfo(float).tiny)
    above, used = k[~is_last], group[is_last]
    chains, sums = len(k) + np.arange(len(above)), len(k) + len(above)
    rows = joined(
        triplets(steps),
        (k, first + k, np.ones(len(k))),
        (chains, first + above + 1, np.ones(len(above))),
        (chains, first + above, -np.ones(len(above))),
        (sums + np.arange(len(used)), len(integer) + used, np.ones(len(used))),
        (sums + np.searchsorted(used, group), first + k, -depth * (depth > _THINNEST)),
    )
    filled = 1 + (steps * np.where(steps > 0, lo, hi)).sum(axis=1)
    return rows, np.concatenate([filled, np.zeros(len(above)), floors[used]]), len(k)
