"""What is known of the means under one tilt. It holds in all nodes below the one that it is for."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dpme.errors import DPMEError
from dpme.methods.tree.cuts import Pool
from dpme.methods.tree.node import Node
from dpme.methods.tree.relaxations.means.aggregate import Aggregate, aggregate
from dpme.methods.tree.relaxations.means.bilinear import Bilinear
from dpme.methods.tree.relaxations.means.tilt import Tilt
from dpme.methods.tree.setting import Setting
from dpme.model.fields import Array, Index
from dpme.model.ranges import implied_ranges, term_ranges

_SUBSAMPLE = 12


@dataclass(frozen=True)
class Surface:
    bilinear: Bilinear
    tilt: Tilt
    aggregate: Aggregate | None
    pool: Pool
    depth: int
    """Of the node for which the tilt was made."""
    ranges: Array  # (2, K): of the means

    @classmethod
    def of(cls, setting: Setting, bilinear: Bilinear, tilt: Tilt, node: Node, x: Array) -> Surface:
        """With the cuts at x for its own costs, and for the least and greatest that there are."""
        s, is_used, root = bilinear.second, tilt.weights > 0, setting.boxed
        lo, hi = implied_ranges(s, (node.lo, node.hi), np.arange(s.q.size))
        ends = (np.broadcast_to(end, (len(end), len(s))) for end in term_ranges(bilinear.C, lo, hi))
        ranges = np.array([end[:, is_used] @ tilt.weights[is_used] for end in ends])
        few = aggregate(bilinear, tilt.weights, setting.recourse.facts.units.y)
        zeros = np.zeros(bilinear.size + len(ranges[0]))
        pool = Pool(Node(zeros, zeros, node.ranges))
        for z in *bilinear.factor_ranges(root.lo, root.hi), bilinear.factors(x):
            with suppress(DPMEError):
                pool.add(bilinear.sweep(x, z, tilt.weights).cuts)
        return cls(bilinear, tilt, few, pool, node.depth, ranges)

    @property
    def is_exact(self) -> bool:
        """The program holds every scenario, and needs no cuts."""
        return self.aggregate is not None and self.aggregate.is_exact

    @property
    def open_means(self) -> Index:
        """Those with no bound on either side."""
        return np.flatnonzero(np.isinf(self.ranges).all(axis=0))

    def for_slopes(self, setting: Setting, x: Array) -> Surface:
        """Any slopes are valid, so a few scenarios will do. They are drawn evenly by weight."""
        own, s, weights = self.bilinear, self.bilinear.second, self.tilt.weights
        chosen = np.arange(len(s))
        if len(s) > _SUBSAMPLE:
            order = np.random.default_rng(0).permutation(len(s))
            total = np.cumsum(weights[order])
            marks = (np.arange(_SUBSAMPLE) + 0.5) / _SUBSAMPLE * total[-1]
            chosen = order[np.searchsorted(total, marks)]
            weights = np.full(_SUBSAMPLE, total[-1] / _SUBSAMPLE)
        alone = own.without_shared_rows(s.take(chosen, weights))
        few = Bilinear(setting.context, alone, setting.start)
        if not np.array_equal(few.pairs, own.pairs) or few.blocks != own.blocks:
            return self
        surface = Surface.of(setting, few, replace(self.tilt, weights=weights), setting.boxed, x)
        return self if len(surface.open_means) else surface
