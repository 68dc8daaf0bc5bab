"""The means in one node's program: its columns, its three kinds of cut, narrowing and branching."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dpme.errors import InfeasibleError, UnboundedError
from dpme.methods.tree.cuts import CutRows, Levels
from dpme.methods.tree.node import Node, NodeModel
from dpme.methods.tree.program import Program, Relaxed
from dpme.methods.tree.relaxations.means.convexify import Envelopes, Split
from dpme.methods.tree.relaxations.means.surface import Surface
from dpme.methods.tree.setting import Setting
from dpme.methods.tree.solvers import RelaxationFailure
from dpme.model.fields import Array, Index
from dpme.model.ranges import rounded
from dpme.recourse.sweep import SweepFailure

_FIRST_PLANES = 5
_OF_THE_GAP = 0.01
"""A cut must be broken by this share of the node's gap, over all terms, to be added."""
_PUSH = 0.25
"""Of a factor's range: how far a second sweep moves z towards cutting off the program's means."""
_INWARDS = 0.2
_FARTHEST = 10.0
"""In the factors' ranges: a cost further out would be too large to solve well."""
_ROUNDS_A_BOUND, _SWEEPS_A_BOUND = 4, 1
_NARROWED, _NARROWED_AT_ROOT = 0.6, 0.93
"""Narrowing goes on while each round leaves no more than this share of the gap."""
_SAFETY = 1e-7
"""Of a column's size. Narrowed bounds stay so far out, lest rounding empty a node."""
_LEAST_PART = 0.2


@dataclass(frozen=True)
class State:
    surface: Surface | None
    """None asks for a new one, which suits the node's own box."""
    u: Array  # (2, K): ranges
    cuts: CutRows
    near: Array
    """A point near which the first planes and tangents are laid."""


