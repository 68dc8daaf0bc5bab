"""The local method: DPME's subproblems, with long steps and a test of optimality."""

from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dpme import tolerances
from dpme.certificate import search
from dpme.certificate.judge import Evidence
from dpme.errors import DPMEError, UnboundedError
from dpme.master.cuts import Point
from dpme.methods.bundle.loop import FIRST_GAMMA, BundleMethod
from dpme.methods.bundle.patience import Progress
from dpme.model.fields import Array
from dpme.protocol import Builtin, Outcome
from dpme.protocol.context import Context, Traits
from dpme.recourse.questions import LeastWeight
from dpme.recourse.sweep import Recourse
from dpme.support.settings import require_count, require_positive

_FIRST_SAMPLE = 256
"""A smaller sweep costs no less, since Python's share of it is then the larger."""
_FIRST_CONIC_SAMPLE = 24
"""Cones are solved one at a time, so far smaller subsamples pay."""
_TRUSTED_SAMPLE = 2**16
"""If a sample of this size is unbounded, so is the problem."""
_SUBSAMPLE_GROWTH = 16
_SAMPLE_GROWTH = 4
_ROUGH = 1e-4
"""A subsample's optimum is off by its sampling error, so it is not worth finding exactly."""
_MOST_RESTARTS = 20


@dataclass(frozen=True, kw_only=True)
class Accelerated(Builtin):
    """Finds a critical point, and needs no tuning. The settings are limits.

    Args:
        max_sweeps: For each start.
        max_samples: The largest sample to draw from a sampler.
        sampling_tol: A sampler's solve ends when a fresh, larger sample improves on the point by
            less than this, relative to the objective.
    """

    name: ClassVar[str] = "accelerated"
    max_sweeps: int = 2000
    max_samples: int = 2**20
    sampling_tol: float = 2.5e-5

    def __post_init__(self) -> None:
        require_count("max_sweeps", self.max_sweeps)
        require_count("max_samples", self.max_samples)
        require_positive("sampling_tol", self.sampling_tol)

    def _traits(self) -> Traits:
        return Traits(
            tolerances.CRITICAL,
            decomposes=True,
            diagnoses=True,
            takes_integers=False,
            keeps_start=True,
            presolves=True,
        )

    def _solve(self, context: Context) -> Outcome:
        if context.model.scenario_count is None:
            return solve_sampler(context, self)
        progress = Progress(self.max_sweeps)
        found = solve_locally(context, progress, context.region.project(context.x0))
        return Outcome(found.centre.x, progress.sweeps, _evidence=found)


def solve_sampler(context: Context, limits: Accelerated) -> Outcome:
    """Solve ever larger fresh samples, each from the optimum of the last."""
    progress, x = Progress(limits.max_sweeps), context.region.project(context.x0)
    size, gamma, earlier = min(_FIRST_SAMPLE, limits.max_samples), FIRST_GAMMA, float("inf")
    while True:
        sample = context.recourse.sample(size, int(context.rng.integers(2**62)))
        method = BundleMethod(context, sample, progress, x, gamma)
        try:
            found = method.finish(max(context.tol, limits.sampling_tol / 2))
        except UnboundedError:  # A small sample can lack the scenarios that bound x.
            if size >= min(limits.max_samples, _TRUSTED_SAMPLE):
                raise
            size, progress.proximity = min(size * _SAMPLE_GROWTH, limits.max_samples), None
            continue
        # This estimates the last point's true gap, which falls as 1 / size. One estimate
        # can be small by luck, so the one before must agree.
        gain = float("inf") if gamma else method.first_objective - found.centre.objective
        allowed = context.precision.allowed_gap(found.centre, 2 * limits.sampling_tol)
        if max(gain, earlier / _SAMPLE_GROWTH) <= allowed:
            found = descend(context, progress, method)
            return Outcome(found.centre.x, progress.sweeps, _evidence=found)
        if size >= limits.max_samples:
            message = f"The point was still moving with {size:,} samples, the limit."
            return Outcome(found.centre.x, progress.sweeps, "iteration_limit", message, found)
        x, gamma, earlier = found.centre.x, 0.0, gain
        size = min(size * _SAMPLE_GROWTH, limits.max_samples)


def solve_locally(
    context: Context, progress: Progress, start: Array, beats_all: bool = True
) -> Evidence:
    """A critical point of fixed scenarios.

    With `beats_all`, it is no worse than the start, or than any exact sweep so far.
    """
    x, gamma = _warm_start(context, progress, start)
    found = descend(context, progress, BundleMethod(context, context.recourse, progress, x, gamma))
    if not beats_all:
        return found
    # Envelopes and subsamples can lead into a worse basin than that of the start.
    if _may_be_better(context, start, found):
        with suppress(DPMEError):
            context.oracle.visit(context.recourse, start)
    for _ in range(_MOST_RESTARTS):
        best = context.oracle.incumbent
        if best is None or best.objective >= _to_beat(context, found):
            break
        found = polish(context, progress, best)
    return found


def polish(context: Context, progress: Progress, point: Point) -> Evidence:
    """Descend from a point that has had an exact sweep."""
    progress.proximity = None
    return descend(context, progress, BundleMethod(context, context.recourse, progress, point, 0.0))


def descend(context: Context, progress: Progress, method: BundleMethod) -> Evidence:
    """Finish a descent, and go on from any ridge that it ends on."""
    found = method.finish(context.tol)
    for _ in range(_MOST_RESTARTS if found.recourse.facts.structure.has_cross_terms else 0):
        allowed = context.precision.allowed_gap(found.centre, context.tol)
        better = search.off_the_ridge(
            context.multipliers, found.centre, allowed, context.rng, method.visit_aside
        )
        if better is None:
            break
        method = BundleMethod(context, found.recourse, progress, better, 0.0)
        found = method.finish(context.tol)
    return found


def _warm_start(context: Context, progress: Progress, x: Array) -> tuple[Array, float]:
    """Solve growing subsamples first, since their sweeps cost little. Return x and gamma."""
    recourse: Recourse = context.recourse
    sizes, size, gamma = [], recourse.facts.count, FIRST_GAMMA
    least = _FIRST_CONIC_SAMPLE if recourse.facts.engine == "clarabel" else _FIRST_SAMPLE
    while (size := size // _SUBSAMPLE_GROWTH) >= least:
        sizes.append(size)
    seed = int(context.rng.integers(2**62))
    # A subsample can lack the scenario that bounds the problem.
    with suppress(UnboundedError):
        for size in reversed(sizes):
            method = BundleMethod(context, recourse.sample(size, seed), progress, x, gamma)
            x, gamma = method.finish(max(context.tol, _ROUGH)).centre.x, 0.0
        return x, gamma
    progress.proximity = None
    return x, gamma


def _to_beat(context: Context, found: Evidence) -> float:
    """A point must be below this to be better than the one found by more than rounding."""
    if not context.oracle.is_feasible(found.centre):
        return np.inf
    return found.centre.objective - context.precision.allowed_gap(found.centre, 0.0)


def _may_be_better(context: Context, start: Array, found: Evidence) -> bool:
    """False where what is known rules the start out, which saves a sweep."""
    centre = found.centre
    moments = centre.sweep.moments
    if moments is None or np.min(context.recourse.inspect(LeastWeight(start))) < 0:
        return not (context.structure.has_convex_recourse and found.optimality)
    least = np.append(1, start) @ moments @ np.append(1, start - centre.x)
    return bool(context.region.cost(start) + least < centre.objective)
