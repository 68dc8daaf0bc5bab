"""The seam between methods and scenarios: weighted sums over them at one point."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from dpme.errors import DPMEError
from dpme.model.canonical import Second
from dpme.model.fields import Array
from dpme.model.risk import Reweighting, RiskMeasure
from dpme.model.structure import Structure
from dpme.scaling.units import Units

MOST_FEASIBILITY_CUTS = 64
"""For each sweep, or one for each entry of x if that is more. Each adds a row to the master."""
_BY_GROUP = ("values", "gradients", "smoothing", "errors")
_SWEEP_WORK = 1000.0
_ENGINE_WORK, _LIBRARY_WORK = {"kernel": (0.5, 0.03), "highs": (50.0, 0.15)}, (60.0, 1.0)
"""For a subproblem, and for each of its entries."""
_T = TypeVar("_T")


class SweepFailure(DPMEError):
    """No engine solved some scenario at this point, which need not be so at others."""


@dataclass(frozen=True)
class FeasibilityCut:
    """From a scenario with no recourse at z: every feasible x has excess + normal'(x - z) <= 0."""

    excess: float
    normal: Array
    place: str  # the scenario and row, for messages
    curve: Callable[[Array], tuple[float, Array]] | None = None
    """Through rows that are nonlinear in x the cut holds only near z, and so proves nothing. This
    gives, at any x, the value and the gradient of the constraint that it is a tangent of."""
    is_proved: bool = True
    """False where the search for an integer recourse was stopped."""


@dataclass(frozen=True)
class Query:
    """What a sweep solves."""

    x: Array
    gamma: Array | None = None
    """One for each entry of x, for the envelope. None for the recourse itself."""
    held: Array | None = None
    """A point at which to hold the cost and the odds, so that x moves only the rows. What is
    left is convex in x."""
    checks_rows: bool = True
    """False spares finding `Sweep.violation`, for a caller that has no use for it."""
    share: float = 1.0
    """Of the scenarios' integer programs, to be solved. The others are relaxed."""
    seconds: float = math.inf
    """For those programs, each of which then gives its best point and its bound."""
    start: Array | None = None
    """A good y for all scenarios, as (n2, S), which those programs only try briefly to better."""


@dataclass(frozen=True)
class Sweep:
    """The sums are kept for G groups of scenarios, since a cut for each says more than one."""

    values: Array  # (G,): infinite where a scenario has no recourse
    gradients: Array  # (G, n1)
    smoothing: Array  # (G,): the part of each value that is the proximal term
    errors: Array  # (G,): each value less its dual value. Only dual values give a proof
    magnitude: float  # the weighted sum of |value|
    square: float  # the weighted sum of value^2
    violation: float  # the most by which a recourse decision breaks a row
    feasibility_cuts: tuple[FeasibilityCut, ...] = ()
    moments: Array | None = None
    """Where x is in the cost only as w0 + w'x, the cuts for all weights at once: with the cost held
    at z, the sum at x + d is at least (1, z)' moments (1, d), if no weight is negative at z."""
    threshold: float | None = None
    """That of a `ThresholdMeasure`."""
    penalty: float = 0.0
    """What a risk measure takes off the reweighted mean. The values allow for it."""

    def completed(self, x: Array) -> Array:
        """The point at which the sums hold, for a sweep that was asked at x."""
        return x if self.threshold is None else np.append(x[:-1], self.threshold)

    @property
    def value(self) -> float:
        return float(self.values.sum())

    @property
    def gradient(self) -> Array:
        return np.asarray(self.gradients.sum(axis=0))

    @property
    def is_feasible(self) -> bool:
        return not self.feasibility_cuts

    def pooled(self) -> Sweep:
        """The same sums in one group."""
        sums = {name: getattr(self, name).sum(0, keepdims=True) for name in _BY_GROUP}
        return replace(self, **sums)

    def times(self, weight: float) -> Sweep:
        names = (*_BY_GROUP, "magnitude", "square")
        return replace(self, moments=None, **{name: weight * getattr(self, name) for name in names})

    def __add__(self, other: Sweep) -> Sweep:
        return Sweep(
            self.values + other.values,
            self.gradients + other.gradients,
            self.smoothing + other.smoothing,
            self.errors + other.errors,
            self.magnitude + other.magnitude,
            self.square + other.square,
            max(self.violation, other.violation),
            deepest(self.feasibility_cuts + other.feasibility_cuts),
            None if self.moments is None or other.moments is None else self.moments + other.moments,
        )


