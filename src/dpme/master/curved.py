"""Feasibility cuts through rows that are nonlinear in x.

Such a cut is a curved constraint that every feasible x meets, though its tangents may cut some off.
As in sequential quadratic programming, the master problem takes the tangent at the centre, and its
step is then corrected back onto the constraint. Neither needs a sweep.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dpme.engines.batch import triplets
from dpme.master.region import AddedRows, CutOff, MasterFailure, Region
from dpme.model.fields import Array
from dpme.recourse.sweep import FeasibilityCut

Located = tuple[FeasibilityCut, Array]

_MOST = 40
"""Each curve needs a gradient at every point, so only the latest tangents are kept."""
_CONVEX = 0.01
"""A convex quadratic lies above a tangent by half the change in slope times the step. A tangent
with less than this share between it and the constraint could make the centre look critical."""
_CORRECTIONS, _MET = 6, 1e-9
"""Newton's method reaches that excess in a few steps, or not at all."""


def tangents(cuts: list[Located], x: Array) -> list[Located]:
    """The cuts that hold near x: linear ones, and of each curve its tangents that lie below it."""
    found, here = [each for each in cuts if each[0].curve is None], dict[int, FeasibilityCut]()
    for cut, point in [each for each in cuts if each[0].curve][-_MOST:]:
        assert cut.curve is not None
        if (exact := here.get(id(cut.curve))) is None:
            excess, normal = cut.curve(x)
            exact = here[id(cut.curve)] = replace(cut, excess=excess, normal=normal)
            found.append((exact, x))
        above = exact.excess - cut.excess - cut.normal @ (x - point)
        if above > _CONVEX * np.abs(exact.normal - cut.normal) @ np.abs(x - point):
            found.append((cut, point))
    return found


def excesses(cuts: list[Located], x: Array) -> Array:
    return np.array([cut.excess + cut.normal @ (x - at) for cut, at in cuts])


def corrected(region: Region, cuts: list[Located], x: Array) -> Array:
    """A point of X near x that meets the cuts, as far as Newton's method finds one.

    The tangents that x breaks join `cuts`, where they tell the next step of the curvature.
    """
    every, start = np.arange(len(x)), x
    with suppress(CutOff, MasterFailure):
        for _ in range(_CORRECTIONS if any(cut.curve for cut, _ in cuts) else 0):
            here, scale = tangents(cuts, x), region.scale(x)
            if (excess := excesses(here, x)).max() <= _MET:
                break
            if x is start:
                cuts += [(c, at) for c, at in here if c.curve and at is x and c.excess > _MET]
            normals = np.array([cut.normal for cut, _ in here]) * scale
            size = np.maximum(np.abs(normals).max(axis=1), _MET)
            rows = AddedRows(triplets(normals / size[:, None]), -excess / size, 0)
            x = region.step(x, scale, 0 * x, (every, every, np.ones(len(x))), added=rows)[0]
    return x
