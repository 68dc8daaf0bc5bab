"""The kernel's memory, and the copying of programs into it and of solutions out of it."""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from dpme.engines.kernel.lanes import WIDTH, full, lanes_at, larger, load, pointer, smaller, store
from dpme.engines.kernel.symbolic import FactorPlan

FAR = 1e15
"""Stands for a bound that is infinite in only some of the programs."""

_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
step = njit(forceinline=True, error_model="numpy", **_NO_WRAPPERS)
"""Compiles one step of the kernel."""


class Work(NamedTuple):
    """Sequences of lanes. Fields that are never needed together share their memory."""

    K0: Any  # [H A'; A 0], in the plan's layout
    K: Any  # its factor
    V: Any  # the factor's columns for the variables, which need not lie with the rest
    A: Any  # K0's entries off the diagonal, which live in V if factoring leaves them alone
    # One for each unknown:
    cost: Any  # c, then minus the rows' right-hand sides
    u: Any  # v, then minus the rows' multipliers
    rhs: Any
    du: Any
    lo: Any
    hi: Any
    # One for each bound, written as sign * v - limit = s, with multiplier z:
    limit: Any
    s: Any
    z: Any
    dz: Any
    ds: Any
    inverse_s: Any


def lanes_needed(plan: FactorPlan) -> int:
    """By `carve`."""
    return 2 * plan.entries + 6 * plan.unknowns + 5 * plan.bounds


def aligned(lanes: int) -> np.ndarray:
    memory = np.zeros(WIDTH * (lanes + 1))
    skip = -(memory.ctypes.data // 8) % WIDTH
    return memory[skip : skip + WIDTH * lanes]


@step
def carve(plan: FactorPlan, memory: Any) -> Work:
    matrix = WIDTH * (plan.entries + plan.unknowns)
    vector, side = WIDTH * plan.unknowns, WIDTH * plan.bounds
    K0, K = lanes_at(memory, 0), lanes_at(memory, matrix)
    A = K0 if plan.is_coupled else K
    at = 2 * matrix
    cost, u = lanes_at(memory, at), lanes_at(memory, at + vector)
    rhs, du = lanes_at(memory, at + 2 * vector), lanes_at(memory, at + 3 * vector)
    at += 4 * vector
    limit, s, z = lanes_at(memory, at), lanes_at(memory, at + side), lanes_at(memory, at + 2 * side)
    dz, ds = lanes_at(memory, at + 3 * side), lanes_at(memory, at + 4 * side)
    return Work(K0, K, K, A, cost, u, rhs, du, rhs, du, limit, s, z, dz, ds, ds)


@step
def unchecked(plan: FactorPlan) -> FactorPlan:
    """The plan, with bare pointers for the arrays that the iterations read."""
    return FactorPlan(
        plan.variables,
        plan.unknowns,
        plan.entries,
        plan.bounds,
        plan.is_coupled,
        pointer(plan.start),
        pointer(plan.row),
        pointer(plan.first_earlier),
        pointer(plan.earlier),
        pointer(plan.earlier_column),
        pointer(plan.first_update),
        pointer(plan.left),
        pointer(plan.right),
        pointer(plan.through),
        pointer(plan.first_bound),
        None,
        None,
        None,
        None,
        None,
        pointer(plan.sign),
    )


@step
def read_lanes(data: Any, i: int, first: int) -> Any:
    columns = data.shape[1]
    return full(data[i, 0]) if columns == 1 else load(data, i * columns + first)


@step
def load_programs(plan: FactorPlan, w: Work, data: Any, first: int, is_new: bool) -> None:
    """Copy in the programs from `first` on. Shared matrices stay, unless the memory is new."""
    c, a, h, lo, hi, row_lo, row_hi = data
    for j, at in enumerate(plan.variable_at):
        w.cost[at] = read_lanes(c, j, first)
        w.lo[at] = larger(read_lanes(lo, j, first), -FAR)
        w.hi[at] = smaller(read_lanes(hi, j, first), FAR)
    for i, at in enumerate(plan.activity_at):
        if at < 0:
            w.cost[plan.row_at[i]] = -1.0 * read_lanes(row_lo, i, first)
        else:
            w.A[plan.start[at]] = full(-1.0)
            w.lo[at] = larger(read_lanes(row_lo, i, first), -FAR)
            w.hi[at] = smaller(read_lanes(row_hi, i, first), FAR)
    for j in range(plan.variables):
        for k in range(plan.first_bound[j], plan.first_bound[j + 1]):
            w.limit[k] = w.lo[j] if plan.sign[k] > 0 else -1.0 * w.hi[j]
    for values, places, into in ((a, plan.a_at, w.A), (h, plan.h_at, w.K0)):
        if is_new or values.shape[1] > 1:
            for k, at in enumerate(places):
                into[at] = read_lanes(values, k, first)


@step
def store_solutions(plan: FactorPlan, w: Work, v: Any, dual: Any, first: int) -> None:
    for j, at in enumerate(plan.variable_at):
        store(v, j * v.shape[1] + first, w.u[at])
    for i, at in enumerate(plan.row_at):
        store(dual, i * dual.shape[1] + first, -1.0 * w.u[at])
