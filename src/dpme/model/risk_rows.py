"""A risk measure as more variables and rows, for solvers that take all scenarios at once.

A measure offers them with a method `_as_rows(rows)`, which writes to an `Extension`. The result is
a problem of the mean with the same optimum. Its x and y begin with the original ones.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from dpme.model.canonical import First, Second
from dpme.model.cones import Cone
from dpme.model.editing import appended, picked, some_entries, stacked, with_entries
from dpme.model.fields import Array, Index, Matrix, Vector
from dpme.model.links import Links

Symbol: TypeAlias = tuple[Literal["x", "y", "cost"], int]
Sum: TypeAlias = Mapping[Symbol, Array | float]
"""A factor for each symbol: one number, or one for each scenario."""
COST: Symbol = "cost", 0
"""The scenario's own cost."""
FEW_ROWS, _MOST_ROWS = 500, 100_000
"""Beyond the first number, a convex problem is solved sooner with only the rows that it needs."""


def can_drop_risk(second: Second) -> bool:
    """Whether `without_risk` takes it. A quadratic cost needs cones, which sweeps do without."""
    is_convex = not len(second.cost_entries()) and second.hinge is None
    is_worthwhile = second.links is not None or not second.Q.nnz
    return second.risk is None or (
        is_convex and is_worthwhile and has_rows(second.risk, _MOST_ROWS)
    )


def has_rows(risk: object, most: float) -> bool:
    """Whether the measure has `_as_rows`, and adds at most so many rows to the first stage."""
    return hasattr(risk, "_as_rows") and getattr(risk, "_first_rows", 0) <= most


def without_risk(first: First, second: Second) -> tuple[First, Second]:
    """The stages of a problem whose mean cost has the same optimum, with no common entry of y."""
    return Extension(first, second).stages()


