"""The relaxations that need no approximation: the recourse is convex, or becomes so at a leaf."""

import numpy as np

from dpme.certificate.oracle import Oracle
from dpme.methods.tree.cuts import CutModel, Pool
from dpme.methods.tree.node import Node, NodeModel
from dpme.methods.tree.program import Program, Relaxed
from dpme.model.fields import Array, Index
from dpme.recourse.sweep import Query, Recourse, Sweep


class Convex:
    """Benders' cuts, in one pool for the whole tree."""

    name = "cuts"
    is_exact = True

    def __init__(self, oracle: Oracle, recourse: Recourse, root: Node, start: Array) -> None:
        self._oracle, self._recourse, self._start = oracle, recourse, start
        self._pool, self.work = Pool(root), recourse.facts.work

    def model(self, node: Node, program: Program) -> NodeModel:
        model = CutModel(node, program, self._recourse.facts.groups, self._sweep, self._pool, True)
        if node.state is None:
            model.begin_at(self._start)
        return model

    def _sweep(self, x: Array) -> Sweep:
        return self._oracle.visit(self._recourse, x).sweep


class Enumeration:
    """With no relaxation, branch until the integers fix the cost. What is left is convex."""

    name = "enumeration"
    is_exact = False

    def __init__(
        self, oracle: Oracle, recourse: Recourse, root: Node, entries: Index, integers: Index
    ) -> None:
        """`entries` are those of x in the cost. Unless all are `integers`, nothing is proved."""
        self._oracle, self._recourse, self._entries = oracle, recourse, entries
        self._to_fix = entries if np.isin(entries, integers).all() else integers
        self._pool, self.work = Pool(root), recourse.facts.work

    def model(self, node: Node, program: Program) -> NodeModel:
        if (node.lo < node.hi)[self._entries].any():
            return _Unknown(self._to_fix)
        return CutModel(node, program, self._recourse.facts.groups, self._sweep, self._pool, False)

    def _sweep(self, x: Array) -> Sweep:
        return self._oracle.sweep(self._recourse, Query(x, held=x))


class _Unknown:
    proves = False
    size = 0

    def __init__(self, entries: Index) -> None:
        self._entries = entries

    def recall(self, relaxed: Relaxed, threshold: float) -> bool:
        return False

    def refine(self, relaxed: Relaxed, threshold: float) -> float:
        return 0.0

    def handed_down(self, relaxed: Relaxed) -> None:
        return None

    def branch(self, node: Node, relaxed: Relaxed) -> list[Node]:
        for entry in self._entries[(node.lo < node.hi)[self._entries]]:
            below = min(np.round(relaxed.x[entry]), node.hi[entry] - 1)
            return node.split(int(entry), below, below + 1)
        return []
