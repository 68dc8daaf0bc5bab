"""The relaxation by McCormick's envelopes, for products of many entries of x with few of y each."""

from functools import cached_property

import numpy as np

from dpme.certificate.oracle import Oracle
from dpme.methods.tree.cuts import CutModel, Pool
from dpme.methods.tree.node import Node, NodeModel
from dpme.methods.tree.program import Program, Relaxed
from dpme.methods.tree.relaxations.envelopes import Envelopes
from dpme.model.fields import Array, Mask
from dpme.recourse.sweep import Query, StoredRecourse, Sweep

_LEAST_PART = 0.15
"""Each child gets at least this share of the range, so that boxes shrink."""
_AT_A_BOUND = 1e-9


class Products:
    name = "McCormick envelopes"
    is_exact = False

    def __init__(
        self,
        oracle: Oracle,
        recourse: StoredRecourse,
        root: Node,
        reach: Array,
        whole: Mask,
        start: Array,
    ) -> None:
        """`reach` is what a unit of each entry of x can add to the cost, over the range of y."""
        self._oracle, self._recourse, self._root = oracle, recourse, root
        self._reach, self._start, self._pool = reach, start, Pool(root)
        # Between binary values the root's envelopes are already the best, so all nodes share them.
        self._is_binary = (whole & (root.hi - root.lo <= 1))[reach > 0].all()
        self.work = self._at_root.facts.work

    def model(self, node: Node, program: Program) -> NodeModel:
        used, root = self._reach > 0, self._root
        is_root = self._is_binary or ((node.lo == root.lo) & (node.hi == root.hi))[used].all()
        relaxed: list[StoredRecourse] = [self._at_root] if is_root else []

        def sweep(x: Array) -> Sweep:
            if not relaxed:  # Many nodes are closed by their parent's cuts, and need none.
                relaxed.append(self._relaxed(node))
            return self._oracle.sweep(relaxed[0], Query(x))

        groups = self._recourse.facts.groups
        model = _ProductModel(node, program, groups, sweep, self._pool, bool(is_root))
        model.reach = self._reach
        if node.state is None:
            model.begin_at(np.clip(self._start, node.lo, node.hi))
        return model

    @cached_property
    def _at_root(self) -> StoredRecourse:
        return self._relaxed(self._root)

    def _relaxed(self, node: Node) -> StoredRecourse:
        root = self._root.lo, self._root.hi
        return self._recourse.rewritten(Envelopes(root, (node.lo, node.hi)))


class _ProductModel(CutModel):
    reach: Array

    def branch(self, node: Node, relaxed: Relaxed) -> list[Node]:
        """Split the entry at which the envelopes can be furthest from the products."""
        entries = np.flatnonzero((self.reach > 0) & (node.lo < node.hi))
        lo, width = node.lo[entries], (node.hi - node.lo)[entries]
        place = (relaxed.x[entries] - lo) / width
        inside = np.minimum(place, 1 - place)
        error = np.where(inside > _AT_A_BOUND, self.reach[entries] * width * place * (1 - place), 0)
        if not error.any():
            return []
        k = int(error.argmax())
        at = lo[k] + width[k] * np.clip(place[k], _LEAST_PART, 1 - _LEAST_PART)
        return node.split(int(entries[k]), at, at)
