"""Runs the passes of `coupled.py` over all scenarios, whose state it keeps."""

from __future__ import annotations

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from enum import IntFlag
from typing import Any, NamedTuple

import numba
import numpy as np

from dpme.engines.batch import Batch, Solution
from dpme.engines.kernel import coupled
from dpme.engines.kernel.border import Border
from dpme.engines.kernel.compiling import compile_entry_point, source_version
from dpme.engines.kernel.coupled import Coupling
from dpme.engines.kernel.engine import PLAN_TYPE, padded
from dpme.engines.kernel.interior import start_point
from dpme.engines.kernel.lanes import WIDTH, lanes_at, load, pointer, smaller, store
from dpme.engines.kernel.symbolic import FactorPlan
from dpme.engines.kernel.workspace import (
    aligned,
    carve,
    layout,
    load_programs,
    read_lanes,
    step,
    unchecked,
)
from dpme.model.fields import Array, Index

_CHUNK_WORK = 10**6
"""Lane operations in a chunk's factorisation. Less is not worth a thread."""
_MOST_CHUNKS = 32
_FIGURES = 6


class Task(IntFlag):
    """The steps of a pass, in the order in which it takes them."""

    START = 1
    LINEARISE = 2
    PREDICT = 4
    DIRECTION = 8
    CORRECT = 16


_START, _LINEARISE, _PREDICT, _DIRECTION, _CORRECT = map(int, Task)  # Numba takes plain numbers.


class Sums(NamedTuple):
    """What the scenarios add to the first stage."""

    gradient: Array
    pull: Array  # the change in that gradient, if the scenarios step and x stays
    complement: Array  # at the border's places


def lanes_needed(plan: FactorPlan, t_entries: int) -> int:
    """For each scenario."""
    return layout(plan)["end"] + plan.unknowns + plan.bounds + t_entries


