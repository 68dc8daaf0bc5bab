"""Bounds for probabilities p(x), from a floor L under each scenario's outcome Z. In a box,

    p Z = p (Z - L) + p L >= r (Z - L) + p L,

where r is affine and lies between 0 and p. The first term is a recourse that r weights. The sum of
the second is a function of x alone, which is enclosed. Where x moves only the probabilities, Z = L
and the first term vanishes.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dpme.methods.tree.relaxations.enclosed import Affine, TooWide
from dpme.model.canonical import Second
from dpme.model.editing import some_entries, with_entries
from dpme.model.fields import Array, Index, Matrix, Vector
from dpme.model.functions.enclosure import Enclosure
from dpme.model.functions.graph import Undefined
from dpme.model.ranges import Box
from dpme.recourse.sweep import Query, StoredRecourse

_ROUNDING = 2e-8
"""Of an outcome: the floors are primal values, which may be too high by the engines' tolerance."""
_MOST = 1.05
"""No probability is larger, since their sum may be only so far above 1."""
_TRIALS, _EXACT = 16, 1e-12


@dataclass(frozen=True)
class Split:
    """The two terms, in one box."""

    floors: Array
    below: Affine
    """r."""
    slope: Array
    constant: float
    """With `slope`, an affine function below the sum of p L."""
    errors: Array
    """For each entry of x, how far that may be below."""
    lost: Array
    """For each entry of x, how much probability its width leaves out of r."""

    def weights(self, z: Array) -> Array:
        below = self.below
        return np.maximum(below.constant[:, 0] + below.slopes[..., 0] @ z[below.entries], 0)


class Probabilities:
    def __init__(self, second: Second, box: Box, start: Array) -> None:
        assert second.odds is not None
        self._odds, self._prob = second.odds, second.prob
        self.entries = self._odds.entries()
        self._usual = self._at(start) if self._sums_to_one(box, start) else 0 * self._prob

    def split(self, box: Box, floors: Array, moving: Index) -> Split:
        """r may vary in the entries `moving` of x, and takes its worst in the others."""
        with np.errstate(all="ignore"):
            p = Enclosure(self._odds.enclosure(*box).table * self._prob[:, None, None])
            p = Enclosure.of(p.lo.clip(0, _MOST), p.hi.clip(0, _MOST), p.centre, p.slopes, p.errors)
        # If the sum is always 1, errors in p cost only as much as the floors differ.
        level, (slope, errors, lost) = self._usual @ floors, np.zeros((3, len(box[0])))
        affine, excess = Affine.of(p, self.entries, box), floors - level
        slope[self.entries] = excess @ affine.slopes[..., 0]
        errors[self.entries] = np.abs(excess) @ p.errors[..., 0]
        constant = level + excess @ affine.constant[:, 0] - errors.sum()

        stays_positive = p.centre - p.radius >= np.abs(p.slopes).sum(axis=1, keepdims=True)
        is_kept = stays_positive & np.isin(self.entries, moving)[:, None]
        left_out = p.errors + np.abs(p.slopes) * ~is_kept
        centre = p.centre - left_out.sum(axis=1, keepdims=True)
        centre = np.where(is_kept.any(axis=1, keepdims=True), centre, p.lo)
        r = Enclosure(np.hstack([p.lo, p.hi, centre, p.slopes * is_kept, 0 * p.errors]))
        lost[self.entries] = left_out.sum(axis=0)[:, 0]
        return Split(floors, Affine.of(r, self.entries, box), slope, float(constant), errors, lost)

    def _at(self, x: Array) -> Array:
        return self._prob * self._odds.value(x, slice(None))

    def _sums_to_one(self, box: Box, start: Array) -> bool:
        """As shares of a total do: by their form, and so at random points of the box too.

        A smooth sum cannot be 1 there by chance. The corners are for one that has kinks.
        """
        entries, x = self.entries, start.copy()
        inside = np.random.default_rng(0).random((_TRIALS, len(entries)))
        for share in *inside, *inside.round(), 0.0, 1.0:
            x[entries] = box[0][entries] + share * (box[1][entries] - box[0][entries])
            try:
                if abs(self._at(x).sum() - 1) > _EXACT:
                    return False
            except Undefined:
                return False
        return True


def least_outcomes(
    recourse: StoredRecourse, box: Box, entries: Index, corners: Iterable[Array]
) -> Array:
    """Floors, for scenarios of the array form whose products hold only `entries` of x.

    Each scenario chooses its own x in the box for the rows, and its own corner for the cost.
    """
    free = recourse.rewritten(lambda s: _with_foresight(s, box, entries))
    least, x = np.full(recourse.facts.count, np.inf), np.zeros(len(box[0]))
    for x[entries] in corners:
        least = np.minimum(least, free.outcomes(Query(x.copy(), checks_rows=False), None)[0])
    if not free.sums(Query(x, checks_rows=False), None).is_feasible:
        raise TooWide
    return np.asarray(least - _ROUNDING * np.maximum(np.abs(least), recourse.facts.units.cost))


def _with_foresight(s: Second, box: Box, entries: Index) -> Second:
    """The rows get a copy of x. So do the terms of D outside `entries`, whose y are fixed."""
    is_linear = ~np.isin(s.D.rows, entries)
    n1, n2, used = s.T.width, s.q.size, np.union1d(s.T.cols, s.D.rows[is_linear])
    terms = s.D.entries.columns()[is_linear] * s.fixed_values()[s.D.cols[is_linear], None]
    costs = Vector.from_columns((used[:, None] == s.D.rows[is_linear]) @ terms)
    s = replace(s, D=some_entries(s.D, ~is_linear)).with_more_y(costs, box[0][used], box[1][used])
    W = with_entries(
        s.W, (s.W.height, s.W.width), s.T.rows, n2 + np.searchsorted(used, s.T.cols), s.T.entries
    )
    return replace(s, W=W, T=Matrix.zeros(s.W.height, n1), risk=None)
