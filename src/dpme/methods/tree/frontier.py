"""The open nodes, and what is learnt of the branchings that made them."""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from dpme.methods.tree.node import Node
from dpme.model.fields import Array, Index

_MOST_NUMBERS = 2**25
"""Kept by the queue, about 270 MB. Beyond that the search goes depth first, which needs no more."""
_LEAST_GAIN = 1e-6
"""Of the usual one, so that a child that never gains does not hide what the other does."""
_NODE_OVERHEAD = 150
"""Python's own objects for a node, counted in numbers."""


class Frontier:
    """Gives the node with the least bound, unless a dive is under way."""

    def __init__(self) -> None:
        self._queue: list[tuple[float, int, int, Node]] = []
        self._stack: list[Node] = []
        self._order, self._numbers = itertools.count(), 0

    def __len__(self) -> int:
        return len(self._queue) + len(self._stack)

    @property
    def bound(self) -> float:
        least = self._queue[0][0] if self._queue else math.inf
        return min([least, *(node.bound for node in self._stack)])

    def add(self, children: list[Node], size: int, dives: bool) -> None:
        """With `dives`, the first child comes next. Each keeps about `size` numbers alive."""
        size += _NODE_OVERHEAD + 2 * sum(len(node.lo) for node in children[:1])
        for number, node in reversed(list(enumerate(children))):
            if self._numbers > _MOST_NUMBERS or (dives and number == 0):
                self._stack.append(node)
            else:
                self._numbers += size
                heapq.heappush(self._queue, (node.bound, -next(self._order), size, node))

    def take(self) -> Node:
        if self._stack:
            return self._stack.pop()
        *_, size, node = heapq.heappop(self._queue)
        self._numbers -= size
        return node


class PseudoCosts:
    """By how much the bound has risen, for each unit that a branching moved an integer."""

    def __init__(self) -> None:
        self._seen: dict[Hashable, tuple[float, int]] = defaultdict(lambda: (0.0, 0))

    def learn(self, branching: tuple[Hashable, float], gain: float) -> None:
        if math.isfinite(gain):
            for key in branching[0], None:
                total, count = self._seen[key]
                self._seen[key] = total + gain / branching[1], count + 1

    def choose(self, entries: Index, fractions: Array) -> int:
        """The place of the entry whose children are expected to rise most, by the product rule."""
        usual = self._mean(None, 1.0) or 1.0
        down, up = ([self._mean((j, side), usual) for j in entries.tolist()] for side in (0, 1))
        gains = np.maximum([down * fractions, up * (1 - fractions)], _LEAST_GAIN * usual)
        return int(gains.prod(axis=0).argmax())

    def _mean(self, key: Hashable, otherwise: float) -> float:
        total, count = self._seen[key]
        return total / count if count else otherwise
