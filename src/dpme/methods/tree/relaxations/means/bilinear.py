"""A second stage whose cost is linear in a few factors z of x, with its sweeps at any z.

Scenario s pays q'y + y'Qy/2 + z'C y. A factor is an entry of x or, where x also weights the
scenarios, a product of two entries' distances from a centre.
The means are m = sum_s weight_s C_s y_s.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from dpme.methods.tree.cuts import CutRows
from dpme.model.canonical import Second
from dpme.model.cones import cone_rows
from dpme.model.connected import components
from dpme.model.editing import some_entries
from dpme.model.fields import Array, Index, Matrix, Vector
from dpme.model.matvec import Product, sums
from dpme.model.solved import Solved
from dpme.protocol.context import Context
from dpme.recourse.local import LocalRecourse, Setup
from dpme.recourse.subproblems import slacks
from dpme.recourse.sweep import Query

_T = TypeVar("_T")
_ALONE = -1
"""The second entry of a factor that has only one."""


@dataclass(frozen=True)
class Priced:
    """A sweep at x, with the cost held at z."""

    cuts: CutRows
    """For each block, level + z'm >= its dual value + gradient'(x' - x), as rows in (x', m)."""
    means: Array


class Bilinear:
    def __init__(self, context: Context, second: Second, centre: Array) -> None:
        self._context, self.size = context, second.T.width
        self.pairs, self.q, terms = _expanded(second, centre)
        """The entries of x in each factor, as (K, 2)."""
        is_linear = np.isfinite(second.fixed_values())[terms.cols]
        is_linear &= (self.pairs[:, 1] == _ALONE)[terms.rows]
        self._linear = some_entries(terms, is_linear), self.pairs[:, 0]
        used, rows = np.unique(terms.rows[~is_linear], return_inverse=True)
        self.C = replace(some_entries(terms, ~is_linear), height=len(used), rows=rows)
        self.pairs, self.is_single = self.pairs[used], self.pairs[used, 1] == _ALONE
        self.centres = np.append(centre, 0.0)[self.pairs] * ~self.is_single[:, None]
        self.of_y, self.of_rows, self.of_means = _blocks(second, self.C)
        self.blocks = 1 + int(max(self.of_y.max(), self.of_rows.max(initial=0)))
        self._C, self._W = Product(self.C), Product(second.W)
        self._open(second)

    def _open(self, s: Second) -> None:
        """The factors follow x as further entries, which only the cost has."""
        context, count, units = self._context, len(self.pairs), self._context.recourse.facts.units
        self.second, self._T, width = s, Product(s.T), self.size + count
        D = replace(self.C, height=width, rows=self.size + self.C.rows)
        Q = replace(s.Q, entries=Vector.from_columns(s.Q.entries.columns() * s.w0.columns()))
        one, zeros = Vector.shared(np.ones(1)), Vector.shared(np.zeros(width))
        priced = replace(s, q=self.q, Q=Q, D=D, T=replace(s.T, width=width), w0=one, w=zeros)
        priced = replace(priced, odds=None, risk=None, hinge=None, weight_is_odds=False)
        priced = replace(priced, links=None)  # Only the aggregate has them, so these cuts relax.
        units = replace(units.with_longer_x(width), x=np.append(units.x, self.sizes(units.x)))
        setup = Setup(context.model, context.recourse.facts.asked_engine, context.threads)
        self._Q, self._recourse = Product(Q), LocalRecourse(setup, priced, units)
        self.work = self._recourse.facts.work

    def without_shared_rows(self, s: Second) -> Second:
        """Drop the inequalities, such as a capacity, that hold several means and no factor."""
        uses = np.zeros((s.q.size, len(self.pairs)))
        uses[self.C.cols, self.C.rows] = 1
        counts = np.zeros((s.W.height, len(self.pairs)))
        np.add.at(counts, s.W.rows, uses[s.W.cols])
        is_shared = (np.count_nonzero(counts, axis=1) > 1) & ~s.h_lo.equals(s.h_hi)
        is_shared[s.T.rows[np.isin(s.T.cols, self.pairs)]] = False
        lo, hi = (
            Vector.from_columns(np.where(is_shared[:, None], far, limit.columns()))
            for limit, far in ((s.h_lo, -np.inf), (s.h_hi, np.inf))
        )
        return replace(s, h_lo=lo, h_hi=hi)

    def factors(self, x: Array) -> Array:
        return np.asarray((np.append(x, 1.0)[self.pairs] - self.centres).prod(axis=1))

    def sizes(self, scale: Array) -> Array:
        return np.asarray(np.append(scale, 1.0)[self.pairs].prod(axis=1))

    def factor_ranges(self, lo: Array, hi: Array) -> Array:
        ends = np.array([np.append(lo, 1.0), np.append(hi, 1.0)])[:, self.pairs] - self.centres
        corners = (ends[:, None, :, 0] * ends[:, :, 1]).reshape(4, -1)
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def linear_costs(self) -> Array:
        """Of x in each scenario, by way of variables that are fixed, as (n1, S) or (n1, 1)."""
        (terms, entries), fixed = self._linear, np.nan_to_num(self.second.fixed_values())
        by_entry = replace(terms, height=self.size, rows=entries[terms.rows])
        return Product(by_entry)(slice(None), fixed[:, None])

    def sweep(self, x: Array, z: Array, weights: Array) -> Priced:
        """Raises `InfeasibleError` if some scenario has no recourse."""
        parts = self._solve(x, z, lambda solved: self._sums(solved, z, weights[solved.span]))
        height, gradient, means = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        own = self.of_means == np.arange(self.blocks)[:, None]
        rows = np.hstack([gradient, -z * own])
        return Priced(CutRows(np.arange(self.blocks), height - gradient @ x, rows), means)

    def feasibility_cuts(self, x: Array) -> CutRows:
        """As rows in (x, m)."""
        point = np.append(x, self.factors(x))
        return CutRows.of_feasibility(
            self._context.oracle.sweep(self._recourse, Query(point)), point
        )

    def outcomes(self, x: Array) -> tuple[Array, Array]:
        """Each scenario's value and gradient, where every factor is one entry of x."""

        def read(solved: Solved) -> Array:
            gradient = -self._T.transposed(solved.span, solved.dual)
            gradient[self.pairs[:, 0]] += self._C(solved.span, solved.y)
            return np.vstack([solved.value, gradient])

        found, linear = np.hstack(self._solve(x, self.factors(x), read)), self.linear_costs()
        return found[0] + x @ linear, found[1:] + linear

    def _solve(self, x: Array, z: Array, read: Callable[[Solved], _T]) -> list[_T]:
        context = self._context
        context.check_time()
        context.oracle.count(self._recourse)
        with context.clock.phase("sweeps"):
            return self._recourse.decisions(np.append(x, z), read)

    def _sums(self, solved: Solved, z: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Each block's dual value and its gradient, and the means."""
        s, span, y, dual = self.second, solved.span, solved.y, solved.dual
        units, curved = self._recourse.facts.units, self._Q(span, y)
        cost = self.q.columns(span) + self._C.transposed(span, z[:, None])
        reduced = cost + curved - self._W.transposed(span, dual)
        activity = self._W(span, y) + self._T(span, solved.x[: self.size, None])
        bounds, limits = (
            (lo.columns(span), hi.columns(span)) for lo, hi in ((s.y_lo, s.y_hi), (s.h_lo, s.h_hi))
        )
        of_y = (cost + curved / 2) * y - reduced * slacks(reduced, y, *bounds, units.y)
        of_rows = dual * slacks(dual, activity, *limits, units.second_rows)
        height = np.bincount(self.of_y, of_y @ weights, self.blocks)
        height = height - np.bincount(self.of_rows, of_rows @ weights, self.blocks)
        gradient = np.zeros((self.blocks, self.size))
        slopes = (s.T.entries.columns(span) * dual[s.T.rows]) @ weights
        np.subtract.at(gradient, (self.of_rows[s.T.rows], s.T.cols), slopes)
        return height.astype(float), gradient, self._C(span, y) @ weights


def _expanded(s: Second, centre: Array) -> tuple[Index, Vector, Matrix]:
    """Multiply out odds(x) ((w0 + w'x) q + D'x): the factors, the constant part, and C."""
    everyone, q = slice(0, len(s)), s.q.columns()
    used, in_weight = s.q.support(), s.w.support()
    entries = np.concatenate([s.D.rows, in_weight.repeat(len(used))])
    cols = np.concatenate([s.D.cols, np.tile(used, len(in_weight))])
    weighted = s.w.columns()[in_weight, None] * q[used]
    parts = [s.D.entries.columns(), weighted.reshape(-1, weighted.shape[-1])]
    width = len(s) if s.odds else max(part.shape[1] for part in parts)
    values = np.vstack([np.broadcast_to(part, (len(part), width)) for part in parts])
    pairs, q = np.column_stack([entries, np.full(len(entries), _ALONE)]), q * s.w0.columns()
    if s.odds is not None:
        # About the centre, the odds are level + slopes'd, and the cost is there + D'd.
        level, slopes = (at(centre, everyone) for at in (s.odds.value, s.odds.gradient))
        there = q + sums(cols, values * centre[entries, None], len(q))
        terms, used = [(pairs, cols, values * level)], np.flatnonzero(there.any(axis=1))
        for j in s.odds.entries():
            terms.append((np.tile([j, _ALONE], (len(used), 1)), used, there[used] * slopes[j]))
            both = np.column_stack([np.maximum(entries, j), np.minimum(entries, j)])
            terms.append((both, cols, values * slopes[j]))
        pairs, cols, values = map(np.concatenate, zip(*terms, strict=True))
        q = q * level - there * (centre @ slopes)
    pairs, rows = np.unique(pairs, axis=0, return_inverse=True)
    places, place = np.unique(rows * len(q) + cols, return_inverse=True)
    summed = sums(place, values, len(places))
    C = Matrix(len(pairs), len(q), places // len(q), places % len(q), Vector.from_columns(summed))
    return pairs, Vector.from_columns(q), C


def _blocks(s: Second, C: Matrix) -> tuple[Index, Index, Index]:
    """The block of each y, row and mean. Blocks share none of them, so each has cuts of its own."""
    n2, m2, conic = s.q.size, s.W.height, cone_rows(s.cones)
    sizes = np.array([cone.size for cone in s.cones], dtype=np.intp)
    heads = n2 + m2 - conic + np.repeat(np.cumsum(sizes) - sizes, sizes)
    one = np.concatenate([s.W.cols, s.Q.rows, C.cols, n2 + np.arange(m2 - conic, m2)])
    other = np.concatenate([n2 + s.W.rows, s.Q.cols, n2 + m2 + C.rows, heads])
    label = components(one, other, n2 + m2 + C.height)
    # All that no mean touches is one block.
    label = np.unique(np.where(np.isin(label, label[n2 + m2 :]), label, -1), return_inverse=True)[1]
    return label[:n2], label[n2 : n2 + m2], label[n2 + m2 :]
