"""How small a gap must be at a point, and how small it can be known to be."""

import numpy as np

from dpme import tolerances
from dpme.master.cuts import Point
from dpme.master.region import Region
from dpme.model.canonical import First

_USUAL_ERROR = 0.1
"""Of the resolution: the engines' last step usually takes them this far inside their tolerance."""
_WORST_ERROR = 5.0
"""Of the resolution: rows whose large terms cancel can be missed by so much."""


class Precision:
    def __init__(self, region: Region, offset: float) -> None:
        self._region, self._offset = region, offset
        self._can_vanish = _can_vanish(region.first)

    def magnitude(self, point: Point) -> float:
        """The size against which the objective is rounded: that of its terms, or of its unit.

        A steep recourse is solved relative to its value, however small. Its unit then counts only
        as far as a long step in x would move it, as such a step does a logarithm near 0.
        """
        region, sweep, floor = self._region, point.sweep, self._region.units.cost
        if region.units.has_steep_recourse and sweep.magnitude:
            moves = np.abs(sweep.gradients).sum(axis=0) * region.scale(point.x)
            floor = min(floor, float(moves[: region.size].sum()))
        return max(self._terms(point), floor)

    def _terms(self, point: Point) -> float:
        own = np.abs(self._region.first.c) @ np.abs(point.x) + abs(point.first_cost)
        return float(own / 2 + point.sweep.magnitude)

    def rounding(self, point: Point) -> float:
        """How far the objective may be off."""
        return tolerances.RESOLUTION * self.magnitude(point)

    def allowed_gap(self, point: Point, tol: float) -> float:
        """Half the tolerance, relative to the objective with or without its constant.

        Rounding sets a floor, which may exceed `tolerances.COARSEST` only for an objective of zero.
        """
        size = min(abs(point.objective), abs(point.objective + self._offset))
        noise = self.rounding(point)
        if abs(point.objective) > noise:
            noise = min(noise, tolerances.COARSEST * abs(point.objective))
        if self._is_cancelled(point):
            noise = min(noise, tolerances.COARSEST * self.gap_divisor(point))
        return max(tol / 2 * size, noise)

    def resolves(self, point: Point, tol: float) -> bool:
        """Where huge terms cancel, rounding could hide a gap that matters.

        An objective within rounding of zero passes only if it is also small as the user reads it,
        and is not merely a small value of a term that cannot vanish.
        """
        noise, size = self.rounding(point), abs(point.objective)
        tol = max(tol, tolerances.COARSEST)
        if self._is_cancelled(point):
            return _WORST_ERROR * noise <= tol * min(size, self.gap_divisor(point))
        is_zero = size <= min(noise, tol * max(1, abs(point.objective + self._offset)))
        is_zero = is_zero and (self._can_vanish or self._terms(point) > noise / tol)
        return is_zero or _USUAL_ERROR * noise <= tol * size

    def _is_cancelled(self, point: Point) -> bool:
        """By the constant, as in (x - 1e6)^2 once it is multiplied out."""
        size = abs(point.objective)
        return size > self.rounding(point) and abs(point.objective + self._offset) < size / 2

    def gap_divisor(self, point: Point) -> float:
        """What the proved gap is relative to: the objective, unless that is near 0."""
        floor = min(tolerances.NEAR_ZERO * self.magnitude(point), 1.0)
        return max(abs(point.objective + self._offset), floor)


def _can_vanish(first: First) -> bool:
    """False if the first stage has a term such as exp(x) or 1/x, whose cone holds a constant."""
    is_constant, row = np.diff(first.A.indptr) == 0, len(first.a_lo)
    for cone in reversed(first.cones):
        row -= cone.size
        if cone.kind in ("exp", "pow") and is_constant[row + (1 if cone.kind == "exp" else 2)]:
            return False
    return True
