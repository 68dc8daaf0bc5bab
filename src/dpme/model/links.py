"""Linking rows: constraints on means over all scenarios, to which `across` is lowered.

lo <= mean_s (B_s x + L_s y_s + r_s) <= hi
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from dpme.model.fields import Array, Index, Matrix, Span, Vector
from dpme.model.matvec import Product

TOGETHER = "the scenarios together, under "
"""How the place of a limit begins in messages, where that of a row begins with its scenario."""


@dataclass(frozen=True, eq=False)
class Links:
    """k rows. The mean is under the scenarios' probabilities, scaled to sum to 1."""

    B: Matrix
    L: Matrix
    r: Vector
    lo: Array
    hi: Array
    names: tuple[str, ...] = ()
    """Those of the leading rows, which are the user's limits. A risk measure may add others."""
    common: Index = field(default_factory=lambda: np.empty(0, np.intp))
    """Entries of y, free and without a cost, that take one value in all scenarios.

    The threshold of a CVaR is one. It is no part of x, so a fixed x leaves it free.
    """

    @classmethod
    def none(cls, n1: int, n2: int) -> Links:
        nothing = np.empty(0)
        return cls(
            Matrix.zeros(0, n1), Matrix.zeros(0, n2), Vector.shared(nothing), nothing, nothing
        )

    def take(self, span: Span) -> Links:
        return replace(self, B=self.B.take(span), L=self.L.take(span), r=self.r.take(span))

    def averaged(self, prob: Array, n1: int) -> tuple[sp.csr_array, Array, Array]:
        """The mean of B, and the bounds less the mean of r."""
        B, r = self.B, _mean(self.r.columns(), prob)
        entries = _mean(B.entries.columns(), prob), (B.rows, B.cols)
        return sp.csr_array(entries, shape=(B.height, n1)), self.lo - r, self.hi - r

    def of_y(self, prob: Array, y: Array) -> tuple[Array, Array]:
        """The mean of L y, and that of its size, for y as (n2, S)."""
        terms = Product(self.L)(slice(None), y)
        return _mean(terms, prob), _mean(np.abs(terms), prob)


def _mean(columns: Array, prob: Array) -> Array:
    return columns[:, 0] if columns.shape[1] == 1 else np.asarray(columns @ prob / prob.sum())
