"""The relaxation by vertices, for a cost that has few entries z of x in it.

Let Psi(z, x) be the recourse with the cost held at z. It is concave in z and convex in x. So on a
simplex, with z = sum_k lambda_k v_k,

    Psi(z, x) >= sum_k lambda_k Psi(v_k, x),

and the cuts of each convex Psi(v_k, .) serve every simplex that has that vertex. `Lifting` makes
the products lambda_k x linear.

A risk is not concave in z, but it is the largest of many weighted means, each of which is. A node
then keeps a few of those means, each a `Surface`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from dpme.methods.tree.cuts import Pool
from dpme.methods.tree.node import Node, NodeModel, NoProof, Relaxation
from dpme.methods.tree.program import Program, Relaxed
from dpme.methods.tree.relaxations.simplices import Family, Lifting, Space
from dpme.methods.tree.relaxations.surfaces import Surface, Vertex
from dpme.methods.tree.setting import Candidate, Setting
from dpme.model.fields import Array, Index
from dpme.model.structure import CONVEX_RECOURSE, Feature

_COSTS = frozenset({Feature.PRODUCTS, Feature.WEIGHTS, Feature.CONCAVE_COSTS})
_FEW_ENTRIES = 8
"""Up to so many entries in the cost, simplices close the gap faster than boxes do."""
_FEW_EXTREME_ENTRIES = 4
"""The same where the optimum has them at their bounds, at which McCormick's envelope is exact."""
_MOST_VERTICES = 40
"""With more, a single node's program is too large to be worth solving."""
_WEIGHTLESS = 1e-8
_RAY = 1e-6
"""Of the objective's terms: a copy without weight that gains more than this is no rounding."""
_FRESH_CUTS = 4
"""A node begins with so many of each vertex's latest cuts, and recalls the others as needed."""
_ORIENTATIONS = 2
_MOST_TRIANGULATED = 7
"""Entries of z. Their box has the factorial of that many simplices."""
_NEW_SURFACES = 2
"""For each node. More would seldom close it, and each costs a sweep for every vertex."""


@dataclass(frozen=True)
class _Simplex:
    corners: Array  # (K, d)
    surfaces: tuple[tuple[Surface, tuple[Vertex, ...]], ...]
    active: tuple[tuple[Array, ...], ...] = ()
    """For each surface and vertex, the cuts that gave the parent its bound."""
    is_covering: bool = False


class Vertices(Relaxation):
    name = "vertices of simplices"

    def __init__(self, setting: Setting) -> None:
        region, recourse, root = setting.context.region, setting.recourse, setting.boxed
        self.root, self.integer, self.pool = root, region.first.integer, Pool(root)
        self.oracle, self.recourse = setting.context.oracle, recourse
        self.space = space = Space(region, setting.entries, root, setting.scaffold.scale)
        self.start = np.clip(setting.start, root.lo, root.hi)
        self.tilts = setting.structure.has(Feature.RISK) and setting.structure.has(*_COSTS)
        """The recourse has a risk measure that is not concave in z."""
        self._from_top = np.zeros(len(space.entries), dtype=bool)
        self.work = recourse.facts.work * (len(space.entries) + 1)

    def model(self, node: Node, program: Program) -> NodeModel:
        return _VertexModel(self, node, node.state or self._covering(node, program), program)

    def holds(self, node: Node, x: Array) -> bool:
        return node.state is None or (node.state.is_covering and not node.depth)

    def _covering(self, node: Node, program: Program) -> _Simplex:
        """Beyond one side of the box a weight or a cost may turn negative; then try the other."""
        surface, free = self._first_surface, (node.lo < node.hi)[self.space.entries]
        for tries_left in reversed(range(1 if node.depth else _ORIENTATIONS)):
            corners = self.space.covering(node, program, self._from_top)
            vertices = tuple(map(surface.vertex, corners))
            is_poor = [
                not (tries_left == 0 or surface.is_sound(v, self.start)) for v in vertices[1:]
            ]
            if not any(is_poor):
                break
            self._from_top[free] ^= is_poor
        return _Simplex(corners, ((surface, vertices),), is_covering=True)

    @cached_property
    def _first_surface(self) -> Surface:
        return self.surface_at(self.start)

    def surface_at(self, x: Array) -> Surface:
        recourse, penalty = self.recourse, 0.0
        if self.tilts:
            penalty = self.oracle.visit(recourse, x).sweep.penalty
            recourse = recourse.tilted()
        return Surface(self.oracle, recourse, self.space, self.start, self.pool, penalty)


