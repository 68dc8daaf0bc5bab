"""Weighted least squares for the logarithms of units."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dpme.model.cones import Cone, cone_rows
from dpme.model.fields import Array, Index

_RIDGE = 1e-10
"""Gives the unit 1 to whatever no equation settles, and is too faint to move the rest."""
_MOST_DENSE_ENTRIES = 20_000
"""Of the equations' matrix. Sparse algebra costs a smaller one more than it saves."""
_DENSE_UP_TO = 300
"""With more unknowns, conjugate gradients are faster than a dense factorisation."""
_MOST_ITERATIONS = 2000
"""Units need not be exact, so conjugate gradients may stop short on a long chain of rows."""


class LogFit:
    """Equations log(value) + sum of sign * log(unit) = 0. Add all of them, and then solve."""

    def __init__(self) -> None:
        self.count = 0
        """The number of equations."""
        self._size = 0
        self._latest: Array | None = None
        self._logs: list[Array] = []
        self._weights: list[Array] = []
        self._terms: list[tuple[Index, Index, Array]] = []
        self._exponentials: list[int] = []  # the unknown of such a cone's first two rows
        self._powers: list[tuple[int, float]] = []  # a power cone's first unknown, and exponent

    def unknowns(self, count: int, cones: tuple[Cone, ...] = ()) -> Index:
        """The numbers of new units, of which the last are those of the cones' rows.

        A cone's rows share one unit, with two exceptions. In x^a y^(1-a) >= |z|, x and y may take
        any units if z takes the same mean of them. In y exp(x/y) <= z, z may take any.
        """
        sizes = [1] * (count - cone_rows(cones))
        for cone in cones:
            if cone.kind == "pow":
                self._powers.append((self._size + len(sizes), cone.power))
            if cone.kind == "exp":
                self._exponentials.append(self._size + len(sizes))
            sizes += {"pow": [1, 1, 1], "exp": [2, 1]}.get(cone.kind, [cone.size])
        self._size += len(sizes)
        return np.repeat(np.arange(self._size - len(sizes), self._size), sizes)

    @property
    def exponentials(self) -> Index:
        """For each exponential cone, the unknown of x and y. That of z is the next."""
        return np.array(self._exponentials, dtype=np.intp)

    def add(self, values: Array, weight: float, times: list[Index], per: Index) -> Index:
        """Ask that values * units[times] / units[per] be 1, where they are finite and not zero.

        Return the numbers of these equations.
        """
        kept = np.flatnonzero(np.isfinite(values) & (values != 0))
        equations = np.arange(self.count, self.count + len(kept))
        if len(kept):
            self.count += len(kept)
            self._logs.append(np.log(np.abs(values[kept])))
            self._weights.append(np.full(len(kept), weight))
            for sign, index in (*((1.0, index) for index in times), (-1.0, per)):
                unknown = index[kept] if len(index) > 1 else index.repeat(len(kept))
                self._terms.append((equations, unknown, np.full(len(kept), sign)))
        return equations

    def solve(self, trust: Array) -> tuple[Array, Array]:
        """The logarithms of the units, and of the scaled values. `trust` multiplies the weights."""
        if not self.count:
            return np.zeros(self._size), np.empty(0)
        J, logs = self._jacobian, np.concatenate(self._logs)
        weights = np.concatenate(self._weights) * trust
        if isinstance(J, np.ndarray):
            weighted = J.T * weights
        else:
            weighted = self._transpose.copy()
            weighted.data *= weights[weighted.indices]
        self._latest = free = _solve_normal(weighted @ J, -(weighted @ logs), self._latest)
        return self._ties @ free if self._powers else free, logs + J @ free

    @cached_property
    def _jacobian(self) -> sp.csr_array | Array:
        rows, cols, signs = map(np.concatenate, zip(*self._terms, strict=True))
        shape, size = (self.count, self._size), self.count * self._size
        if size <= _MOST_DENSE_ENTRIES:
            J = np.bincount(rows * self._size + cols, signs, size).reshape(shape)
        else:
            J = sp.csr_array((signs, (rows, cols)), shape=shape)
        return J @ self._ties if self._powers else J

    @cached_property
    def _transpose(self) -> sp.csr_array:
        return sp.csr_array(self._jacobian.T)

    @cached_property
    def _ties(self) -> sp.csr_array:
        """All unknowns from the free ones: a power cone's third is a mean of the other two."""
        x, power = map(np.array, zip(*self._powers, strict=True))
        free = np.setdiff1d(np.arange(self._size), x + 2)
        shares = np.concatenate([np.ones(len(free)), power, 1 - power])
        places = np.concatenate([free, x + 2, x + 2]), np.concatenate([free, x, x + 1])
        return sp.csr_array((shares, places), shape=(self._size, self._size))


def _solve_normal(normal: sp.csr_array | Array, rhs: Array, guess: Array | None) -> Array:
    if isinstance(normal, np.ndarray) or len(rhs) <= _DENSE_UP_TO:
        dense = normal if isinstance(normal, np.ndarray) else normal.toarray()
        dense.flat[:: len(rhs) + 1] += _RIDGE
        return np.asarray(np.linalg.solve(dense, rhs), float)
    from scipy.sparse.linalg import LinearOperator, cg

    normal = normal + _RIDGE * sp.eye_array(len(rhs))
    A, jacobi = (
        LinearOperator(normal.shape, times, dtype=float)
        for times in (normal.dot, (1 / normal.diagonal()).__mul__)
    )
    return np.asarray(cg(A, rhs, guess, rtol=_RIDGE, maxiter=_MOST_ITERATIONS, M=jacobi)[0])
