"""The route that tries more starts, where no bound says that the best point is nearly optimal."""

from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from dpme.errors import DPMEError
from dpme.master.cuts import Point
from dpme.methods import starts
from dpme.methods.bundle.loop import BundleMethod
from dpme.methods.bundle.patience import Progress
from dpme.methods.route import Attempt, Route
from dpme.model.fields import Array
from dpme.model.structure import INTEGERS, NONLINEAR, Feature
from dpme.protocol.context import Context, Halt, Silence
from dpme.recourse.sweep import StoredRecourse

_STARTS, _PLATEAU_TRIES = 5, 3
_FLAT = 1e-5
"""Of the objective's terms, over a long step."""
_USEFUL_GAP = 0.01
_APART = 0.2
"""In long steps."""
_SAMPLE = 256
"""Basins are compared on so many scenarios, if there are over twice as many."""
_ROUGH, _MOST_SWEEPS = 1e-3, 200
"""Enough to tell which basin is best."""


def _run(attempt: Attempt) -> None:
    context, incumbents, structure = attempt.context, attempt.incumbents, attempt.context.structure
    if not (context.is_first_start and attempt.effort and structure.has(*_MANY_BASINS)):
        return
    best = incumbents.best
    if best is not None and context.judge.proved_gap(best) <= _USEFUL_GAP:
        return
    context.listener.say(f"no close bound, so {_STARTS} more starts")
    quiet = replace(context, listener=Silence(context.listener.deadline), tol=_ROUGH)
    if context.recourse.facts.count > 2 * _SAMPLE and not structure.has(Feature.SMOOTH_ODDS):
        sample = context.recourse.sample(_SAMPLE, int(context.rng.integers(2**62)))
        quiet = replace(quiet, recourse=cast(StoredRecourse, sample))
    points = list(starts.spread(quiet, _STARTS, context.rng))
    ends = [point for x in points if (point := _descend(quiet, x))]
    known = best and _descend(quiet, best.x)
    found = min(filter(None, [known, *ends]), key=lambda point: point.objective, default=None)
    if found is not None:
        found = _off_plateaus(quiet, found, [starts.central(context.region), *points])
        margin = context.precision.allowed_gap(found, 2 * _ROUGH)
        if (
            known is None
            or found.objective < known.objective - margin
            or _is_apart(context, found, known)
        ):
            incumbents.polish(incumbents.evaluate(found.x))
    incumbents.polish(incumbents.best)


def _off_plateaus(context: Context, point: Point, others: list[Array]) -> Point:
    """The price of a product that does not sell has no slope. Try it as other starts have it."""
    in_cost = np.isin(np.arange(len(point.x)), context.structure.in_cost)
    for other in others[:_PLATEAU_TRIES]:
        slopes = np.abs(point.sweep.gradients).sum(axis=0) * context.region.scale(point.x)
        if not (is_flat := in_cost & (slopes < _FLAT * context.precision.magnitude(point))).any():
            break
        end = _descend(context, context.region.project(np.where(is_flat, other, point.x)))
        point = end if end and end.objective < point.objective else point
    return point


def _is_apart(context: Context, found: Point, known: Point) -> bool:
    apart = (np.abs(found.x - known.x) / context.region.scale(known.x))[context.structure.in_cost]
    return bool(apart.max() > _APART)


def _descend(context: Context, x: Array) -> Point | None:
    """None if the descent fails, or ends where it has no recourse."""
    with suppress(DPMEError):
        try:
            end = BundleMethod(context, context.recourse, Progress(_MOST_SWEEPS), x, 0.0).finish(
                _ROUGH
            )
        except Halt as halt:
            if halt.stop != "iteration_limit":
                raise
            return None
        return end.centre if np.isfinite(end.centre.objective) else None
    return None


_MANY_BASINS = (*NONLINEAR, Feature.SMOOTH_ODDS)
MULTISTART = Route(frozenset(Feature) - INTEGERS, _run)
