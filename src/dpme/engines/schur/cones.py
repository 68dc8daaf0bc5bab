"""The conic rows' share of the interior-point method. Arrays are (rows, S).

A conic row is an equality A v - h = s whose multiplier is z. Its step obeys ds + H dz = -pull, so
it adds -H to the rows' block of the Newton matrix, and the pull to its residual.
"""

import numpy as np

from dpme.engines.schur.barriers import Barrier, Exponential, Power, SecondOrder
from dpme.model.cones import Cone
from dpme.model.fields import Array, Index

_BACKTRACK = 0.85
_WORTH_COPYING = 0.3
_LONGEST, _SHORTEST = 1.01, 1e-4


def are_supported(cones: tuple[Cone, ...]) -> bool:
    return all(cone.kind != "psd" for cone in cones)


class Cones:
    def __init__(self, cones: tuple[Cone, ...], reach: Array, price: Array) -> None:
        """Start on the central path, with s and z of about these sizes in each scenario."""
        self._groups = _groups(cones)
        self.degree = sum(barrier.degree * rows.shape[1] for barrier, rows in self._groups)
        centre = np.zeros((sum(cone.size for cone in cones), 1))
        for barrier, rows in self._groups:
            centre[rows] = barrier.centre
        self.s, self.z = centre * reach, centre * price
        pairs = [rows[np.array(np.triu_indices(len(rows)))] for _, rows in self._groups]
        self.pairs = np.hstack([pair.reshape(2, -1) for pair in pairs])
        """The rows and columns of the upper triangle of H."""

    def linearise(self) -> Array:
        """The entries of H at `pairs`."""
        self._scalings = [
            barrier.scale(self.s[rows], self.z[rows]) for barrier, rows in self._groups
        ]
        return np.vstack(
            [H[np.triu_indices(len(H))].reshape(-1, H.shape[-1]) for H in self._scalings]
        )

    def predict(self) -> Array:
        self._pull = self.s
        return self._pull

    def correct(self, target: float, share: float) -> Array:
        self._pull = self.s.copy()
        for barrier, rows in self._groups:
            second_order = np.nan_to_num(
                barrier.second_order(self._ds[rows], self._dz[rows]), posinf=0, neginf=0
            )
            self._pull[rows] += share * second_order - target * barrier.shadow
        return self._pull

    def direction(self, dz: Array, longest: float) -> float:
        """Complete the step. Return about the longest length, up to a limit, that stays inside."""
        self._dz, self._ds, length = dz, -self._pull, min(longest, _LONGEST)
        for (barrier, rows), H in zip(self._groups, self._scalings, strict=True):
            s, z, moves = self.s[rows], self.z[rows], dz[rows]
            self._ds[rows] = ds = self._ds[rows] - (H * moves).sum(axis=1)
            while length > _SHORTEST:
                # A scenario that is inside stays so for shorter steps.
                outside = ~barrier.holds(s + length * ds, z + length * moves).all(axis=0)
                if not outside.any():
                    break
                if outside.mean() < _WORTH_COPYING:
                    s, z, ds, moves = (p.compress(outside, axis=-1) for p in (s, z, ds, moves))
                length *= _BACKTRACK
        return length if length > _SHORTEST else 0.0

    def advance(self, length: float) -> None:
        self.s, self.z = self.s + length * self._ds, self.z + length * self._dz


def _groups(cones: tuple[Cone, ...]) -> list[tuple[Barrier, Index]]:
    """Each kind and size of cone, with its rows as (size, cones)."""
    starts, members = (
        np.cumsum([0, *(cone.size for cone in cones)]),
        dict[tuple[str, int], list[int]](),
    )
    for number, cone in enumerate(cones):
        members.setdefault((cone.kind, cone.size), []).append(number)
    groups = []
    for (kind, size), numbers in members.items():
        barrier: Barrier = Exponential() if kind == "exp" else SecondOrder(size)
        if kind == "pow":
            barrier = Power(np.array([cones[number].power for number in numbers]))
        groups.append((barrier, starts[numbers] + np.arange(size)[:, None]))
    return groups
