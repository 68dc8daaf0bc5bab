"""A proximal bundle method on one set of scenarios: first on envelopes, then on the recourse."""

from dataclasses import replace

import numpy as np

from dpme.certificate import search
from dpme.certificate.judge import Evidence
from dpme.certificate.kkt import Optimality
from dpme.master import curved
from dpme.master.cuts import Bundle, Point
from dpme.master.problem import Step
from dpme.methods.bundle.patience import Patience, Progress
from dpme.methods.bundle.proposal import Proposer
from dpme.methods.bundle.runaway import require_bounded
from dpme.methods.history import record
from dpme.model.fields import Array
from dpme.model.structure import Feature
from dpme.protocol.context import Context, Halt
from dpme.recourse.sweep import Recourse, SweepFailure

FIRST_GAMMA = 1e-3
"""In units where `Region.scale` and the first-stage cost are 1."""
_GAMMA_FACTOR = 1e-2
_LAST_GAMMA = 1e-6
"""A smaller gamma makes the subproblems stiff, and smooths nothing that the cuts do not see."""
_SERIOUS = 1e-3
"""The share of the predicted decrease that makes a step serious."""
_AIM = 0.1
"""Aim this far inside the tolerance, for as long as that comes easily."""
_CLOSER = 0.95
"""A step towards a curved feasibility cut must leave at most this share of the excess."""
_STANDSTILL = 1e-9
"""In long steps: a shorter step is below the accuracy of the master problem."""


