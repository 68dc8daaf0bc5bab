"""Functions that all scenarios share, as further first-stage variables v = g(x).

The second stage is then of the array form in (x, v), whatever the node. So its cuts stay exact as
the boxes shrink, and only the rows that tie v to x need enclosures.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dpme.methods.tree.node import Node
from dpme.methods.tree.relaxations.enclosed import Affine, TooWide
from dpme.methods.tree.relaxations.simplices import Space
from dpme.model.canonical import Second
from dpme.model.editing import appended, with_entries
from dpme.model.fields import Array, Index, Matrix, Vector
from dpme.model.functions.graph import Function
from dpme.model.matvec import Product
from dpme.recourse.sweep import Query, StoredRecourse, Sweep


@dataclass(frozen=True)
class Ties:
    """What one box says of v."""

    node: Node
    """With the ranges of v after those of x."""
    rows: Array
    """Each r has r'(1, x, v) >= 0."""
    errors: Array  # (len(v), n1)

    @property
    def scale(self) -> Array:
        size = np.maximum(np.abs(self.node.lo), np.abs(self.node.hi))[-len(self.errors) :]
        return np.where(size > 0, size, 1.0)


class Lifted:
    def __init__(self, recourse: StoredRecourse, second: Second) -> None:
        self._functions = [_features(f) for f in (second.nonlinear_rows, second.cost_function) if f]
        self._size, self.recourse = second.T.width, recourse.rewritten(_with_v)
        self.slope = np.zeros(sum(function.output.matrix.height for function in self._functions))
        """In v, of the latest sweep or of its deepest feasibility cut."""

    @staticmethod
    def takes(s: Second) -> bool:
        """Not if the functions differ by scenario, or multiply a y that can move."""
        functions = [f for f in (s.nonlinear_rows, s.cost_function) if f]
        if s.odds or not all(function.has_shared_steps for function in functions):
            return False
        costs = s.cost_function
        return not (costs and np.isnan(s.fixed_values())[costs.output.matrix.rows].any())

    def ties(self, node: Node) -> Ties:
        """Each v gets its own rows. So does their sum under the latest cut's slopes, in which
        their errors partly cancel, as shares of one market do."""
        box, count = (node.lo, node.hi), len(self.slope)
        rows, errors, ends, start = [], np.zeros((count, self._size)), [np.array(box)], 0
        for function in self._functions:
            output = function.output.matrix
            own, start = slice(start, start + output.height), start + output.height
            mixes = np.vstack([np.eye(output.height), self.slope[own]])
            i, j = np.nonzero(mixes)
            mixed = Matrix(len(mixes), output.width, i, output.cols[j], Vector.shared(mixes[i, j]))
            found = replace(function, output=Product(mixed)).close_enclosure(*box)
            if not np.isfinite(found.table).all():
                raise TooWide
            line = Affine.of(found, function.entries, box)
            lines = np.zeros((len(mixes), 1 + self._size + count))
            lines[:, 0], lines[:, 1 + function.entries] = line.constant[:, 0], line.slopes[..., 0]
            lines[:, 1 + self._size :][:, own] = -mixes
            radius = np.eye(1, lines.shape[1]) * line.radius
            rows += [radius + lines, radius - lines]
            errors[own, function.entries] = found.errors[:-1, :, 0]
            ends.append(found.table[:-1, :2, 0].T)
        lo, hi = np.hstack(ends)
        return Ties(replace(node, lo=lo, hi=hi), np.vstack(rows), errors)

    def query(self, x: Array, held: Array) -> Query:
        """A risk measure takes the last entry for its threshold, so there is a spare one."""
        return Query(np.append(x, 0.0), held=np.append(held, 0.0), checks_rows=False)

    def read(self, sweep: Sweep, x: Array) -> Sweep:
        """The answer to such a query, at (x, v) itself."""
        values, gradients = sweep.values, sweep.gradients[:, :-1].copy()
        if sweep.threshold is not None:
            gradients[:, self._size - 1] = sweep.gradients[:, -1]
            values = values + sweep.gradients[:, -1] * (x[self._size - 1] - sweep.threshold)
        cuts = tuple(replace(cut, normal=cut.normal[:-1]) for cut in sweep.feasibility_cuts)
        return replace(
            sweep, values=values, gradients=gradients, threshold=None, feasibility_cuts=cuts
        )


class TiedSpace(Space):
    """A space whose copies of x have copies of v too."""

    def __init__(self, space: Space, ties: Ties) -> None:
        self._space, self._ties, size = space, ties, len(space.scale)
        self.entries, self.scale = space.entries, np.append(space.scale, ties.scale)
        self.others = np.append(space.others, np.arange(size, len(self.scale)))

    def rows(self, node: Node) -> Array:
        size, count = len(self._space.scale), len(self._ties.errors)
        own = self._space.rows(replace(node, lo=node.lo[:size], hi=node.hi[:size]))
        v = np.eye(size + count)[size:]
        ends = np.column_stack([-node.lo[size:], v]), np.column_stack([node.hi[size:], -v])
        return np.vstack([np.pad(own, ((0, 0), (0, count))), *ends, self._ties.rows])


def _features(function: Function) -> Function:
    """Its v: the features that its output holds."""
    used = np.unique(function.output.matrix.cols)
    shape, ones = (len(used), function.output.matrix.width), Vector.shared(np.ones(len(used)))
    return function.with_output(Matrix(*shape, np.arange(len(used)), used, ones))


def _with_v(s: Second) -> Second:
    none = Matrix.zeros(0, 0)
    g, f = (each.output.matrix if each else none for each in (s.nonlinear_rows, s.cost_function))
    of_g = s.T.width + _places(g)
    of_f = of_g.max(initial=s.T.width - 1) + 1 + _places(f)
    size = max(of_g.max(initial=0), of_f.max(initial=0)) + 2
    return replace(
        s,
        T=with_entries(s.T, (s.T.height, size), g.rows, of_g, g.entries),
        D=with_entries(s.D, (size, s.D.width), of_f, f.rows, f.entries),
        w=appended(s.w, np.zeros(size - s.w.size)),
        concave=None,
        nonlinear_costs=None,
        nonlinear_rows=None,
    )


def _places(output: Matrix) -> Index:
    return np.unique(output.cols, return_inverse=True)[1]
