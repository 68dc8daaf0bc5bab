"""An integer recourse is its relaxation plus a gap, which is at least 0.

Any relaxation bounds the first part. One more column bounds the gap: where it is known to be g at
an integer point z, the cut is gap >= g (1 - |x - z|), in the 1-norm. That is Laporte and Louveaux's
cut, and for an infinite g the no-good cut |x - z| >= 1. The norm is linear in a box that has z at
a corner, as every box has with binaries. Other boxes are split at z.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dpme.methods.tree.node import Node, NodeModel, Relaxation
from dpme.methods.tree.program import Program, Relaxed
from dpme.methods.tree.root import Root
from dpme.methods.tree.screening import Screening
from dpme.model.fields import Array
from dpme.protocol.context import Context
from dpme.tolerances import NEAR_INTEGER

_LARGEST_GAP = 1e3
"""Of the objective's terms. A cut with this much closes any node that a steeper one would."""


def with_integer_recourse(root: Root, context: Context, screening: Screening) -> Root:
    """`root` is that of the problem with its recourse relaxed."""
    first, entries = context.region.first, screening.entries
    if len(loose := entries[(~first.integer & (first.x_lo < first.x_hi))[entries]]):
        name = context.model.names.of("x", int(loose[0]))
        missing = f"an integer {name}, as the recourse has integers, or a small linear problem"
        return replace(root, missing=root.missing or missing)
    return replace(root, relaxation=root.relaxation and IntegerRecourse(root.relaxation, screening))


class IntegerRecourse(Relaxation):
    def __init__(self, relaxed: Relaxation, screening: Screening) -> None:
        self._relaxed, self._screening = relaxed, screening
        self.name = f"{relaxed.name} of the relaxed recourse, and integer programs"
        self.root, self.integer, self.work = relaxed.root, relaxed.integer, relaxed.work
        self.is_exact = relaxed.is_exact

    def model(self, node: Node, program: Program) -> NodeModel:
        return _Model(self._relaxed.model(node, program), node, program, self._screening)

    def holds(self, node: Node, x: Array) -> bool:
        return self._relaxed.holds(node, x)


class _Model(NodeModel):
    def __init__(
        self, relaxed: NodeModel, node: Node, program: Program, screening: Screening
    ) -> None:
        self._relaxed, self._program, self._screening = relaxed, program, screening
        self._lo, self._hi = node.lo[screening.entries], node.hi[screening.entries]
        self._gap = program.add_columns(np.zeros(1), np.full(1, np.inf), program.unit, cost=1.0)
        self._added: set[int] = set()
        self._seen = 0  # how many of the screening's points the last solution was checked against
        self.size, self.narrows = relaxed.size, relaxed.narrows

    @property
    def proves(self) -> bool:
        return self._relaxed.proves

    def recall(self, relaxed: Relaxed, threshold: float) -> bool:
        known, x = self._screening, relaxed.x[self._screening.entries]
        is_at_corner = ((known.points == self._lo) | (known.points == self._hi)).all(axis=1)
        nearness = 1 - np.abs(known.points - x).sum(axis=1)
        is_near = is_at_corner & (nearness > NEAR_INTEGER)
        depth = np.where(is_near, known.gaps, 0) * nearness - relaxed.v[self._gap]
        new = [k for k in np.flatnonzero(depth > threshold).tolist() if k not in self._added]
        for k in new:
            self._add(known.points[k], known.gaps[k])
        self._added.update(new)
        self._seen = len(known.gaps)
        return self._relaxed.recall(relaxed, threshold) or bool(new)

    def refine(self, relaxed: Relaxed, threshold: float) -> float:
        return self._relaxed.refine(relaxed, threshold)

    def narrowed(self, node: Node, relaxed: Relaxed, cutoff_row: int) -> Node | None:
        return self._relaxed.narrowed(node, relaxed, cutoff_row)

    def narrowing_pays(self, gap_before: float, gap_after: float) -> bool:
        return self._relaxed.narrowing_pays(gap_before, gap_after)

    def handed_down(self, relaxed: Relaxed) -> Any:
        return self._relaxed.handed_down(relaxed)

    def branch(self, node: Node, relaxed: Relaxed) -> list[Node]:
        """At an integer point, which the search has just screened."""
        known, x = self._screening, np.round(relaxed.x)
        if known.known(x) > relaxed.v[self._gap[0]]:
            is_inside = (node.lo < x) & (x < node.hi)
            for j in known.entries[is_inside[known.entries]]:
                return node.split(int(j), x[j], x[j] + 1)
            if len(known.gaps) > self._seen:
                return [replace(node, depth=node.depth - 1)]  # to be bounded with the new cut
        return self._relaxed.branch(node, relaxed)

    def _add(self, z: Array, gap: float) -> None:
        away = np.where(self._lo == self._hi, 0, np.where(z == self._lo, 1.0, -1.0))
        columns, weight = np.append(self._screening.entries, self._gap), 0.0
        if gap < np.inf:
            weight = 1 / min(gap, _LARGEST_GAP * self._program.unit)
        self._program.add_rows(columns, np.append(away, weight)[None], 1 + away @ z, np.inf)
