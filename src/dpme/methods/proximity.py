"""The proximal term step'M step / 2 of the accelerated method, which sets how far it steps.

M is a quasi-Newton estimate of the curvature, divided by a stretch that follows how well the
model has been predicting.
"""

import numpy as np

from dpme.problems.fields import Array

_MOST_DENSE = 500
"""With more variables a dense matrix would make the master dearer than the sweeps it saves."""
_DAMPING = 0.2
_STRETCH = (1e-12, 1e7)
_LEAST_SHARE = 0.05


class Proximity:
    def __init__(self, diagonal: Array) -> None:
        self._curvature = diagonal  # a full matrix after the first update
        self._stretch = 1.0

    @property
    def metric(self) -> Array:
        return self._curvature / self._stretch

    def stretch(self, factor: float) -> bool:
        """Scale the steps to come. Return whether the limits left room to."""
        before, self._stretch = self._stretch, float(np.clip(self._stretch * factor, *_STRETCH))
        return self._stretch != before

    def share(self, step: Array, decrease: float) -> float:
        """1 if the proximal term alone stopped a step; near 0 if cuts or bounds did."""
        M = self.metric
        return float(step @ (M @ step if M.ndim == 2 else M * step)) / max(decrease, 1e-300)

    def adapt(self, ratio: float, share: float) -> None:
        """`ratio` is the last step's actual decrease over the predicted one."""
        # Along the step, a parabola with the predicted slope has its minimum at this fraction.
        best_fraction = 0.5 / max(1 - ratio, 0.05)
        if ratio > 0.7:
            self.stretch(best_fraction)
        elif ratio < 0.1 and share < _LEAST_SHARE:  # Too weak a term to steady the cuts.
            self.stretch(max(share / _LEAST_SHARE, 0.2))
        elif ratio < -1:
            self.stretch(0.5)

    def learn(self, step: Array, change: Array) -> None:
        """BFGS with Powell's damping, for a gradient that changed by `change` over `step`."""
        if len(step) > _MOST_DENSE:
            return
        B = np.diag(self._curvature) if self._curvature.ndim == 1 else self._curvature
        expected = B @ step
        predicted, seen = step @ expected, step @ change
        if not predicted > 0:
            return
        if seen < _DAMPING * predicted:
            mix = (1 - _DAMPING) * predicted / (predicted - seen)
            change, seen = mix * change + (1 - mix) * expected, _DAMPING * predicted
        B = B + np.outer(change, change) / seen - np.outer(expected, expected) / predicted
        # Kinks look like infinite curvature; this keeps the matrix safely definite.
        self._curvature = B + 1e-6 * np.diag(np.abs(np.diag(B)))
