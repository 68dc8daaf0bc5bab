"""The kernel's memory, and the copying of programs into it and of solutions out of it."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from dpme.engines.kernel.lanes import WIDTH, full, lanes_at, larger, load, pointer, smaller, store
from dpme.engines.kernel.symbolic import Plan

FAR = 1e15
"""Stands for a bound that is infinite in only some of the programs."""

step = njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
"""Compiles one step of the kernel."""


class Work(NamedTuple):
    """Sequences of lanes. With u = (v, -dual), the residual is K0 u + cost - bound multipliers."""

    K0: Any  # [H A'; A 0], in the plan's layout
    K: Any  # the factor, its columns not divided by their pivots, and the inverse pivots
    # One for each unknown:
    cost: Any  # c, then minus the right-hand sides
    u: Any
    du: Any
    rhs: Any
    size: Any  # of the terms in a residual
    lo: Any
    hi: Any
    # One for each bound, written as sign * v - limit = s, with multiplier z:
    limit: Any
    s: Any
    z: Any
    inverse_s: Any
    ds: Any
    dz: Any


def allocate(plan: Plan) -> np.ndarray:
    size = WIDTH * (2 * plan.entries + 9 * plan.unknowns + 6 * plan.bounds)
    memory = np.zeros(size + WIDTH)
    skip = -(memory.ctypes.data // 8) % WIDTH
    return memory[skip : skip + size]


@step
def carve(plan: Plan, memory: Any) -> Work:
    matrix = WIDTH * (plan.entries + plan.unknowns)
    vector, side = WIDTH * plan.unknowns, WIDTH * plan.bounds
    vectors, sides = 2 * matrix, 2 * matrix + 7 * vector
    return Work(
        lanes_at(memory, 0),
        lanes_at(memory, matrix),
        lanes_at(memory, vectors),
        lanes_at(memory, vectors + vector),
        lanes_at(memory, vectors + 2 * vector),
        lanes_at(memory, vectors + 3 * vector),
        lanes_at(memory, vectors + 4 * vector),
        lanes_at(memory, vectors + 5 * vector),
        lanes_at(memory, vectors + 6 * vector),
        lanes_at(memory, sides),
        lanes_at(memory, sides + side),
        lanes_at(memory, sides + 2 * side),
        lanes_at(memory, sides + 3 * side),
        lanes_at(memory, sides + 4 * side),
        lanes_at(memory, sides + 5 * side),
    )


@step
def unchecked(plan: Plan) -> Plan:
    """The plan, with bare pointers for the arrays that the iterations read."""
    return Plan(
        plan.variables,
        plan.unknowns,
        plan.entries,
        plan.lower_bounds,
        plan.bounds,
        plan.first_changed,
        pointer(plan.start),
        pointer(plan.row),
        pointer(plan.target),
        pointer(plan.bounded),
        None,
        None,
        None,
        None,
        None,
    )


@step
def _read(data: Any, i: int, first: int) -> Any:
    columns = data.shape[1]
    return full(data[i, 0]) if columns == 1 else load(data, i * columns + first)


@step
def load_programs(plan: Plan, w: Work, data: Any, first: int) -> None:
    """Copy in the programs from `first` on. Shared matrices stay from the first call."""
    c, a, h, lo, hi, row_lo, row_hi = data
    for j, at in enumerate(plan.variable_at):
        w.cost[at] = _read(c, j, first)
        w.lo[at] = larger(_read(lo, j, first), -FAR)
        w.hi[at] = smaller(_read(hi, j, first), FAR)
    for i, at in enumerate(plan.activity_at):
        if at < 0:
            w.cost[plan.row_at[i]] = -1.0 * _read(row_lo, i, first)
        else:
            w.K0[plan.start[at]] = full(-1.0)
            w.lo[at] = larger(_read(row_lo, i, first), -FAR)
            w.hi[at] = smaller(_read(row_hi, i, first), FAR)
    for k, at in enumerate(plan.bounded):
        w.limit[k] = w.lo[at] if k < plan.lower_bounds else -1.0 * w.hi[at]
    for values, places in ((a, plan.a_at), (h, plan.h_at)):
        if first == 0 or values.shape[1] > 1:
            for k, at in enumerate(places):
                w.K0[at] = _read(values, k, first)
    if first == 0 or a.shape[1] > 1 or h.shape[1] > 1:
        for p in range(plan.first_changed):
            w.K[p] = w.K0[p]


@step
def store_solutions(plan: Plan, w: Work, v: Any, dual: Any, first: int) -> None:
    for j, at in enumerate(plan.variable_at):
        store(v, j * v.shape[1] + first, w.u[at])
    for i, at in enumerate(plan.row_at):
        store(dual, i * dual.shape[1] + first, -1.0 * w.u[at])
