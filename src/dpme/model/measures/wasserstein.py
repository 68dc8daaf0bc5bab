"""The worst mean over a Wasserstein ball on the same scenarios.

By duality it is the least of  price * radius + sum_i prob_i max_j (Z_j - price * d_ij)  over
price >= 0. At a given price each scenario i sends its mass to its best target j.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.model.fields import Array, Index
from dpme.model.risk import CoherentMeasure, require_number
from dpme.model.risk_rows import COST, Extension

_BLOCK = 2**15
"""Entries of the distances at a time, so that their gains stay in the processor's cache."""
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False, repr=False)
class Wasserstein(CoherentMeasure):
    """The worst mean over the distributions that lie within a radius of the probabilities.

    An adversary moves probability among the scenarios, also to those that have none.

    Args:
        radius: The most that the moves may cost together. At 0 only free moves are left.
        distances: An (S, S) array. Entry (i, j) is the cost of moving a probability of 1 from
            scenario i to scenario j. None is negative, and the diagonal is 0.
    """

    radius: float
    distances: Any

    def __post_init__(self) -> None:
        require_number("radius", self.radius)
        object.__setattr__(self, "distances", _checked(self.distances))

    def __repr__(self) -> str:
        count = len(self.distances)
        return f"Wasserstein(radius={self.radius!r}, distances=<{count} x {count}>)"

    @property
    def _words(self) -> str:
        return f"the worst mean within a Wasserstein radius of {self.radius:.6g}"

    @property
    def _scenario_count(self) -> int:
        return len(self.distances)

    def _among(self, chosen: Index) -> Wasserstein:
        return Wasserstein(self.radius, self.distances[np.ix_(chosen, chosen)])

    def _worst(self, outcomes: Array, prob: Array) -> tuple[Array, Array]:
        near, far, share, price = self._moves(outcomes, np.maximum(prob, 0))
        weights = np.zeros(len(prob))
        np.add.at(weights, np.append(near, far), np.append((1 - share) * prob, share * prob))
        return weights, outcomes[near] - price * self.distances[np.arange(len(prob)), near]

    @cached_property
    def _free_moves(self) -> tuple[Index, Index]:
        return np.divmod(np.flatnonzero(self.distances == 0), len(self.distances))

    def _moves(self, outcomes: Array, prob: Array) -> tuple[Index, Index, float, float]:
        """Targets that cost less and more than the radius, the latter's share, and the price.

        The next price is that at which the two plans gain alike. A scenario whose target is the
        same in both keeps it at every price between theirs, so the work soon shrinks.
        """
        d, everyone = self.distances, np.arange(len(prob))
        if len(d) != len(prob):
            raise ModelError(f"distances is for {len(d):,} scenarios, but there are {len(prob):,}.")
        sources, targets = self._free_moves
        order, near = np.argsort(outcomes[targets]), everyone.copy()
        near[sources[order]] = targets[order]  # The best free target is written last.
        far = np.full(len(prob), outcomes.argmax())
        spent, most = 0.0, prob @ d[everyone, far]
        if most <= self.radius:
            return far, far, 0.0, 0.0
        while True:
            price = float(prob @ (outcomes[far] - outcomes[near]) / (most - spent))
            plan, undecided = near.copy(), np.flatnonzero(near != far)
            for part in np.array_split(undecided, 1 + len(undecided) * len(d) // _BLOCK):
                plan[part] = (outcomes - price * d[part]).argmax(axis=1)
            cost = prob @ d[everyone, plan]
            gain = prob @ (outcomes[plan] - outcomes[near]) - price * (cost - spent)
            if gain <= _ROUNDING * (prob @ np.abs(outcomes[far])) or not spent < cost < most:
                return near, far, (self.radius - spent) / (most - spent), price
            if cost <= self.radius:
                near, spent = plan, cost
            else:
                far, most = plan, cost

    @property
    def _first_rows(self) -> int:
        return int(self.distances.size)

    def _as_rows(self, rows: Extension) -> None:
        _Moves(self, np.flatnonzero(np.repeat(rows.prob > 0, len(rows.prob))))._as_rows(rows)

    def _below(self, earlier: _Moves | None, outcomes: Array, prob: Array) -> _Moves:
        """See `risk_cuts.below`. Of the S^2 moves, this keeps those that were ever the worst."""
        everyone = np.arange(len(prob))
        plans = everyone, *self._moves(outcomes, prob)[:2]
        moves = [(everyone * len(prob) + plan)[prob > 0] for plan in plans]
        moves += [] if earlier is None else [earlier.moves]
        return _Moves(self, np.unique(np.concatenate(moves)))


@dataclass(frozen=True, eq=False)
class _Moves:
    """The measure with only some moves allowed, each given as its place in the distances."""

    measure: Wasserstein
    moves: Index

    def _as_rows(self, rows: Extension) -> None:
        """price * radius + prob'v, with z_j >= Z_j, and v_i + price * d_ij >= z_j for each move."""
        count, rows.mean_share = len(rows.prob), 0.0
        source, target = np.divmod(self.moves, count)
        price = rows.shared(self.measure.radius, lo=0.0)[1]
        v = np.array([rows.shared(share)[1] if share else 0 for share in rows.shares])
        z = [rows.shared() for _ in range(count)]
        rows.reach_all()
        rows.row({COST: -1, **dict(zip(z, np.eye(count), strict=True))})
        ones, moves = np.ones(len(source)), np.tile(np.arange(len(source)), 3)
        entries = np.concatenate([ones, self.measure.distances[source, target], -ones])
        columns = np.concatenate([v[source], np.full(len(source), price), z[0][1] + target])
        rows.rows_of_x(sp.coo_array((entries, (moves, columns))), 0 * ones)


def _checked(distances: Any) -> Array:
    try:
        d = np.array(distances, dtype=float, order="C")
    except (TypeError, ValueError):
        raise ModelError("distances must be an array of numbers, of shape (S, S).") from None
    if d.ndim != 2 or d.shape[0] != d.shape[1] or not d.size:
        raise ModelError(
            f"distances has shape {d.shape}, but must be (S, S) for S scenarios. "
            "scipy.spatial.distance.cdist(data, data) gives such an array."
        )
    is_bad = ~(np.isfinite(d) & (d >= 0))
    is_bad[np.diag_indices(len(d))] |= d.diagonal() != 0
    if is_bad.any():
        i, j = np.argwhere(is_bad)[0]
        needed = "0" if i == j else "finite, and at least 0"
        raise ModelError(f"distances[{i}, {j}] is {d[i, j]:g}, but must be {needed}.")
    d.flags.writeable = False
    return d
