"""Simplices in the space of z, and the linear program that stands for the products lambda_k x.

Each vertex k gets a copy (lambda_k, lambda_k x) of (1, x), which must meet X's rows. Within z the
copy is sum_j mu_kj v_j, where mu_kj stands for lambda_k lambda_j and so is symmetric.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from dpme.master.region import Region
from dpme.methods.tree.cuts import CutRows
from dpme.methods.tree.node import Node
from dpme.methods.tree.program import Program, Relaxed
from dpme.model.fields import Array, Index, Mask

_ROUNDING = 1e-13
_BROKEN = 1e-8
_SHORTEST = 1e-9
"""Of the root's box: a shorter edge is not split."""


class Space:
    """The entries z of x that the cost has, and what X says of them."""

    def __init__(self, region: Region, entries: Index, root: Node, scale: Array) -> None:
        first, linear, size = region.first, region.linear_rows, region.size
        self.entries, self.scale, self.root = entries, scale, root
        self.integers = entries[first.integer[entries]]
        self._width = (root.hi - root.lo)[entries]
        self.others = np.setdiff1d(np.arange(size), entries)
        A = first.A[:linear].toarray()
        is_own = ~A[:, size:].any(axis=1)  # Auxiliary variables get no copies.
        self._rows = _inequalities(
            A[is_own], first.a_lo[:linear][is_own], first.a_hi[:linear][is_own]
        )

    def covering(self, node: Node, program: Program, from_top: Mask) -> Array:
        """The corners of a simplex that holds all of a node's feasible points.

        The first is a corner of the box, and each other lies beyond the box in one loose entry.
        """
        lo, hi = node.lo[self.entries], node.hi[self.entries]
        anchor, edge, free = (
            np.where(from_top, hi, lo),
            np.where(from_top, lo - hi, hi - lo),
            lo < hi,
        )
        most = (
            -program.least(self.entries[free], -1 / edge[free]) - (anchor[free] / edge[free]).sum()
        )
        reach = np.clip(most, 1, max(free.sum(), 1))
        return np.vstack([anchor, anchor + np.diag(reach * edge)[free]])

    def triangulation(self, node: Node) -> Iterator[Array]:
        """Kuhn's simplices, which fill the box and have only its corners."""
        lo, hi = node.lo[self.entries], node.hi[self.entries]
        for order in itertools.permutations(np.flatnonzero(lo < hi)):
            steps = [np.isin(np.arange(len(lo)), order[:k]) for k in range(len(order) + 1)]
            yield np.where(steps, hi, lo)

    def rows(self, node: Node) -> Array:
        """X in a node, as rows r with r'(1, x) >= 0. The box comes first."""
        own = np.append(self.entries, self.others)
        box = _inequalities(np.eye(len(node.lo))[own], node.lo[own], node.hi[own])
        return np.vstack([box, self._rows])

    def at_corners(self, rows: Array, corners: Array) -> Array:
        """What rows are at each corner, without their terms in the other entries of x."""
        terms = rows[:, 1 + self.entries]
        values = rows[:, :1] + terms @ corners.T
        size = np.abs(rows[:, :1]) + np.abs(terms) @ np.abs(corners.T)
        return np.where(np.abs(values) > _ROUNDING * size, values, 0)

    def edge(
        self, corners: Array, weights: Array, node: Node, has_void: bool
    ) -> tuple[int, int, float] | None:
        """The edge to split, and where: the one with most weight times squared length.

        An edge that leaves X is split where it does, since that makes X's vertices corners.
        """
        places = corners / self._width
        lengths = ((places[:, None] - places) ** 2).sum(axis=2)
        rows = self.rows(node)
        values = self.at_corners(rows[~rows[:, 1 + self.others].any(axis=1)], corners)
        if has_void:
            return _clipping(values, lengths)
        score = np.outer(weights, weights) * lengths * (lengths > _SHORTEST**2)
        a, b = map(int, np.unravel_index(score.argmax(), score.shape))
        if score[a, b] <= 0:
            return None
        shares = _crossings(values[:, a], values[:, b])
        share = float(shares[np.abs(shares - 0.5).argmin()]) if len(shares) else 0.5
        return a, b, share


def _clipping(values: Array, lengths: Array) -> tuple[int, int, float] | None:
    """A step towards simplices that lie within X. Taking its rows in order makes the steps end."""
    for row in values:
        if (crossing := lengths * np.outer(row < 0, row > 0)).any():
            a, b = map(int, np.unravel_index(crossing.argmax(), crossing.shape))
            return a, b, float(row[a] / (row[a] - row[b]))
    a, b = map(int, np.unravel_index(lengths.argmax(), lengths.shape))
    return (a, b, 0.5) if lengths[a, b] > _SHORTEST else None


def _crossings(at_a: Array, at_b: Array) -> Array:
    crosses = at_a * at_b < 0
    return np.asarray(at_a[crosses] / (at_a - at_b)[crosses])


def _inequalities(A: Array, lo: Array, hi: Array) -> Array:
    rows = np.vstack([np.column_stack([-lo, A]), np.column_stack([hi, -A])])
    return rows[np.isfinite(rows[:, 0])]


