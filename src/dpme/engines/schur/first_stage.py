"""The first stage's share of the interior-point method, in dense algebra.

As in the kernel, each row that is not an equality has a variable for its activity, and each bound,
sign * v - limit = s, has a slack s and a multiplier z. The activities are eliminated, so the
Newton system's unknowns are x and minus the rows' multipliers.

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
    """`u` holds x, minus the multipliers, and then the activities."""

    def __init__(self, batch: Batch, linking: Index, reach: float, price: float) -> None:
        """Start `reach` inside the bounds, with multipliers that suit costs of this size."""
        p = batch.pattern
        self._n, self._size, ranged = p.n, p.n + p.m, np.flatnonzero(~p.is_equality)
        self._ranged, self._activities = p.n + ranged, slice(self._size, None)
        self._places = np.append(np.arange(p.n), p.n + linking)
        self._border_block = (
            np.ix_(self._places, self._places) if len(linking) else np.s_[: p.n, : p.n]
        )
        self._K0 = K0 = np.zeros((self._size, self._size))
        K0[p.n + p.a_rows, p.a_cols] = K0[p.a_cols, p.n + p.a_rows] = batch.a[:, 0]
        K0[p.h_rows, p.h_cols] = K0[p.h_cols, p.h_rows] = batch.h[:, 0]
        self._A_size = np.abs(K0[p.n :, : p.n])
        self._cost = np.append(batch.c[:, 0], -np.where(p.is_equality, batch.row_lo[:, 0], 0))

        free = np.full(p.m, np.inf)
        lo = np.concatenate([batch.lo[:, 0], -free, batch.row_lo[ranged, 0]])
        hi = np.concatenate([batch.hi[:, 0], free, batch.row_hi[ranged, 0]])
        below, above = np.flatnonzero(np.isfinite(lo)), np.flatnonzero(np.isfinite(hi))
        self._owner, self._limit = np.append(below, above), np.append(lo[below], -hi[above])
        self._limit -= LOOSENED * (1 + np.abs(self._limit))
        self._sign = np.repeat([1.0, -1.0], [len(below), len(above)])

        margin, price = np.minimum((hi - lo) / 2, reach), FIRST_PRODUCT * price
        self._u = np.minimum(np.maximum(lo + margin, 0), hi - margin)
        self._s = np.maximum(self._sign * self._u[self._owner] - self._limit, FIRST_SLACK * reach)
        self._z, self.degree, self._cones = price * reach / self._s, len(self._s), None
        if p.cones:
            self._conic = slice(self._size - cone_rows(p.cones), self._size)
            self._cones = Cones(p.cones, reach, price)
            self._u[self._conic] = -self._cones.z
            self.degree += self._cones.shapes.degree

    @property
    def x(self) -> Array:
        return self._u[: self._n]

    @property
    def dual(self) -> Array:
        return -self._u[self._n : self._size]

    @property
    def border(self) -> Array:
        return self._u[self._places]

    def linearise(self, sums: Array, complement: Array, rho: float, delta: float) -> Figures:
        """Add the scenarios' sums, factor, and aim for the predictor."""
        self._pivot = self._by_owner(self._z / self._s) + rho
        self._factor(complement, rho, delta)
        n, u, of_scenarios = self._n, self._u, np.zeros(self._size)
        of_scenarios[self._places] = sums
        curved, pulled = self._K0[:n, :n] @ self.x, u[n : self._size] @ self._K0[n:, :n]
        own = np.concatenate([curved + pulled, self._K0[n:, :n] @ self.x])
        # The gradient of the Lagrangian, without the bounds' multipliers or the cones' slacks.
        self._gradient = np.concatenate([self._cost + own + of_scenarios, -u[self._ranged]])
        self._gradient[self._ranged] -= u[self._activities]
        self._miss = self._sign * u[self._owner] - self._limit - self._s
        self._aim: Array | float = 0.0

        size = 1 + np.abs(np.concatenate([of_scenarios, u[self._ranged]]))
        size[:n] += np.abs(self._cost[:n]) + np.abs(pulled)
        size[n : self._size] += self._A_size @ np.abs(self.x)
        return self._figures(float((self._cost[:n] + curved / 2) @ self.x), size)

    def _factor(self, complement: Array, rho: float, delta: float) -> None:
        diagonal = self._pivot[: self._size].copy()
        diagonal[self._n :] = -delta
        diagonal[self._ranged] -= 1 / self._pivot[self._activities]
        K = self._K0.copy()
        K.flat[:: self._size + 1] += diagonal
        K[self._border_block] += complement
        if self._cones is not None:
            rows, cols = self._conic.start + self._cones.shapes.pairs
            K[rows, cols] = K[cols, rows] = K[rows, cols] - self._cones.linearise()
        self._balance = np.abs(K).max(axis=0, initial=rho) ** -0.5
        K *= self._balance
        K *= self._balance[:, None]
        self._lu = lapack.dgetrf(K.T, overwrite_a=True)[:2]

    def _figures(self, objective: float, size: Array) -> Figures:
        """`size` is that of the terms in each entry of the gradient."""
        s, z, rows, gap = self._s, self._z, slice(self._n, self._size), self._s @ self._z
        residual = self._gradient - self._by_owner(self._sign * z)
        if self._cones is not None:
            residual[self._conic] -= self._cones.s
            gap += self._cones.s @ self._cones.z
        residual, miss, extent = np.abs(residual), np.abs(self._miss), np.abs(self._u)
        relative = residual / size
        primal = np.concatenate([miss / (1 + s + extent[self._owner]), relative[rows]])
        relative[rows] = 0
        errors = miss @ z + residual @ extent, primal.max(initial=0), relative.max()
        return Figures(gap, objective, abs(objective), *errors)

    def correct(self, target: float, reached: float) -> None:
        """Aim for the corrector. `reached` is the predictor's length."""
        share = min(1.0, TRUST * reached)
        self._aim = target - share * self._ds * self._dz
        if self._cones is not None:
            self._gradient[self._conic] += self._cones.correct(target, share)

    def direction(self, pull: Array) -> tuple[float, float]:
        """`pull` is what the scenarios' step adds to their sums. Return the longest lengths."""
        s, z, size, activities = self._s, self._z, self._size, self._activities
        du = self._by_owner(self._sign * (self._aim - z * self._miss) / s) - self._gradient
        du[self._places] -= pull
        du[self._ranged] += du[activities] / self._pivot[activities]
        du[:size] = self._balance * lapack.dgetrs(*self._lu, self._balance * du[:size])[0]
        du[activities] = (du[activities] + du[self._ranged]) / self._pivot[activities]
        self._du, self.d_border = du, du[self._places]
        self._ds = ds = self._miss + self._sign * du[self._owner]
        self._dz = dz = (self._aim - z * ds) / s - z
        primal, dual = -1 / (ds / s).min(initial=-0.5), -1 / (dz / z).min(initial=-0.5)
        if self._cones is not None:
            primal = dual = self._cones.direction(-du[self._conic], min(primal, dual))
        return primal, dual

    def advance(self, primal: float, dual: float) -> None:
        lengths = np.full(len(self._u), primal)
        lengths[self._n : self._size] = dual
        self._u = self._u + lengths * self._du
        self._s, self._z = self._s + primal * self._ds, self._z + dual * self._dz
        if self._cones is not None:
            self._cones.advance(primal)

    def _by_owner(self, of_bounds: Array) -> Array:
        """Their sum for each entry of u. Without bounds, NumPy would give whole numbers."""
        return np.bincount(self._owner, of_bounds, len(self._u)).astype(float, copy=False)
