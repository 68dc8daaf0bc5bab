"""First-stage points to start from."""

from collections.abc import Iterator

import numpy as np

from dpme.errors import DPMEError
from dpme.master.cuts import Cuts, Point
from dpme.master.problem import Master
from dpme.master.region import Region
from dpme.model.fields import Array
from dpme.protocol.context import Context
from dpme.recourse.sweep import Query, Sweep

_TRIES_FOR_A_NEW_POINT = 5
_REACH = 2.0
"""In natural units: how far from zero starts lie, where the bounds are wide or absent."""
_WIDE = 100.0
"""Bounds this many times as far apart as that reach are taken for "big M" values."""
_OUTWARDS = 5.0
"""Some points are drawn from a box so many times as wide, and so land on the boundary."""
_DISTINCT = 0.1
"""In long steps."""
_DOMINANT = 100.0
"""A slope this many times the steepest decides a step; a curvature as much smaller does not."""


def _box(region: Region) -> tuple[Array, Array]:
    """The bounds on x, cut down to a few natural units where they are wide or absent."""
    lo, hi, reach = region.first.x_lo, region.first.x_hi, _REACH * region.units.x
    nearest = np.clip(0, lo, hi)
    is_narrow = hi - lo < _WIDE * np.maximum(reach, np.abs(nearest))
    lo, hi = np.where(is_narrow, [lo, hi], np.clip([nearest - reach, nearest + reach], lo, hi))
    return lo, hi


def middle(region: Region) -> Array:
    """Of the box. It need not lie in X."""
    return np.asarray(np.mean(_box(region), axis=0))


def central(region: Region) -> Array:
    return region.project(middle(region))


def spread(context: Context, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """A Latin hypercube on the box, brought into X in three ways.

    Concave terms put minima on the boundary, so some points are pushed outwards first. Where X is
    a small part of the box, a corner's gradient points to vertices that projections seldom reach.
    """
    region, (lo, hi) = context.region, _box(context.region)
    drawn: list[Array] = []
    strata = rng.permuted(np.tile(np.arange(count), (len(lo), 1)), axis=1).T
    for number, place in enumerate((strata + rng.random(strata.shape)) / count):
        if number % 6 == 0:
            yield region.project(lo + place * (hi - lo))
        elif number % 6 == 3 or not context.structure.has_cross_terms:
            yield region.project(lo + (0.5 + _OUTWARDS * (place - 0.5)) * (hi - lo))
        else:
            for _ in range(_TRIES_FOR_A_NEW_POINT):
                x = _drawn_from(context, np.where(place < rng.uniform(0.3, 1), hi, lo))
                if all((abs(x - other) > _DISTINCT * region.scale(x)).any() for other in drawn):
                    break
                place = rng.random(len(lo))
            drawn.append(x)
            yield x


def neighbours(master: Master, best: Point) -> Iterator[Array]:
    """Points with one variable sent to its far side, the least costly by the gradient first."""
    region = master.region
    x, (lo, hi), scale = best.x, _box(region), region.scale(best.x)
    slope = region.slope(x) + best.sweep.gradient
    steepest = _steepest(region, x, best.sweep)
    far = np.where(x - lo < hi - x, hi, lo) - x
    for j in np.argsort((slope * far)[: region.size]):
        pull = best.sweep.gradient.copy()
        pull[j] -= _DOMINANT * np.sign(far[j]) * steepest / scale[j]
        other = _downhill(master, x, pull, steepest)
        if abs(other[j] - x[j]) > _DISTINCT * scale[j]:
            yield other


def _drawn_from(context: Context, corner: Array) -> Array:
    """The point of X that the gradient at a corner of the box favours."""
    x = context.region.project(corner)
    try:
        sweep = context.recourse.sweep(Query(corner))
    except DPMEError:  # Outside X the recourse need not make sense.
        return x
    if not sweep.is_feasible:
        return x
    return _downhill(context.master, x, sweep.gradient, _steepest(context.region, x, sweep))


def _steepest(region: Region, x: Array, sweep: Sweep) -> float:
    slope = region.slope(x) + sweep.gradient
    return float(np.abs(slope * region.scale(x)).max()) or region.units.cost


def _downhill(master: Master, x: Array, gradient: Array, size: float) -> Array:
    """One long step on a linear model, no wider than the box."""
    (lo, hi), scale = _box(master.region), master.region.scale(x)
    reach = np.where(np.arange(len(x)) < master.region.size, hi - lo, np.inf)
    metric = size / scale**2 / _DOMINANT
    return master.solve(x, Cuts.tangent(gradient), metric, scale, size, reach).x
