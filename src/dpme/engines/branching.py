"""Branch and bound on the programs of a batch, side by side, with any engine for the nodes.

It has no cutting planes, so it suits few integers. But it takes quadratic costs and cones, and no
big M misleads it: a fixed integer is taken out of the program, and only programs with all their
integers fixed give points. Bounds are dual values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from dpme import tolerances
from dpme.engines.batch import Batch, Engine, Solution
from dpme.engines.highs_integer import Scales
from dpme.engines.rescue import Unsolvable, solve_all
from dpme.model.fields import Array, Index, Mask
from dpme.model.matvec import sums
from dpme.model.ranges import rounded

_LEAST_SIZE = 1e-2
"""A smaller scaled objective is measured against this."""
_WIDTH = 16
"""Nodes are solved at least so many at a time, where there are so many."""
_MOST_NUMBERS = 2**22
"""In the bounds of the open nodes."""


@dataclass(frozen=True)
class _Nodes:
    """The last axis runs over the nodes. The integers' bounds are in the user's units."""

    program: Index
    lo: Array
    hi: Array
    bound: Array
    depth: Index

    def __len__(self) -> int:
        return len(self.program)

    def __getitem__(self, index: Index | Mask) -> _Nodes:
        return _Nodes(*(getattr(self, field.name)[..., index] for field in fields(self)))

    def __add__(self, other: _Nodes) -> _Nodes:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return _Nodes(*(np.concatenate(pair, axis=-1) for pair in pairs))


class Branching:
    """Keeps each program's best point and its bound. `size` is as for `solve_all`."""

    def __init__(
        self, engines: Sequence[Engine], batch: Batch, scales: Scales, size: Array | float
    ) -> None:
        p, count = batch.pattern, batch.count
        self._engines, self._size = engines, np.broadcast_to(size, (p.m, count))
        self._integer, self._unit = scales.integer, scales.columns[scales.integer, None]
        has_lo, has_hi = p.has_lo | self._integer, p.has_hi | self._integer
        self._batch = replace(batch, pattern=replace(p, has_lo=has_lo, has_hi=has_hi))
        reach = np.zeros(p.n)
        np.maximum.at(reach, p.a_cols, np.abs(batch.a).max(axis=1))
        self._reach = 1 + reach[self._integer, None] / self._unit
        """How far a step of each integer moves a row."""

        self.best, self.value = Solution.empty(batch), np.full(count, np.inf)
        ends = (np.broadcast_to(end, (p.n, count))[self._integer] for end in (batch.lo, batch.hi))
        lo, hi = rounded(next(ends) * self._unit, next(ends) * self._unit, True)
        roots = _Nodes(np.arange(count), lo, hi, np.full(count, -np.inf), np.zeros(count, np.intp))
        self._open = roots[np.flatnonzero((lo <= hi).all(axis=0))]
        self._closed = np.full(count, np.inf)  # the least bound of each program's closed nodes

    @property
    def bound(self) -> Array:
        """Infinite for a program with no integer point."""
        bound = np.minimum(self._closed, self.value)
        np.minimum.at(bound, self._open.program, self._open.bound)
        return bound

    @property
    def unfinished(self) -> Index:
        return np.unique(self._open.program)

    def search(self, is_due: Callable[[Mask], Mask | bool]) -> None:
        """Before each round, `is_due` hears which programs have a point, and says which stop."""
        rounds = 0
        while len(nodes := self._open) and nodes.lo.size <= _MOST_NUMBERS:
            chosen = self._choose(nodes, ~np.asarray(is_due(self.best.solved), dtype=bool))
            if not chosen.any():
                break
            rounds += 1
            nodes = nodes[~chosen] + self._expand(nodes[chosen], rounds & (rounds - 1) == 0)
            self._keep(nodes)

    def try_points(self, program: Index, v: Array) -> None:
        """Round the integers of some points, and solve for the rest."""
        whole = np.round(v[self._integer] * self._unit)
        self._solve(program, whole, whole)

    def settle(self, program: Index, bound: Array) -> None:
        """End the search of some programs, for which another solver has a bound."""
        bound = np.maximum(bound, self.bound[program])
        self._open = self._open[~np.isin(self._open.program, program)]
        self._closed[program] = bound

    def _choose(self, nodes: _Nodes, is_wanted: Mask) -> Mask:
        """Each program's lowest nodes, or its deepest until it has a point."""
        key = np.where(self.best.solved[nodes.program], nodes.bound, -nodes.depth)
        order = np.lexsort((nodes.bound, key, nodes.program))
        program = nodes.program[order]
        rank = np.arange(len(nodes)) - np.searchsorted(program, program)
        chosen = np.zeros(len(nodes), dtype=bool)
        chosen[order] = rank < max(2, _WIDTH // len(np.unique(program)))
        return chosen & np.broadcast_to(is_wanted, len(self.value))[nodes.program]

    def _keep(self, nodes: _Nodes) -> None:
        value = self.value[nodes.program]
        size = _LEAST_SIZE + np.abs(np.where(np.isfinite(value), value, 0))
        is_open = nodes.bound < value - tolerances.SCENARIO_GAP * size
        np.minimum.at(self._closed, nodes.program[~is_open], nodes.bound[~is_open])
        self._open = nodes[is_open]

    def _expand(self, nodes: _Nodes, rounds_all: bool) -> _Nodes:
        """Solve some nodes, and return their children."""
        v, bound = self._solve(nodes.program, nodes.lo, nodes.hi)
        nodes = replace(nodes, bound=np.maximum(nodes.bound, bound), depth=nodes.depth + 1)
        is_leaf = (nodes.lo == nodes.hi).all(axis=0)
        np.minimum.at(self._closed, nodes.program[is_leaf], nodes.bound[is_leaf])
        is_inner = ~is_leaf & (nodes.bound < self.value[nodes.program])
        nodes, v = nodes[is_inner], v[:, is_inner]

        at = np.clip(v[self._integer] * self._unit, nodes.lo, nodes.hi)
        off = np.abs(at - np.round(at))
        if (is_tried := (off <= tolerances.NEAR_INTEGER).all(axis=0) | rounds_all).any():
            whole = np.round(at[:, is_tried])
            self._solve(nodes.program[is_tried], whole, whole)
        j = np.where(nodes.lo < nodes.hi, off * self._reach, -1).argmax(axis=0)
        place = j, np.arange(len(nodes))
        below = np.minimum(np.floor(at[place]), nodes.hi[place] - 1)
        lo, hi = nodes.lo.copy(), nodes.hi.copy()
        lo[place], hi[place] = below + 1, below
        return replace(nodes, lo=lo) + replace(nodes, hi=hi)

    def _solve(self, program: Index, lo: Array, hi: Array) -> tuple[Array, Array]:
        """The solutions and the bounds. Those with every integer fixed are offered as points."""
        batch, count = self._batch.take(program), len(program)
        ends = [np.array(np.broadcast_to(b, (len(b), count))) for b in (batch.lo, batch.hi)]
        ends[0][self._integer], ends[1][self._integer] = lo / self._unit, hi / self._unit
        is_fixed = np.zeros(ends[0].shape, dtype=bool)
        is_fixed[self._integer] = lo == hi
        fixed = np.where(is_fixed, ends[0], 0)
        rest, constant = _without(replace(batch, lo=ends[0], hi=ends[1]), is_fixed, fixed)
        solution, is_infeasible = self._solve_all(rest, self._size[:, program])

        v = np.where(is_fixed, 0, np.clip(solution.v, rest.lo, rest.hi))
        # A row that holds only fixed integers has no price.
        dual = solution.dual
        if not rest.pattern.cones:
            dual = dual * (sums(rest.pattern.a_rows, np.abs(rest.a), rest.pattern.m) > 0)
        value, gap = value_and_gap(rest, v, dual, self._integer)
        value, v = value + constant, v + fixed
        for k in np.flatnonzero(solution.solved & (lo == hi).all(axis=0)):
            if value[k] < self.value[s := program[k]]:
                self.value[s], self.best.solved[s] = value[k], True
                self.best.v[:, s], self.best.dual[:, s] = v[:, k], dual[:, k]
        return v, np.where(is_infeasible, np.inf, np.where(solution.solved, value - gap, -np.inf))

    def _solve_all(self, batch: Batch, size: Array) -> tuple[Solution, Mask]:
        """A program that defeats every engine is neither solved nor infeasible."""
        solution, is_infeasible = Solution.empty(batch), np.zeros(batch.count, dtype=bool)
        left = np.arange(batch.count)
        while len(left):
            try:
                found, shortfall = solve_all(self._engines, batch.take(left), size[:, left])
            except Unsolvable as failure:
                left = np.delete(left, failure.program)
                continue
            solution.put(left, found)
            if shortfall is not None:
                is_infeasible[left[shortfall.index]] = True
            break
        return solution, is_infeasible


def value_and_gap(batch: Batch, v: Array, dual: Array, integer: Mask) -> tuple[Array, Array]:
    """The objective, and how far it is above the dual's value at these multipliers."""
    value, reduced = batch.priced(v, dual)

    def slackness(price: Array, at: Array, lo: Array, hi: Array, is_real: Mask | bool) -> Array:
        slack, far = at - np.where(price > 0, lo, hi), tolerances.REACH * (1 + np.abs(at))
        slack = np.where(is_real & np.isfinite(slack), slack, np.clip(slack, -far, far))
        return np.asarray((price * slack).sum(axis=0))

    # A binary in a big-M row has a tiny unit, so its bound is distant, and yet it counts.
    gap = slackness(reduced, v, batch.lo, batch.hi, integer[:, None])
    gap += slackness(dual, batch.activity(v), batch.row_lo, batch.row_hi, False)
    return value, np.maximum(gap, 0)


def _without(batch: Batch, is_fixed: Mask, fixed: Array) -> tuple[Batch, Array]:
    """The programs in which the fixed variables touch nothing, and what those cost."""
    p, curved, shift = batch.pattern, batch.curved(fixed), batch.activity(fixed)
    rest = replace(
        batch,
        c=np.where(is_fixed, 0, batch.c + curved),
        a=np.where(is_fixed[p.a_cols], 0, batch.a),
        h=np.where(is_fixed[p.h_rows] | is_fixed[p.h_cols], 0, batch.h),
        lo=np.where(is_fixed, -1, batch.lo),
        hi=np.where(is_fixed, 1, batch.hi),
        row_lo=batch.row_lo - shift,
        row_hi=batch.row_hi - shift,
    )
    return rest, ((batch.c + curved / 2) * fixed).sum(axis=0)
