"""The convex part of z'm + x'Px/2, and the convex envelope of what is left.

With u = m - M z - N x, the objective is sum_k (a_k z_k^2 + z_k u_k) plus a sum of squares, where N
holds entries of x that P curves. Any M and N are valid. The nearer they are to the slopes of m, the
narrower the range of u, and the better the envelope.
"""

from dataclasses import dataclass

import numpy as np

from dpme.model.fields import Array, Index

_DIAGONAL_ROUNDS = 12
_SHARES = 1.0, 0.75, 0.5, 0.25
_DEFINITE = 1e-6
"""Of its largest eigenvalue: what M gains on its diagonal, so that it has room to give."""
_FLAT = 1e-12
"""Of the largest eigenvalue, in units of each entry's range."""


@dataclass(frozen=True)
class Split:
    M: Array  # (K, K)
    a: Array  # (K,)
    roots: Array
    """The squares are those of these rows times (x, the factors that are products)."""
    N: Array  # (K, n1)

    @classmethod
    def of(
        cls, slopes: Array, P: Array, columns: Index, scale: Array, N: Array | None = None
    ) -> "Split":
        """`columns` places the factors in that vector, and `scale` has its sizes.

        `slopes` are those of m by z, and `N` those by other entries of x.
        """
        scaled = slopes * np.outer(scale[columns], scale[columns])
        values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
        convex = vectors * np.maximum(values, 0) @ vectors.T
        convex += _DEFINITE * max(values[-1], 0) * np.diag(scaled.any(axis=0))
        H = np.zeros((len(scale), len(scale)))
        H[: len(P), : len(P)] = P / 2 * np.outer(scale[: len(P)], scale[: len(P)])
        H[np.ix_(columns, columns)] += convex
        N = np.zeros((len(columns), len(P))) if N is None else N
        cross = np.zeros_like(H)
        cross[columns, : len(P)] = N / 2 * np.outer(scale[columns], scale[: len(P)])
        share = _convex_share(H, cross + cross.T)
        H += share * (cross + cross.T)
        a = _largest_diagonal(H, columns)
        H[columns, columns] -= a
        M = (convex + (scaled - scaled.T) / 2) / np.outer(scale[columns], scale[columns])
        return cls(M, a / scale[columns] ** 2, _roots(H) / scale, share * N)


def _convex_share(H: Array, cross: Array) -> float:
    """The largest of a few shares of `cross` that leaves H positive semidefinite."""
    for share in _SHARES if cross.any() else ():
        if (values := np.linalg.eigvalsh(H + share * cross))[0] >= -_FLAT * values[-1]:
            return share
    return 0.0


def _largest_diagonal(H: Array, columns: Index) -> Array:
    """About the largest diagonal in those columns that H can lose and stay semidefinite."""
    a, H = np.zeros(len(columns)), H.copy()
    is_alone = np.count_nonzero(H[columns], axis=1) <= 1
    a[is_alone], rest = H[columns, columns][is_alone], columns[~is_alone]
    H[columns, columns] -= a
    ridge = _FLAT * H.diagonal().max() * np.eye(len(H))
    for _ in range(_DIAGONAL_ROUNDS if len(rest) else 0):
        # Each entry could lose its own room alone. All go half as far as they can go together.
        inverse = np.linalg.inv(H + ridge)[np.ix_(rest, rest)]
        room = 1 / inverse.diagonal()
        step = room / np.linalg.eigvalsh(inverse * np.sqrt(np.outer(room, room)))[-1] / 2
        H[rest, rest] -= step
        a[~is_alone] += step
    is_sound = not len(rest) or np.linalg.eigvalsh(H)[0] >= -2 * ridge[0, 0]
    return np.where(is_alone | is_sound, np.maximum(a, 0), 0)


def _roots(H: Array) -> Array:
    """R with R'R = H, but for directions that are flat. Entries that stand alone stay apart."""
    is_alone = np.count_nonzero(H, axis=1) <= 1
    values, vectors = np.linalg.eigh(H * np.outer(~is_alone, ~is_alone))
    is_curved = values > _FLAT * np.abs(values).max()
    joint = np.sqrt(values[is_curved, None]) * vectors.T[is_curved] * ~is_alone
    single = np.diag(np.sqrt(np.maximum(H.diagonal(), 0)))[is_alone & (H.diagonal() > 0)]
    return np.vstack([joint, single])


@dataclass(frozen=True)
class Envelopes:
    """Of a z^2 + z u on boxes. One side of u may be open. Arrays have one entry for each factor.

    The function is linear in u, so its envelope mixes the two edges where u is at a bound.
    """

    a: Array
    z: Array  # (2, K): the least and the greatest
    u: Array

    def plane(self, slope: Array) -> tuple[Array, Array]:
        """The highest plane below, with this slope in z: its slope in u, and its height at 0."""
        (lo, hi), is_open = self.u, np.isinf(self.u)
        edges = np.where(is_open, self.u[::-1], self.u)
        z = self._lowest(slope, edges)
        heights = (self.a * z + edges - slope) * z
        with np.errstate(invalid="ignore", divide="ignore"):
            in_u = np.clip(np.nan_to_num((heights[1] - heights[0]) / (hi - lo)), z[1], z[0])
        in_u = np.where(is_open[1], self.z[0], np.where(is_open[0], self.z[1], in_u))
        return in_u, (heights - in_u * edges).min(axis=0)

    def best_slope(self, z: Array, u: Array) -> Array:
        """That of the plane which is highest at a point: where the edges' minima mix to z."""
        edges = np.where(np.isinf(self.u), self.u[::-1], self.u)
        width = edges[1] - edges[0]
        share = np.clip((u - edges[0]) / np.where(width > 0, width, np.inf), 0, 1)
        # The mixture rises with the slope, and bends only where an edge's minimum meets a bound.
        bends = np.sort((edges[:, None] + 2 * self.a * self.z).reshape(4, -1), axis=0)
        lower, upper = (self._lowest(bends, edge) for edge in edges)
        mixed = (1 - share) * lower + share * upper
        smooth = [np.interp(*each) for each in zip(z, mixed.T, bends.T, strict=True)]
        is_low = z <= self.z[0] + (1 - share) * (self.z[1] - self.z[0])
        return np.where(self.a > 0, smooth, np.where(is_low, edges[0], edges[1]))

    def _lowest(self, slope: Array, u: Array) -> Array:
        """Where a z^2 + (u - slope) z is least."""
        with np.errstate(invalid="ignore", divide="ignore"):
            z = (slope - u) / (2 * self.a)
        return np.asarray(np.clip(np.where(np.isnan(z), -np.inf, z), *self.z))
