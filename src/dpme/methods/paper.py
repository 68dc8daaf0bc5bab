"""Algorithms 1 and 2 of Li and Cui, with the stopping rule of their experiments."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dpme.errors import ModelError
from dpme.master.cuts import Cuts, Point
from dpme.methods.history import record
from dpme.methods.schedules import Geometric, Linear, Schedule, require_schedule
from dpme.model.fields import Array
from dpme.protocol import Builtin, Outcome
from dpme.protocol.context import Context, Traits
from dpme.recourse.sweep import Recourse
from dpme.recourse.union import Union
from dpme.support.settings import require_count, require_positive

_ROUNDING = 1e-12
"""Of x: the shortest step for which the master problem is scaled."""
_RULE_MET = "The paper's stopping rule was met."


@dataclass(frozen=True, kw_only=True)
class _Loops(Builtin):
    gamma: Schedule = Geometric(15.0, 0.1)  # noqa: RUF009
    epsilon: Schedule = Geometric(1e-3, 1.0)  # noqa: RUF009
    max_outer: int = 20
    max_inner: int = 20
    feasibility_abs: float = 1e-2
    feasibility_rel: float = 1e-4
    objective_change: float = 1e-4

    def __post_init__(self) -> None:
        for name in "gamma", "epsilon":
            require_schedule(name, getattr(self, name), grows=False)
        for name in "max_outer", "max_inner":
            require_count(name, getattr(self, name))
        for name in "feasibility_abs", "feasibility_rel", "objective_change":
            require_positive(name, getattr(self, name), zero=True)

    def _traits(self) -> Traits:
        return Traits(decomposes=True, takes_integers=False)

    def _inner_loop(
        self, context: Context, recourse: Recourse, z: Array, outer: int
    ) -> tuple[Array, Point, int]:
        """Return the next point, the last sweep, and the number of sweeps."""
        gamma, epsilon = self.gamma(outer), self.epsilon(outer)
        size, sweeps, distance = context.region.size, 0, math.inf
        while distance > epsilon * gamma and sweeps < self.max_inner:
            point = context.oracle.visit(recourse, z, gamma)
            z = _master_step(context, point)
            sweeps, distance = sweeps + 1, float(np.linalg.norm((z - point.x)[:size]))
            record(context, recourse, z, point, outer, distance)
        return z, point, sweeps

    def _should_stop(self, before: float, after: float, violation: float, at_start: float) -> bool:
        feasible = violation <= min(self.feasibility_abs, self.feasibility_rel * at_start)
        settled = abs(before - after) <= self.objective_change * max(1, abs(before))
        return feasible and math.isfinite(before) and settled


def _master_step(context: Context, point: Point) -> Array:
    """Minimise phi(x) + g'(x - z) + |x - z|^2 / (2 gamma) over X."""
    region, z, g = context.region, point.x, point.sweep.gradient
    slope = np.abs(region.slope(z) + g).max()
    length = max(point.gamma * slope, region.violation(z)[0], _ROUNDING * np.abs(z).max()) or 1.0
    scale = np.minimum(region.scale(z), length)
    cost_scale = scale.max() * max(slope, scale.max() / point.gamma)
    metric = np.full(len(z), 1 / point.gamma)
    return context.master.solve(z, Cuts.tangent(g), metric, scale, cost_scale).x


@dataclass(frozen=True, kw_only=True)
class DPME(_Loops):
    """Algorithm 1: proximal-gradient steps on the mean envelope, with gamma falling each round.

    Args:
        gamma: The envelope's parameter in each outer round, as a schedule.
        epsilon: A schedule too. A round ends once a step is shorter than epsilon * gamma.
        max_outer: The most rounds.
        max_inner: The most steps in a round.
        feasibility_abs: To stop, the subproblems' y may break a row by no more than this.
        feasibility_rel: Nor by more than this times the violation at the start, or times 1 if that
            is less.
        objective_change: To stop, a round may change the objective by no more than this share.
    """

    name: ClassVar[str] = "dpme"

    def _solve(self, context: Context) -> Outcome:
        if context.model.scenario_count is None:
            raise ModelError(
                "dpme needs fixed scenarios. For a sampler, use sampled or accelerated."
            )
        x, sweeps, before = context.x0, 0, math.inf
        at_start = context.judge.start_violation(x)
        for outer in range(self.max_outer):
            x, last, count = self._inner_loop(context, context.recourse, x, outer)
            sweeps += count
            # The deterministic equivalent's objective at the subproblems' y.
            after = last.objective - last.sweep.smoothing.sum()
            if self._should_stop(before, after, last.sweep.violation, at_start):
                return Outcome(x, sweeps, message=_RULE_MET)
            before = after
        return Outcome(x, sweeps, "iteration_limit")


@dataclass(frozen=True, kw_only=True)
class Sampled(_Loops):
    """Algorithm 2: Algorithm 1 on a sample that grows each round.

    As in the paper, the stopping rule solves the recourse of all scenarios after each round.

    Args:
        sample_size: The scenarios in each round, as a schedule. The other settings are those of
            `DPME`.
    """

    name: ClassVar[str] = "sampled"
    sample_size: Schedule = Linear(400)  # noqa: RUF009

    def __post_init__(self) -> None:
        super().__post_init__()
        require_schedule("sample_size", self.sample_size, grows=True)

    def _solve(self, context: Context) -> Outcome:
        recourse, seed = context.recourse, int(context.rng.integers(2**62))
        x, sweeps, before = context.x0, 0, math.inf
        drawn = Union()
        for outer in range(self.max_outer):
            size = math.ceil(self.sample_size(outer))
            if context.model.scenario_count is not None:
                sample = recourse.sample(size, seed)
            elif size > drawn.count:
                sample = drawn = drawn.plus(recourse.sample(size - drawn.count, seed + outer))
            x, _, count = self._inner_loop(context, sample, x, outer)
            true = context.oracle.visit(recourse, x)
            record(context, recourse, x, true, outer, 0.0)
            sweeps += count + 1
            if self._should_stop(before, true.objective, 0.0, 1.0):
                return Outcome(x, sweeps, message=_RULE_MET)
            before = true.objective
        best = context.oracle.incumbent
        return Outcome(best.x if best else x, sweeps, "iteration_limit")
