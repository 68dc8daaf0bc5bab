"""The kernel as an engine: compile it once, and hand it batches."""

import functools
from typing import Any

import numba
import numpy as np

from dpme.engines.batch import Batch, Solution
from dpme.engines.kernel.compiling import compile_entry_point, source_version
from dpme.engines.kernel.interior import solve_lanes
from dpme.engines.kernel.lanes import WIDTH, store
from dpme.engines.kernel.symbolic import FactorPlan, plan_for, without_upper_bounds
from dpme.engines.kernel.workspace import (
    aligned,
    carve,
    lanes_needed,
    load_programs,
    store_solutions,
    unchecked,
)
from dpme.model.fields import Mask

PLAN_TYPE = numba.types.NamedTuple(
    [numba.intp] * 5 + [numba.int32[::1]] * 15 + [numba.float64[::1]], FactorPlan
)
_PILOT = 32
"""So many programs are solved with all their bounds, to see which ones bind."""
_FEWEST_FOR_PILOT = 16 * _PILOT
"""The pilot's programs are solved twice, so they must be a small part of the batch."""
_LEAST_SAVING = 1 / 4
"""Unless the upper bounds are this share of all bounds, leaving them out does not repay a pilot."""
_MOST_REPEATS = 1 / 8
"""The share of programs that may be expected to break a bound, and so be solved again."""
_BINDING = 1e-6
"""An interior point this near a bound is on it."""


def solve_batch(batch: Batch) -> Solution:
    """Each bound costs about as much as its variable, so those that seldom bind are left out.

    The few programs that then break one are solved again in full.
    """
    plan = plan_for(batch.pattern)
    if plan is None:
        return Solution.empty(batch)
    idle = _idle_upper_bounds(plan, batch)
    if not idle.any():
        return _solve(plan, batch)
    solution = _solve(without_upper_bounds(plan, idle), batch)
    breaks = ((solution.v > batch.hi) & idle[:, None]).any(axis=0)
    if len(again := np.flatnonzero(breaks | ~solution.solved)):
        solution.put(again, _solve(plan, batch.take(again)))
    return solution


def _idle_upper_bounds(plan: FactorPlan, batch: Batch) -> Mask:
    """The variables with two bounds whose upper one binds in none of a few programs."""
    boxed = batch.pattern.has_lo & batch.pattern.has_hi
    if batch.count < _FEWEST_FOR_PILOT or boxed.sum() < _LEAST_SAVING * plan.bounds:
        return np.zeros_like(boxed)
    pilot = batch.take(np.arange(_PILOT) * (batch.count // _PILOT))
    solution = _solve(plan, pilot)
    binds = (solution.v > pilot.hi - _BINDING).sum(axis=1)
    # Bounds seen to bind just once tell how often an unseen one will (Good and Turing).
    is_predictable = solution.solved.all() and (binds[boxed] == 1).sum() <= _MOST_REPEATS * _PILOT
    return np.asarray(boxed & (binds == 0) & is_predictable)


def _solve(plan: FactorPlan, batch: Batch) -> Solution:
    count = -(-batch.count // WIDTH) * WIDTH
    data = (batch.c, batch.a, batch.h, batch.lo, batch.hi, batch.row_lo, batch.row_hi)
    v, dual = np.empty((batch.pattern.n, count)), np.empty((batch.pattern.m, count))
    gap = np.empty(count)
    compiled()(
        plan,
        tuple(padded(a, count) for a in data),
        aligned(lanes_needed(plan)),
        v,
        dual,
        gap,
    )
    kept = slice(batch.count)
    return Solution(v[:, kept], dual[:, kept], gap[kept] >= 0, gap[kept])


def padded(array: np.ndarray, count: int) -> np.ndarray:
    """Fill the last lanes with copies of the last program."""
    if array.shape[1] not in (1, count):
        array = array.take(np.arange(count), axis=1, mode="clip")
    return np.require(array, float, ["C", "W"])


@functools.cache
def compiled() -> Any:
    """Load the kernel from Numba's disk cache, or compile it."""
    version = source_version()

    def solve_blocks(plan: FactorPlan, data: Any, memory: Any, v: Any, dual: Any, gap: Any) -> int:
        work, bare = carve(plan, memory), unchecked(plan)
        for first in range(0, len(gap), WIDTH):
            load_programs(plan, work, data, first, first == 0)
            store(gap, first, solve_lanes(bare, work))
            store_solutions(plan, work, v, dual, first)
        return len(version)  # See `source_version`.

    real, table = numba.float64[::1], numba.float64[:, ::1]
    signature = (PLAN_TYPE, numba.types.UniTuple(table, 7), real, table, table, real)
    return compile_entry_point(solve_blocks, signature)
