"""The conic rows' share of the interior-point method, for either stage.

A conic row is an equality A v - h = s, with s in the cone and the multiplier z in the dual cone.
On the central path s is mu times the shadow of z, which is minus the gradient of the dual cone's
barrier. A scaling H has H z = s, and a step obeys ds + H dz = -s - correction. So the cones add -H
to the rows' block of the Newton matrix.

The steps are an entry point of their own, which `passes.py` calls by its address. So they are
compiled once for both stages, and only when a problem has cones.
"""

import functools
import math
from typing import Any, NamedTuple

import numba
import numpy as np

from dpme.engines.kernel import nonsymmetric, second_order
from dpme.engines.kernel.compiling import compile_callback, source_version
from dpme.engines.kernel.lanes import LANES_POINTER, any_positive, full, if_less, magnitude, skip
from dpme.engines.kernel.workspace import step
from dpme.model.cones import Cone, cone_rows
from dpme.model.fields import Array, Index

SCALE, DIRECTION, CORRECT = range(3)
LENGTH, TARGET, GAP, SCALARS = range(4)
"""The first lanes of a state. `CORRECT` reads `LENGTH` as its share of the second-order term."""
LONGEST = 1.01
_BACKTRACK, _SHORTEST = 0.85, 1e-4
_SECOND_ORDER = -1.0
"""In place of a cone's power, which is 0 for an exponential cone."""
_EXPONENTIAL_CENTRE = (-1.051383945, 0.556409619, 1.258967886)


class State(NamedTuple):
    """Sequences of lanes, in the order in which they follow the scalars in memory."""

    s: Any
    z: Any
    ds: Any
    dz: Any
    correction: Any
    H: Any  # each cone's upper triangle, by rows


class Shapes(NamedTuple):
    """What is known of some cones before a run."""

    table: Array  # the numbers of cones and of rows, and then each cone's size and power
    centre: Array  # a point that is its own shadow
    pairs: Index  # (2, entries): the rows and columns of `State.H`
    degree: int

    @property
    def lanes(self) -> int:
        return self.place("H") + self.pairs.shape[1]

    def place(self, field: str) -> int:
        return SCALARS + State._fields.index(field) * len(self.centre)


def shapes_of(cones: tuple[Cone, ...]) -> Shapes:
    table, degree = [float(len(cones)), cone_rows(cones)], 0
    centre, pairs = list[float](), list[tuple[int, int]]()
    for cone in cones:
        first, end = len(centre), len(centre) + cone.size
        pairs += [(i, j) for i in range(first, end) for j in range(i, end)]
        if cone.kind == "soc":
            power, point = _SECOND_ORDER, (math.sqrt(2), *[0.0] * (cone.size - 1))
        elif cone.kind == "exp":
            power, point = 0.0, _EXPONENTIAL_CENTRE
        else:
            power, point = cone.power, (math.sqrt(1 + cone.power), math.sqrt(2 - cone.power), 0.0)
        table += cone.size, power
        centre += point
        degree += 2 if cone.kind == "soc" else 3
    return Shapes(np.array(table), np.array(centre), np.array(pairs, int).reshape(-1, 2).T, degree)


@step
def state_in(memory: Any, rows: int) -> State:
    s = skip(memory, SCALARS)
    ds, correction = skip(s, 2 * rows), skip(s, 4 * rows)
    return State(s, skip(s, rows), ds, skip(ds, rows), correction, skip(correction, rows))


@step
def _three(u: Any, i: int) -> Any:
    return u[i], u[i + 1], u[i + 2]


@step
def _three_moved(u: Any, du: Any, length: Any, i: int) -> Any:
    return u[i] + length * du[i], u[i + 1] + length * du[i + 1], u[i + 2] + length * du[i + 2]


@step
def _scale(c: State, power: float, first: int, end: int, at: int, length: Any) -> Any:
    """Take the pending step, and find H there. Return s'z."""
    gap = full(0.0)
    for i in range(first, end):
        c.s[i] += length * c.ds[i]
        c.z[i] += length * c.dz[i]
        c.correction[i] = full(0.0)
        gap += c.s[i] * c.z[i]
    if power == _SECOND_ORDER:
        second_order.scale(c.s, c.z, first, end, c.H, at)
    else:
        nonsymmetric.scale(power, _three(c.s, first), _three(c.z, first), c.H, at)
    return gap


@step
def _complete_step(c: State, first: int, end: int, at: int) -> None:
    for i in range(first, end):
        c.ds[i] = -1.0 * c.s[i] - c.correction[i]
    for i in range(first, end):
        c.ds[i] -= c.H[at] * c.dz[i]
        for j in range(i + 1, end):
            c.ds[i] -= c.H[at + j - i] * c.dz[j]
            c.ds[j] -= c.H[at + j - i] * c.dz[i]
        at += end - i


@step
def _shorten(c: State, power: float, first: int, end: int, length: Any) -> Any:
    """About the longest length, up to this one, that stays inside. It is 0 if that is tiny."""
    while True:
        if power == _SECOND_ORDER:
            primal = second_order.margin(c.s, c.ds, length, first, end)
            margin = if_less(0.0, primal, second_order.margin(c.z, c.dz, length, first, end), 0.0)
        else:
            s, z = _three_moved(c.s, c.ds, length, first), _three_moved(c.z, c.dz, length, first)
            margin = nonsymmetric.margin(power, s, z)
        length = if_less(_SHORTEST, length, length, 0.0)
        if not any_positive(if_less(0.0, margin, 0.0, length)):
            return length
        length = if_less(0.0, margin, length, _BACKTRACK * length)


@step
def _correct(c: State, power: float, first: int, end: int, share: Any, target: Any) -> None:
    """Mehrotra's corrector. Its second-order term overwrites ds, which is not needed again."""
    if power == _SECOND_ORDER:
        second_order.write_corrector_terms(c.z, c.ds, c.dz, first, end, c.correction, c.ds)
    else:
        z, ds, dz = _three(c.z, first), _three(c.ds, first), _three(c.dz, first)
        shadow, term = nonsymmetric.shadow_and_second_order(power, z, ds, dz)
        for k in range(3):
            c.correction[first + k], c.ds[first + k] = shadow[k], term[k]
    for i in range(first, end):
        finite = if_less(magnitude(c.ds[i]), math.inf, c.ds[i], 0.0)
        c.correction[i] = share * finite - target * c.correction[i]


@functools.cache
def compiled() -> Any:
    """A C function of the task, `Shapes.table` and one state."""
    version = source_version()

    def run(task: int, table: Any, memory: Any) -> int:
        c, length, gap = state_in(memory, int(table[1])), memory[LENGTH], full(0.0)
        first = at = 0
        for cone in range(1, int(table[0]) + 1):
            size, power = int(table[2 * cone]), table[2 * cone + 1]
            if task == SCALE:
                gap += _scale(c, power, first, first + size, at, length)
            elif task == DIRECTION:
                _complete_step(c, first, first + size, at)
                length = _shorten(c, power, first, first + size, length)
            else:
                _correct(c, power, first, first + size, length, memory[TARGET])
            first, at = first + size, at + size * (size + 1) // 2
        memory[LENGTH], memory[GAP] = length, gap
        return len(version)  # See `source_version`.

    reals = numba.types.CPointer(numba.float64)
    return compile_callback(run, numba.intp(numba.intp, reals, LANES_POINTER))
