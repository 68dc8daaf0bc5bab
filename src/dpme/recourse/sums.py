"""From the answers of a chunk of scenarios to its share of a sweep."""

from dataclasses import dataclass, replace

import numpy as np

from dpme.model.fields import Array, Index
from dpme.model.hinge import Hinge
from dpme.model.risk import Reweighting
from dpme.recourse.subproblems import Answers
from dpme.recourse.sweep import FeasibilityCut, Sweep

_FEWEST_GROUPS, _MOST_GROUPS = 32, 128
_MOST_LARGE_GROUPS = 512
_SCENARIOS_A_GROUP = 500
"""More groups mean fewer sweeps and a dearer master, which pays only as sweeps grow."""


@dataclass(frozen=True)
class Place:
    """Where some scenarios lie among all that a sweep sums over."""

    offset: int
    total: int
    is_pooled: bool = False
    """All are one group, since a risk measure's weights tie them together."""
    are_large: bool = False
    """Each is so dear beside a row of the master that it is worth a group of its own."""

    @property
    def groups(self) -> int:
        if self.are_large and not self.is_pooled:
            return min(self.total, _MOST_LARGE_GROUPS)
        wanted = max(_FEWEST_GROUPS, self.total // _SCENARIOS_A_GROUP)
        return 1 if self.is_pooled else min(self.total, wanted, _MOST_GROUPS)

    def group(self, span: slice) -> Index:
        return (self.offset + np.arange(span.start, span.stop)) * self.groups // self.total


@dataclass(frozen=True)
class Terms:
    """What each of B scenarios adds to a sweep."""

    span: slice
    prob: Array  # (B,): with the odds
    prob_gradient: Array | None  # (n1, B)
    value: Array
    gradient: Array  # (n1, B)
    smoothing: Array
    error: Array
    violation: float
    moments: Array | None
    infeasible: Index
    feasibility_cuts: tuple[FeasibilityCut, ...]


def hinged(answers: Answers, hinge: Hinge, x: Array, span: slice) -> Answers:
    """The outcomes' answers. A cut of psi, through the largest piece, is a cut of the outcome."""
    value, slope, by_x = hinge.at(x, span, answers.value)
    return replace(
        answers,
        value=value,
        gradient=slope * answers.gradient + by_x,
        smoothing=slope * answers.smoothing,
        error=slope * answers.error,
        moments=None,
    )


def add_up(terms: Terms, place: Place, worst: Reweighting | None = None) -> Sweep:
    """`worst` covers all the scenarios that `terms.span` counts in."""
    value, weight = terms.value, terms.prob
    if worst is not None:
        value, weight = worst.terms[terms.span], worst.weights[terms.span]
    gradient = terms.gradient * weight
    if worst is not None and worst.threshold is not None:
        gradient[-1] = terms.prob - weight
    if terms.prob_gradient is not None:
        gradient += terms.prob_gradient * value

    group = place.group(terms.span)
    starts = np.flatnonzero(np.diff(group, prepend=-1))

    def by_group(data: Array) -> Array:
        sums = np.zeros((place.groups, *data.shape[:-1]))
        sums[group[starts]] = np.add.reduceat(data, starts, axis=-1).T
        return sums

    weighted = terms.prob * value
    values = by_group(weighted)
    values[group[terms.infeasible]] = np.inf
    return Sweep(
        values,
        by_group(gradient),
        by_group(weight * terms.smoothing),
        by_group(weight * terms.error),
        float(np.abs(weighted).sum()),
        float((weighted * value).sum()),
        terms.violation,
        terms.feasibility_cuts,
        terms.moments,
    )