class Passes:
    """Chunks do not depend on the number of threads and are summed in order, so no result does."""

    def __init__(
        self,
        plan: FactorPlan,
        border: Border,
        batch: Batch,
        t: Array,
        weight: Array,
        width: int,
        pool: Executor | None,
    ) -> None:
        self.plan, self.border, self._count = plan, border, batch.count
        blocks, self._size = -(-batch.count // WIDTH), lanes_needed(plan, len(t))
        self._memory = aligned(blocks * self._size)
        self._lanes = self._memory.reshape(blocks, self._size, WIDTH)
        self._offsets = layout(plan)
        self._offsets["residual"] = self._offsets["end"]
        data = (batch.c, batch.a, batch.h, batch.lo, batch.hi, batch.row_lo, batch.row_hi, t)
        self._data = tuple(padded(array, blocks * WIDTH) for array in data)
        self._given = np.zeros((5, blocks * WIDTH))  # the weights, rho, delta, and both lengths
        self._given[0, : batch.count] = weight
        self._figures = np.empty((_FIGURES, blocks * WIDTH))
        self.figures = self._figures[:, : batch.count]
        """What `coupled.linearise` or `coupled.direction` last returned, by scenario."""

        work = blocks * (len(plan.left) + len(border.s_left) + self._size)
        chunks = int(np.clip(work // _CHUNK_WORK, 1, min(blocks, _MOST_CHUNKS)))
        self._ends, self._width = np.linspace(0, blocks, chunks + 1).astype(int), width
        self._map: Callable[..., Any] = pool.map if pool and chunks > 1 else map

    def start(self, least_price: float) -> Array:
        """Load the programs. Return the size of each one's first point."""
        self.run(Task.START, np.empty(0), least_price)
        self._data = (np.empty((0, 1)),) * len(self._data)
        return self.figures[0].copy()

    def prepare(self, steps: Array, rho: Array, delta: Array) -> None:
        """Set each scenario's lengths for the step that `LINEARISE` takes, and its regularisers."""
        self._given[1:, : self._count] = rho, delta, *steps
        self._given[1:, self._count :] = self._given[1:, self._count - 1, None]

    def run(self, task: Task, x: Array, target: float = 0.0) -> Sums:
        """`x` is the first stage's point, or for `DIRECTION` its step.

        `target` is the product s * z that `CORRECT` aims for, or the least price for `START`.
        """
        width, factors = self._width, Task.LINEARISE in task
        count = 2 * width + len(self.border.s_row) * factors

        def run(begin: int, end: int) -> Array:
            scratch = aligned(count + 2 * len(self.border.b_of_t) * factors)
            state = (self._data, self._memory, scratch, self._given, target, x, self._figures)
            compiled()(self.plan, self.border, int(task), begin, end, self._size, width, *state)
            return np.asarray(scratch[: count * WIDTH].reshape(-1, WIDTH) @ np.ones(WIDTH))

        parts = self._map(run, self._ends[:-1].tolist(), self._ends[1:].tolist())
        total = sum(parts, next(parts))
        return Sums(total[:width], total[width : 2 * width], total[2 * width :])

    def get(self, field: str, index: Index) -> Array:
        """Some entries of a field of `Work`, or of the residual, as (len(index), S)."""
        lanes = self._lanes[:, self._offsets[field] + index]
        return lanes.transpose(1, 0, 2).reshape(len(index), self._given.shape[1])[:, : self._count]

    def put(self, field: str, index: Index, values: Array) -> None:
        if spare := self._given.shape[1] - self._count:
            values = np.hstack([values, values[:, -1:].repeat(spare, axis=1)])
        lanes = values.reshape(len(index), -1, WIDTH).transpose(1, 0, 2)
        self._lanes[:, self._offsets[field] + index] = lanes

    def solution(self) -> Solution:
        v, minus_dual = self.get("u", self.plan.variable_at), self.get("u", self.plan.row_at)
        return Solution(v, -minus_dual, np.ones(self._count, dtype=bool))


@step
def _bare(border: Border) -> Border:
    return Border(
        border.first,
        pointer(border.t_first),
        pointer(border.t_col),
        None,
        pointer(border.b_first),
        pointer(border.b_of_t),
        pointer(border.b_first_update),
        pointer(border.b_factor),
        pointer(border.b_earlier),
        pointer(border.s_first),
        pointer(border.s_left),
        pointer(border.s_right),
        None,
        None,
    )


@step
def _coupling(plan: FactorPlan, border: Border, memory: Any, scratch: Any, width: int) -> Coupling:
    T = len(memory) - WIDTH * len(border.t_col)
    aim, B = T - WIDTH * plan.bounds, WIDTH * (2 * width + len(border.s_row))
    return Coupling(
        lanes_at(memory, aim - WIDTH * plan.unknowns),
        lanes_at(memory, aim),
        lanes_at(memory, T),
        lanes_at(scratch, B),
        lanes_at(scratch, B + WIDTH * len(border.b_of_t)),
        lanes_at(scratch, 2 * WIDTH * width),
        lanes_at(scratch, 0),
        lanes_at(scratch, WIDTH * width),
    )


@functools.cache
def compiled() -> Any:
    version = source_version()

    def run_pass(
        whole_plan: FactorPlan,
        whole_border: Border,
        task: int,
        begin: int,
        end: int,
        size: int,
        width: int,
        data: Any,
        memory: Any,
        scratch: Any,
        given: Any,
        target: float,
        x: Any,
        figures: Any,
    ) -> int:
        plan, border, count = unchecked(whole_plan), _bare(whole_border), given.shape[1]
        for block in range(begin, end):
            own, at = memory[block * size * WIDTH : (block + 1) * size * WIDTH], block * WIDTH
            w, c = carve(plan, own), _coupling(plan, whole_border, own, scratch, width)
            weight = load(given, at)
            if task & _START:
                load_programs(whole_plan, w, data[:7], at, True)
                for e, source in enumerate(whole_border.t_source):
                    c.T[e] = read_lanes(data[7], source, at)
                coupled.loosen_bounds(plan, w)
                store(figures, at, start_point(plan, w, target))
            if task & _LINEARISE:
                coupled.advance(plan, w, load(given, 3 * count + at), load(given, 4 * count + at))
                rho, delta = load(given, count + at), load(given, 2 * count + at)
                found = coupled.linearise(plan, border, w, c, pointer(x), rho, delta)
                for k in range(len(found)):
                    store(figures, k * count + at, found[k])
                coupled.add_to_x(plan, border, c, w.u, weight, c.gradient)
                coupled.add_complement(plan, border, w, c, len(whole_border.s_row), weight)
            if task & _PREDICT:
                coupled.aim_at_zero(plan, c)
            if task & _DIRECTION:
                primal, dual = coupled.direction(plan, border, w, c, pointer(x))
                store(figures, at, primal)
                store(figures, count + at, dual)
            if task & _CORRECT:
                reached = smaller(load(figures, at), load(figures, count + at))
                coupled.aim_past_predictor(plan, w, c, target, reached)
            if task & (_PREDICT | _CORRECT):
                coupled.eliminate(plan, border, w, c)
                coupled.add_to_x(plan, border, c, w.du, weight, c.pull)
        return len(version)  # See `source_version`.

    real, table = numba.float64[::1], numba.float64[:, ::1]
    border = numba.types.NamedTuple([numba.intp] + [numba.int32[::1]] * 13, Border)
    state = (numba.types.UniTuple(table, 8), real, real, table, numba.float64, real, table)
    return compile_entry_point(run_pass, (PLAN_TYPE, border, *[numba.intp] * 5, *state))
