"""Sweeps on behalf of a method, and keeps what they have shown: the incumbent and the bound."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dpme import tolerances
from dpme.master.cuts import Point
from dpme.master.region import Region
from dpme.model.fields import Array
from dpme.recourse.sweep import Query, Recourse, StoredRecourse, Sweep, Watch
from dpme.support.clock import Clock


class Oracle:
    def __init__(self, recourse: StoredRecourse, region: Region, clock: Clock) -> None:
        """`recourse` holds all the scenarios, or for a sampler some that no method adapts to."""
        self.recourse, self._region, self._clock = recourse, region, clock
        self.watch: Watch | None = None
        self.seconds_left: Callable[[], float] = lambda: math.inf
        """For the integer programs of a sweep."""
        self.incumbent: Point | None = None
        """The best feasible point of this start that has had an exact sweep of `recourse`."""
        self.bound = -math.inf
        """Proved: no feasible x has a lower objective."""
        self.pace = 0.0
        """Seconds a scenario, in the latest sweep. It serves only to keep to a time limit."""
        self.iterations, self.work = 0, 0.0
        """Sweeps, and iterations of a solver on the whole problem; and what the sweeps cost."""

    def affordable(self, seconds: float) -> float:
        """How many scenarios can be swept in so many seconds."""
        return seconds / self.pace if self.pace else math.inf

    def count(self, recourse: Recourse) -> None:
        self.iterations, self.work = self.iterations + 1, self.work + recourse.facts.work

    def sweep(self, recourse: Recourse, query: Query) -> Sweep:
        self.count(recourse)
        with self._clock.phase("sweeps"):
            began = time.perf_counter()
            sweep = recourse.sweep(replace(query, seconds=self.seconds_left()), self.watch)
        self.pace = (time.perf_counter() - began) / recourse.facts.count
        return sweep

    def visit(
        self, recourse: Recourse, x: Array, gamma: float = 0.0, metric: Array | float = 1.0
    ) -> Point:
        """Sweep at x, with gamma * metric for each entry; exactly if gamma is 0."""
        gammas = np.broadcast_to(gamma * metric, x.shape) if gamma else None
        sweep = self.sweep(recourse, Query(x, gammas))
        x = sweep.completed(x)
        point = Point(x, self._region.cost(x), sweep, gamma)
        if not gamma and recourse is self.recourse:
            self.offer(point)
        return point

    def offer(self, point: Point) -> None:
        is_better = self.incumbent is None or point.objective < self.incumbent.objective
        if is_better and self.is_feasible(point):
            self.incumbent = point

    def prove(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    def is_feasible(self, point: Point) -> bool:
        return point.sweep.is_feasible and self.is_in_region(point.x)

    def is_in_region(self, x: Array) -> bool:
        whole = x[self._region.first.integer]
        is_integral = not len(whole) or (whole == np.round(whole)).all()
        return bool(is_integral and self._region.violation(x)[1] <= tolerances.FEASIBLE)
