"""Evaluates points under an integer recourse, with no more integer programs than it must.

A scenario's relaxation is below its integer program. So a point is given up as soon as the programs
that are solved, with the relaxations of the rest, cost more than the incumbent.
"""

import math

import numpy as np

from dpme.master.cuts import Point
from dpme.model.fields import Array
from dpme.protocol.context import Context
from dpme.recourse.integers import entries_read
from dpme.recourse.sweep import Query

_SHARES = (1 / 32, 1 / 16, 1 / 8, 3 / 16, 1 / 4, 3 / 8, 1 / 2, 5 / 8, 3 / 4, 7 / 8)
"""Of the scenarios. The sum is compared with the incumbent after each."""
_RELAXATIONS_A_PROGRAM = 100.0
"""An integer program takes about so many times the work of its relaxation."""


class Screening:
    def __init__(self, context: Context) -> None:
        self._context, self._oracle, self._solved = context, context.oracle, 0
        self.entries = np.unique(np.concatenate(context.recourse.inspect(entries_read)))
        """Those of x that the recourse reads."""
        self.points, self.gaps = np.empty((0, len(self.entries))), np.empty(0)
        """Where the recourse is known to be so far above its relaxation, or infinitely far."""
        self._oracle.seconds_left = context.seconds_left

    def is_affordable(self, work: float) -> bool:
        """Whether a search that has done so much work may try a point on the off chance.

        Otherwise it tries points in the order of their bounds, which takes the fewest.
        """
        each = _RELAXATIONS_A_PROGRAM * self._context.recourse.facts.work
        is_hurried = not self._solved and self._context.seconds_left() * 1e6 < 3 * each
        return is_hurried or work >= (self._solved + 1) * each

    def visit(self, x: Array) -> Point | None:
        """None if the point is worse than the incumbent, or infeasible."""
        oracle, recourse, best = self._oracle, self._context.recourse, self._oracle.incumbent
        room = math.inf if best is None else best.objective - self._context.region.cost(x)
        sweep = oracle.sweep(recourse, Query(x, share=0.0))
        relaxed, point = sweep.value, None
        for share in (*_SHARES, 1.0) if best else (1.0,):
            if not sweep.is_feasible or sweep.value - sweep.errors.sum() >= room:
                break
            if share < 1:
                sweep = oracle.sweep(recourse, Query(x, share=share))
            else:
                point = oracle.visit(recourse, x)
                sweep, self._solved = point.sweep, self._solved + 1
        if sweep.is_feasible:
            self._learn(x, sweep.value - sweep.errors.sum() - relaxed)
        elif any(cut.is_proved for cut in sweep.feasibility_cuts):
            self._learn(x, math.inf)
        return point

    def known(self, x: Array) -> float:
        """The gap at a point, or 0."""
        return float(self.gaps[(self.points == x[self.entries]).all(axis=1)].max(initial=0))

    def _learn(self, x: Array, gap: float) -> None:
        if gap > self.known(x):
            self.points = np.vstack([self.points, x[self.entries]])
            self.gaps = np.append(self.gaps, gap)