class _Block(Family):
    """One surface in a node's program."""

    def __init__(
        self, surface: Surface, vertices: tuple[Vertex, ...], lifting: Lifting, total: Index
    ) -> None:
        super().__init__(lifting, total, np.array([vertex.is_void for vertex in vertices]))
        self.surface, self.vertices = surface, vertices

    def recall(self, relaxed: Relaxed, copies: Array, threshold: float) -> bool:
        broken = []
        for vertex, copy, level in zip(self.vertices, copies, relaxed.v[self.levels], strict=True):
            cuts = self.surface.cuts(vertex)
            depth = cuts @ copy - level
            deepest = np.argsort(-depth)[:1]
            is_broken = (depth[deepest] > threshold / len(copies)) | (relaxed.bound == -np.inf)
            broken.append(cuts[deepest[is_broken]])
        return self.add(broken)

    def duals(self, relaxed: Relaxed) -> list[tuple[Array, Array]]:
        """Each vertex's active cuts, and their multipliers."""
        dual = relaxed.multipliers(self.places, later=0.0)
        chosen = ((self.owners == k) & (dual > 0) for k in range(len(self.vertices)))
        return [(self.cuts[some], dual[some]) for some in chosen]


class _VertexModel(NodeModel):
    def __init__(self, owner: Vertices, node: Node, simplex: _Simplex, program: Program) -> None:
        self._owner, self._corners, self._is_covering = owner, simplex.corners, simplex.is_covering
        self._loose = owner.space.integers[(node.lo < node.hi)[owner.space.integers]]
        self._could_rise = owner.tilts
        self._lifting = Lifting(owner.space, simplex.corners, node, program)
        self._total = program.add_columns(np.array([-np.inf]), np.array([np.inf]), program.unit, 1)
        self._blocks: list[_Block] = []
        self._noise, self._new_surfaces = _RAY * program.unit, 0
        self.size = len(simplex.corners) * self._lifting.width * 4 * _FRESH_CUTS
        for number, (surface, vertices) in enumerate(simplex.surfaces):
            self._add_block(surface, vertices, simplex.active[number] if simplex.active else None)

    @property
    def proves(self) -> bool:
        """Not while a vertex at which the recourse has no value can have weight in X."""
        void = {k for block in self._blocks for k, v in enumerate(block.vertices) if v.is_void}
        return all(self._lifting.most_weight(k) <= _WEIGHTLESS for k in sorted(void))

    def recall(self, relaxed: Relaxed, threshold: float) -> bool:
        copies = self._lifting.copies(relaxed)
        if self._lifting.exclude(self._owner.pool.rows, copies):
            return True
        if relaxed.bound == -np.inf:
            return False
        return any([block.recall(relaxed, copies, threshold) for block in self._blocks])

    def refine(self, relaxed: Relaxed, threshold: float) -> float:
        if not self.proves:
            return 0.0
        copies, total = self._lifting.copies(relaxed), relaxed.v[self._total[0]]
        blocks = [block for block in self._blocks if block.is_active(relaxed)]
        shortfall = max(
            self._values(b.surface, b.vertices, copies, relaxed.x) for b in blocks or self._blocks
        )
        if self._owner.tilts and self._new_surfaces < _NEW_SURFACES and np.isfinite(shortfall):
            surface, self._new_surfaces = self._owner.surface_at(relaxed.x), self._new_surfaces + 1
            vertices = tuple(map(surface.vertex, self._corners))
            values = self._values(surface, vertices, copies, relaxed.x)
            self._could_rise = values > shortfall + threshold
            if self._could_rise and not any(vertex.is_void for vertex in vertices):
                self._add_block(surface, vertices, None)
                shortfall = values
        elif self._owner.tilts:  # The solution has moved since the last surface was tried.
            self._could_rise = True
        self._lifting.exclude(self._owner.pool.rows, copies)
        for block in self._blocks:
            if block.levels[-1] < len(relaxed.v):
                block.recall(relaxed, copies, threshold)
        return float(shortfall - total)

    def handed_down(self, relaxed: Relaxed) -> _Simplex | None:
        """While integers in z are loose, each child gets a simplex that fits its smaller box."""
        return None if len(self._loose) else self._simplex(relaxed)

    def _simplex(self, relaxed: Relaxed) -> _Simplex:
        blocks = self._kept(relaxed)
        active = tuple(tuple(cuts for cuts, _ in block.duals(relaxed)) for block in blocks)
        return _Simplex(
            self._corners, tuple((b.surface, b.vertices) for b in blocks), active, self._is_covering
        )

    def branch(self, node: Node, relaxed: Relaxed) -> list[Node]:
        if len(loose := self._loose[(node.lo < node.hi)[self._loose]]):
            j = int(loose[(node.hi - node.lo)[loose].argmax()])
            below = (node.lo[j] + node.hi[j]) // 2
            return node.split(j, below, below + 1)
        if len(self._loose):  # Their multipliers have just fixed them.
            return [node]
        if self._is_covering and len(self._corners) <= _MOST_TRIANGULATED + 1 and not self.proves:
            surface = self._blocks[0].surface
            parts = self._owner.space.triangulation(node)
            states = (
                _Simplex(part, ((surface, tuple(map(surface.vertex, part))),)) for part in parts
            )
            return [replace(node, state=state) for state in states]
        weights = self._lifting.copies(relaxed)[:, 0]
        edge = self._owner.space.edge(self._corners, weights, node, not self.proves)
        if edge is None:
            return [node] if self._could_rise and self.proves else []
        a, b, share = edge
        simplex, middles = self._simplex(relaxed), []
        corner = (1 - share) * self._corners[a] + share * self._corners[b]
        for block in self._kept(relaxed):
            # By concavity, a mix of cuts of the two ends is a cut of the point between them.
            ends = [block.duals(relaxed)[k] for k in (a, b)]
            mix = np.empty((0, self._lifting.width))
            if all(len(dual) for _, dual in ends):
                means = [dual @ cuts / dual.sum() for cuts, dual in ends]
                mix = ((1 - share) * means[0] + share * means[1])[None]
            middles.append((block.surface.vertex(corner, mix), mix))
        child = partial(_with_corner, simplex, corner, middles)
        return [replace(node, state=child(a)), replace(node, state=child(b))]

    def _kept(self, relaxed: Relaxed) -> list[_Block]:
        return [block for block in self._blocks if block.is_active(relaxed)] or self._blocks[-1:]

    def _add_block(
        self, surface: Surface, vertices: tuple[Vertex, ...], active: tuple[Array, ...] | None
    ) -> None:
        for vertex in vertices:
            if not (vertex.is_void or len(surface.cuts(vertex))):
                surface.value(vertex, self._owner.start)
        block = _Block(surface, vertices, self._lifting, self._total)
        cuts = [surface.cuts(vertex)[-_FRESH_CUTS:] for vertex in vertices]
        block.add([np.vstack(pair) for pair in zip(cuts, active, strict=True)] if active else cuts)
        self._blocks.append(block)

    def _values(
        self, surface: Surface, vertices: tuple[Vertex, ...], copies: Array, x: Array
    ) -> float:
        """The relaxation's true value at the copies of x, by a sweep for each that has weight."""
        total = 0.0
        for vertex, copy in zip(vertices, copies, strict=True):
            if vertex.is_void:
                continue
            if copy[0] > _WEIGHTLESS:
                total += copy[0] * surface.value(vertex, self._lifting.point(copy, x))
            elif not len(cuts := surface.cuts(vertex)) or (cuts @ copy).max() < -self._noise:
                # A copy without weight is a ray, along which only a cut from further out can rise.
                surface.value(vertex, x)
        return total


