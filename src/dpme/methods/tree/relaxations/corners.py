"""A recourse Psi(z, x) that is concave in a few entries z, in a box of z with corners v_k.

With the multilinear weights lambda_k of z, it is at least sum_k lambda_k Psi(v_k, x). Each term is
convex in x, and gets cuts. Unlike those of `vertices.py`, the function may change with the box, so
cuts pass only from a node to its children. A cut is a row c with Psi(v_k, x) >= c'(1, x).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpme.methods.tree.cuts import CutRows
from dpme.methods.tree.node import Node, NodeModel
from dpme.methods.tree.program import Program, Relaxed
from dpme.methods.tree.relaxations.simplices import Lifting, Space
from dpme.model.fields import Array, Index
from dpme.recourse.sweep import Sweep

Surface = Callable[[Array, Array], Sweep]
"""Sweeps at an x, with the cost held at a point z."""

_WEIGHTLESS = 1e-8
_RAY, _FAR = 1e-6, 4.0
"""In long steps: the shortest ray that counts, and how far along it to sweep."""
_TANGENTS = 3
_KEPT_CUTS = 10
"""Of each corner, for a child."""
_KEPT_FAMILIES, _KEPT_FEASIBILITY = 8, 64


@dataclass(frozen=True)
class Inherited:
    lo: Array
    hi: Array
    """The parent's range of z."""
    families: list[list[Array]]
    """Each has some cuts for each corner, of one function that is concave in z."""
    feasibility: CutRows


class _Family:
    """The cuts of one function in a node's program, with a level for each corner."""

    def __init__(self, lifting: Lifting, total: int, cuts: list[Array]) -> None:
        program, free, self._lifting = lifting.program, np.full(len(cuts), np.inf), lifting
        self.levels = program.add_columns(-free, free, program.unit)
        sums = np.append(1.0, -np.ones(len(cuts)))[None]
        self.row = program.add_rows(np.append(total, self.levels), sums, 0.0, np.inf)[0]
        self._cuts, self._owners = np.empty((0, lifting.width)), np.empty(0, np.intp)
        self._places = np.empty(0, np.intp)
        self.add(np.vstack(cuts), np.repeat(np.arange(len(cuts)), [*map(len, cuts)]))

    def add(self, cuts: Array, owners: Index) -> None:
        if len(owners):
            places = self._lifting.add_rows(-cuts, owners, self.levels[owners])
            self._cuts, self._owners = (
                np.vstack([self._cuts, cuts]),
                np.append(self._owners, owners),
            )
            self._places = np.append(self._places, places)

    def has_cut(self, corner: int) -> bool:
        return corner in self._owners

    def kept(self, dual: Array) -> list[Array] | None:
        """Of each corner, the latest cuts and then the active ones. None if one has no cut."""
        is_active = np.append(dual, 1.0)[np.minimum(self._places, len(dual))] > 0
        order = np.argsort(is_active, kind="stable")
        cuts, owners = self._cuts[order], self._owners[order]
        kept = [cuts[owners == k][-_KEPT_CUTS:] for k in range(len(self.levels))]
        return kept if all(map(len, kept)) else None


