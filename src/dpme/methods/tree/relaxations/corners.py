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
from dpme.methods.tree.relaxations.simplices import Family, Lifting, Space
from dpme.model.fields import Array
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


def _kept(family: Family, relaxed: Relaxed) -> list[Array] | None:
    """Of each corner, the latest cuts and then the active ones. None if one has no cut."""
    order = np.argsort(relaxed.multipliers(family.places, later=1.0) > 0, kind="stable")
    cuts, owners = family.cuts[order], family.owners[order]
    kept = [cuts[owners == k][-_KEPT_CUTS:] for k in range(len(family.levels))]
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
        self._feasibility, self._families = CutRows.none(len(node.lo)), list[Family]()
        self._surface: Surface | None = None
        self.size = len(self._corners) * self._lifting.width * (1 + _KEPT_CUTS)
        self._is_nested = is_nested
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
        return self._lifting.exclude(self._feasibility, self._lifting.copies(relaxed))

    def refine(self, relaxed: Relaxed, threshold: float) -> float:
        copies = self._lifting.copies(relaxed)
        self.value = self._sweep(copies, relaxed.x)
        self._lifting.exclude(self._feasibility, copies)
        return float(self.value - relaxed.v[self._total[0]])

    def handed_down(self, relaxed: Relaxed) -> Inherited:
        active = [family for family in self._families if family.is_active(relaxed)]
        chosen = dict.fromkeys([*self._families[-_KEPT_FAMILIES // 2 :], *active])
        kept = [cuts for family in chosen if (cuts := _kept(family, relaxed)) is not None]
        feasibility = self._feasibility[-_KEPT_FEASIBILITY:]
        return Inherited(self._lo, self._hi, kept[-_KEPT_FAMILIES:], feasibility)

    def spread(self, relaxed: Relaxed) -> Array:
        """For each entry of z, the variance of the corners that a solution mixes."""
        return (relaxed.x[self._entries] - self._lo) * (self._hi - relaxed.x[self._entries])

    def _add_family(self, cuts: list[Array]) -> None:
        self._families.append(Family(self._lifting, self._total, np.zeros(len(cuts), dtype=bool)))
        self._families[-1].add(cuts)

    def _sweep(self, copies: Array, x: Array) -> float:
        """Cut at each copy of x that has weight. Return the relaxation's true value there."""
        cuts = [np.empty((0, self._lifting.width))] * len(self._corners)
        if (surface := self._surface_at(x)) is not self._surface:
            self._surface = surface
            if not (self._is_nested and self._families):
                self._add_family(cuts)
        family, total = self._families[-1], 0.0
        for k, (corner, copy) in enumerate(zip(self._corners, copies, strict=True)):
            if (point := self._point(copy, x)) is None and k in family.owners:
                continue
            point, held = x if point is None else point, x.copy()
            held[self._entries] = corner
            sweep = surface(point, held)
            self._feasibility += CutRows.of_feasibility(sweep, point)
            if sweep.is_feasible:
                cut = CutRows.of_optimality(sweep.pooled(), point)
                cuts[k] = np.column_stack([cut.height, cut.gradient])
            total += cuts[k][0] @ copy if sweep.is_feasible else np.inf
        family.add(cuts)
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
