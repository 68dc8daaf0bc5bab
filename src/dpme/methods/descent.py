"""The accelerated method on one set of scenarios. docs/methods.md says why it descends."""

import math, os
from dataclasses import dataclass

import numpy as np

from dpme.engines.sweep import Recourse
from dpme.methods.steps import record, require_bounded
from dpme.problems.fields import Array
from dpme.protocol import Run, _Halt
from dpme.scoring.cuts import Bundle, Point
from dpme.scoring.judge import CONCAVITY, Evidence
from dpme.scoring.kkt import Optimality, optimality
from dpme.scoring.master import MasterFailure, Step

E = lambda k, v: float(os.environ.get(k, v))
FIRST_GAMMA = E("G0", 1e-3)
_GAMMA_FACTOR = E("GF", 1e-2)
_LAST_GAMMA = E("G1", 1e-6)
_SUFFICIENT = 1e-3
"""The share of the predicted decrease that a step must achieve."""
_LONGEST = 1e8
_AIM = 0.1
"""Aim this far inside the tolerance, for as long as that comes easily."""


@dataclass
class Progress:
    """What carries over from one set of scenarios to the next."""

    most_sweeps: int
    sweeps: int = 0
    rounds: int = 0
    length: float | None = None


class _Patience:
    """Counts the tries since the objective last fell, or the predicted decrease last halved."""

    def __init__(self, size: int) -> None:
        self._limit = 20 + size
        self._objective = self._decrease = math.inf
        self.spent = 0

    def note(self, objective: float, decrease: float, noise: float) -> None:
        self.spent += 1
        if objective < self._objective - noise:
            self._objective, self._decrease, self.spent = objective, math.inf, 0
        elif noise < decrease < self._decrease / 2:
            self._decrease, self.spent = decrease, 0

    def waste(self) -> None:
        """A try that told nothing counts for several."""
        self.spent += self._limit // 5

    @property
    def is_left(self) -> bool:
        return self.spent < self._limit