class BundleMethod:
    _centre: Point

    def __init__(
        self,
        context: Context,
        recourse: Recourse,
        progress: Progress,
        x: Array | Point,
        gamma: float,
    ) -> None:
        """Begin at x, which is swept unless it is a `Point` of this recourse already."""
        self._context, self._recourse, self._progress = context, recourse, progress
        self._region, self._precision = context.region, context.precision
        self._multipliers = context.multipliers
        start = x.x if isinstance(x, Point) else x
        scale = self._region.scale(start)
        first_guess = max(self._region.units.cost, float(np.abs(self._region.first.c) @ scale))
        self._envelope_metric = scale**2 / first_guess
        self._bundle = Bundle(len(start))
        # With no x in the rows, the envelope is the recourse itself. Linked scenarios have none,
        # and its copy of x does not move nonlinear rows, so it would give no feasibility.
        structure, unsmoothed = recourse.facts.structure, (Feature.LINKS, Feature.NONLINEAR_ROWS)
        has_envelope = len(structure.in_rows) and not structure.has(*unsmoothed)
        self._begin_round(x, gamma if has_envelope else 0.0)
        self.first_objective = self._centre.objective
        self._proposer = Proposer(
            self._multipliers, self._bundle, progress, self._centre, self._envelope_metric
        )

    def finish(self, tol: float) -> Evidence:
        """Descend until the KKT errors meet the tolerance, or cannot be made to."""
        while self._centre.gamma:
            self._descend_on_envelope(tol)
        before = np.inf
        while (errors := self._descend(tol)) is None and self._has_gained_on(before, tol):
            # Kinks can leave a metric and cuts that allow no progress, so begin both afresh.
            before = self._centre.objective
            self._proposer.start_afresh(self._centre)
        return Evidence(self._recourse, self._centre, self._bundle, errors)

    def _has_gained_on(self, objective: float, tol: float) -> bool:
        centre = self._centre
        allowed = self._precision.allowed_gap(centre, tol)
        return centre.sweep.is_feasible and centre.objective < objective - allowed

    def _descend(self, tol: float) -> Optimality | None:
        """Return the KKT errors once they meet the tolerance, or None if progress stops first."""
        patience = Patience(self._region.size)
        while patience.is_left and (step := self._propose()):
            centre = self._centre
            aim = self._precision.allowed_gap(centre, tol * (_AIM if patience.is_fresh else 1))
            is_outside = not centre.sweep.is_feasible or self._bundle.cuts_off(centre.x, step.x)
            if centre.sweep.is_feasible and step.decrease <= aim:
                errors = self._errors(step, aim)
                if errors.gap <= aim:
                    if self._moves_far_away(aim):
                        continue
                    return errors
                if not is_outside and self._proposer.look_further(step, aim):
                    patience.look()
                    continue
            step = replace(
                step, x=curved.corrected(self._region, self._bundle.feasibility_cuts, step.x)
            )
            if is_outside:
                self._restore_feasibility(step)
            else:
                self._serious_or_null(step)
            length = np.abs((step.x - centre.x) / self._region.scale(centre.x)).max()
            is_stuck = _curved_excess(self._centre) > _CLOSER * _curved_excess(centre) > 0
            if length < _STANDSTILL or is_stuck:
                patience.waste()
            if self._centre.sweep.is_feasible:
                patience.note(self._centre.objective, step.decrease, aim)
        return None

    def _descend_on_envelope(self, tol: float) -> None:
        """One round: go on until the envelope's distance from the recourse matters more."""
        patience, gamma = Patience(self._region.size), self._centre.gamma * _GAMMA_FACTOR
        while patience.is_left and (step := self._propose()):
            allowed = self._precision.allowed_gap(self._centre, tol)
            if step.decrease <= max(self._centre.sweep.smoothing.sum(), allowed):
                gamma = gamma if step.decrease > allowed else 0.0
                break
            self._serious_or_null(step)
            patience.note(self._centre.objective, step.decrease, allowed)
        self._begin_round(self._centre.x, gamma if gamma >= _LAST_GAMMA else 0.0)

    def _propose(self) -> Step | None:
        self._context.check_time()
        return self._proposer.propose(self._centre)

    def _serious_or_null(self, step: Step) -> None:
        """Sweep at the trial point. Move there on sufficient decrease; else only keep its cuts."""
        origin = self._centre
        is_curve_known = any(cut.curve for cut, _ in self._bundle.feasibility_cuts)
        self._bundle.forget_idle(step.weights, origin)
        if self._recourse.facts.structure.has(Feature.SECOND_CONES):
            step = self._proposer.short_of_the_edge(origin, step)
        try:
            trial = self._visit(step.x, origin.gamma)
        except SweepFailure:
            self._proposer.back_off(origin, step)
            return
        noise = self._precision.allowed_gap(origin, 0.0) / 100
        ratio = (origin.objective - trial.objective) / max(step.decrease, noise)
        if ratio >= _SERIOUS:
            self._move(trial)
        self._record(origin, trial)
        if trial.sweep.is_feasible:
            self._proposer.learn(origin, trial, step, ratio, is_serious=self._centre is trial)
        elif _curved_excess(trial) and is_curve_known:
            self._proposer.shorten()

    def _restore_feasibility(self, step: Step) -> None:
        """From an infeasible centre take any step, since each respects all cuts so far."""
        origin = self._centre
        try:
            self._centre = self._visit(step.x)
        except SweepFailure:  # The cost may be infinite on the feasibility cut itself.
            self._centre = self._visit(self._region.project(2 * step.x - origin.x))
        self._record(origin, self._centre)
        if not self._centre.sweep.is_feasible:
            self._proposer.shorten()

    def _errors(self, step: Step, aim: float) -> Optimality:
        """The step's own multipliers often suffice, which saves a master problem."""
        cuts = self._multipliers.cuts(self._centre, self._bundle)
        errors = self._multipliers.of_step(self._centre, cuts, step)
        return errors if errors.gap <= aim else self._multipliers.best(self._centre, self._bundle)

    def _moves_far_away(self, aim: float) -> bool:
        origin = self._centre
        better = search.far_away(self._multipliers, origin, self._bundle, aim, self.visit_aside)
        if better is not None:
            self._move(better)
            self._proposer.restart(better)
        return better is not None

    def visit_aside(self, x: Array) -> Point:
        """An exact sweep that counts and is recorded, but whose cuts stay out of the bundle."""
        point = self._sweep(x, 0.0)
        self._record(self._centre, point)
        return point

    def _begin_round(self, x: Array | Point, gamma: float) -> None:
        self._progress.rounds += 1
        if isinstance(x, Point):
            self._bundle.add(x)
            self._centre = x
        else:
            self._centre = self._visit(x, gamma)
            self._record(self._centre, self._centre)

    def _move(self, point: Point) -> None:
        origin, self._centre = self._centre, point
        require_bounded(self._region, self._context.model.names, origin.x, point.x)

    def _visit(self, x: Array, gamma: float = 0.0) -> Point:
        self._bundle.add(point := self._sweep(x, gamma))
        return point

    def _sweep(self, x: Array, gamma: float) -> Point:
        if self._progress.sweeps >= self._progress.most_sweeps:
            raise Halt("iteration_limit")
        point = self._context.oracle.visit(self._recourse, x, gamma, self._envelope_metric)
        self._progress.sweeps += 1
        return point

    def _record(self, origin: Point, trial: Point) -> None:
        distance = float(np.linalg.norm((trial.x - origin.x)[: self._region.size]))
        centre, outer = self._centre, self._progress.rounds - 1
        record(self._context, self._recourse, centre.x, centre, outer, distance)


def _curved_excess(point: Point) -> float:
    return max((cut.excess for cut in point.sweep.feasibility_cuts if cut.curve), default=0.0)
