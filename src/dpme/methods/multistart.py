"""The route that tries more starts, where no bound says that the best point is nearly optimal."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dpme import tolerances
from dpme.errors import DPMEError
from dpme.master.cuts import Point
from dpme.methods import starts
from dpme.methods.bundle.loop import BundleMethod
from dpme.methods.bundle.patience import Progress
from dpme.methods.route import Attempt, Route
from dpme.model.fields import Array
from dpme.model.structure import INTEGERS, NONLINEAR, Feature
from dpme.protocol.context import Context, Halt, Silence
from dpme.recourse.sweep import Recourse

_STARTS = 8
_USEFUL_GAP = 0.01
_SAMPLE = 512
"""Basins are compared on so many scenarios, if there are over twice as many."""
_ROUGH, _MOST_SWEEPS = 1e-4, 200
"""Enough to tell which basin is better."""


def _run(attempt: Attempt) -> None:
    context, incumbents, structure = attempt.context, attempt.incumbents, attempt.context.structure
    if not (context.is_first_start and attempt.effort and structure.has(*_MANY_BASINS)):
        return
    best = incumbents.best
    if best is not None and context.judge.proved_gap(best) <= _USEFUL_GAP:
        return
    context.listener.say(f"no close bound, so {_STARTS} more starts")
    quiet = replace(context, listener=Silence(context.listener.deadline), tol=_ROUGH)
    recourse: Recourse = context.recourse
    if recourse.facts.count > 2 * _SAMPLE and not structure.has(Feature.SMOOTH_ODDS):
        recourse = recourse.sample(_SAMPLE, int(context.rng.integers(2**62)))
    known = None if best is None else _descend(quiet, recourse, best.x)
    ends = [_descend(quiet, recourse, x) for x in starts.spread(quiet, _STARTS, context.rng)]
    found = min(filter(None, ends), key=lambda point: point.objective, default=None)
    if found is not None:
        margin = context.precision.allowed_gap(found, 2 * tolerances.PROOF)
        if known is None or found.objective < known.objective - margin:
            incumbents.polish(incumbents.evaluate(found.x))
    incumbents.polish(incumbents.best)


def _descend(context: Context, recourse: Recourse, x: Array) -> Point | None:
    """None if the descent fails, or ends where it has no recourse."""
    with suppress(DPMEError):
        try:
            end = BundleMethod(context, recourse, Progress(_MOST_SWEEPS), x, 0.0).finish(_ROUGH)
        except Halt as halt:
            if halt.stop != "iteration_limit":
                raise
            return None
        return end.centre if np.isfinite(end.centre.objective) else None
    return None


_MANY_BASINS = (*NONLINEAR, Feature.SMOOTH_ODDS)
MULTISTART = Route(frozenset(Feature) - INTEGERS, _run)