class MeansModel(NodeModel):
    narrows = True

    def __init__(
        self, setting: Setting, split: Split, sizes: Array, node: Node, program: Program
    ) -> None:
        """`sizes` are those to expect of the means, and `node.state` has a surface."""
        self._setting, self._split, self._node, self._program = setting, split, node, program
        self._surface = surface = node.state.surface
        self._bilinear, self._sizes, self._gap = surface.bilinear, sizes, np.inf
        self._least = 0.0
        """The least error that is worth a cut, which `recall` sets from the gap."""
        self._add_columns(node.state.u)
        linear = self._bilinear.linear_costs() * surface.tilt.weights
        program.add_cost(surface.tilt.affine[1:] + linear.sum(axis=1), surface.tilt.affine[0])
        program.drop_quadratic()
        program.is_rough = not node.is_last_try
        if surface.aggregate is not None:
            surface.aggregate.add_to(program, np.append(self._point, self._cuts.columns))
        self._cuts.add(node.state.cuts)
        self._add_first_planes(node.state.near)
        self.size, self._recalled = node.state.cuts.gradient.size, np.empty(0)

    def _add_columns(self, u: Array) -> None:
        program, node, bilinear, split = self._program, self._node, self._bilinear, self._split
        n1, K, z = len(node.lo), len(u[0]), bilinear.factor_ranges(node.lo, node.hi)
        is_pair, scale = ~bilinear.is_single, bilinear.sizes(self._setting.scaffold.scale)
        self._z = bilinear.pairs[:, 0].copy()
        self._z[is_pair] = program.add_columns(z[0, is_pair], z[1, is_pair], scale[is_pair])
        self._squared = np.append(np.arange(n1), self._z[is_pair])
        self._envelopes = Envelopes(split.a, z, u.copy())
        self._u = program.add_columns(u[0], u[1], self._sizes)
        least, most = self._surface.ranges
        means = program.add_columns(least, most, self._sizes)
        self._point = np.append(np.arange(n1), means)
        self._cuts = Levels(program, self._point, bilinear.blocks)
        self._products, self._squares = (
            program.add_columns(np.full(n, lo), np.full(n, np.inf), program.unit / (n or 1), 1.0)
            for n, lo in ((K, -np.inf), (len(split.roots), 0.0))
        )
        others = np.flatnonzero(split.N.any(axis=0))
        values = np.hstack([np.eye(K), -np.eye(K), -split.M, -split.N[:, others]])
        cols = np.concatenate([means, self._u, self._z, others])
        self._shear = program.add_rows(cols, values, 0.0, 0.0)
        for k in np.flatnonzero(is_pair):
            self._add_mccormick(self._z[k], bilinear.pairs[k], bilinear.centres[k])

    def _add_mccormick(self, column: int, pair: Index, centre: Array) -> None:
        """Each row is a product of two distances from the bounds, which is at least 0."""
        ends, sign = np.array([self._node.lo, self._node.hi])[:, pair], np.array([1, 1, -1, -1.0])
        one, other = ends[[0, 1, 0, 1], 0], ends[[0, 1, 1, 0], 1]
        slopes = np.column_stack([centre[1] - other, centre[0] - one])
        if pair[0] == pair[1]:
            pair, slopes = pair[:1], slopes.sum(axis=1, keepdims=True)
        values = sign[:, None] * np.column_stack([np.ones(4), slopes])
        limits = sign * (centre.prod() - one * other)
        self._program.add_rows(np.append(column, pair), values, limits, np.inf)

    def _add_first_planes(self, near: Array) -> None:
        envelopes, everyone = self._envelopes, np.ones(len(self._z), dtype=bool)
        edges = np.where(np.isinf(envelopes.u), envelopes.u[::-1], envelopes.u)
        least, most = edges + 2 * envelopes.a * envelopes.z
        for share in np.linspace(0, 1, _FIRST_PLANES):
            chosen = everyone if share in (0, 1) else envelopes.a > 0
            self._add_planes(least + share * (most - least), chosen)
        at = self._split.roots @ np.append(
            near, self._bilinear.factors(near)[~self._bilinear.is_single]
        )
        self._add_tangents(at, np.ones(len(at), dtype=bool))

    def _add_planes(self, slope: Array, chosen: np.ndarray) -> None:
        in_u, height = self._envelopes.plane(slope)
        cols = np.column_stack([self._products, self._z, self._u])[chosen]
        values = np.column_stack([np.ones(len(slope)), -slope, -in_u])[chosen]
        self._program.add_rows(cols, values, height[chosen], np.inf)

    def _add_tangents(self, at: Array, chosen: np.ndarray) -> None:
        if chosen.any():
            values = np.hstack([-2 * at[:, None] * self._split.roots, np.eye(len(at))])[chosen]
            cols = np.append(self._squared, self._squares)
            self._program.add_rows(cols, values, -(at[chosen] ** 2), np.inf)

    def means(self, relaxed: Relaxed) -> Array:
        return relaxed.v[self._point[len(relaxed.x) :]]

    def recall(self, relaxed: Relaxed, threshold: float) -> bool:
        best = self._setting.context.oracle.incumbent
        self._gap = (
            0.0 if best is None or self._node.is_last_try else best.objective - relaxed.value
        )
        self._least = max(threshold, _OF_THE_GAP * min(self._gap, self._program.unit))
        return self._separate(relaxed.v)

    def _separate(self, v: Array) -> bool:
        """Add what needs no sweep: planes, tangents and the pool's cuts."""
        if np.array_equal(v, self._recalled):  # Those were broken only by rounding.
            return False
        self._recalled, z, u = v, v[self._z], v[self._u]
        slope = self._envelopes.best_slope(z, u)
        in_u, height = self._envelopes.plane(slope)
        is_low = height + slope * z + in_u * u - v[self._products] > self._least / len(z)
        if is_low.any():
            self._add_planes(slope, is_low)
        at = self._split.roots @ v[self._squared]
        self._add_tangents(at, is_short := at**2 - v[self._squares] > self._least / max(len(at), 1))
        known = self._surface.pool.rows.broken(v[self._point], v[self._cuts.columns], self._least)
        return self._cuts.add(known) or bool(is_low.any() or is_short.any())

    def refine(self, relaxed: Relaxed, threshold: float) -> float:
        if self._surface.is_exact:
            return 0.0
        own = self._bilinear.factors(relaxed.x)
        z, (lo, hi) = -relaxed.dual[self._shear], self._envelopes.z
        shortfall = self._sweep_twice(relaxed, z, threshold)
        # Cuts at multipliers far outside a small box would creep towards it.
        is_outside = (np.abs(z - own) > _FARTHEST * (hi - lo)).any()
        if is_outside or shortfall <= max(threshold, self._least):
            shortfall = max(shortfall, self.sweep(relaxed, own, threshold)[0])
        return shortfall

    def _sweep_twice(self, relaxed: Relaxed, z: Array, threshold: float) -> float:
        """At the means' multipliers, which the cuts so far explain; and if need be beyond them."""
        lo, hi = self._bilinear.factor_ranges(self._setting.boxed.lo, self._setting.boxed.hi)
        z = np.clip(z, lo - _FARTHEST * (hi - lo), hi + _FARTHEST * (hi - lo))
        shortfall, means = self.sweep(relaxed, z, threshold, _INWARDS)
        if shortfall > max(threshold, self._least) or means is None:
            return shortfall
        off = (means - self.means(relaxed)) / self._sizes
        largest = np.zeros(self._bilinear.blocks)
        np.maximum.at(largest, self._bilinear.of_means, np.abs(off))
        push = _PUSH * np.diff(self._envelopes.z, axis=0)[0] * off
        z = z + push / (largest[self._bilinear.of_means] + _SAFETY)
        return max(shortfall, self.sweep(relaxed, z, threshold)[0])

    def sweep(
        self, relaxed: Relaxed, z: Array, threshold: float, inwards: float = 0.0
    ) -> tuple[float, Array | None]:
        """Add the cuts at z that a solution breaks. Return their depth in all, and the means.

        The sweep is so much of the way to the incumbent, which avoids the steep cuts of a boundary.
        """
        best, node = self._setting.context.oracle.incumbent, self._node
        core = relaxed.x if best is None else np.clip(best.x, node.lo, node.hi)
        x = relaxed.x + inwards * (core - relaxed.x)
        point, levels, means = relaxed.v[self._point], relaxed.v[self._cuts.columns], None
        try:
            priced = self._bilinear.sweep(x, z, self._surface.tilt.weights)
            cuts, means = priced.cuts, priced.means
            depth = np.maximum(cuts.height + cuts.gradient @ point - levels, 0).sum()
        except InfeasibleError:
            cuts, depth = self._bilinear.feasibility_cuts(x), np.inf
        except (UnboundedError, SweepFailure):  # Such costs need not make sense outside X.
            return 0.0, None
        self._surface.pool.add(cuts)
        self._cuts.add(cuts if relaxed.bound == -np.inf else cuts.broken(point, levels, threshold))
        return float(depth), means

    def narrowed(self, node: Node, relaxed: Relaxed, cutoff_row: int) -> Node | None:
        """Optimise each u and each factor over the program, and use each new bound at once."""
        lo, hi, bilinear, ranges = node.lo.copy(), node.hi.copy(), self._bilinear, self._envelopes
        integer, scale = self._setting.context.region.first.integer, self._setting.scaffold.scale
        entries = np.unique(bilinear.pairs[bilinear.pairs >= 0])
        cols, sizes = np.append(self._u, entries), np.append(self._sizes, scale[entries])
        limits = np.hstack([ranges.u, [lo[entries], hi[entries]]])
        is_reached = np.abs(limits - relaxed.v[cols]) <= _SAFETY * sizes
        for k, side in np.ndindex(len(cols), 2):
            if is_reached[side, k]:
                continue
            sign = 1.0 - 2 * side
            try:
                found = self._extreme(cols[k : k + 1], sign, cutoff_row)
            except RelaxationFailure:
                continue
            if found is None:
                return None
            is_reached |= np.abs(limits - found.v[cols]) <= _SAFETY * sizes
            limit = np.clip(sign * (found.bound - _SAFETY * sizes[k]), *limits[:, k])
            limits[side, k] = limit
            lo[entries], hi[entries] = limits[:, len(self._u) :]
            lo, hi = rounded(lo, hi, integer)
            if (lo > hi).any():
                return None
            ranges.u[:], ranges.z[:] = limits[:, : len(self._u)], bilinear.factor_ranges(lo, hi)
            self._program.narrow(
                np.append(self._u, entries), *np.hstack([ranges.u, [lo[entries], hi[entries]]])
            )
        return replace(node, lo=lo, hi=hi, state=replace(node.state, u=ranges.u.copy()))

    def _extreme(self, col: Index, sign: float, cutoff_row: int) -> Relaxed | None:
        sweeps = 0 if self._surface.is_exact else _SWEEPS_A_BOUND
        for rounds_left in reversed(range(_ROUNDS_A_BOUND)):
            found = self._program.lowest(col, np.array([sign]))
            if found is None or not rounds_left or found.bound == -np.inf:
                break
            if self._separate(found.v) and rounds_left > sweeps:
                continue
            # The cutoff's multiplier converts those of the means into the objective's units.
            price = max(-found.dual[cutoff_row], np.finfo(float).tiny ** 0.5)
            if (
                sweeps
                and self._sweep_twice(found, -found.dual[self._shear] / price, self._least)
                > self._least
            ):
                sweeps -= 1
            elif rounds_left > sweeps:
                break
        return found

    def narrowing_pays(self, gap_before: float, gap_after: float) -> bool:
        return gap_after < (_NARROWED if self._node.depth else _NARROWED_AT_ROOT) * gap_before

    def handed_down(self, relaxed: Relaxed) -> State:
        return State(self._surface, self._envelopes.u.copy(), self._cuts.active(relaxed), relaxed.x)

    def branch(self, node: Node, relaxed: Relaxed) -> list[Node]:
        """Split a range of the factor whose term is furthest below its true value."""
        v, bilinear, a = relaxed.v, self._bilinear, self._split.a
        z, u, means = v[self._z], v[self._u], self.means(relaxed)
        errors = np.maximum((a * z + u) * z - v[self._products], 0)
        of_pairs = np.abs((bilinear.factors(relaxed.x) - z) * means)
        is_tilted = bilinear.second.risk is not None or bilinear.second.hinge is not None
        if is_tilted and (errors + of_pairs).sum() < self._gap / 2:  # The tilt is at fault.
            return self._tilted_afresh(node)
        k = int(np.maximum(errors, of_pairs).argmax())
        if max(errors[k], of_pairs[k]) <= self._least / len(z) * _OF_THE_GAP:
            return []
        (z_lo, z_hi), (u_lo, u_hi) = self._envelopes.z[:, k], node.state.u[:, k]
        root = bilinear.factor_ranges(self._setting.boxed.lo, self._setting.boxed.hi)[:, k]
        is_u_wider = (u_hi - u_lo) / self._sizes[k] > (z_hi - z_lo) / (root[1] - root[0])
        is_u_better = is_u_wider or 2 * a[k] * (z_hi - z_lo) > u_hi - u_lo
        if of_pairs[k] > errors[k] or not (is_u_better and np.isfinite(u_hi - u_lo)):
            return self._split_widest(node, bilinear.pairs[k], relaxed.x)
        below, above = node.state.u.copy(), node.state.u.copy()
        below[1, k] = above[0, k] = _inside(u[k], u_lo, u_hi)
        return [replace(node, state=replace(node.state, u=part)) for part in (below, above)]

    def _tilted_afresh(self, node: Node) -> list[Node]:
        """A tilt suits all of a node only once its factors are narrow and its integers fixed."""
        child, root = replace(node, state=replace(node.state, surface=None)), self._setting.boxed
        is_integer = self._setting.context.region.first.integer & np.isfinite(root.hi - root.lo)
        integers = np.intersect1d(np.flatnonzero(is_integer), self._bilinear.second.T.cols)
        entries = np.append(integers, self._bilinear.pairs)
        is_inherited = node.depth > self._surface.depth
        return self._split_widest(child, entries, node.centre) or [child] * is_inherited

    def _split_widest(self, node: Node, entries: Index, x: Array) -> list[Node]:
        root, entries = self._setting.boxed, entries[entries >= 0]
        entries = entries[(node.hi - node.lo)[entries] > _SAFETY * (root.hi - root.lo)[entries]]
        if not len(entries):
            return []
        j = int(entries[((node.hi - node.lo)[entries] / (root.hi - root.lo)[entries]).argmax()])
        at = _inside(x[j], node.lo[j], node.hi[j])
        if self._setting.context.region.first.integer[j]:
            return node.split(j, np.floor(at), np.floor(at) + 1)
        return node.split(j, at, at)


def _inside(value: float, lo: float, hi: float) -> float:
    return float(np.clip(value, lo + _LEAST_PART * (hi - lo), hi - _LEAST_PART * (hi - lo)))