class Extension:
    """Takes a measure's columns and rows, and builds the larger stages once."""

    def __init__(self, first: First, second: Second) -> None:
        self._first, self._second = first, second
        self.prob, self.shares = second.prob, second.prob / (second.prob.sum() or 1)
        self.mean_share = 1.0
        """So much of the scenarios' own cost stays in the objective."""
        self._x: list[tuple[float, float]] = []  # the cost and the lower bound of each new column
        self._y: list[tuple[float, float]] = []
        self._threshold_cost = 0.0
        self._rows: list[tuple[Sum, Array | float]] = []  # each sum, and its lower bound
        self._conic: list[tuple[Sum, Array | float]] = []
        self._cones: list[Cone] = []
        self._links: list[tuple[Sum, float]] = []
        self._of_x: list[tuple[sp.coo_array, Array]] = []
        self._cost: dict[Symbol, Array] = {}
        if second.risk is not None:
            self._cost = self._linear_cost()
            second.risk._as_rows(self)  # type: ignore[attr-defined]

    def shared(self, cost: float = 0.0, lo: float = -np.inf) -> Symbol:
        """A variable that all scenarios share."""
        self._x.append((cost * self._second.prob.sum(), lo))
        return "x", len(self._first.c) + len(self._x) - 1

    def threshold(self, cost: float) -> Symbol:
        """That of a `ThresholdMeasure`, which x may have already."""
        if not self._first.has_threshold:
            return self.shared(cost)
        self._threshold_cost = cost * self._second.prob.sum()
        return "x", len(self._first.c) - 1

    def own(self, cost: float = 0.0, lo: float = -np.inf) -> Symbol:
        """A variable of each scenario."""
        self._y.append((cost, lo))
        return "y", self._second.q.size + len(self._y) - 1

    def row(self, terms: Sum, lo: Array | float = 0.0) -> None:
        """In each scenario, the sum is at least `lo`."""
        self._rows.append((terms, lo))

    def cone(self, cone: Cone, rows: Sequence[tuple[Sum, float]]) -> None:
        """In each scenario, these sums plus their constants lie in the cone."""
        self._cones.append(cone)
        self._conic += [(terms, -constant) for terms, constant in rows]

    def link(self, terms: Sum, lo: float = 0.0) -> None:
        """The mean of the sum is at least `lo`."""
        self._links.append((terms, lo))

    def rows_of_x(self, matrix: sp.coo_array, lo: Array) -> None:
        """matrix x >= lo, for many rows at once. They count as linking rows, after the others."""
        self._of_x.append((matrix, lo))

    def reach_all(self) -> None:
        """Let scenarios without probability count. Only for a measure with no cost of its own y."""
        prob = np.where(self.prob > 0, self.prob, self.prob.mean())
        self.prob = prob * (self.prob.sum() / prob.sum())

    def own_rows(self) -> Index:
        """Where the second stage's original rows have gone."""
        s = self._second
        rows = np.arange(s.W.height)
        return rows + len(self._rows) * (rows >= s.linear_rows)

    def weights(self, dual: Array, link_dual: Array) -> Array:
        """The derivative of the optimum by each scenario's cost, from the rows' multipliers."""
        s, total = self._second, self.prob.sum()
        linear, earlier = s.linear_rows, len(s.links.lo) if s.links else 0
        added = [*enumerate(self._rows, linear)]
        added += enumerate(self._conic, s.W.height + len(self._rows))
        pulls = [dual[k] * terms[COST] for k, (terms, _) in added if COST in terms]
        for k, (terms, _) in enumerate(self._links, earlier):
            pulls.append(link_dual[k] / total * terms.get(COST, 0.0))
        return np.asarray(self.prob * (self.mean_share - sum(pulls)))

    def stages(self) -> tuple[First, Second]:
        s = self._second
        common = np.empty(0, np.intp) if s.links is None else s.links.common
        if s.risk is None and not len(common):
            return self._first, s
        cost, lo = np.reshape([*self._x, *[(0.0, -np.inf)] * len(common)], (-1, 2)).T
        first = self._first.with_auxiliary(cost, lo)
        first.c[len(self._first.c) - 1] += self._threshold_cost
        return first, _with_common_in_x(self._larger_second(len(first.c)), common)

    def _linear_cost(self) -> dict[Symbol, Array]:
        s = self._second
        q, w0 = s.q.times(s.w0.columns()), s.w0.columns()[0]
        used = q.support()
        cost: dict[Symbol, Array] = {("y", j): q.part(j[None])[0] for j in used}
        # Each y in D is fixed, so that cost is linear in x.
        slopes = s.D.entries.columns() * s.fixed_values()[s.D.cols, None]
        for j, slope in zip(s.D.rows, slopes, strict=True):
            cost["x", j] = cost.get(("x", j), 0.0) + slope
        if s.Q.nnz:
            length, square = self.own(), self.own()
            self.cone(*_norm(s.Q, w0, length))
            self.cone(Cone("pow", 3, 0.5), [({square: 1}, 0), ({}, 1), ({length: 1}, 0)])
            cost[square] = np.array([0.5])
        return cost

    def _larger_second(self, n1: int) -> Second:
        s, (cost, lo) = self._second, np.reshape(self._y, (-1, 2)).T
        n2, added = s.q.size + len(lo), [*self._rows, *self._conic]
        m2, own = s.W.height + len(added), self.own_rows()
        places = np.setdiff1d(np.arange(m2), own)
        order, sums = np.argsort(np.append(own, places)), [terms for terms, _ in added]
        floors = [_vector(bound) for _, bound in added]
        ceilings = [_vector(np.inf)] * len(self._rows) + floors[len(self._rows) :]
        larger = replace(
            s.with_longer_x(n1).with_more_y(Vector.shared(cost), lo, np.inf),
            W=self._with(replace(s.W, rows=own[s.W.rows]), (m2, n2), "y", places, sums),
            T=self._with(replace(s.T, rows=own[s.T.rows]), (m2, n1), "x", places, sums),
            h_lo=picked(stacked(s.h_lo, *floors), order),
            h_hi=picked(stacked(s.h_hi, *ceilings), order),
            cones=(*s.cones, *self._cones),
            links=self._larger_links(n1, n2),
            prob=self.prob,
            risk=None,
        )
        if s.risk is None:
            return larger
        kept = self._with(Matrix.zeros(1, n2), (1, n2), "y", [0], [{COST: self.mean_share}])
        q = np.zeros((n2, kept.entries.columns().shape[1]))
        q[s.q.size :, :], D = cost[:, None], larger.D
        q[kept.cols] += kept.entries.columns()
        D = replace(D, entries=D.entries.times(self.mean_share))
        return replace(larger, q=Vector.from_columns(q), w0=_vector(1), D=D, Q=Matrix.zeros(n2, n2))

    def _larger_links(self, n1: int, n2: int) -> Links | None:
        links = self._second.links or Links.none(n1, n2)
        lo = np.concatenate([[bound for _, bound in self._links], *(lo for _, lo in self._of_x)])
        k, sums = len(links.lo) + len(lo), [terms for terms, _ in self._links]
        places = len(links.lo) + np.arange(len(sums))
        B, top = self._with(links.B, (k, n1), "x", places, sums), len(links.lo) + len(sums)
        for block, _ in self._of_x:
            B = with_entries(B, (k, n1), top + block.row, block.col, Vector.shared(block.data))
            top += block.shape[0]
        L, r = links.L, links.r
        if self.prob is not self._second.prob:  # The user's limits keep their own probabilities.
            ratio = self._second.prob / self.prob
            L = replace(L, entries=L.entries.times(ratio))
            r, B = r.times(ratio), _first_times(B, links.B.nnz, ratio)
        L, r = self._with(L, (k, n2), "y", places, sums), appended(r, np.zeros(len(lo)))
        hi = np.append(links.hi, np.full(len(lo), np.inf))
        return Links(B, L, r, np.append(links.lo, lo), hi, links.names) if k else None

    def _with(
        self,
        matrix: Matrix,
        shape: tuple[int, int],
        side: str,
        places: Index | list[int],
        sums: Sequence[Sum],
    ) -> Matrix:
        """The matrix in a larger shape, with the terms in x, or in y, of some new rows."""
        rows, cols, entries = [], [], [Vector.shared(np.empty(0))]
        for place, terms in zip(places, sums, strict=True):
            factors = {key: terms[COST] * c for key, c in self._cost.items() if COST in terms}
            for (kind, column), factor in {**factors, **terms}.items():
                if kind == side:
                    rows.append(place)
                    cols.append(column)
                    entries.append(_vector(factor))
        index = np.array([rows, cols], dtype=np.intp)
        return with_entries(matrix, shape, index[0], index[1], stacked(*entries))


