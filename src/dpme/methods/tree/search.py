"""The search: bound the most promising node, look for a better point in it, and split it."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from dpme.errors import InfeasibleError, UnboundedError
from dpme.methods.tree.frontier import Frontier, PseudoCosts
from dpme.methods.tree.incumbents import Incumbents
from dpme.methods.tree.node import Node, NodeModel
from dpme.methods.tree.program import Program, RelaxationFailure, Relaxed, Runaway
from dpme.methods.tree.relaxations.secants import SecantModel, by_multipliers
from dpme.methods.tree.root import Root, rounded
from dpme.model.fields import Index
from dpme.protocol.context import Context, Halt
from dpme.recourse.sweep import SweepFailure

_INTEGRAL = 1e-7
_CLOSE_ENOUGH, _CLOSE_AT_ROOT = 0.4, 0.05
"""A node that must be split is refined until the rest of its rise is this share of its gap."""
_NEGLIGIBLE = 0.02
"""Of the tolerance: a smaller error is not worth a cut or a branching."""
_ROUNDING = 1e-9
_WIDEST = 1e4
"""In long steps: a wider range would only add large numbers to the programs."""
_MOST_ROUNDS = 2000
_MOST_DEPTH = 2000
_OPTIONAL_SHARE = 2.0
"""Sweeps that only raise a bound get up to so many times the work of the nodes' programs."""
_NARROWING_ROUNDS, _NARROWING_GAIN = 20, 0.9
_ROUND_UP = 0.3
"""A dive rounds up from here, since more capacity is seldom infeasible."""
_GROWTH = 1.1
"""The history gets a row whenever the nodes have grown by this factor."""

_Need = Literal["needed", "optional", "none"]


@dataclass(frozen=True)
class _Solved:
    node: Node
    relaxed: Relaxed
    model: NodeModel
    secants: SecantModel
    program: Program


