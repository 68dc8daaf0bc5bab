"""Where a node's bound is proved: from any multipliers, whichever solver gave them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dpme import tolerances
from dpme.engines.batch import Batch, Triplets, joined
from dpme.model.cones import Cone
from dpme.model.fields import Array, Mask


@dataclass(frozen=True)
class Scaled:
    """Minimise cost'v + v'Hv/2 within bounds and rows. Its entries are in the order of the rows."""

    cost: Array
    H: Triplets
    lo: Array
    hi: Array
    matrix: Triplets
    row_lo: Array
    row_hi: Array
    is_rough: bool = False
    """Its rows may be missed by more than usual, which weakens a bound but cannot falsify it."""
    cones: tuple[Cone, ...] = ()
    is_given: Mask | bool = False
    """The costs that are the user's own, and so have no rounding in them."""

    def with_cones(self, cones: tuple[Cone, ...], rows: Triplets, offsets: Array) -> Scaled:
        matrix = joined(self.matrix, (len(self.row_lo) + rows[0], *rows[1:]))
        row_lo, row_hi = np.append(self.row_lo, offsets), np.append(self.row_hi, offsets)
        return replace(self, matrix=matrix, row_lo=row_lo, row_hi=row_hi, cones=cones)

    def batch(self) -> Batch:
        limits = (self.lo, self.hi), (self.row_lo, self.row_hi)
        return Batch.single(self.cost, self.H, self.matrix, *limits, self.cones)

    def values(self, v: Array, dual: Array) -> tuple[float, float, Array]:
        """The primal and dual values, and the multipliers of the columns' bounds."""
        (rows, cols, values), H, dual = self.matrix, self.H, self._signed(dual)
        curved = np.bincount(H[0], H[2] * v[H[1]], len(v))
        terms = values * dual[rows]
        reduced = self.cost + curved - np.bincount(cols, terms, len(v))
        noise = tolerances.CANCELLED * np.bincount(cols, np.abs(terms), len(v))
        activity = np.bincount(rows, values * v[cols], len(dual))
        binding = np.where(dual > 0, self.row_lo, self.row_hi)
        slack = np.where(reduced > 0, v - self.lo, self.hi - v)
        near = np.minimum(slack, tolerances.REACH * (1 + np.abs(v)))
        # If the rows leave most of a given cost, that is no rounding, however small it is.
        is_real = (np.abs(reduced) > np.maximum(tolerances.MULTIPLIER, noise)) | (
            self.is_given & (np.abs(reduced - self.cost) < np.abs(self.cost) / 2)
        )
        gap = np.abs(reduced) @ np.where(is_real, slack, near)
        gap += dual @ (activity - np.where(dual != 0, binding, 0))
        value = float((self.cost + curved / 2) @ v)
        return value, value - max(float(gap), 0), reduced

    def is_refuted_by(self, ray: Array) -> bool:
        """Farkas' lemma: the rows, added with these multipliers, cannot be met within the box."""
        (rows, cols, values), n = self.matrix, len(self.lo)
        ray = self._signed(ray / (np.abs(ray).max(initial=0) or 1))
        for _ in range(2):
            terms = values * ray[rows]
            slope, size = np.bincount(cols, terms, n), np.bincount(cols, np.abs(terms), n)
            best = np.where(slope > 0, self.hi, self.lo)
            is_lost = np.isinf(best) & (np.abs(slope) > tolerances.CANCELLED * size)
            if not is_lost.any():
                best = np.where(np.isinf(best), np.sign(slope) * tolerances.REACH, best)
                binding = np.where(ray > 0, self.row_lo, np.where(ray < 0, self.row_hi, 0))
                return bool(ray @ binding - slope @ best > tolerances.RAY)
            # Rows that an unbounded column can always meet have no part in a proof.
            is_idle = np.bincount(rows, is_lost[cols], len(ray)) > 0
            ray = np.where(is_idle & self._is_linear, 0, ray)
        return False

    def _signed(self, dual: Array) -> Array:
        """Without the multipliers of limits that are not there."""
        return np.where(np.isinf(np.where(dual > 0, self.row_lo, self.row_hi)), 0, dual)

    @property
    def _is_linear(self) -> Mask:
        height = len(self.row_lo)
        return np.arange(height) < height - sum(cone.size for cone in self.cones)
