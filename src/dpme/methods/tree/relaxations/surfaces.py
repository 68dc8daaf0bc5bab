"""What is known of the recourse at the vertices: cuts in x, with the cost held at each.

A cut is a row c with Psi(v, x) >= c'(1, x).
"""

from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np

from dpme.certificate.oracle import Oracle
from dpme.errors import DPMEError
from dpme.methods.tree.cuts import CutRows, Pool
from dpme.methods.tree.relaxations.simplices import Space
from dpme.model.fields import Array
from dpme.recourse.questions import LeastWeight
from dpme.recourse.sweep import Query, StoredRecourse, Sweep

_MOST_CUTS = 60
"""For each vertex. A node's own active cuts are kept apart, so forgetting loses no bound."""
_MOST_MOMENTS = 500
_ROUNDED_WEIGHT = 1e-12


@dataclass(eq=False)
class Vertex:
    held: Array  # x with the vertex in place of z
    cuts: Array
    is_plain: bool
    """No weight or probability is negative here."""
    is_void: bool = False
    """The recourse has no finite value here, which can happen outside X."""


class Surface:
    """A function Psi(z, x) that is concave in z and convex in x."""

    def __init__(
        self,
        oracle: Oracle,
        recourse: StoredRecourse,
        space: Space,
        inside: Array,
        pool: Pool,
        penalty: float,
    ) -> None:
        """`inside` is a point of X, `pool` takes the feasibility cuts, and `penalty` comes off."""
        self._penalty = penalty
        self._oracle, self._recourse, self._space = oracle, recourse, space
        self._inside, self._pool = inside, pool
        self._vertices = WeakValueDictionary[bytes, Vertex]()  # The open nodes keep them alive.
        self._moments = np.empty((0, 1 + len(inside), 1 + len(inside)))
        self._solved: set[bytes] = set()
        best = oracle.incumbent
        if best is not None and recourse is oracle.recourse:
            self._keep_moments(best.sweep, best.x)

    def vertex(self, corner: Array, cuts: Array | None = None) -> Vertex:
        key = corner.astype(np.float64).tobytes()
        if (vertex := self._vertices.get(key)) is None:
            held = self._inside.copy()
            held[self._space.entries] = corner
            least = np.min(self._recourse.inspect(LeastWeight(held)), axis=0)
            is_plain = least >= -_ROUNDED_WEIGHT * np.array([self._recourse.facts.units.weight, 1])
            vertex = Vertex(held, np.empty((0, 1 + len(held))), is_plain[0], not is_plain[1])
            self._vertices[key] = vertex
        if cuts is not None:
            self._keep(vertex, cuts)
        return vertex

    def is_sound(self, vertex: Vertex, x: Array) -> bool:
        """Whether the recourse has its usual meaning at a vertex. It may take a sweep at x."""
        if vertex.is_plain and not (vertex.is_void or len(self.cuts(vertex))):
            self.value(vertex, x)
        return vertex.is_plain and not vertex.is_void

    def cuts(self, vertex: Vertex) -> Array:
        if not (vertex.is_plain and len(self._moments)):
            return vertex.cuts
        return np.vstack([vertex.cuts, np.append(1, vertex.held) @ self._moments])

    def value(self, vertex: Vertex, x: Array) -> float:
        """Psi(v, x) by its dual value, and keep the cut. Infinite if x has no recourse."""
        if vertex.is_plain and self._key(x) in self._solved:
            return float((self.cuts(vertex) @ np.append(1, x)).max())
        try:
            sweep = self._oracle.sweep(self._recourse, Query(x, held=vertex.held))
        except DPMEError:
            cuts = self.cuts(vertex)  # With a cut it has a value, which no engine found.
            vertex.is_void = not len(cuts)
            return float((cuts @ np.append(1, x)).max()) if len(cuts) else 0.0
        self._pool.add(CutRows.of_feasibility(sweep, x))
        if not sweep.is_feasible:
            return np.inf
        if not self._keep_moments(sweep, x) or not vertex.is_plain:
            cut = CutRows.of_optimality(sweep.pooled(), x)
            self._keep(vertex, np.column_stack([cut.height - self._penalty, cut.gradient]))
        return sweep.value - float(sweep.errors.sum()) - self._penalty

    def _keep(self, vertex: Vertex, cuts: Array) -> None:
        vertex.cuts = np.vstack([vertex.cuts, cuts])[-_MOST_CUTS:]

    def _keep_moments(self, sweep: Sweep, x: Array) -> bool:
        """Where z only weights the scenarios, one sweep gives a cut for every vertex."""
        if sweep.moments is None:
            return False
        moments = sweep.moments.copy()
        moments[:, 0] -= moments[:, 1:] @ x
        moments[0, 0] -= self._penalty
        if len(self._moments) == _MOST_MOMENTS:
            self._moments, self._solved = self._moments[_MOST_MOMENTS // 2 :], set()
        self._solved.add(self._key(x))
        self._moments = np.concatenate([self._moments, moments[None]])
        return True

    def _key(self, x: Array) -> bytes:
        """Points that differ only in rounding, or in entries that no row has, solve alike."""
        scaled = (x / self._recourse.facts.units.x)[self._recourse.facts.structure.in_rows]
        return (scaled.round(9) + 0.0).tobytes()
