"""The first stage's share of the interior-point method, in dense algebra.

As in the kernel, each row that is not an equality has a variable for its activity, and each bound,
sign * v - limit = s, has a slack s and a multiplier z. The activities are eliminated.

The scenarios see only the border: x, and then minus the multipliers of the linking rows. Their
sums are for the same places, which are the gradient by x and the activities of those rows.
"""

import numpy as np
from scipy.linalg import lapack

from dpme.engines.batch import Batch
from dpme.engines.kernel.coupled import LOOSENED, TRUST
from dpme.engines.kernel.interior import FIRST_PRODUCT, FIRST_SLACK
from dpme.engines.schur.cones import Cones
from dpme.engines.two_stage import Figures
from dpme.model.cones import cone_rows
from dpme.model.fields import Array, Index


class FirstStage:
    def __init__(self, batch: Batch, linking: Index, reach: float, price: float) -> None:
        """Start `reach` inside the bounds, with multipliers that suit costs of this size."""
        p = batch.pattern
        self.n, self._ranged = p.n, np.flatnonzero(~p.is_equality)
        self._linking, self._places = linking, np.append(np.arange(p.n), p.n + linking)
        self._c, self._A, self._H = batch.c[:, 0], np.zeros((p.m, p.n)), np.zeros((p.n, p.n))
        self._A[p.a_rows, p.a_cols] = batch.a[:, 0]
        self._H[p.h_rows, p.h_cols] = self._H[p.h_cols, p.h_rows] = batch.h[:, 0]
        self._target = np.where(p.is_equality, batch.row_lo[:, 0], 0)
        lo = np.append(batch.lo[:, 0], batch.row_lo[self._ranged, 0])
        hi = np.append(batch.hi[:, 0], batch.row_hi[self._ranged, 0])
        below, above = np.flatnonzero(np.isfinite(lo)), np.flatnonzero(np.isfinite(hi))
        self._owner, self._limit = np.append(below, above), np.append(lo[below], -hi[above])
        self._limit -= LOOSENED * (1 + np.abs(self._limit))
        self._sign = np.repeat([1.0, -1.0], [len(below), len(above)])

        margin = np.minimum((hi - lo) / 2, reach)
        self.v, self.dual = np.minimum(np.maximum(lo + margin, 0), hi - margin), np.zeros(p.m)
        self._s = np.maximum(self._sign * self.v[self._owner] - self._limit, FIRST_SLACK * reach)
        price *= FIRST_PRODUCT
        self._z, self.degree, self._cones = price * reach / self._s, len(self._s), None
        if p.cones:
            self._conic = np.arange(p.m - cone_rows(p.cones), p.m)
            self._cones = Cones(p.cones, reach, price)
            self.dual[self._conic] = self._cones.z
            self.degree += self._cones.shapes.degree

    @property
    def x(self) -> Array:
        return self.v[: self.n]

    @property
    def border(self) -> Array:
        return np.append(self.x, -self.dual[self._linking])

    def linearise(self, sums: Array, complement: Array, rho: float, delta: float) -> Figures:
        """Add the scenarios' sums, and factor."""
        x, s, z, n = self.x, self._s, self._z, self.n
        gradient, linked = sums[:n], np.zeros(len(self.dual))
        linked[self._linking] = sums[n:]
        curved, pulled = self._H @ x, self.dual @ self._A
        self._gradient = np.append(self._c + curved + gradient - pulled, self.dual[self._ranged])
        self._rows = self._A @ x + linked - self._target
        self._rows[self._ranged] -= self.v[n:]
        self._miss = self._sign * self.v[self._owner] - self._limit - s
        self._pivot = self._by_variable(z / s) + rho

        looseness = np.full(len(self._rows), delta)
        looseness[self._ranged] += 1 / self._pivot[n:]
        K = np.diag(np.append(self._pivot[:n], -looseness))
        K[:n, :n] += self._H
        K[n:, :n], K[:n, n:] = self._A, self._A.T
        K[np.ix_(self._places, self._places)] += complement
        gap = s @ z
        if self._cones is not None:
            rows, cols = n + self._conic[self._cones.shapes.pairs]
            K[rows, cols] = K[cols, rows] = K[rows, cols] - self._cones.linearise()
            self._rows[self._conic] -= self._cones.s
            gap += self._cones.s @ self._cones.z
        self._balance = 1 / np.sqrt(np.maximum(np.abs(K).max(axis=1), rho))
        self._factor = lapack.dgetrf(K * self._balance * self._balance[:, None])[:2]

        residual = np.abs(self._gradient - self._by_variable(self._sign * z))
        size = 1 + np.append(
            np.abs(self._c) + np.abs(gradient) + np.abs(pulled), abs(self._gradient[n:])
        )
        miss, rows = np.abs(self._miss), np.abs(self._rows)
        primal = np.append(
            miss / (1 + s + abs(self.v[self._owner])),
            rows / (1 + abs(self._A) @ abs(x) + abs(linked)),
        )
        inexactness = miss @ z + residual @ np.abs(self.v) + rows @ np.abs(self.dual)
        objective = float((self._c + curved / 2) @ x)
        return Figures(
            gap,
            objective,
            abs(objective),
            inexactness,
            primal.max(initial=0),
            (residual / size).max(),
        )

    def predict(self) -> None:
        self._aim, self._pull = np.zeros(len(self._s)), np.zeros(len(self._rows))
        if self._cones is not None:
            self._pull[self._conic] = self._cones.s

    def correct(self, target: float, reached: float) -> None:
        """`reached` is the predictor's length."""
        share = min(1.0, TRUST * reached)
        self._aim = target - share * self._ds * self._dz
        if self._cones is not None:
            self._pull[self._conic] = self._cones.s + self._cones.correct(target, share)

    def direction(self, pull: Array) -> tuple[float, float]:
        """`pull` is what the scenarios' step adds to their sums. Return the longest lengths."""
        s, z, n, ranged = self._s, self._z, self.n, self._ranged
        rhs = self._by_variable(self._sign * (self._aim - z * self._miss) / s) - self._gradient
        of_rows = -self._rows - self._pull
        of_rows[ranged] += rhs[n:] / self._pivot[n:]
        both = np.append(rhs[:n], of_rows)
        both[self._places] -= pull
        solution = self._balance * lapack.dgetrs(*self._factor, self._balance * both)[0]
        self.d_border, self._d_dual = solution[self._places], -solution[n:]
        self._dv = np.append(solution[:n], (rhs[n:] - self._d_dual[ranged]) / self._pivot[n:])
        self._ds = ds = self._miss + self._sign * self._dv[self._owner]
        self._dz = dz = (self._aim - z * ds) / s - z
        primal, dual = -1 / (ds / s).min(initial=-0.5), -1 / (dz / z).min(initial=-0.5)
        if self._cones is not None:
            primal = dual = self._cones.direction(self._d_dual[self._conic], min(primal, dual))
        return primal, dual

    def advance(self, primal: float, dual: float) -> None:
        self.v, self._s = self.v + primal * self._dv, self._s + primal * self._ds
        self.dual, self._z = self.dual + dual * self._d_dual, self._z + dual * self._dz
        if self._cones is not None:
            self._cones.advance(primal)

    def _by_variable(self, of_bounds: Array) -> Array:
        return np.bincount(self._owner, of_bounds, len(self.v)).astype(float)
