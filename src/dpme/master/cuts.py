"""What the sweeps so far say of the second stage: optimality cuts and feasibility cuts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpme.master.curved import Located, excesses, tangents
from dpme.model.fields import Array, Index, Mask
from dpme.recourse.sweep import Sweep

_MOST_IDLE = 20
"""A cut is forgotten after so many master problems have not used it."""
_UNUSED = 1e-6
"""An interior-point method gives an inactive cut about this multiplier, or less."""
_ROUNDING = 1e-7
"""Of a subproblem's value, with the loosest engine."""
_COMPARABLE = 10.0
"""Up to this multiple of the centre's value, a cut's rounding is within the tolerances."""
_ON_THE_CUT = 1e-9
_CUT_FIELDS = ("group", "point", "value", "smoothing", "inexactness", "gradient", "idle")


@dataclass(frozen=True)
class Point:
    """A first-stage point and its sweep. `gamma` scales a metric that one bundle keeps fixed."""

    x: Array
    first_cost: float
    sweep: Sweep
    gamma: float = 0.0

    @property
    def objective(self) -> float:
        return self.first_cost + self.sweep.value


@dataclass(frozen=True)
class Cuts:
    """Near a centre, group g costs at least its value there - error + gradient'step."""

    group: Index  # (K,)
    error: Array  # (K,): the linearisation error
    inexactness: Array  # (K,): what must be added to it for a proof
    gradient: Array  # (K, n1)
    excess: Array  # (J,): the feasibility cuts are excess + normal'step <= 0
    normal: Array  # (J, n1)
    places: tuple[str, ...]
    is_local: bool = False
    """Some feasibility cuts hold only near the centre, so together they prove no infeasibility."""

    @classmethod
    def tangent(cls, gradient: Array) -> Cuts:
        """The model that is one linear function."""
        cut = np.zeros(1, np.intp), np.zeros(1), np.full(1, np.inf), gradient[None]
        return cls(*cut, np.empty(0), np.empty((0, len(gradient))), ())


class Bundle:
    """A subproblem's multipliers give the cut psi(x) >= value + gradient'(x - point).

    Lowered by gamma * smoothing, it is a cut of the envelope for any gamma, so cuts outlive rounds.
    """

    def __init__(self, size: int) -> None:
        self.group, self.idle = np.empty(0, np.intp), np.empty(0, np.intp)
        self.value, self.smoothing, self.inexactness = np.empty(0), np.empty(0), np.empty(0)
        self.point, self.gradient = np.empty((0, size)), np.empty((0, size))
        self.feasibility_cuts: list[Located] = []

    @classmethod
    def of(cls, point: Point) -> Bundle:
        bundle = cls(len(point.x))
        bundle.add(point)
        return bundle

    def add(self, point: Point) -> None:
        sweep = point.sweep
        group = np.flatnonzero(np.isfinite(sweep.values))
        new = (
            group,
            np.tile(point.x, (len(group), 1)),
            (sweep.values + sweep.smoothing)[group],
            sweep.smoothing[group] / (point.gamma or 1),
            sweep.errors[group],
            sweep.gradients[group],
            np.zeros(len(group), np.intp),
        )
        for name, rows in zip(_CUT_FIELDS, new, strict=True):
            setattr(self, name, np.concatenate([getattr(self, name), rows]))
        self.feasibility_cuts += [(cut, point.x) for cut in sweep.feasibility_cuts]

    def forget_idle(self, weights: Array, centre: Point) -> None:
        """Age the cuts by their weights in the latest master problem."""
        self.idle = np.where((weights > _UNUSED) | self._made_at(centre), 0, self.idle + 1)
        self._keep(self.idle <= _MOST_IDLE)

    def forget_all_but(self, centre: Point) -> None:
        self._keep(self._made_at(centre))

    def cuts_off(self, x: Array, inside: Array) -> bool:
        """Whether x, which passed as feasible, breaks a feasibility cut by more than `inside`."""
        cuts = [each for each in self.feasibility_cuts if each[0].curve is None]
        return bool((excesses(cuts, x) > _ON_THE_CUT + np.maximum(excesses(cuts, inside), 0)).any())

    def seen_from(self, centre: Point, scale: Array, concavity: float | None) -> Cuts:
        """`concavity` is None for a convex problem.

        Otherwise a cut holds only near its point, and is lowered by its squared distance.
        """
        error, distance = self._errors(centre, scale)
        error = np.abs(error)
        if concavity is not None:
            error = np.maximum(error, concavity * distance)
        located = tangents(self.feasibility_cuts, centre.x)
        cuts = [cut for cut, _ in located]
        normal = np.array([cut.normal for cut in cuts]).reshape(-1, len(centre.x))
        feasibility = excesses(located, centre.x), normal, tuple(cut.place for cut in cuts)
        is_local = any(cut.curve for cut in cuts)
        return Cuts(self.group, error, self.inexactness, self.gradient, *feasibility, is_local)

    def concavity(self, centre: Point, scale: Array, noise: float) -> float:
        """The least lowering that leaves no cut above the centre."""
        error, distance = self._errors(centre, scale)
        above = (error < -noise) & (distance > 0)
        return float((-error[above] / distance[above]).max(initial=0))

    def _made_at(self, centre: Point) -> Mask:
        return np.asarray((self.point == centre.x).all(axis=1))

    def _keep(self, kept: Mask) -> None:
        for name in _CUT_FIELDS:
            setattr(self, name, getattr(self, name)[kept])

    def _errors(self, centre: Point, scale: Array) -> tuple[Array, Array]:
        """How far each cut is below the centre, and its group's share of the squared distance."""
        step, level = centre.x - self.point, centre.sweep.values
        height = self.value - centre.gamma * self.smoothing
        height += np.einsum("kj,kj->k", self.gradient, step)
        # A cut from a point of far greater cost brings that point's rounding error along.
        height -= _ROUNDING * np.maximum(abs(self.value) - _COMPARABLE * abs(level[self.group]), 0)
        if not centre.sweep.is_feasible:
            level = np.full(len(level), -np.inf)
            np.maximum.at(level, self.group, height)
        counted = np.asarray(self.gradient.any(axis=0))
        counted[-1] &= centre.sweep.threshold is None  # The cost is convex in a threshold.
        distance = ((step / scale)[:, counted] ** 2).sum(axis=1)
        return level[self.group] - height, distance / len(level)