def deepest(cuts: Sequence[FeasibilityCut]) -> tuple[FeasibilityCut, ...]:
    """The most violated cut of each direction, up to a limit."""
    distinct: dict[bytes, FeasibilityCut] = {}
    for cut in sorted(cuts, key=lambda cut: -cut.excess):
        distinct.setdefault(cut.normal.astype(np.float32).tobytes(), cut)
    most = max(MOST_FEASIBILITY_CUTS, len(cuts[0].normal) if cuts else 0)
    return tuple(distinct.values())[:most]


Watch = Callable[[float], None]
"""Hears what share of a sweep is done, and may raise to abandon it."""


@dataclass(frozen=True)
class Facts:
    """What a method may know of the second stage."""

    count: int
    units: Units
    structure: Structure
    risk: RiskMeasure | None
    groups: int
    entries: int  # variables, rows and nonzeros of one subproblem
    engine: str
    reason: str  # for the choice of engine
    loading_seconds: float  # spent on importing or compiling it
    asked_engine: str  # the user's word, which may be "auto"
    ranks: int = 1

    @property
    def work(self) -> float:
        """What a sweep and its master problem cost, in about microseconds of one core.

        Budgets count this and not the clock, so that results repeat.
        """
        each, entry = _ENGINE_WORK.get(self.engine, _LIBRARY_WORK)
        return _SWEEP_WORK + self.count * (each + entry * self.entries)


class Recourse(ABC):
    """A finite set of scenarios, on this machine or on several."""

    facts: Facts

    def sweep(self, query: Query, watch: Watch | None = None) -> Sweep:
        """Solve every subproblem, and add up. A risk measure first needs all their values."""
        if watch is not None:
            watch(0.0)
        if self.facts.risk is None:
            return self.sums(query, watch)
        worst = Reweighting.of(self.facts.risk, *self.outcomes(query, watch))
        sweep = replace(self.reweighted(worst), threshold=worst.threshold, penalty=worst.penalty)
        # The weights mean nothing while some scenario has no outcome.
        return sweep if sweep.is_feasible else replace(sweep, values=sweep.values + np.inf)

    @abstractmethod
    def sums(self, query: Query, watch: Watch | None) -> Sweep:
        """A sweep without a risk measure."""

    @abstractmethod
    def outcomes(self, query: Query, watch: Watch | None) -> tuple[Array, Array]:
        """Solve every subproblem. Return their values and probabilities, and keep the rest."""

    @abstractmethod
    def reweighted(self, worst: Reweighting) -> Sweep:
        """Add up what `outcomes` kept, under a risk measure's weights."""

    @abstractmethod
    def violation_at_rest(self, x: Array) -> float:
        """The most by which y = 0 breaks a row."""

    @abstractmethod
    def sample(self, count: int, seed: int) -> Recourse:
        """Fresh draws from the problem's sampler, if it has one, or else some of the scenarios.

        The subsets of one seed are nested.
        """


class StoredRecourse(Recourse):
    """A recourse whose data is at hand, as the methods that prove bounds need it."""

    @abstractmethod
    def inspect(self, question: Callable[[Second], _T]) -> list[_T]:
        """Ask a question of the data. There is one answer from each machine that holds some."""

    @abstractmethod
    def rewritten(self, rewrite: Callable[[Second], Second]) -> StoredRecourse:
        """The recourse of other subproblems for the same scenarios, such as relaxed ones."""

    @abstractmethod
    def tilted(self) -> StoredRecourse:
        """The mean under the latest sweep's weights. Less its penalty, it is below the risk."""
