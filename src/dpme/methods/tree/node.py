"""A part of X, and the seam between the search and the relaxations of the recourse."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpme.methods.tree.program import Program, Relaxed
from dpme.model.fields import Array, Mask


class NoProof(Exception):
    """The problem has no relaxation. The message says what would give it one."""


@dataclass(frozen=True)
class Node:
    lo: Array
    hi: Array
    ranges: Array  # (2, curves): the least and greatest argument of each concave curve
    state: Any = None
    """The relaxation's own: its simplex, or the cuts that it hands down."""
    bound: float = -np.inf
    depth: int = 0
    branching: tuple[Hashable, float] | None = None
    """What was branched on and how far off it was, from which to learn pseudo-costs."""
    is_last_try: bool = False
    """Nothing is left to split, so its relaxation is to be solved in full."""

    @property
    def centre(self) -> Array:
        """Of the box; NaN where it is open."""
        is_closed = np.isfinite(self.hi - self.lo)
        return np.where(
            is_closed, np.where(is_closed, self.lo, 0) + (self.hi - self.lo) / 2, np.nan
        )

    def split(self, entry: int, below: float, above: float) -> list[Node]:
        """The parts with x[entry] <= below, and with x[entry] >= above."""
        lo, hi = self.lo.copy(), self.hi.copy()
        lo[entry], hi[entry] = max(above, lo[entry]), min(below, hi[entry])
        return [replace(self, hi=hi), replace(self, lo=lo)]


class NodeModel:
    """The recourse in one node's program. The defaults are those of a model that adds nothing."""

    size = 0
    """About how many numbers a child keeps alive."""
    narrows = False
    """Whether it has a use for bound tightening."""

    @property
    def proves(self) -> bool:
        """False while the program's value is no bound."""
        return True

    def recall(self, relaxed: Relaxed, threshold: float) -> bool:
        """Add the known cuts that a solution breaks by more than a threshold. Were there any?"""
        return False

    def refine(self, relaxed: Relaxed, threshold: float) -> float:
        """Sweep, and add the cuts. Return by how much the model was too low at the solution."""
        return 0.0

    def narrowed(self, node: Node, relaxed: Relaxed, cutoff_row: int) -> Node | None:
        """The node with the ranges that its program allows, now that a row limits the objective.

        None if no point is left.
        """
        return node

    def narrowing_pays(self, gap_before: float, gap_after: float) -> bool:
        """Whether another round of that is likely to do more than branching."""
        return False

    def handed_down(self, relaxed: Relaxed) -> Any:
        """The state of a child that differs only in its box."""

    def branch(self, node: Node, relaxed: Relaxed) -> list[Node]:
        """Children whose relaxations are nearer to the recourse; none if it is exact here."""
        return []


class Relaxation(ABC):
    name: str
    root: Node
    integer: Mask
    """The integers, and any other entries that are integers at some optimum."""
    work: float
    """Of one round of refinement. See `Facts.work`."""
    least_work = 0.0
    """With less, a search is unlikely to give a bound of any use."""
    is_exact = False
    """Its sweeps give the recourse itself, so their cuts hold in every node."""

    @abstractmethod
    def model(self, node: Node, program: Program) -> NodeModel: ...

    def holds(self, node: Node, x: Array) -> bool:
        """Whether a feasible point of the node's box must be feasible in its program too."""
        return True