class Descent:
    """Proximal steps on a model made of all recent sweeps, as gamma falls to zero.

    Lengths and gamma are in units where `Master.scale` and the objective's terms are 1.
    """

    def __init__(
        self, run: Run, recourse: Recourse, progress: Progress, x: Array, gamma: float
    ) -> None:
        self._run, self._recourse, self._progress = run, recourse, progress
        self._judge, self._master = run._judge, run._judge.master
        scale = self._master.scale(x)
        first_guess = max(self._master.units.cost, np.abs(self._master.first.c) @ scale)
        self._envelope_metric = scale**2 / first_guess
        self._bundle = Bundle(len(x))
        self._concavity = CONCAVITY / 100
        self._begin_round(x, gamma)
        self.first_objective = self._centre.objective
        self._length = progress.length or self._first_length()

    def finish(self, tol: float) -> Evidence:
        """Descend until the KKT errors meet the tolerance, or cannot be made to."""
        while self._centre.gamma:
            self._smoothed_round(tol)
        errors = self._exact_round(tol)
        self._progress.length = self._length
        return Evidence(self._recourse, self._centre, self._bundle, errors)

    def _smoothed_round(self, tol: float) -> None:
        """Descend on the envelope, until its distance from the recourse matters more."""
        patience, gamma = _Patience(self._master.size), self._centre.gamma * _GAMMA_FACTOR
        while patience.is_left and (step := self._propose()):
            allowed = self._judge.allowed_gap(self._centre, tol)
            if step.decrease <= max(self._centre.sweep.smoothing.sum(), allowed):
                gamma = gamma if step.decrease > allowed else 0.0
                break
            self._try(step)
            patience.note(self._centre.objective, step.decrease, allowed)
        self._begin_round(self._centre.x, gamma if gamma >= _LAST_GAMMA else 0.0)

    def _exact_round(self, tol: float) -> Optimality | None:
        """Descend on the recourse itself. Return the KKT errors, if they meet the tolerance."""
        patience = _Patience(self._master.size)
        while patience.is_left and (step := self._propose()):
            centre = self._centre
            aim = self._judge.allowed_gap(centre, tol * (_AIM if patience.spent < 2 else 1))
            if not centre.sweep.walls and step.decrease <= aim:
                errors = self._errors(step, aim)
                if errors.gap <= aim:
                    return errors
                if self._look_further(step, aim):
                    continue
            distance = np.abs((step.x - centre.x) / self._master.scale(centre.x)).max()
            if centre.sweep.walls or self._bundle.cuts_off(centre.x, step.x):
                self._step_inside(step)
            else:
                self._try(step)
            if distance < 1e-9:
                patience.waste()
            if not self._centre.sweep.walls:
                patience.note(self._centre.objective, step.decrease, aim)
        return None

    def _begin_round(self, x: Array, gamma: float) -> None:
        self._centre = self._visit(x, gamma)
        self._progress.rounds += 1
        self._record(0.0)

    def _visit(self, x: Array, gamma: float) -> Point:
        if self._progress.sweeps >= self._progress.most_sweeps:
            raise _Halt("iteration_limit")
        point = self._judge.visit(self._recourse, x, gamma, self._envelope_metric)
        self._progress.sweeps += 1
        self._bundle.add(point)
        return point

    def _record(self, distance: float) -> None:
        centre = self._centre
        record(self._run, self._recourse, centre.x, centre, self._progress.rounds - 1, distance)

    def _first_length(self) -> float:
        """Long enough to cross a bounded set in one step."""
        first, centre = self._master.first, self._centre
        slope = (first.c + first.P @ centre.x + centre.sweep.gradient) * self._master.scale(
            centre.x
        )
        is_boxed = np.isfinite(first.x_hi - first.x_lo)[: self._master.size].all()
        steepest = np.abs(slope).max() / self._judge.magnitude(centre)
        return float((E("LB", 1e3) if is_boxed else E("LU", 10)) / max(steepest, 1e-3))

    def _propose(self) -> Step | None:
        """Minimise the model. Where no engine can, a shorter step is an easier problem."""
        centre = self._centre
        scale, size = self._master.scale(centre.x), self._judge.magnitude(centre)
        planes = self._judge.planes(centre, self._bundle, self._concavity)
        for _ in range(4):
            metric = size / self._length / scale**2
            if centre.gamma:  # The paper's step always descends, so none need be shorter.
                metric = np.minimum(metric, 1 / (centre.gamma * self._envelope_metric))
            try:
                return self._master.solve(centre.x, planes, metric, scale, size)
            except MasterFailure:
                self._length /= 30
        return None

    def _errors(self, step: Step, aim: float) -> Optimality:
        """The step's own multipliers often suffice, which saves a master problem."""
        planes = self._judge.planes(self._centre, self._bundle)
        errors = optimality(self._master, self._centre, planes, step)
        return errors if errors.gap <= aim else self._judge.certify(self._centre, self._bundle)

    def _look_further(self, step: Step, aim: float) -> bool:
        """Little is promised, yet the gap is open: the step trusts distant cuts, or is short."""
        if not self._recourse.facts.is_convex and self._concavity < CONCAVITY:
            self._concavity = min(CONCAVITY, 10 * self._concavity)
        elif self._length < _LONGEST and abs(step.decrease) < aim / 10:
            self._length *= 10
        else:
            return False
        return True

    def _step_inside(self, step: Step) -> None:
        """From beyond a wall take any step, since each one respects all walls so far."""
        before = self._centre
        self._centre = self._visit(step.x, 0.0)
        self._record(float(np.linalg.norm(step.x - before.x)))
        if self._centre.sweep.walls:
            self._length = max(self._length * E("SF", 0.5), 1e-6)

    def _try(self, step: Step) -> None:
        """Sweep at the trial point, and move there on sufficient decrease."""
        centre = self._centre
        self._bundle.forget_idle(step.weights, centre)
        trial = self._visit(step.x, centre.gamma)
        noise = self._judge.allowed_gap(centre, 0.0) / 100
        ratio = (centre.objective - trial.objective) / max(step.decrease, noise)
        if ratio >= _SUFFICIENT:
            self._centre = trial
            require_bounded(self._run, trial.x)
        if os.environ.get("DBG"):
            print(
                self._progress.sweeps,
                f"{centre.objective:.10g} g={centre.gamma:.1e} pred={step.decrease:.2e} ratio={ratio:.3g} t={self._length:.2e} cuts={len(self._bundle.group)} walls={len(self._bundle.walls)} conc={self._concavity} |s|={np.abs((step.x - centre.x) / self._master.scale(centre.x)).max():.1e}",
            )
        self._record(float(np.linalg.norm(trial.x - centre.x)))
        if not trial.sweep.walls:
            self._length = min(self._length * self._growth(step, ratio), _LONGEST)

    def _growth(self, step: Step, ratio: float) -> float:
        """The factor on the step length, from the curvature that the last step met."""
        # Along the step, a parabola with the predicted slope has its minimum at this fraction.
        best_fraction = 0.5 / max(1 - ratio, 0.05)
        if ratio > 0.5:
            return max(best_fraction, E("UP", 1.5))
        if ratio < _SUFFICIENT and not self._recourse.facts.is_convex:
            # Lowered for their distance, the new cuts may fail to rule the trial point out.
            planes = self._judge.planes(self._centre, self._bundle, self._concavity)
            if self._master.decrease(self._centre.x, planes, step.x) > step.decrease / 2:
                return 0.25 * min(1.0, self._used_share(step))
        return max(best_fraction, E("DN", 0.5)) if ratio < -E("NEG", 1) else 1.0

    def _used_share(self, step: Step) -> float:
        """How much of the allowed length the step took, before cuts or bounds stopped it."""
        moved = ((step.x - self._centre.x) / self._master.scale(self._centre.x))[
            : self._master.size
        ]
        needed = self._judge.magnitude(self._centre) * (moved @ moved) / max(step.decrease, 1e-300)
        return float(max(needed / self._length, 1e-3))
