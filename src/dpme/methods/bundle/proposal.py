"""Proposes the bundle method's trial points, and learns from how they turn out."""

from dataclasses import replace

import numpy as np

from dpme.certificate.multipliers import CONCAVITY, Multipliers
from dpme.master.cuts import Bundle, Point
from dpme.master.problem import Step
from dpme.master.region import MasterFailure
from dpme.methods.bundle.patience import Progress
from dpme.methods.bundle.proximity import Proximity
from dpme.model.fields import Array

_CONCAVITY_RANGE = (CONCAVITY / 100, 10 * CONCAVITY)
"""Cuts are trusted far at first, and less as they are seen to pass above the objective."""
_FIRST_LENGTH_IN_A_BOX, _FIRST_LENGTH = 1e3, 10.0
"""In long steps. A box stops the first step itself, so the proximal term may be weak there."""
_BOXED = 100.0
"""Bounds within so many long steps of each other make a box."""
_FAINTEST = 1e-3
"""Of the objective's terms: a smaller first slope says nothing of the curvature."""
_MASTER_TRIES = 4
_AFTER_MASTER_FAILURE, _AFTER_REPEAT = 1 / 30, 1 / 4
"""Factors on the step length: where no engine solved the master, and where it would not move."""
_DECADE = 10.0
"""The step of each search for a size that nothing predicts."""
_LEAST_SHARE = 1e-3
"""A proximal term that had next to no part in a step is not shortened by more than this."""
_SHORT_OF_THE_EDGE = 0.9
"""As in an interior-point method, each such step gains a digit."""


class Proposer:
    def __init__(
        self,
        multipliers: Multipliers,
        bundle: Bundle,
        progress: Progress,
        centre: Point,
        envelope_metric: Array,
    ) -> None:
        self._multipliers, self._bundle, self._progress = multipliers, bundle, progress
        self._master, self._precision = multipliers.master, multipliers.precision
        self._region, self._envelope_metric = multipliers.master.region, envelope_metric
        self._concavity = _CONCAVITY_RANGE[0]
        self._proximity = progress.proximity = progress.proximity or self._first_proximity(centre)

    def propose(self, centre: Point) -> Step | None:
        """Minimise the model. Where no engine can, try a shorter step, then a fresh model."""
        scale, size = self._region.scale(centre.x), self._precision.magnitude(centre)
        for attempt in range(_MASTER_TRIES):
            cuts = self._multipliers.cuts(centre, self._bundle, self._concavity)
            try:
                return self._master.solve(centre.x, cuts, self._metric(centre), scale, size)
            except MasterFailure:
                if attempt == 1:
                    self.start_afresh(centre)
                self._proximity.lengthen(_AFTER_MASTER_FAILURE)
        return None

    def short_of_the_edge(self, centre: Point, step: Step) -> Step:
        """A logarithm or a reciprocal is infinite on its feasibility cut, so stop before it."""
        if not step.feasibility_multipliers.any():
            return step
        x = centre.x + _SHORT_OF_THE_EDGE * (step.x - centre.x)
        return replace(step, x=x, decrease=_SHORT_OF_THE_EDGE * step.decrease)

    def learn(
        self, origin: Point, trial: Point, step: Step, ratio: float, is_serious: bool
    ) -> None:
        """`ratio` is the step's actual decrease over the predicted one."""
        moved, change = trial.x - origin.x, trial.sweep.gradient - origin.sweep.gradient
        moved[self._region.size :] = 0
        share = self._proximity.share(moved, step.decrease)
        if is_serious:
            self._proximity.learn(moved, change)
        if not self._multipliers.is_convex:
            self._learn_concavity(trial if is_serious else origin)
            if not is_serious and self._would_repeat(origin, step):
                self._proximity.lengthen(float(np.clip(share, _LEAST_SHARE, 1)) * _AFTER_REPEAT)
                return
        self._proximity.adapt(ratio, share)

    def look_further(self, step: Step, aim: float) -> bool:
        """Little is promised, yet the gap is open: the step trusts distant cuts, or is short."""
        if not self._multipliers.is_convex and self._concavity < CONCAVITY:
            self._concavity = min(CONCAVITY, _DECADE * self._concavity)
            return True
        return abs(step.decrease) < aim / _DECADE and self._proximity.lengthen(_DECADE)

    def back_off(self, centre: Point, step: Step) -> None:
        """After a trial point at which no engine could sweep, step a tenth as far."""
        share = self._proximity.share(step.x - centre.x, step.decrease)
        self._proximity.lengthen(float(np.clip(share, _LEAST_SHARE, 1)) / _DECADE)

    def shorten(self) -> None:
        self._proximity.lengthen(0.5)

    def restart(self, centre: Point) -> None:
        self._proximity = self._progress.proximity = self._first_proximity(centre)

    def start_afresh(self, centre: Point) -> None:
        self._bundle.forget_all_but(centre)
        self.restart(centre)

    def _first_proximity(self, centre: Point) -> Proximity:
        region, scale = self._region, self._region.scale(centre.x)
        slope = (region.slope(centre.x) + centre.sweep.gradient) * scale
        steepest = max(np.abs(slope).max(), _FAINTEST * self._precision.magnitude(centre))
        is_boxed = (region.first.x_hi - region.first.x_lo <= _BOXED * scale)[: region.size].all()
        return Proximity(
            steepest / (_FIRST_LENGTH_IN_A_BOX if is_boxed else _FIRST_LENGTH) / scale**2
        )

    def _metric(self, centre: Point) -> Array:
        metric = self._proximity.metric
        if not centre.gamma:
            return metric
        # The paper's step always descends, so none need be shorter.
        paper = 1 / (centre.gamma * self._envelope_metric)
        diagonal = metric.diagonal() if metric.ndim == 2 else metric
        return paper if (diagonal >= paper)[: self._region.size].all() else metric

    def _learn_concavity(self, centre: Point) -> None:
        noise = self._precision.allowed_gap(centre, 0.0) / _DECADE
        seen = self._bundle.concavity(centre, self._region.scale(centre.x), noise)
        seen = min(seen / self._precision.magnitude(centre), _CONCAVITY_RANGE[1])
        self._concavity = max(self._concavity, seen)

    def _would_repeat(self, centre: Point, step: Step) -> bool:
        """Lowered for their distance, a null step's cuts may not rule it out."""
        cuts = self._multipliers.cuts(centre, self._bundle, self._concavity)
        return self._master.decrease(centre.x, cuts, step.x) > step.decrease / 2