class Search:
    def __init__(self, context: Context, plan: Root, incumbents: Incumbents) -> None:
        self._context, self._plan, self._incumbents = context, plan, incumbents
        self._frontier, self._pseudo_costs = Frontier(), PseudoCosts()
        self._frontier.add([plan.root], 0, dives=False)
        self._closed = math.inf  # the least bound of any node that is no longer open
        self._optional_work = 0.0
        self._budget, self._diving = math.inf, False
        self._recorded = 0, math.inf
        self.nodes = 0

    @property
    def work(self) -> float:
        return self._context.oracle.work + self._plan.frame.work

    def run(self, budget: float) -> None:
        """Search until the gap is closed, or so much work is spent."""
        self._budget = self.work + budget
        while self._frontier and self.work < self._budget:
            node = self._frontier.take()
            if node.bound >= self._incumbents.cutoff:
                self._close(node)
                continue
            self._process(node)
            self._publish(math.inf)
        self._publish(math.inf, is_last=True)
        if not self._frontier and self._closed == math.inf and self._incumbents.best is None:
            raise InfeasibleError(
                "No first-stage decision meets the rows, the bounds and integrality, and has a "
                "feasible recourse in every scenario. Relax one of them."
            )

    def _process(self, node: Node) -> None:
        self.nodes += 1
        if self._incumbents.best is not None:
            self._plan.frame.unit = self._context.precision.magnitude(self._incumbents.best)
        try:
            solved = self._bound(node)
            if solved is not None and not node.depth:
                solved = self._narrow(solved)
        except (RelaxationFailure, SweepFailure) as failure:
            if isinstance(failure, Runaway) and self._context.structure.has_convex_recourse:
                raise UnboundedError(
                    "The problem is unbounded, or has no integer point: without integrality, its "
                    "objective improves without end. Bound the variables, or check the signs."
                ) from None
            self._close(node)  # Its parent's bound stands.
            return
        if solved is None:
            self._diving = False
            return
        if node.branching is not None:
            self._pseudo_costs.learn(node.branching, solved.node.bound - node.bound)
        error = self._look_for_incumbent(solved)
        children = self._branch(solved, error) if self._is_open(solved.node) else []
        if not children:
            self._close(solved.node)
        # Dives find the integer points that best-first search reaches only at its end.
        self._diving = self._diving or self._incumbents.best is None or _is_round(self.nodes)
        dives = self._diving and bool(self._plan.whole.any())
        self._frontier.add(children, solved.model.size, dives)

    def _is_open(self, node: Node) -> bool:
        return node.bound < self._incumbents.cutoff and node.depth < _MOST_DEPTH

    def _close(self, node: Node) -> None:
        self._closed, self._diving = min(self._closed, node.bound), False

    def _bound(self, node: Node) -> _Solved | None:
        """Kelley's method on the node's relaxation, for as long as it pays. None if infeasible."""
        program = Program(self._plan.frame, node.lo, node.hi)
        secants = self._plan.secants.model(node, program)
        model = self._plan.relaxation.model(node, program)
        ceiling = math.inf  # the least true value of the relaxation so far
        before = None
        for _ in range(_MOST_ROUNDS):
            with self._context.clock.phase("master"):
                relaxed = program.solve()
            if relaxed is None:
                return None
            if model.proves:
                node = replace(node, bound=max(node.bound, relaxed.bound))
            self._publish(node.bound)
            solved, negligible = _Solved(node, relaxed, model, secants, program), self._negligible
            if not self._is_open(node) or self.work > self._budget:
                break
            if model.recall(relaxed, negligible):
                continue
            is_stuck = before is not None and np.array_equal(relaxed.v, before)
            if is_stuck or (need := self._need(solved, ceiling)) == "none":
                break
            shortfall, before = model.refine(relaxed, negligible), relaxed.v
            self._optional_work += self._plan.relaxation.work * (need == "optional")
            ceiling = min(ceiling, relaxed.value + shortfall)
            if relaxed.bound == -math.inf and model.proves:
                if shortfall <= _CLOSE_AT_ROOT * max(abs(relaxed.value), program.unit):
                    program.widen()  # The cuts are right, and the objective falls further out.
                    before = None
            elif shortfall <= negligible:
                break
        return solved

    @property
    def _negligible(self) -> float:
        return max(_NEGLIGIBLE * self._incumbents.tolerance, _ROUNDING * self._plan.frame.unit)

    def _need(self, solved: _Solved, ceiling: float) -> _Need:
        """How much a node needs another sweep. `ceiling` is the most that cuts can raise it to."""
        relaxed, cutoff = solved.relaxed, self._incumbents.cutoff
        is_exact, error = self._plan.relaxation.is_exact, solved.secants.errors(relaxed.x).sum()
        could_win = (
            is_exact and not len(self._fractional(relaxed)) and relaxed.value + error < cutoff
        )
        if relaxed.bound == -math.inf or (
            could_win and (error <= self._negligible or ceiling >= cutoff)
        ):
            return "needed"
        share = _CLOSE_ENOUGH if solved.node.depth else _CLOSE_AT_ROOT
        room = min(cutoff - relaxed.value, self._plan.frame.unit)
        if ceiling < cutoff and ceiling - relaxed.value <= share * room:
            return "none"
        if not (is_exact and solved.node.depth):
            return "needed"
        # Branching will do, on the pool's cuts.
        return (
            "optional" if self._optional_work < _OPTIONAL_SHARE * self._plan.frame.work else "none"
        )

    def _narrow(self, solved: _Solved) -> _Solved | None:
        """At the root, shrink the curves' ranges to where the relaxation is below the incumbent."""
        for _ in range(_NARROWING_ROUNDS if len(self._plan.secants) else 0):
            self._look_for_incumbent(solved)
            node, ranges = solved.node, solved.secants.ranges
            if not (self._is_open(node) and solved.model.proves and self._incumbents.best):
                break
            state = solved.model.handed_down(solved.relaxed)
            solved.program.limit_objective(self._incumbents.objective, solved.relaxed.x)
            narrowed = self._plan.secants.narrowed(solved.program, ranges)
            again = self._bound(replace(node, ranges=narrowed, state=state))
            if again is None:
                return None
            solved = again
            if not (np.diff(narrowed, axis=0) < _NARROWING_GAIN * np.diff(ranges, axis=0)).any():
                break
        return solved

    def _look_for_incumbent(self, solved: _Solved) -> float:
        """Try the relaxation's point. Return how far its objective is above the relaxation's."""
        relaxed, incumbents = solved.relaxed, self._incumbents
        error = float(solved.secants.errors(relaxed.x).sum())
        is_turn = _is_round(self.nodes) and self._is_open(solved.node)
        is_whole = not self._context.region.first.integer[self._fractional(relaxed)].any()
        is_promising = relaxed.value + error < incumbents.cutoff or not solved.model.proves
        if is_turn or (is_whole and is_promising):
            point = incumbents.evaluate(relaxed.x)
            if is_turn or not solved.model.proves:
                incumbents.polish(point if is_turn or _is_leaf(solved.node, self._plan) else None)
            error = math.inf if point is None else point.objective - relaxed.value
        incumbents.polish(incumbents.best)
        return error

    def _fractional(self, relaxed: Relaxed) -> Index:
        distance = np.abs(relaxed.x - np.round(relaxed.x))
        return np.flatnonzero(self._plan.whole & (distance > _INTEGRAL))

    def _branch(self, solved: _Solved, error: float) -> list[Node]:
        """Split an integer if one is fractional, or else whatever explains most of the error."""
        relaxed, model, best = solved.relaxed, solved.model, self._incumbents.best
        node = replace(self._tightened(solved), state=model.handed_down(relaxed), branching=None)
        node = replace(node, depth=node.depth + 1)
        if len(entries := self._fractional(relaxed)):
            return self._split_integer(node, relaxed, entries)
        of_curves = solved.secants.errors(relaxed.x).sum()
        children = [] if of_curves > error / 2 and model.proves else model.branch(node, relaxed)
        if not children and of_curves > self._negligible:
            return solved.secants.branch(node, relaxed.x, best.x if best else None)
        return children

    def _tightened(self, solved: _Solved) -> Node:
        node, relaxed = solved.node, solved.relaxed
        room = self._incumbents.objective - relaxed.bound
        if not (solved.model.proves and 0 < room < math.inf):
            return replace(node, ranges=solved.secants.ranges)
        lo, hi = by_multipliers(node.lo, node.hi, relaxed.reduced, room)
        is_near = hi - lo < _WIDEST * self._plan.frame.scale
        lo, hi = rounded(
            np.where(is_near, lo, node.lo), np.where(is_near, hi, node.hi), self._plan.whole
        )
        return replace(node, lo=lo, hi=hi, ranges=solved.secants.tightened(relaxed, room))

    def _split_integer(self, node: Node, relaxed: Relaxed, entries: Index) -> list[Node]:
        fractions = relaxed.x[entries] % 1
        k = self._pseudo_costs.choose(entries, fractions)
        j, below = int(entries[k]), math.floor(relaxed.x[entries[k]])
        down, up = node.split(j, below, below + 1)
        down = replace(down, branching=((j, 0), fractions[k]))
        up = replace(up, branching=((j, 1), 1 - fractions[k]))
        children = [up, down] if fractions[k] > _ROUND_UP else [down, up]
        return [child for child in children if child.lo[j] <= child.hi[j]]

    def _publish(self, current: float, is_last: bool = False) -> None:
        """Hand on the bound, of which `current` is the share of the node in hand."""
        context, best = self._context, self._incumbents.best
        objective = self._incumbents.objective
        bound = min(current, self._closed, self._frontier.bound, objective)
        if bound < math.inf:
            context.oracle.prove(bound)
        nodes, recorded = self._recorded
        if is_last or objective < recorded or self.nodes > _GROWTH * nodes or self.nodes == 1:
            self._recorded = self.nodes, objective
            gap = math.inf if best is None else context.judge.proved_gap(best)
            bound = min(context.oracle.bound, objective)
            columns = {"gamma": 0.0, "scenarios": context.recourse.facts.count}
            columns |= {"bound": bound, "gap": gap, "nodes": self.nodes}
            context.record(best.x if best else None, objective, **columns)
        if context.seconds_left() <= 0 and not is_last:
            raise Halt("time_limit")


def _is_round(count: int) -> bool:
    """True for powers of two, so that heuristics take an ever smaller share of the work."""
    return count & (count - 1) == 0


def _is_leaf(node: Node, plan: Root) -> bool:
    return bool((node.lo == node.hi)[plan.whole].all())
