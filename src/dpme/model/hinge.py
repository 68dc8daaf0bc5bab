"""A convex, piecewise-linear and nondecreasing function of each scenario's optimal value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpme.model.fields import Array, Span, Vector
from dpme.model.matvec import Product


@dataclass(frozen=True, eq=False)
class Hinge:
    """A scenario's outcome is the largest of K pieces, slopes * psi + constants + linear x.

    A bound below psi gives a bound below the outcome. But the outcome is not concave in the x of
    the cost, and no term can be taken out of psi.
    """

    slopes: Array  # (K,), from 0 to 1
    constants: Vector  # of size K
    linear: Product  # K rows; x may be longer than they are, by a risk measure's threshold

    def take(self, span: Span) -> Hinge:
        return Hinge(self.slopes, self.constants.take(span), self.linear.take(span))

    def at(self, x: Array, span: Span, psi: Array) -> tuple[Array, Array, Array]:
        """The outcomes as (B,), and their derivatives by psi as (B,) and by x as (n1, B)."""
        width = self.linear.matrix.width
        affine = self.constants.columns(span) + self.linear(span, x[:width, None])
        pieces = self.slopes[:, None] * psi + affine
        largest = pieces.argmax(axis=0)
        by_x = self.linear.transposed(span, 1.0 * (np.arange(len(pieces))[:, None] == largest))
        return pieces.max(axis=0), self.slopes[largest], np.pad(by_x, ((0, len(x) - width), (0, 0)))
