"""The proximal term step'M step / 2 of the accelerated method, which sets how far it steps.

M is a quasi-Newton estimate of the curvature, divided by a step length that follows how well the
model has been predicting.
"""

import numpy as np

from dpme.model.fields import Array

_MOST_DENSE = 500
"""With more variables a dense matrix would make the master dearer than the sweeps it saves."""
_DAMPING = 0.2
"""Powell's own value."""
_LENGTHS = (1e-12, 1e7)
"""Beyond these the master problem loses its accuracy."""
_LEAST_SHARE = 0.05
"""A proximal term below this share of the predicted decrease is too weak to steady the cuts."""
_GOOD, _POOR, _BAD = 0.7, 0.1, -1.0
"""Ratios of actual to predicted decrease, as in trust-region methods."""
_MOST_GROWTH, _MOST_SHRINKING = 10.0, 0.2
_DEFINITE = 1e-6
"""Kinks look like infinite curvature. This share of the diagonal keeps the matrix definite."""


class Proximity:
    def __init__(self, diagonal: Array) -> None:
        self._curvature = diagonal  # a full matrix after the first update
        self._length = 1.0

    @property
    def metric(self) -> Array:
        return self._curvature / self._length

    def lengthen(self, factor: float) -> bool:
        """Scale the steps to come. Return whether the limits left room to."""
        before, self._length = self._length, float(np.clip(self._length * factor, *_LENGTHS))
        return self._length != before

    def share(self, step: Array, decrease: float) -> float:
        """1 if the proximal term alone stopped a step; near 0 if cuts or bounds did."""
        M = self.metric
        return float(step @ (M @ step if M.ndim == 2 else M * step)) / max(decrease, 1e-300)

    def adapt(self, ratio: float, share: float) -> None:
        """`ratio` is the last step's actual decrease over the predicted one."""
        # Along the step, a parabola with the predicted slope has its minimum at this fraction.
        best_fraction = 0.5 / max(1 - ratio, 0.5 / _MOST_GROWTH)
        if ratio > _GOOD:
            self.lengthen(best_fraction)
        elif ratio < _POOR and share < _LEAST_SHARE:
            self.lengthen(max(share / _LEAST_SHARE, _MOST_SHRINKING))
        elif ratio < _BAD:
            self.lengthen(0.5)

    def learn(self, step: Array, change: Array) -> None:
        """From a gradient that changed by `change` over `step`."""
        if len(step) > _MOST_DENSE:
            return
        B = np.diag(self._curvature) if self._curvature.ndim == 1 else self._curvature
        if (new := bfgs(B, step, change)) is not B:
            self._curvature = new + _DEFINITE * np.diag(np.abs(np.diag(new)))


def bfgs(B: Array, step: Array, change: Array) -> Array:
    """The update with Powell's damping, or B itself if it has no curvature along the step."""
    expected = B @ step
    predicted, seen = step @ expected, step @ change
    if not predicted > 0:
        return B
    if seen < _DAMPING * predicted:
        mix = (1 - _DAMPING) * predicted / (predicted - seen)
        change, seen = mix * change + (1 - mix) * expected, _DAMPING * predicted
    return B + np.outer(change, change) / seen - np.outer(expected, expected) / predicted
