"""The accelerated method on one set of scenarios. docs/methods.md says why it descends."""

import math, os
from dataclasses import dataclass

import numpy as np

from dpme.engines.sweep import Recourse
from dpme.methods.steps import record, require_bounded
from dpme.problems.fields import Array
from dpme.protocol import Run, _Halt
from dpme.scoring.cuts import Bundle, Planes, Point
from dpme.scoring.judge import Evidence
from dpme.scoring.kkt import Optimality, optimality
from dpme.scoring.master import MasterFailure, Step

E = lambda k, v: float(os.environ.get(k, v))
FIRST_GAMMA = E("G0", 1e-3)
_LAST_GAMMA = E("G1", 1e-6)
_SUFFICIENT = 1e-3
"""The share of the predicted decrease that a step must achieve."""
_LONGEST = 1e9
_AIM = 0.1
"""Aim this far inside the tolerance, while progress lasts."""


@dataclass
class Progress:
    """What carries over from one set of scenarios to the next."""

    most_sweeps: int
    sweeps: int = 0
    rounds: int = 0
    length: float | None = None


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
        self._concavity = None if recourse.facts.is_convex else E("C0", 1e-4)
        self._new_round(x, gamma)
        self.first_objective = self.centre.objective
        self._length = progress.length or self._first_length()

    def finish(self, tol: float) -> Evidence:
        """Descend until the KKT errors meet the tolerance, or cannot be made to."""
        best: Optimality | None = None
        futile = 0
        while futile < 8:
            try:
                planes, step = self._propose()
            except MasterFailure:
                self._length, futile = self._length / 10, futile + 1
                continue
            centre = self.centre
            if centre.sweep.walls:
                futile += not self._seek_feasibility(step)
                continue
            allowed = self._judge.allowed_gap(centre, tol)
            if centre.gamma and step.decrease <= max(centre.sweep.smoothing.sum(), allowed):
                smaller = centre.gamma * E("GF", 0.01)
                worthwhile = smaller >= _LAST_GAMMA and step.decrease > allowed
                self._new_round(centre.x, smaller if worthwhile else 0.0)
                continue
            aim = (
                min(allowed, self._judge.allowed_gap(centre, _AIM * tol)) if futile < 3 else allowed
            )
            if step.decrease <= aim:
                best = self._errors(planes, step, aim)
                if best.gap <= aim:
                    break
                if self._look_further(planes, step, aim):
                    continue
            futile += not self._try(step)
            if self.centre is not centre:
                best = None
                futile = 0 if centre.objective - self.centre.objective > aim else futile
        if self.centre.gamma:
            self._new_round(self.centre.x, 0.0)
        self._progress.length = self._length
        return Evidence(self._recourse, self.centre, self._bundle, best if futile < 8 else None)

    def _visit(self, x: Array, gamma: float) -> Point:
        if self._progress.sweeps >= self._progress.most_sweeps:
            raise _Halt("iteration_limit")
        point = self._judge.visit(self._recourse, x, gamma, self._envelope_metric)
        self._progress.sweeps += 1
        self._bundle.add(point)
        return point

    def _record(self, distance: float) -> None:
        centre = self.centre
        record(self._run, self._recourse, centre.x, centre, self._progress.rounds - 1, distance)

    def _new_round(self, x: Array, gamma: float) -> None:
        self.centre = self._visit(x, gamma)
        self._progress.rounds += 1
        self._record(0.0)

    def _size(self) -> float:
        return self._judge.magnitude(self.centre)

    def _first_length(self) -> float:
        """Long enough to cross a bounded set in one step."""
        first, x = self._master.first, self.centre.x
        slope = (first.c + first.P @ x + self.centre.sweep.gradient) * self._master.scale(x)
        is_boxed = np.isfinite(first.x_hi - first.x_lo)[: self._master.size].all()
        return (E("LB", 1e3) if is_boxed else E("LU", 10)) / max(
            np.abs(slope).max() / self._size(), 1e-3
        )

    def _propose(self) -> tuple[Planes, Step]:
        x, size = self.centre.x, self._size()
        scale = self._master.scale(x)
        concavity = None if self._concavity is None else self._concavity * size
        planes = self._bundle.planes(self.centre, scale, concavity)
        metric = size / self._length / scale**2
        if self.centre.gamma:  # The paper's step always descends, so none need be shorter.
            metric = np.minimum(metric, 1 / (self.centre.gamma * self._envelope_metric))
        return planes, self._master.solve(x, planes, metric, scale, size)

    def _errors(self, planes: Planes, step: Step, aim: float) -> Optimality:
        """The step's own multipliers often suffice, which saves a master problem."""
        if self._concavity is not None:
            scale = self._master.scale(self.centre.x)
            planes = self._bundle.planes(self.centre, scale, self._judge.concavity(self.centre))
        errors = optimality(self._master, self.centre, planes, step)
        return errors if errors.gap <= aim else self._judge.certify(self.centre, self._bundle)

    def _look_further(self, planes: Planes, step: Step, aim: float) -> bool:
        """Little is promised, yet the gap is open: the step is short, or trusts distant cuts."""
        if self._concavity is not None and self._concavity < 1:
            self._concavity = min(1.0, 30 * self._concavity)
            return True
        if self._length < _LONGEST and step.decrease < aim / 10:
            self._length *= 10
            return True
        return False

    def _seek_feasibility(self, step: Step) -> bool:
        """With no feasible point yet, take every step: each one respects all walls so far."""
        before = self.centre
        moved = np.abs(step.x - before.x) / self._master.scale(before.x)
        self.centre = self._visit(step.x, 0.0)
        self._record(float(np.linalg.norm(step.x - before.x)))
        if self.centre.sweep.walls:
            self._length *= E("SF", 0.5)
        return bool(moved.max() > 1e-10)

    def _try(self, step: Step) -> bool:
        """Sweep at the trial point, and move there on sufficient decrease.

        Return whether the sweep told anything that rounding errors could not.
        """
        centre = self.centre
        self._bundle.forget_idle(step.weights, centre)
        trial = self._visit(step.x, centre.gamma)
        gain = centre.objective - trial.objective
        ratio = gain / max(step.decrease, 1e-300)
        if ratio >= _SUFFICIENT:
            self.centre = trial
            require_bounded(self._run, trial.x)
        if os.environ.get("DBG"):
            print(
                self._progress.sweeps,
                f"{centre.objective:.10g} g={centre.gamma:.1e} pred={step.decrease:.2e} ratio={ratio:.3g} t={self._length:.2e} cuts={len(self._bundle.group)} walls={len(self._bundle.walls)} conc={self._concavity} |s|={np.abs((step.x - centre.x) / self._master.scale(centre.x)).max():.1e}",
            )
        self._record(float(np.linalg.norm(trial.x - centre.x)))
        self._adapt(step, trial, ratio)
        moved = np.abs(trial.x - centre.x) / self._master.scale(centre.x)
        noise = self._judge.allowed_gap(centre, 0.0) / 10
        return bool(moved.max() > 1e-10 and max(step.decrease, abs(gain)) > noise)

    def _adapt(self, step: Step, trial: Point, ratio: float) -> None:
        """Set the step length from the curvature that the last step met."""
        # Along the step, a parabola with the predicted slope has its minimum at this fraction.
        best_fraction = 0.5 / max(1 - ratio, 0.05)
        if ratio > 0.5:
            self._length = min(self._length * max(best_fraction, E("UP", 1.5)), _LONGEST)
        elif ratio < -E("NEG", 1) and math.isfinite(ratio):
            self._length *= max(best_fraction, E("DN", 0.5))
        if self._concavity is None or trial.sweep.walls:
            return
        below, distance = self._bundle.shortfalls(self.centre, self._master.scale(self.centre.x))
        groups = len(trial.sweep.values)
        if ratio < _SUFFICIENT:
            lowered = np.maximum(np.abs(below), self._concavity * self._size() / groups * distance)
            if (lowered - below)[-groups:].sum() > step.decrease * (1 - ratio) / 2:
                self._length *= 0.25  # Lowered so far, the new cuts do not rule the trial out.
