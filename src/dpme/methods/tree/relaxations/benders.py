"""A convex recourse needs no approximation: Benders' cuts, in one pool for the whole tree."""

from dpme.methods.tree.cuts import CutModel, Pool
from dpme.methods.tree.node import Node, NodeModel, Relaxation
from dpme.methods.tree.program import Program
from dpme.methods.tree.relaxations.variable_bounds import VariableBounds
from dpme.methods.tree.setting import Candidate, Setting
from dpme.model.fields import Array
from dpme.model.structure import CONVEX_RECOURSE, Feature
from dpme.recourse.sweep import Sweep


class Benders(Relaxation):
    name = "cuts"
    is_exact = True

    def __init__(self, setting: Setting) -> None:
        root, recourse, integer = (
            setting.root,
            setting.recourse,
            setting.context.region.first.integer,
        )
        bounds = VariableBounds((root.lo, root.hi), integer & (root.lo == 0) & (root.hi == 1))
        # A linking row may call for more of a variable than its own scenario needs.
        may_bound = bounds.is_binary.any() and not setting.structure.has(Feature.LINKS)
        if may_bound and setting.has_room and any(recourse.inspect(bounds.count)):
            recourse = recourse.rewritten(bounds)
        self.root, self.integer, self.work = root, integer, recourse.facts.work
        self._oracle, self._recourse, self._start = setting.context.oracle, recourse, setting.start
        self._pool = Pool(root)

    def model(self, node: Node, program: Program) -> NodeModel:
        model = CutModel(node, program, self._recourse.facts.groups, self._sweep, self._pool, True)
        if node.state is None:
            model.begin_at(self._start)
        return model

    def _sweep(self, x: Array) -> Sweep:
        return self._oracle.visit(self._recourse, x).sweep


CANDIDATE = Candidate(CONVEX_RECOURSE | {Feature.LINKS}, Benders)