def _vector(entry: Array | float) -> Vector:
    return Vector.from_columns(np.array(entry, dtype=float).reshape(1, -1))


def _first_times(matrix: Matrix, count: int, factor: Array) -> Matrix:
    """With its first entries times a factor for each scenario."""
    scaled = Vector.from_columns(matrix.entries.part(np.arange(count)) * factor)
    rest = picked(matrix.entries, np.arange(count, matrix.nnz))
    return replace(matrix, entries=stacked(scaled, rest))


def _norm(Q: Matrix, weight: Array, length: Symbol) -> tuple[Cone, list[tuple[Sum, float]]]:
    """length^2 >= weight y'Qy, as a second-order cone."""
    used, entries = np.unique(Q.cols), Q.entries.columns() * weight
    rows: list[Sum] = [{length: 1.0}]
    if (Q.rows == Q.cols).all():
        rows += [{("y", j): root} for j, root in zip(Q.cols, np.sqrt(entries), strict=True)]
    else:
        dense = np.zeros((entries.shape[1], len(used), len(used)))
        dense[:, np.searchsorted(used, Q.rows), np.searchsorted(used, Q.cols)] = entries.T
        values, vectors = np.linalg.eigh(dense)
        roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).T
        rows += [{("y", j): entry for j, entry in zip(used, row, strict=True)} for row in roots]
    return Cone("soc", len(rows)), [(terms, 0.0) for terms in rows]


def _with_common_in_x(s: Second, common: Index) -> Second:
    """Hand the entries of those columns of y to the last columns of x, and fix them at 0."""
    if s.links is None or not len(common):
        return s

    def moved(of_y: Matrix, of_x: Matrix) -> tuple[Matrix, Matrix]:
        is_common = np.isin(of_y.cols, common)
        taken, shape = some_entries(of_y, is_common), (of_x.height, of_x.width)
        columns = of_x.width - len(common) + np.searchsorted(common, taken.cols)
        larger = with_entries(of_x, shape, taken.rows, columns, taken.entries)
        return some_entries(of_y, ~is_common), larger

    (W, T), (L, B) = moved(s.W, s.T), moved(s.links.L, s.links.B)
    is_common = np.isin(np.arange(s.q.size), common)
    y_lo, y_hi = (replace(v, base=np.where(is_common, 0.0, v.base)) for v in (s.y_lo, s.y_hi))
    return replace(s, W=W, T=T, y_lo=y_lo, y_hi=y_hi, links=replace(s.links, L=L, B=B))
