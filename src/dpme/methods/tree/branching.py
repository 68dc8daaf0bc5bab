"""Splits a node: on a fractional integer, or else on whatever explains most of its error."""

import math
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from dpme.methods.tree.bounding import Bounded
from dpme.methods.tree.incumbents import Incumbents
from dpme.methods.tree.node import Node
from dpme.methods.tree.relaxations.secants import by_multipliers
from dpme.model.fields import Array, Index, Mask
from dpme.model.ranges import rounded

_WIDEST = 1e4
"""In long steps: a wider range would only add large numbers to the programs."""
_HUGE, _MANY_VALUES = 1e5, 1000
"""The fraction of so large and loose an integer explains less than the relaxation's error does."""
_ROUND_UP = 0.3
"""A dive rounds up from here, since more capacity is seldom infeasible."""
_LEAST_GAIN = 1e-6
"""Of the usual one, so that a child that never gains does not hide what the other does."""


class Brancher:
    def __init__(self, integer: Mask, scale: Array, incumbents: Incumbents) -> None:
        self._integer, self._scale, self._incumbents = integer, scale, incumbents
        self._pseudo_costs: dict[Hashable, tuple[float, int]] = defaultdict(lambda: (0.0, 0))
        """The bound's total rise for each unit that a branching moved an integer, and a count."""

    def learn(self, node: Node, bound: float) -> None:
        """From the bound that a child has reached."""
        if node.branching is not None and math.isfinite(gain := bound - node.bound):
            for key in node.branching[0], None:
                total, count = self._pseudo_costs[key]
                self._pseudo_costs[key] = total + gain / node.branching[1], count + 1

    def children(self, bounded: Bounded, error: float, negligible: float) -> list[Node]:
        """`error` is how far the objective is above the relaxation, at its solution."""
        relaxed, model, best = bounded.relaxed, bounded.model, self._incumbents.best
        node = replace(self._tightened(bounded), state=model.handed_down(relaxed), branching=None)
        node = replace(node, depth=node.depth + 1, is_last_try=False)
        if len(bounded.fractional):
            is_wide = (self._scale > _HUGE) & (node.hi - node.lo > _MANY_VALUES)
            is_fine = is_wide[bounded.fractional].all()
            children = model.branch(node, relaxed) if is_fine else []
            return children or self._split_fractional(node, relaxed.x, bounded.fractional)
        of_curves = bounded.secants.errors(relaxed.x).sum()
        children = [] if of_curves > error / 2 and model.proves else model.branch(node, relaxed)
        if not children and of_curves > negligible:
            return bounded.secants.branch(node, relaxed.x, best.x if best else None)
        if children or not model.proves:
            return children
        if not bounded.node.is_last_try:
            return [replace(node, is_last_try=True)]
        is_resolved = self._incumbents.is_within_rounding(node.bound)
        return [] if is_resolved else self.split_any_integer(node, relaxed.x)

    def split_any_integer(self, node: Node, x: Array) -> list[Node]:
        """A "big M" can turn 1e-9 of an integer into much, but not once the integer is fixed."""
        loose = np.flatnonzero(self._integer & (node.lo < node.hi))
        if not len(loose):
            return []
        x = np.clip(x, node.lo, node.hi)
        j = int(loose[np.abs(x - np.round(x))[loose].argmax()])
        at = np.round(x[j])
        below, rest = node.split(j, at - 1, at)
        return [part for part in (*rest.split(j, at, at + 1), below) if part.lo[j] <= part.hi[j]]

    def _tightened(self, bounded: Bounded) -> Node:
        """Without the parts that the multipliers show to be worse than the incumbent."""
        node, relaxed = bounded.node, bounded.relaxed
        room = self._incumbents.objective - relaxed.bound
        if not (bounded.model.proves and 0 < room < math.inf):
            return replace(node, ranges=bounded.secants.ranges)
        lo, hi = by_multipliers(node.lo, node.hi, relaxed.reduced[: len(node.lo)], room)
        is_near = hi - lo < _WIDEST * self._scale
        lo, hi = np.where(is_near, [lo, hi], [node.lo, node.hi])
        lo, hi = rounded(lo, hi, self._integer)
        return replace(node, lo=lo, hi=hi, ranges=bounded.secants.tightened(relaxed, room))

    def _split_fractional(self, node: Node, x: Array, entries: Index) -> list[Node]:
        """The entry whose children are expected to rise most, by the product rule."""
        fractions, usual = x[entries] % 1, self._mean(None, 1.0) or 1.0
        down, up = ([self._mean((j, side), usual) for j in entries.tolist()] for side in (0, 1))
        gains = np.maximum([down * fractions, up * (1 - fractions)], _LEAST_GAIN * usual)
        k = int(gains.prod(axis=0).argmax())
        j, fraction = int(entries[k]), fractions[k]
        lower, upper = node.split(j, math.floor(x[j]), math.floor(x[j]) + 1)
        lower = replace(lower, branching=((j, 0), fraction))
        upper = replace(upper, branching=((j, 1), 1 - fraction))
        children = [upper, lower] if fraction > _ROUND_UP else [lower, upper]
        # Tightening may have left the fraction outside the box, and then only one side of it.
        return [child for child in children if child.lo[j] <= child.hi[j]]

    def _mean(self, key: Hashable, otherwise: float) -> float:
        total, count = self._pseudo_costs[key]
        return total / count if count else otherwise
