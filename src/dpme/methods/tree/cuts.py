"""A convex recourse in a node's program: one level for each group of scenarios, above its cuts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpme.methods.tree.node import Node, NodeModel
from dpme.methods.tree.program import Program, Relaxed
from dpme.model.fields import Array, Index
from dpme.recourse.sweep import Sweep

_FEASIBILITY = -1
"""The group of a feasibility cut, whose level is 0."""
_LOOSENED = 2e-9
"""A feasibility cut comes from an inexact solve, so it is moved outwards by its rounding."""
_ROUNDING = 1e-15
"""Of a cut's terms, which a "big M" can make far larger than its value."""
_BROKEN = 1e-8
_INWARDS = 1e-4
"""Of the way to the core: enough for the engines to resolve, and too little to weaken a cut."""
_POOL_NUMBERS = 2**19
"""The pool is searched after every solve, so it forgets its oldest cuts beyond this size."""


@dataclass(frozen=True)
class CutRows:
    """level[group] >= height + gradient'x"""

    group: Index
    height: Array
    gradient: Array

    @classmethod
    def none(cls, size: int) -> CutRows:
        return cls(np.empty(0, np.intp), np.empty(0), np.empty((0, size)))

    @classmethod
    def of_optimality(cls, sweep: Sweep, x: Array) -> CutRows:
        """From the dual values of a sweep at x."""
        x = sweep.completed(x)
        group = np.flatnonzero(np.isfinite(sweep.values))
        height = (sweep.values - sweep.errors)[group] - sweep.gradients[group] @ x
        height -= _ROUNDING * np.abs(sweep.gradients[group]) @ np.abs(x)
        return cls(group, height, sweep.gradients[group])

    @classmethod
    def of_feasibility(cls, sweep: Sweep, x: Array) -> CutRows:
        cuts = sweep.feasibility_cuts
        assert not any(cut.curve for cut in cuts), "a local cut would give a false bound"
        normal = np.array([cut.normal for cut in cuts]).reshape(-1, len(x))
        excess = np.array([cut.excess for cut in cuts])
        height = excess - _LOOSENED * (1 + excess) - normal @ x
        height -= _ROUNDING * np.abs(normal) @ np.abs(x)
        return cls(np.full(len(cuts), _FEASIBILITY), height, normal)

    def __len__(self) -> int:
        return len(self.group)

    def __add__(self, other: CutRows) -> CutRows:
        group, height = np.append(self.group, other.group), np.append(self.height, other.height)
        return CutRows(group, height, np.vstack([self.gradient, other.gradient]))

    def __getitem__(self, index: np.ndarray | slice) -> CutRows:
        return CutRows(self.group[index], self.height[index], self.gradient[index])

    def broken(self, x: Array, levels: Array, threshold: float) -> CutRows:
        """Each group's deepest cut that is above its level, and all broken feasibility cuts."""
        depth = self.height + self.gradient @ x - np.append(levels, 0.0)[self.group]
        is_feasibility = self.group == _FEASIBILITY
        deep = np.flatnonzero((depth > threshold / len(levels)) & ~is_feasibility)
        deep = deep[np.argsort(-depth[deep], kind="stable")]
        deepest = deep[np.unique(self.group[deep], return_index=True)[1]]
        return self[np.append(deepest, np.flatnonzero(is_feasibility & (depth > _BROKEN)))]


class Pool:
    """The cuts that hold in every node."""

    def __init__(self, root: Node) -> None:
        size, self.core = len(root.lo), root.centre
        self.rows, self._most = CutRows.none(size), max(_POOL_NUMBERS // size, 4 * size)

    def add(self, rows: CutRows) -> None:
        if len(rows):
            self.rows = (self.rows + rows)[-self._most :]


class Levels:
    """A program's level for each group, and the cuts that it holds on them."""

    def __init__(self, program: Program, point: Index, groups: int) -> None:
        """The cuts' gradients multiply the columns `point`."""
        self._program, self._point, free = program, point, np.full(groups, np.inf)
        self.columns = program.add_columns(-free, free, program.unit / groups, cost=1.0)
        self._rows, self._places = CutRows.none(len(point)), np.empty(0, np.intp)

    def add(self, rows: CutRows) -> bool:
        if len(rows):
            cols = np.column_stack([np.tile(self._point, (len(rows), 1)), self.columns[rows.group]])
            values = np.column_stack([-rows.gradient, rows.group != _FEASIBILITY])
            places = self._program.add_rows(cols, values, rows.height, np.inf)
            self._rows, self._places = self._rows + rows, np.append(self._places, places)
        return len(rows) > 0

    def active(self, relaxed: Relaxed) -> CutRows:
        """These alone give the same bound."""
        return self._rows[relaxed.multipliers(self._places, later=1.0) > 0]


class CutModel(NodeModel):
    """`sweep` gives a convex function that is at most the recourse in this node."""

    def __init__(
        self,
        node: Node,
        program: Program,
        groups: int,
        sweep: Callable[[Array], Sweep],
        pool: Pool,
        is_everywhere: bool,
    ) -> None:
        """`is_everywhere` says that the function is at most the recourse in all other nodes too."""
        self._sweep, self._pool, self._is_everywhere = sweep, pool, is_everywhere
        self._levels = Levels(program, np.arange(len(node.lo)), groups)
        self._core = pool.core if is_everywhere else node.centre
        self.size = (len(node.lo) + groups) * len(node.lo)
        if node.state is not None:
            self._levels.add(node.state)

    def recall(self, relaxed: Relaxed, threshold: float) -> bool:
        levels = relaxed.v[self._levels.columns]
        return self._levels.add(self._pool.rows.broken(relaxed.x, levels, threshold))

    def refine(self, relaxed: Relaxed, threshold: float) -> float:
        """On a bound, many multipliers are optimal. A point just inside picks those whose cut is
        highest at the core (Magnanti and Wong). If that cut does not suffice, x's own does."""
        x, is_unbounded = relaxed.x, relaxed.bound == -np.inf
        levels = relaxed.v[self._levels.columns]
        for point in x + _INWARDS * np.nan_to_num(self._core - x), x:
            sweep, rows = self._learn(point)
            broken = rows.broken(x, levels, threshold)
            self._levels.add(rows if is_unbounded else broken)
            if len(broken) or (is_unbounded and sweep.is_feasible):
                break
        if not sweep.is_feasible:
            return np.inf
        return float((rows.height + rows.gradient @ x).sum() - levels.sum())

    def begin_at(self, x: Array) -> None:
        self._levels.add(self._learn(x)[1])

    def handed_down(self, relaxed: Relaxed) -> CutRows:
        return self._levels.active(relaxed)

    def _learn(self, x: Array) -> tuple[Sweep, CutRows]:
        sweep = self._sweep(x)
        optimality, feasibility = CutRows.of_optimality(sweep, x), CutRows.of_feasibility(sweep, x)
        self._pool.add(optimality + feasibility if self._is_everywhere else feasibility)
        return sweep, optimality + feasibility
