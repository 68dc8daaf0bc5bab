"""Turns the relaxations' points into feasible ones, and polishes the good ones."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dpme.certificate.judge import Evidence
from dpme.errors import InfeasibleError
from dpme.master.cuts import Point
from dpme.master.region import MasterFailure
from dpme.methods.accelerated import LOCAL_TOL, polish
from dpme.methods.bundle.patience import Progress
from dpme.model.fields import Array
from dpme.protocol.context import Context, Halt, Silence
from dpme.recourse.sweep import SweepFailure

_POLISH_SWEEPS = 500
_MARGIN = 0.98
"""Of the tolerance: nodes are closed a little inside it, so that rounding cannot reopen the gap."""


class Incumbents:
    def __init__(self, context: Context, tol: float, evidence: Evidence | None) -> None:
        quiet = Silence(context.listener.deadline)
        self._context = replace(context, listener=quiet, tol=min(context.tol, LOCAL_TOL))
        self._oracle, self._tol, self._evidence = context.oracle, tol, evidence
        self._polished = context.oracle.incumbent if evidence else None
        self._divisor: tuple[Point | None, float] = None, 0.0
        region = context.region
        is_free = ~region.first.integer & (region.first.x_lo < region.first.x_hi)
        # With convex recourse, the node itself finds the best point for its integers.
        self._polishes = is_free[: region.size].any() and not context.structure.has_convex_recourse

    @property
    def best(self) -> Point | None:
        return self._oracle.incumbent

    @property
    def objective(self) -> float:
        return math.inf if self.best is None else self.best.objective

    @property
    def cutoff(self) -> float:
        """A node with this bound can hold nothing that is better by more than the tolerance."""
        return math.inf if self.best is None else self.objective - self.tolerance

    @property
    def tolerance(self) -> float:
        if self.best is None:
            return 0.0
        if self._divisor[0] is not self.best:
            self._divisor = self.best, self._context.precision.gap_divisor(self.best)
        return _MARGIN * self._tol * self._divisor[1]

    @property
    def evidence(self) -> Evidence | None:
        """Of the incumbent, or of a critical point that is as good to within rounding."""
        if self._evidence is None or self.best is None:
            return None
        centre = self._evidence.centre
        noise = self._context.precision.allowed_gap(centre, 0.0)
        is_good = self._oracle.is_feasible(centre) and centre.objective <= self.objective + noise
        return self._evidence if is_good else None

    def evaluate(self, x: Array) -> Point | None:
        """Sweep at x with its integers rounded, if that is a point of X."""
        region, integer = self._context.region, self._context.region.first.integer
        x = region.onto_bounds(np.where(integer, np.round(x), x), region.scale(x))
        if self.best is not None and np.array_equal(x[: region.size], self.best.x[: region.size]):
            return self.best
        with suppress(InfeasibleError, MasterFailure, SweepFailure):
            if region.violation(x)[1] > LOCAL_TOL / 100:
                x = region.fixing_integers(x).project(x)
            return self._oracle.visit(self._context.recourse, x)
        return None

    def polish(self, point: Point | None) -> None:
        """Descend from a point, with its integers fixed."""
        if point is None or point is self._polished or not self._polishes:
            return
        context = self._context.fixing_integers(point.x)
        try:
            found = polish(context, Progress(_POLISH_SWEEPS), point)
            if self.evidence is None or found.centre.objective < self.evidence.centre.objective:
                self._evidence = found
        except (InfeasibleError, MasterFailure, SweepFailure):
            pass  # These integers leave no feasible point, or none that an engine can solve.
        except Halt as halt:
            if halt.stop != "iteration_limit":
                raise
        if point is self.best or self.objective < point.objective:
            self._polished = self.best
