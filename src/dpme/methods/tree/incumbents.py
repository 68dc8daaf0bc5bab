"""Turns the relaxations' points into feasible ones, and polishes the good ones."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dpme import tolerances
from dpme.certificate.judge import Evidence
from dpme.errors import InfeasibleError
from dpme.master.cuts import Bundle, Point
from dpme.master.region import MasterFailure
from dpme.methods.accelerated import polish, solve_locally
from dpme.methods.bundle.patience import Progress
from dpme.methods.bundle.runaway import is_far, require_bounded
from dpme.methods.starts import central
from dpme.methods.tree.screening import Screening
from dpme.model.fields import Array
from dpme.model.structure import Feature
from dpme.protocol.context import Context, Halt, Silence
from dpme.recourse.sweep import SweepFailure

_FEWEST_SWEEPS, _MOST_SWEEPS = 40, 500
"""Of a descent. Between them, all descents together get as many as the rest of the search."""
_MARGIN = 0.98
"""Of the tolerance: nodes are closed a little inside it, so that rounding cannot reopen the gap."""


class Incumbents:
    def __init__(self, context: Context, tol: float) -> None:
        quiet = Silence(context.listener.deadline)
        self._context = replace(context, listener=quiet, tol=min(context.tol, tolerances.CRITICAL))
        self._oracle, self._tol = context.oracle, tol
        self._evidence: Evidence | None = None
        self._polished: Point | None = None
        self._began, self._descended = context.oracle.iterations, 0.0
        self._divisor: tuple[Point | None, float] = None, 0.0
        region = context.region
        is_free = ~region.first.integer & (region.first.x_lo < region.first.x_hi)
        # With convex recourse, the node itself finds the best point for its integers.
        self._polishes = is_free[: region.size].any() and not context.structure.has_convex_recourse
        has_integer_recourse = context.structure.has(Feature.SECOND_INTEGERS)
        self.screening = Screening(context) if has_integer_recourse else None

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
        if self.screening and self.best:
            return Evidence(self._context.recourse, self.best, Bundle.of(self.best))
        if self._evidence is None or self.best is None:
            return self._evidence
        centre = self._evidence.centre
        noise = self._context.precision.allowed_gap(centre, 0.0)
        is_good = self._oracle.is_feasible(centre) and centre.objective <= self.objective + noise
        return self._evidence if is_good else None

    def is_within_rounding(self, bound: float) -> bool:
        """Whether no search could bring a bound nearer to the incumbent."""
        precision, best = self._context.precision, self.best
        return best is not None and best.objective - bound <= 10 * precision.rounding(best)

    def adopt(self, evidence: Evidence | None) -> None:
        """Take over a local solve's end, if it came to one, and in a convex problem its bound."""
        self._evidence, self._polished = evidence, self.best
        if evidence is not None:
            self._oracle.prove(self._context.judge.bound(evidence, self._context.tol))

    def evaluate(self, x: Array) -> Point | None:
        """Sweep at x with its integers rounded, if that is a point of X."""
        region, integer = self._context.region, self._context.region.first.integer
        x = region.onto_bounds(np.where(integer, np.round(x), x), region.scale(x))
        if self.best is not None and np.array_equal(x[: region.size], self.best.x[: region.size]):
            return self.best
        with suppress(InfeasibleError, MasterFailure, SweepFailure):
            if region.violation(x)[1] > tolerances.CRITICAL / 100:
                x = region.fixing_integers(x).project(x)
            if self.screening:
                return self.screening.visit(x)
            return self._oracle.visit(self._context.recourse, x)
        return None

    def look_far(self, x: Array) -> None:
        """Raise `UnboundedError` if the objective itself is still falling at a very distant x."""
        region, before = self._context.region, self.best
        if before is not None and is_far(region, x) and self.evaluate(x) is self.best is not before:
            require_bounded(region, self._context.model.names, 0 * x, x)

    def polish(self, point: Point | None) -> None:
        """Descend from a point, with its integers fixed."""
        if point is not None and point is not self._polished:
            self._descend(point.x, lambda context, progress: polish(context, progress, point))
            if point is self.best or self.objective < point.objective:
                self._polished = self.best

    def polish_anyway(self) -> None:
        """After a search that has left a gap. A descent also tells an unbounded problem."""
        self._polishes, self._polished, self._descended = True, None, -math.inf
        self.polish(self.best)

    def explore(self, x: Array) -> None:
        """Descend from the middle of X, with the integers as in x.

        A program without a bound has its solution in a corner, which is often a poor local optimum.
        """
        self._descend(x, lambda c, progress: solve_locally(c, progress, central(c.region), False))

    def _descend(self, x: Array, solve: Callable[[Context, Progress], Evidence]) -> None:
        if self.screening or not self._polishes:  # Integer programs give a descent no cuts.
            return
        progress = Progress(int(np.clip(self._spare_sweeps, _FEWEST_SWEEPS, _MOST_SWEEPS)))
        try:
            found = solve(self._context.fixing_integers(x), progress)
            known = self.evidence
            if known is None or found.centre.objective < known.centre.objective:
                self._evidence = found
        except (InfeasibleError, MasterFailure, SweepFailure):
            pass  # These integers leave no feasible point, or none that an engine can solve.
        except Halt as halt:
            if halt.stop != "iteration_limit":
                raise
        self._descended += progress.sweeps

    @property
    def _spare_sweeps(self) -> float:
        return (self._oracle.iterations - self._began) / 2 - self._descended
