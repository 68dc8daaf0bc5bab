"""Weighted least squares for the logarithms of units."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dpme.model.cones import Cone, cone_rows
from dpme.model.fields import Array, Index

_RIDGE = 1e-10
"""Gives the unit 1 to whatever no equation settles, and is too faint to move the rest."""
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
        self._terms: list[list[tuple[Index, Index, float]]] = []  # equations, unknowns, sign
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
            terms = [*((index, 1.0) for index in times), (per, -1.0)]
            self._terms.append(
                [(equations, u[kept if len(u) > 1 else 0 * kept], sign) for u, sign in terms]
            )
        return equations

    def solve(self, trust: Array) -> tuple[Array, Array]:
        """The logarithms of the units, and of the scaled values. `trust` multiplies the weights."""
        if not self.count:
            return np.zeros(self._size), np.empty(0)
        (equation, unknown, sign), (of_pair, one, other, signs), size = *self._entries, self._size
        logs, weights = np.concatenate(self._logs), np.concatenate(self._weights) * trust
        rhs: Any = -np.bincount(unknown, sign * (weights * logs)[equation], size)
        normal: sp.csr_array | Array
        if size <= _DENSE_UP_TO:
            normal = np.bincount(one * size + other, signs * weights[of_pair], size**2)
            normal = normal.reshape(size, size)
        else:
            normal = sp.csr_array((signs * weights[of_pair], (one, other)), (size, size))
        if self._powers:
            normal, rhs = self._ties.T @ normal @ self._ties, self._ties.T @ rhs
        self._latest = free = _solve_normal(normal, rhs, self._latest)
        found = self._ties @ free if self._powers else free
        return found, logs + np.bincount(equation, sign * found[unknown])

    @cached_property
    def _entries(self) -> tuple[list[Any], list[Any]]:
        """Those of the equations' matrix J, and the terms of J'J, by equation."""
        terms = [term for terms in self._terms for term in terms]
        pairs = [
            (k, u, v, s * t) for terms in self._terms for k, u, s in terms for _, v, t in terms
        ]
        return _joined(terms), _joined(pairs)

    @cached_property
    def _ties(self) -> sp.csr_array:
        """All unknowns from the free ones: a power cone's third is a mean of the other two."""
        x, power = map(np.array, zip(*self._powers, strict=True))
        free = np.setdiff1d(np.arange(self._size), x + 2)
        shares = np.concatenate([np.ones(len(free)), power, 1 - power])
        places = np.concatenate([free, x + 2, x + 2]), np.concatenate([free, x, x + 1])
        return sp.csr_array((shares, places), shape=(self._size, self._size))


def _joined(parts: list[Any]) -> list[Any]:
    *indices, signs = zip(*parts, strict=True)
    return [*map(np.concatenate, indices), np.repeat(signs, [len(part[0]) for part in parts])]


def _solve_normal(normal: sp.csr_array | Array, rhs: Array, guess: Array | None) -> Array:
    if isinstance(normal, np.ndarray):
        from scipy.linalg import lapack

        normal.flat[:: len(rhs) + 1] += _RIDGE
        _, found, has_failed = lapack.dposv(normal, rhs)  # Cholesky's method takes half the time.
        return np.asarray(np.linalg.solve(normal, rhs) if has_failed else found, float)
    from scipy.sparse.linalg import LinearOperator, cg

    normal = normal + _RIDGE * sp.eye_array(len(rhs))
    A, jacobi = (
        LinearOperator(normal.shape, times, dtype=float)
        for times in (normal.dot, (1 / normal.diagonal()).__mul__)
    )
    return np.asarray(cg(A, rhs, guess, rtol=_RIDGE, maxiter=_MOST_ITERATIONS, M=jacobi)[0])
