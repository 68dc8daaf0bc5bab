"""The search: bound the most promising node, look for a better point in it, and split it."""

import math
from dataclasses import replace

import numpy as np

from dpme.errors import InfeasibleError, UnboundedError
from dpme.methods.tree.bounding import Bounded, Bounder
from dpme.methods.tree.branching import Brancher
from dpme.methods.tree.frontier import Frontier
from dpme.methods.tree.incumbents import Incumbents
from dpme.methods.tree.node import Node
from dpme.methods.tree.program import Runaway
from dpme.methods.tree.root import Root
from dpme.methods.tree.solvers import RelaxationFailure
from dpme.model.structure import CONVEX_RECOURSE, Feature
from dpme.protocol.context import Context
from dpme.recourse.sweep import SweepFailure

_MOST_DEPTH = 2000
_MOST_FAILURES = 200
"""A node whose program no solver takes is split on an integer, up to so many times in all."""
_NARROWING_ROUNDS, _NARROWING_GAIN = 20, 0.9
_BETWEEN_DESCENTS = 4.0
"""Times the work of the last."""
_FIRST_CHECK, _STALLED = 0.15, 0.9
"""The share of the budget after which the gap is watched, and the most of it that may stay."""
_NEARLY = 10.0
"""Times the tolerance. A search with a smaller gap gets its whole budget, even if it is slow."""
_GROWTH = 1.1
"""The history gets a row whenever the nodes have grown by this factor."""


