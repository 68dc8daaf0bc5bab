"""Solve all scenarios of a convex problem together, at a fixed x or with x free."""

from __future__ import annotations

import math
import threading
import time
from dataclasses import replace
from typing import Any

import numpy as np

from dpme.engines import selection
from dpme.engines.batch import Batch
from dpme.engines.branching import Branching
from dpme.engines.extensive import Extensive
from dpme.engines.extensive_solvers import Limits, ways
from dpme.engines.highs_integer import is_linear
from dpme.engines.integer import Deadline, solve_integers
from dpme.engines.two_stage import TwoStage
from dpme.errors import UnsupportedProblemError
from dpme.model import risk_cuts
from dpme.model.canonical import First, Second
from dpme.model.fields import Array, Matrix, Vector
from dpme.model.matvec import Product
from dpme.model.risk import risk_terms
from dpme.model.risk_rows import FEW_ROWS, can_drop_risk, has_rows
from dpme.recourse.extensive import Joint, ScaledProblem
from dpme.recourse.sweep import Watch
from dpme.scaling.units import Units

_GAP = 1e-8
_GRACE = 1.0
"""Seconds past the time limit for which a search with no point may still look for one."""
_MOST_ROUNDS = 300
"""Of rows for a risk measure. The gap that is left after them counts as the solution's error."""


class JointSolver:
    """Remembers the units, and the rows that a risk measure has needed, for its next solve."""

    def __init__(self, first: First, units: Units, threads: int) -> None:
        self.first, self._threads = first, threads
        self._units = units
        self._lesser: Any = None

    def solve(
        self, second: Second, at: Array | None, price: float | None, watch: Watch | None = None
    ) -> Joint | None:
        """None if no solver succeeds. The user's limits may be missed at a scaled `price`."""
        if second.risk is None or has_rows(second.risk, FEW_ROWS):
            return self._once(second, at, price, watch)
        risk, shares = second.risk, second.prob / second.prob.sum()
        self._lesser = self._lesser or risk_cuts.below(risk, None, 0 * shares, shares)
        for _ in range(_MOST_ROUNDS):
            joint = self._once(replace(second, risk=self._lesser), at, price, watch)
            if joint is None:
                break
            outcomes = costs(second, joint.x, joint.y)
            value = second.prob @ risk_terms(risk, outcomes, second.prob)
            optimum = joint.sweep.value + max(joint.sweep.errors.sum(), 0)
            if value - optimum <= _GAP * (second.prob @ np.abs(outcomes)):
                break
            self._lesser = risk_cuts.below(risk, self._lesser, outcomes, shares)
        return joint

    def integers(self, second: Second, at: Array, seconds: float) -> tuple[Array | None, float]:
        """The best y that a search finds in the time, if any, and a bound on the recourse."""
        scaled, found = self._search(second, at, seconds)
        y = scaled.decisions(found.best.v[:, 0]) if found.best.solved[0] else None
        return y, float(found.bound[0] * scaled.unit / len(second))

    def integer_point(self, second: Second, seconds: float) -> tuple[Array, Array] | None:
        """The best x and y that a search with x free finds in the time."""
        scaled, found = self._search(second, None, seconds)
        v = found.best.v[:, 0]
        return (scaled.point(v), scaled.decisions(v)) if found.best.solved[0] else None

    def _search(
        self, second: Second, at: Array | None, seconds: float
    ) -> tuple[ScaledProblem, Branching]:
        if not can_drop_risk(second):
            raise UnsupportedProblemError(
                f"{second.risk!r} cannot go with both integers in the second stage, or a chance, "
                "and constraints across the scenarios. Use another measure, or fewer scenarios."
            )
        scaled, now = self._scaled(second, at), time.perf_counter()
        program = scaled.program if at is None else scaled.loosened()
        batch, unit = Extensive(program).batch, scaled.unit / len(second)
        engines = selection.chain(
            "highs" if is_linear(batch) else "piqp", bool(batch.pattern.cones)
        )
        end = now + max(seconds, 0)
        deadline = Deadline(end, end + _GRACE, threading.Event())
        found = solve_integers(engines, batch, scaled.scales, 1.0, np.array([unit]), deadline)
        return scaled, found

    def _scaled(self, second: Second, at: Array | None) -> ScaledProblem:
        scaled = ScaledProblem(self.first, second, self._units, 0.0, at)
        if second.risk is None:  # A risk measure's rows hold the cost, which may change.
            self._units = scaled.fitted
        return scaled

    def _once(
        self, second: Second, at: Array | None, price: float | None, watch: Watch | None
    ) -> Joint | None:
        scaled = self._scaled(second, at)
        limits = Limits(
            _GAP, self._threads, math.inf, lambda *_: watch and watch(0.0), lambda _: None
        )
        for is_loose in (False,) if at is None else (False, True):
            program = scaled.loosened() if is_loose else scaled.program
            if price is not None and second.links is not None:
                program = elastic(program, len(second.links.lo), price)
            for solution in filter(None, (way.solve(limits) for way in ways(program))):
                joint = scaled.joint(solution, scaled.point(solution.x) if at is None else at)
                if joint.is_feasible:
                    return joint
        return None


def costs(second: Second, x: Array, y: Array) -> Array:
    """Each scenario's cost of y, in a convex problem."""
    everyone = slice(None)
    marginal = second.q.columns() + Product(second.Q)(everyone, y) / 2
    marginal = marginal * second.w0.columns() + Product(second.D).transposed(everyone, x[:, None])
    return np.asarray((marginal * y).sum(axis=0))


def fixing_integers(second: Second, y: Array) -> Second:
    """What is left is continuous."""
    assert second.integer is not None
    is_integer, ends = second.integer[:, None], (second.y_lo, second.y_hi)
    lo, hi = (Vector.from_columns(np.where(is_integer, y.round(), end.columns())) for end in ends)
    return replace(second, y_lo=lo, y_hi=hi, integer=None)


def without_cost(second: Second) -> Second:
    """What is left decides only whether an x is feasible."""
    n1, n2 = second.T.width, second.q.size
    return replace(
        second,
        q=Vector.shared(np.zeros(n2)),
        D=Matrix.zeros(n1, n2),
        Q=Matrix.zeros(n2, n2),
        w0=Vector.shared(np.ones(1)),
        w=Vector.shared(np.zeros(n1)),
        concave=None,
        risk=None,
    )


def elastic(program: TwoStage, count: int, price: float) -> TwoStage:
    """Let the first rows be missed at a price, so that the program has an interior at any x."""
    first, p = program.first, program.first.pattern
    below, above = np.flatnonzero(p.has_row_lo[:count]), np.flatnonzero(p.has_row_hi[:count])
    signs = np.repeat([1.0, -1.0], [len(below), len(above)])
    rows = np.concatenate([p.a_rows, below, above])
    cols = np.append(p.a_cols, p.n + np.arange(len(signs)))
    larger = Batch.single(
        np.append(first.c, np.full(len(signs), price)),
        (p.h_rows, p.h_cols, first.h[:, 0]),
        (rows, cols, np.append(first.a, signs)),
        (np.append(first.lo, 0 * signs), np.append(first.hi, np.full(len(signs), np.inf))),
        (first.row_lo[:, 0], first.row_hi[:, 0]),
        p.cones,
    )
    return replace(program, first=larger)
