"""Bounds one node: Kelley's cutting planes on its relaxation, for as long as they pay."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dpme.methods.tree.incumbents import Incumbents
from dpme.methods.tree.node import Node, NodeModel
from dpme.methods.tree.program import Program, Relaxed
from dpme.methods.tree.relaxations.secants import SecantModel
from dpme.methods.tree.root import Root
from dpme.methods.tree.solvers import RelaxationFailure
from dpme.model.fields import Index
from dpme.protocol.context import Context

_FRACTIONAL = 1e-7
"""Only guides the branching. A node that a nearer value leaves open is split too."""
_CLOSE_ENOUGH, _CLOSE_AT_ROOT = 0.4, 0.05
"""A node that must be split is refined until the rest of its rise is this share of its gap."""
_NEGLIGIBLE = 0.02
"""Of the tolerance: a smaller error is not worth a cut or a branching."""
_LEAST_ERROR = 1e-9
"""Of the objective's terms: the same, whatever the tolerance."""
_MOST_ROUNDS = 2000
_MOST_IDLE = 20
"""Rounds without a rise, after which known cuts are taken to be broken only by rounding."""
_OPTIONAL_SHARE = 2.0
"""Sweeps that only raise a bound get up to so many times the work of the nodes' programs."""

_Need = Literal["needed", "optional", "none"]


@dataclass(frozen=True)
class Bounded:
    """A node with its bound, and the solution of its last program."""

    node: Node
    relaxed: Relaxed
    model: NodeModel
    secants: SecantModel
    program: Program
    fractional: Index


class Bounder:
    def __init__(
        self, context: Context, root: Root, incumbents: Incumbents, goes_on: Callable[[Node], bool]
    ) -> None:
        """`goes_on` hears of each new bound, and says whether the node is worth more work."""
        assert root.relaxation is not None
        self._context, self._root, self._relaxation = context, root, root.relaxation
        self._incumbents, self._goes_on, self._optional_work = incumbents, goes_on, 0.0

    @property
    def negligible(self) -> float:
        unit = self._root.scaffold.unit
        return max(_NEGLIGIBLE * self._incumbents.tolerance, _LEAST_ERROR * unit)

    def bound(self, node: Node) -> Bounded | None:
        """None if the node has no feasible point."""
        if (node.lo > node.hi).any():
            return None
        program = Program(self._root.scaffold, node.lo, node.hi)
        secants = self._root.secants.model(node, program)
        model = self._relaxation.model(node, program)
        ceiling = math.inf  # the least true value of the relaxation so far
        before, recalled, highest, idle = None, np.empty(0), -math.inf, 0
        for _ in range(_MOST_ROUNDS):
            with self._context.clock.phase("master"):
                relaxed = program.solve()
            if relaxed is None:
                self._require_no_incumbent(node, secants)
                return None
            if model.proves:
                node = replace(node, bound=max(node.bound, relaxed.bound))
            distance = np.abs(relaxed.x - np.round(relaxed.x))
            fractional = np.flatnonzero(self._relaxation.integer & (distance > _FRACTIONAL))
            bounded = Bounded(node, relaxed, model, secants, program, fractional)
            if not self._goes_on(node):
                break
            rounding = self.negligible + _LEAST_ERROR * abs(relaxed.value)
            idle, highest = (
                (0, relaxed.value) if relaxed.value > highest + rounding else (idle + 1, highest)
            )
            # If the last cuts left the solution where it was, only rounding broke them.
            has_moved, recalled = not np.array_equal(relaxed.v, recalled), relaxed.v
            if has_moved and model.recall(relaxed, self.negligible) and idle < _MOST_IDLE:
                continue
            is_stuck = before is not None and np.array_equal(relaxed.v, before)
            if is_stuck or (need := self._need(bounded, ceiling)) == "none":
                break
            shortfall, before = model.refine(relaxed, self.negligible), relaxed.v
            self._optional_work += self._relaxation.work * (need == "optional")
            ceiling = min(ceiling, relaxed.value + shortfall)
            if relaxed.bound == -math.inf and model.proves:
                is_close = shortfall <= _CLOSE_AT_ROOT * max(abs(relaxed.value), program.unit)
                if is_close and program.is_fenced:
                    program.widen()  # The cuts are right, and the objective falls further out.
                    before, highest = None, -math.inf
                    self._incumbents.look_far(relaxed.x)
            elif shortfall <= self.negligible:
                break
        return bounded

    def _require_no_incumbent(self, node: Node, secants: SecantModel) -> None:
        """A point that is feasible to within rounding may be cut off, but proves no bound false."""
        if (best := self._incumbents.best) is None:
            return
        is_in_box = ((node.lo <= best.x) & (best.x <= node.hi)).all() and secants.holds(best.x)
        if is_in_box and self._relaxation.holds(node, best.x):
            raise RelaxationFailure

    def _need(self, bounded: Bounded, ceiling: float) -> _Need:
        """How much a node needs another sweep. `ceiling` is the most that cuts can raise it to."""
        relaxed, node, cutoff = bounded.relaxed, bounded.node, self._incumbents.cutoff
        is_exact, error = self._relaxation.is_exact, bounded.secants.errors(relaxed.x).sum()
        if relaxed.bound == -math.inf or node.is_last_try:
            return "needed"
        could_win = is_exact and not len(bounded.fractional) and relaxed.value + error < cutoff
        if could_win and (error <= self.negligible or ceiling >= cutoff):
            return "needed"
        share = _CLOSE_ENOUGH if node.depth else _CLOSE_AT_ROOT
        room = min(cutoff - relaxed.value, self._root.scaffold.unit)
        if ceiling < cutoff and ceiling - relaxed.value <= share * room:
            return "none"
        if not (is_exact and node.depth):
            return "needed"
        is_spent = self._optional_work >= _OPTIONAL_SHARE * self._root.scaffold.work
        return "none" if is_spent else "optional"  # Branching will do, on the pool's cuts.
