"""A part of X, and the seam between the search and the relaxations of the recourse."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dpme.methods.tree.program import Program, Relaxed
from dpme.model.fields import Array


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
        lo[entry], hi[entry] = above, below
        return [replace(self, hi=hi), replace(self, lo=lo)]


class NodeModel(Protocol):
    """The recourse in one node's program."""

    size: int
    """About how many numbers a child keeps alive."""

    @property
    def proves(self) -> bool:
        """False while the program's value is no bound."""

    def recall(self, relaxed: Relaxed, threshold: float) -> bool:
        """Add the known cuts that a solution breaks by more than a threshold. Were there any?"""

    def refine(self, relaxed: Relaxed, threshold: float) -> float:
        """Sweep, and add the cuts. Return by how much the model was too low at the solution."""

    def handed_down(self, relaxed: Relaxed) -> Any:
        """The state of a child that differs only in its box."""

    def branch(self, node: Node, relaxed: Relaxed) -> list[Node]:
        """Children whose relaxations are nearer to the recourse; none if it is exact here."""


class Relaxation(Protocol):
    name: str
    is_exact: bool
    """Its sweeps give the recourse itself, so their cuts hold in every node."""
    work: float
    """Of one round of refinement. See `Facts.work`."""

    def model(self, node: Node, program: Program) -> NodeModel: ...