def _with_corner(
    simplex: _Simplex, corner: Array, middles: list[tuple[Vertex, Array]], k: int
) -> _Simplex:
    """The simplex with its corner k moved."""
    corners = simplex.corners.copy()
    corners[k] = corner
    parts = list(zip(simplex.surfaces, simplex.active, middles, strict=True))
    surfaces = tuple((s, (*v[:k], new, *v[k + 1 :])) for (s, v), _, (new, _) in parts)
    return _Simplex(
        corners, surfaces, tuple((*a[:k], mix, *a[k + 1 :]) for _, a, (_, mix) in parts)
    )


def suits(setting: Setting) -> bool:
    """Whether it takes the problem, and is likely to be quick."""
    most = _FEW_EXTREME_ENTRIES if setting.is_extreme else _FEW_ENTRIES
    return not setting.structure.refusal(CANDIDATE.accepts) and len(setting.entries) <= most


def _build(setting: Setting) -> Vertices:
    if setting.structure.has(Feature.AFFINE_ODDS) and setting.structure.has(*_COSTS):
        raise NoProof("x in either the probabilities or the second stage's cost, and not in both")
    if len(setting.entries) >= _MOST_VERTICES:
        raise NoProof(f"fewer than {_MOST_VERTICES} entries of x in the cost")
    return Vertices(setting)


CANDIDATE = Candidate(CONVEX_RECOURSE | _COSTS | {Feature.AFFINE_ODDS, Feature.LINKS}, _build)