class Search:
    def __init__(self, context: Context, root: Root, incumbents: Incumbents) -> None:
        assert root.relaxation is not None
        self._context, self._root, self._incumbents = context, root, incumbents
        self._integer, self._frontier = root.relaxation.integer, Frontier()
        self._bounder = Bounder(context, root, incumbents, self._goes_on)
        self._brancher = Brancher(self._integer, root.scaffold.scale, incumbents)
        self._frontier.add([root.relaxation.root], 0, dives=False)
        self._closed = math.inf  # the least bound of any node that is no longer open
        self._budget, self._diving, self._failures = math.inf, False, 0
        self._recorded = 0, math.inf
        self._turn = 0, 0.0  # the last node with a descent, and the work until it may have another
        self.nodes, self.has_stalled = 0, False

    @property
    def work(self) -> float:
        return self._context.oracle.work + self._root.scaffold.work

    @property
    def has_open_nodes(self) -> bool:
        return len(self._frontier) > 0

    @property
    def _may_guess(self) -> bool:
        screening = self._incumbents.screening
        return screening is None or screening.is_affordable(self.work)

    def run(self, budget: float) -> None:
        """Search until the gap is closed, or so much work is spent."""
        self._budget = self.work + budget
        self._checkpoint = self.work, _FIRST_CHECK * budget, math.inf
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
            self._root.scaffold.expect(self._context.precision.magnitude(self._incumbents.best))
        try:
            bounded = self._narrowed(self._bounder.bound(node))
        except (RelaxationFailure, SweepFailure) as failure:
            self._recover(node, failure)
            return
        if bounded is None:
            self._diving = False
            return
        self._brancher.learn(node, bounded.node.bound)
        error, children = self._look_for_incumbent(bounded), []
        if self._is_open(bounded.node):
            children = self._brancher.children(bounded, error, self._bounder.negligible)
        if not children:
            self._close(bounded.node)
        # Dives find the integer points that best-first search reaches only at its end.
        self._diving = self._diving or self._incumbents.best is None or _is_turn(self.nodes)
        self._diving &= self._may_guess
        self._frontier.add(children, bounded.model.size, self._diving and any(self._integer))

    def _recover(self, node: Node, failure: Exception) -> None:
        """The parent's bound stands. Fixing integers makes a program easier."""
        others = self._context.structure.features - {Feature.SECOND_INTEGERS, Feature.LINKS}
        if isinstance(failure, Runaway) and others <= CONVEX_RECOURSE:
            raise UnboundedError(
                "The problem is unbounded, or has no integer point: without integrality, its "
                "objective improves without end. Bound the variables, or check the signs."
            ) from None
        self._failures += 1
        near = self._context.x0 if self._incumbents.best is None else self._incumbents.best.x
        children = self._brancher.split_any_integer(replace(node, depth=node.depth + 1), near)
        if children and self._failures <= _MOST_FAILURES:
            self._frontier.add(children, 0, dives=False)
        else:
            self._close(node)

    def _is_open(self, node: Node) -> bool:
        return node.bound < self._incumbents.cutoff and node.depth < _MOST_DEPTH

    def _goes_on(self, node: Node) -> bool:
        self._publish(node.bound)
        self._check_progress()
        return self._is_open(node) and self.work <= self._budget

    def _check_progress(self) -> None:
        """End a budgeted search if doubling its work has left the gap about as it was."""
        began, spent, before = self._checkpoint
        if self.work - began >= spent:
            gap = self._incumbents.objective - self._context.oracle.bound
            self._checkpoint = began, 2 * (self.work - began), gap
            if math.isfinite(before) and gap > max(
                _STALLED * before, _NEARLY * self._incumbents.tolerance
            ):
                self._budget, self.has_stalled = self.work - 1, True

    def _close(self, node: Node) -> None:
        self._closed, self._diving = min(self._closed, node.bound), False

    def _narrowed(self, bounded: Bounded | None) -> Bounded | None:
        """Bound tightening: shrink ranges to where the relaxation is below the incumbent."""
        for _ in range(_NARROWING_ROUNDS):
            if bounded is None or not (bounded.model.narrows or self._narrows_curves(bounded)):
                break
            self._look_for_incumbent(bounded)
            node, relaxed, model = bounded.node, bounded.relaxed, bounded.model
            if not (self._goes_on(node) and model.proves and self._incumbents.best):
                break
            before = replace(node, ranges=bounded.secants.ranges, state=model.handed_down(relaxed))
            row = bounded.program.limit_objective(self._incumbents.objective, relaxed.x)
            after = model.narrowed(before, relaxed, row) if model.narrows else before
            if after is not None and self._narrows_curves(bounded):
                ranges = self._root.secants.narrowed(bounded.program, before.ranges)
                after = replace(after, ranges=ranges)
            if after is None:  # Nothing in the node is better than the incumbent.
                self._close(replace(node, bound=self._incumbents.objective))
                return None
            bounded = self._bounder.bound(after)
            widths = np.diff(after.ranges, axis=0), _NARROWING_GAIN * np.diff(before.ranges, axis=0)
            gaps = (
                self._incumbents.objective - each.bound
                for each in (node, bounded.node if bounded else node)
            )
            if not (np.less(*widths).any() or model.narrowing_pays(*gaps)):
                break
        return bounded

    def _narrows_curves(self, bounded: Bounded) -> bool:
        return not bounded.node.depth and len(self._root.secants) > 0

    def _look_for_incumbent(self, bounded: Bounded) -> float:
        """Try the relaxation's point. Return how far its objective is above the relaxation's."""
        relaxed, node, incumbents = bounded.relaxed, bounded.node, self._incumbents
        error, proves = float(bounded.secants.errors(relaxed.x).sum()), bounded.model.proves
        # Narrowing shows one node many times, which must not multiply the descents.
        is_fresh = self._turn[0] < self.nodes or self._turn[1] < self.work
        is_fresh &= self._may_guess
        is_turn, began = _is_turn(self.nodes) and is_fresh and self._is_open(node), self.work
        is_integral = not self._context.region.first.integer[bounded.fractional].any()
        if is_turn or (is_integral and (relaxed.value + error < incumbents.cutoff or not proves)):
            point = incumbents.evaluate(relaxed.x)
            is_leaf = self._integer.any() and (node.lo == node.hi)[self._integer].all()
            if is_turn or (is_leaf and not proves):
                incumbents.polish(point)
            if is_leaf and self._root.missing:
                incumbents.explore(relaxed.x)
            error = math.inf if point is None else point.objective - relaxed.value
        incumbents.polish(incumbents.best)
        if is_turn:
            self._turn = self.nodes, self.work + _BETWEEN_DESCENTS * (self.work - began)
        return error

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
            context.record_exact(
                best.x if best else None, objective, bound=bound, gap=gap, nodes=self.nodes
            )
        if not is_last:
            context.check_time()


def _is_turn(nodes: int) -> bool:
    """True for powers of two, so that heuristics take an ever smaller share of the work."""
    return nodes & (nodes - 1) == 0
