"""The last resort: branch until the integers fix the cost. What is left is convex."""

from dataclasses import replace

import numpy as np

from dpme.methods.tree.cuts import CutModel, Pool
from dpme.methods.tree.node import Node, NodeModel, Relaxation
from dpme.methods.tree.program import Program, Relaxed
from dpme.methods.tree.setting import Setting
from dpme.model.fields import Array, Index
from dpme.model.structure import CONVEX_RECOURSE, NONLINEAR, ODDS, Feature
from dpme.recourse.sweep import Query, Sweep

ACCEPTS = (
    CONVEX_RECOURSE
    | ODDS
    | NONLINEAR
    | {Feature.PRODUCTS, Feature.WEIGHTS, Feature.CONCAVE_COSTS, Feature.HINGE}
    | {Feature.LINKS, Feature.SEMIDEVIATION_ODDS}
)


class Enumeration(Relaxation):
    name = "enumeration"

    def __init__(self, setting: Setting) -> None:
        self._oracle, self._recourse, root = setting.context.oracle, setting.recourse, setting.root
        self.root, self.integer = root, setting.context.region.first.integer
        self._entries = entries = setting.structure.in_cost
        self.ends = bool((self.integer & np.isfinite(root.hi - root.lo))[entries].all())
        """Whether it comes to a proof. If not, it only tries values of the integers."""
        self._to_fix = entries if self.integer[entries].all() else np.flatnonzero(self.integer)
        self._pool, self.work = Pool(root), self._recourse.facts.work

    def model(self, node: Node, program: Program) -> NodeModel:
        if (node.lo < node.hi)[self._entries].any():
            return _Unbounded(self._to_fix)
        # Cuts through nonlinear rows hold only where their entries of x are as in this node.
        pool = Pool(node) if self._recourse.facts.structure.has(*NONLINEAR) else self._pool
        return CutModel(node, program, self._recourse.facts.groups, self._sweep, pool, False)

    def _sweep(self, x: Array) -> Sweep:
        sweep = self._oracle.sweep(self._recourse, Query(x, held=x))
        cuts = tuple(replace(cut, curve=None) for cut in sweep.feasibility_cuts)
        return replace(sweep, feasibility_cuts=cuts)


class _Unbounded(NodeModel):
    """A node in which nothing is known of the recourse."""

    def __init__(self, entries: Index) -> None:
        self._entries = entries

    @property
    def proves(self) -> bool:
        return False

    def branch(self, node: Node, relaxed: Relaxed) -> list[Node]:
        for entry in self._entries[(node.lo < node.hi)[self._entries]]:
            below = min(np.round(relaxed.x[entry]), node.hi[entry] - 1)
            return node.split(int(entry), below, below + 1)
        return []
