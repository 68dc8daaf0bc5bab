"""The relaxation by McCormick's envelopes, for products of many entries of x with few of y each."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dpme.methods.tree.cuts import CutModel, Pool
from dpme.methods.tree.node import Node, NodeModel, NoProof, Relaxation
from dpme.methods.tree.program import Program, Relaxed
from dpme.methods.tree.relaxations import vertices
from dpme.methods.tree.relaxations.envelopes import Envelopes, Reach
from dpme.methods.tree.setting import Candidate, Setting
from dpme.model.canonical import First
from dpme.model.fields import Array, Mask
from dpme.model.ranges import rounded
from dpme.model.structure import CONVEX_RECOURSE, Feature
from dpme.recourse.sweep import Query, StoredRecourse, Sweep

_LEAST_PART = 0.15
"""Each child gets at least this share of the range, so that boxes shrink."""
_AT_A_BOUND = 1e-9


class McCormick(Relaxation):
    name = "McCormick envelopes"

    def __init__(self, setting: Setting, reach: Array) -> None:
        """`reach` is what a unit of each entry of x can add to the cost, over the range of y."""
        first, boxed = setting.context.region.first, setting.boxed
        self.integer = first.integer | _integer_at_vertices(first, setting.is_concave)
        lo, hi = rounded(boxed.lo, boxed.hi, self.integer)
        root = replace(boxed, lo=lo, hi=hi)
        self._oracle, self._recourse, self.root = setting.context.oracle, setting.recourse, root
        self._reach, self._start, self._pool = reach, setting.start, Pool(root)
        # Between binary values the root's envelopes are already the best, so all nodes share them.
        self._is_binary = (self.integer & (root.hi - root.lo <= 1))[reach > 0].all()
        self.work = self._at_root.facts.work

    def model(self, node: Node, program: Program) -> NodeModel:
        used, root = self._reach > 0, self.root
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
        return self._relaxed(self.root)

    def _relaxed(self, node: Node) -> StoredRecourse:
        root = self.root.lo, self.root.hi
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


def _integer_at_vertices(first: First, is_concave: Mask) -> Mask:
    """Entries in which the objective is concave have an optimum at a vertex of their polytope.

    Its vertices are integral if its bounds are, and its rows are disjoint counts with such limits.
    """
    A = first.A.toarray()
    touched = A[:, is_concave].any(axis=1)
    size = np.abs(A[touched]).max(axis=1, keepdims=True, initial=0)
    rows = A[touched] / size
    limits = np.column_stack([first.a_lo, first.a_hi])[touched] / size
    numbers = np.concatenate([limits.ravel(), first.x_lo[is_concave], first.x_hi[is_concave]])
    is_integral = (
        not first.cones
        and np.isin(rows, (-1, 0, 1)).all()
        and not rows[:, ~(is_concave | first.integer)].any()
        and ((rows[:, is_concave] != 0).sum(axis=0) <= 1).all()
        and (numbers == np.round(numbers)).all()
    )
    return is_concave & is_integral


def _build(setting: Setting) -> McCormick | None:
    if vertices.suits(setting):
        return None
    if not setting.has_room:
        raise NoProof("more memory")
    box = setting.boxed.lo, setting.boxed.hi
    reaches, open_ys = zip(*setting.recourse.inspect(Reach(box)), strict=True)
    for y in open_ys:
        if y is not None:
            raise NoProof(f"finite bounds on {setting.context.model.names.of('y', y)}")
    return McCormick(setting, np.sum(reaches, axis=0))


CANDIDATE = Candidate(
    CONVEX_RECOURSE - {Feature.SECOND_CONES} | {Feature.PRODUCTS, Feature.HINGE}, _build
)
