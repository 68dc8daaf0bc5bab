"""The open nodes."""

import heapq
import itertools
import math

from dpme.methods.tree.node import Node

_MOST_NUMBERS = 2**25
"""Kept by the queue, about 270 MB. Beyond that the search goes depth first, which needs no more."""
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