class CornerModel(NodeModel):
    def __init__(
        self,
        space: Space,
        node: Node,
        program: Program,
        surface_at: Callable[[Array], Surface],
        is_nested: bool,
    ) -> None:
        """`surface_at` gives a function below the recourse, and as near as it can be at an x.

        `is_nested` says that all such functions, in all nodes, are below one that is concave in z.
        Their cuts may then be mixed.
        """
        self._entries, self._surface_at = space.entries, surface_at
        self._lo, self._hi = node.lo[space.entries], node.hi[space.entries]
        self._scale, self._box = space.scale, (node.lo, node.hi)
        self._corners = box_corners(self._lo, self._hi)
        self._lifting = Lifting(space, self._corners, node, program)
        self._lifting.bound_squares(_TANGENTS)
        self._total = program.add_columns(np.array([-np.inf]), np.array([np.inf]), program.unit, 1)
        self._feasibility, self._families = CutRows.none(len(node.lo)), list[_Family]()
        self._surface: Surface | None = None
        self.size = len(self._corners) * self._lifting.width * (1 + _KEPT_CUTS)
        self._is_nested, self._recalled = is_nested, np.empty(0)
        self.value = -np.inf
        """Of the relaxed recourse, at the latest solution that was refined."""
        if (parent := node.state) is not None:
            mixes = _weights(parent.lo, parent.hi, self._corners)
            for cuts in parent.families:
                self._add_family([_mixed(cuts, mix, space) for mix in mixes])
            self._feasibility = parent.feasibility

    def begin_at(self, x: Array) -> None:
        self._sweep(np.zeros((len(self._corners), self._lifting.width)), x)

    def recall(self, relaxed: Relaxed, threshold: float) -> bool:
        if not len(self._feasibility) or np.array_equal(relaxed.v, self._recalled):
            return False
        self._recalled = relaxed.v
        return self._lifting.exclude(self._feasibility, self._lifting.copies(relaxed))

    def refine(self, relaxed: Relaxed, threshold: float) -> float:
        copies = self._lifting.copies(relaxed)
        self.value = self._sweep(copies, relaxed.x)
        if len(self._feasibility):
            self._lifting.exclude(self._feasibility, copies)
        return float(self.value - relaxed.v[self._total[0]])

    def handed_down(self, relaxed: Relaxed) -> Inherited:
        dual = np.append(relaxed.dual, 1.0)  # A family that came after the last solve stays too.
        active = [family for family in self._families if dual[min(family.row, len(dual) - 1)] > 0]
        chosen = dict.fromkeys([*self._families[-_KEPT_FAMILIES // 2 :], *active])
        kept = [cuts for family in chosen if (cuts := family.kept(relaxed.dual)) is not None]
        feasibility = self._feasibility[-_KEPT_FEASIBILITY:]
        return Inherited(self._lo, self._hi, kept[-_KEPT_FAMILIES:], feasibility)

    def spread(self, relaxed: Relaxed) -> Array:
        """For each entry of z, the variance of the corners that a solution mixes."""
        return (relaxed.x[self._entries] - self._lo) * (self._hi - relaxed.x[self._entries])

    def _add_family(self, cuts: list[Array]) -> None:
        self._families.append(_Family(self._lifting, self._total[0], cuts))

    def _sweep(self, copies: Array, x: Array) -> float:
        """Cut at each copy of x that has weight. Return the relaxation's true value there."""
        if (surface := self._surface_at(x)) is not self._surface:
            self._surface = surface
            if not (self._is_nested and self._families):
                self._add_family([np.empty((0, self._lifting.width))] * len(self._corners))
        family, total, cuts, owners = self._families[-1], 0.0, [], []
        for k, (corner, copy) in enumerate(zip(self._corners, copies, strict=True)):
            if (point := self._point(copy, x)) is None and family.has_cut(k):
                continue
            point, held = x if point is None else point, x.copy()
            held[self._entries] = corner
            sweep = surface(point, held)
            self._feasibility += CutRows.of_feasibility(sweep, point)
            if sweep.is_feasible:
                cut = CutRows.of_optimality(sweep.pooled(), point)
                cuts.append(np.append(cut.height, cut.gradient))
                owners.append(k)
            total += cuts[-1] @ copy if sweep.is_feasible else np.inf
        family.add(np.array(cuts), np.array(owners, dtype=np.intp))
        return total

    def _point(self, copy: Array, x: Array) -> Array | None:
        """The x that a copy stands for. One without weight may be a ray, and then lies far out."""
        if copy[0] > _WEIGHTLESS:
            return self._lifting.point(copy, x)
        length = np.abs(copy[1:] / np.maximum(self._scale, np.abs(x))).max()
        return np.clip(x + _FAR * copy[1:] / length, *self._box) if length > _RAY else None


def _mixed(cuts: list[Array], weights: Array, space: Space) -> Array:
    """Cuts of a point between corners. By concavity any mix of theirs is one, and a mix of cuts
    with like slopes loses least."""
    leading, others = cuts[int(weights.argmax())], 1 + space.others
    mixed = np.zeros_like(leading)
    for k in np.flatnonzero(weights):
        apart = (leading[:, None, others] - cuts[k][:, others]) * space.scale[space.others]
        mixed += weights[k] * cuts[k][np.abs(apart).sum(axis=2).argmin(axis=1)]
    return mixed


def box_corners(lo: Array, hi: Array) -> Array:
    ends = (sorted({a, b}) for a, b in zip(lo, hi, strict=True))
    return np.array(list(itertools.product(*ends)))


def _weights(lo: Array, hi: Array, points: Array) -> Array:
    """The multilinear weights of a box's corners, for each of some points in it."""
    distances = np.abs(points[:, None] - box_corners(lo, hi)) / np.where(hi > lo, hi - lo, np.inf)
    return np.asarray((1 - distances).clip(0).prod(axis=2))