class Lifting:
    """The copies of x in one node's program."""

    def __init__(self, space: Space, corners: Array, node: Node, program: Program) -> None:
        self._space, self._corners, self._node, self.program = space, corners, node, program
        count, others, self.width = len(corners), space.others, 1 + len(node.lo)
        upper = np.triu_indices(count)
        self._mu = np.zeros((count, count), np.intp)
        pairs = program.add_columns(np.zeros(len(upper[0])), np.full(len(upper[0]), np.inf), 1.0)
        self._mu[upper] = self._mu.T[upper] = pairs
        free = np.full(count * len(others), np.inf)
        rest = program.add_columns(-free, free, np.tile(space.scale[others], count))
        self._rest = rest.reshape(count, len(others))
        self._most_weight: dict[int, float] = {}

        # The copies add up to (1, x).
        points = np.column_stack([np.ones(count), corners - corners[0]])
        sums = (points[upper[0]] + points[upper[1]]) / (1 + (upper[0] == upper[1]))[:, None]
        own = -np.eye(len(space.entries) + 1)[:, 1:]
        limit = np.append(1.0, -corners[0])
        program.add_rows(np.append(pairs, space.entries), np.hstack([sums.T, own]), limit, limit)
        cols = np.column_stack([others, self._rest.T])
        program.add_rows(cols, np.tile(np.append(-1.0, np.ones(count)), (len(others), 1)), 0.0, 0.0)

        rows = space.rows(node)
        is_needed = rows[:, 1 + others].any(axis=1) | (space.at_corners(rows, corners) < 0).any(
            axis=1
        )
        self._for_all(rows[is_needed])

    def add_rows(self, rows: Array, owners: Index, levels: Index | None = None) -> Index:
        """Ask that each row times its owner's copy, plus any level, be at least 0."""
        space = self._space
        cols = [self._mu[owners], self._rest[owners]]
        values = [space.at_corners(rows, self._corners), rows[:, 1 + space.others]]
        if levels is not None:
            cols, values = [*cols, levels[:, None]], [*values, np.ones((len(rows), 1))]
        return self.program.add_rows(np.hstack(cols), np.hstack(values), 0.0, np.inf)

    def bound_squares(self, count: int) -> None:
        """Ask that (z_j - a)^2 be at least 0 in terms of mu, at so many points a of each range.

        Where demand falls with the price, revenue holds such a square, which is then nearly exact.
        """
        lo, hi = self._corners.min(axis=0), self._corners.max(axis=0)
        shares = (self._corners - lo)[:, hi > lo] / (hi - lo)[hi > lo]
        points = np.linspace(0, 1, count + 2)[1:-1, None, None]
        offsets = (shares.T - points).reshape(-1, len(shares))
        i, j = np.triu_indices(len(shares))
        values = offsets[:, i] * offsets[:, j] * np.where(i == j, 1, 2)
        self.program.add_rows(self._mu[i, j], values, 0.0, np.inf)

    def exclude(self, feasibility: CutRows, copies: Array) -> bool:
        """Add the feasibility cuts that some copy breaks. Were there any?"""
        if not len(feasibility):
            return False
        rows = -np.column_stack([feasibility.height, feasibility.gradient])
        broken = np.unique(np.argsort(rows @ copies.T, axis=0)[: self.width])
        broken = broken[(rows[broken] @ copies.T < -_BROKEN).any(axis=1)]
        self._for_all(rows[broken])
        return len(broken) > 0

    def copies(self, relaxed: Relaxed) -> Array:
        """(lambda_k, lambda_k x) for each vertex."""
        mu, copies = relaxed.v[self._mu], np.zeros((len(self._corners), self.width))
        copies[:, 0], copies[:, 1 + self._space.entries] = mu.sum(axis=1), mu @ self._corners
        copies[:, 1 + self._space.others] = relaxed.v[self._rest]
        return copies

    def point(self, copy: Array, x: Array) -> Array:
        """The x that a copy stands for."""
        own, point = np.append(self._space.entries, self._space.others), x.copy()
        point[own] = copy[1 + own] / copy[0]
        return np.clip(point, self._node.lo, self._node.hi)

    def most_weight(self, k: int) -> float:
        if k not in self._most_weight:
            self._most_weight[k] = -self.program.least(self._mu[k], -np.ones(len(self._corners)))
        return self._most_weight[k]

    def _for_all(self, rows: Array) -> None:
        count = len(self._corners)
        self.add_rows(np.tile(rows, (count, 1)), np.repeat(np.arange(count), len(rows)))


class Family:
    """The cuts of one function that is concave in z, with a level for each corner."""

    def __init__(self, lifting: Lifting, total: Index, is_void: Mask) -> None:
        """The column `total` is at least the sum of the levels, of which a void corner's is 0."""
        program, free, self._lifting = lifting.program, np.where(is_void, 0, np.inf), lifting
        self.levels = program.add_columns(-free, free, program.unit)
        sums = np.append(1.0, -np.ones(len(free)))[None]
        self.row = program.add_rows(np.append(total, self.levels), sums, 0.0, np.inf)[0]
        self.cuts, self.owners = np.empty((0, lifting.width)), np.empty(0, np.intp)
        self.places = np.empty(0, np.intp)

    def add(self, cuts: list[Array]) -> bool:
        """Some cuts for each corner. Were there any?"""
        owners = np.repeat(np.arange(len(cuts)), [len(some) for some in cuts])
        if len(owners):
            places = self._lifting.add_rows(-np.vstack(cuts), owners, self.levels[owners])
            self.cuts, self.owners = np.vstack([self.cuts, *cuts]), np.append(self.owners, owners)
            self.places = np.append(self.places, places)
        return len(owners) > 0

    def is_active(self, relaxed: Relaxed) -> bool:
        return bool(relaxed.multipliers(self.row, later=1.0) > 0)
