"""Feasibility cuts through rows that are nonlinear in x, as linear ones that hold near a centre.

Such a cut is a curved constraint that every feasible x meets. Its tangent at the centre is exact
there, as in sequential quadratic programming. Its tangent where it was found keeps the next step
from the same place, but may cut off feasible points.
"""

from dataclasses import replace

import numpy as np

from dpme.model.fields import Array
from dpme.recourse.sweep import FeasibilityCut

Located = tuple[FeasibilityCut, Array]

_CONVEX = 0.01
"""A convex quadratic lies above a tangent by half the change in slope times the step. A tangent
with less than this share between it and the constraint could make the centre look critical."""
_MOST = 200
"""Each needs a gradient at every centre, so only the latest are kept."""


class Tangents:
    def __init__(self) -> None:
        self._centre = b""
        self._known: dict[int, list[Located]] = {}

    def near(self, centre: Array, cuts: list[Located]) -> list[Located]:
        """Linear cuts stay as they are."""
        if centre.tobytes() != self._centre:
            self._centre, self._known = centre.tobytes(), {}
        found = [each for each in cuts if each[0].curve is None]
        for cut, point in [each for each in cuts if each[0].curve is not None][-_MOST:]:
            if id(cut) not in self._known:
                self._known[id(cut)] = _tangents(cut, point, centre)
            found += self._known[id(cut)]
        return found


def _tangents(cut: FeasibilityCut, point: Array, centre: Array) -> list[Located]:
    assert cut.curve is not None
    excess, normal = cut.curve(centre)
    here = replace(cut, excess=excess, normal=normal), centre
    above = excess - cut.excess - cut.normal @ (centre - point)
    is_below = above > _CONVEX * np.abs(normal - cut.normal) @ np.abs(centre - point)
    return [here, (cut, point)] if is_below else [here]
