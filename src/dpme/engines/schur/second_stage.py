"""The scenarios' share of the interior-point method. All that they tell it can be added up."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpme.engines.batch import Solution
from dpme.engines.kernel.blocks import Blocks, own_fields
from dpme.engines.kernel.border import Border, border_for
from dpme.engines.kernel.interior import FIRST_PRODUCT
from dpme.engines.kernel.passes import AT
from dpme.engines.kernel.symbolic import FactorPlan
from dpme.engines.two_stage import Figures, TwoStage
from dpme.model.fields import Array, Index

_BINS = 128
"""Of the dual lengths, for each unit of length. No length is over 2."""


@dataclass(frozen=True)
class Damping:
    share: float
    when_blocked: float

    def __call__(self, lengths: Array) -> Array:
        """Stay further from the boundary the shorter the step is."""
        share = self.share - self.when_blocked * (1 - np.minimum(lengths, 1))
        return np.asarray(np.minimum(lengths * share, 1))


@dataclass(frozen=True)
class Move:
    """A step's lengths. A scenario's dual one is less if its own boundary is nearer."""

    primal: float
    dual: float
    damping: Damping


@dataclass(frozen=True)
class Linearised:
    figures: Figures
    reach: float  # the usual size of a scenario's variables
    # What the scenarios add to the first stage's border:
    gradient: Array
    complement: Array
    pull: Array  # the change in that gradient, if they take the predictor's step and x stays

    def __add__(self, other: Linearised) -> Linearised:
        return Linearised(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True)
class Lengths:
    """Those that reach a boundary in some scenario, and a histogram of the dual ones."""

    primal: float
    dual: float
    counts: Index
    totals: Array

    def __add__(self, other: Lengths) -> Lengths:
        primal, dual = np.minimum([self.primal, self.dual], [other.primal, other.dual])
        return Lengths(primal, dual, self.counts + other.counts, self.totals + other.totals)

    @property
    def median_dual(self) -> float:
        below = np.cumsum(self.counts)
        middle = np.searchsorted(below, below[-1] / 2)
        return float(self.totals[middle] / self.counts[middle])


def border_of(program: TwoStage, plan: FactorPlan) -> Border | None:
    """Its columns are x, and then the linking rows."""
    n, linking = program.first.pattern.n, program.linking_rows
    unknowns = np.append(plan.row_at[program.t_rows], plan.variable_at[program.l_cols])
    columns = np.append(program.t_cols, n + np.searchsorted(linking, program.l_rows))
    return border_for(plan, unknowns, columns, n + len(linking))


def bytes_needed(program: TwoStage, plan: FactorPlan) -> float:
    fields = own_fields(plan, program.second, _border_entries(program))
    return 8.0 * program.second.count * sum(map(len, fields.values()))


def _border_entries(program: TwoStage) -> Array:
    if not len(program.link):
        return program.t
    parts = program.t, program.link
    count = max(part.shape[1] for part in parts)
    return np.vstack([np.broadcast_to(part, (len(part), count)) for part in parts])


class SecondStage:
    """Each call is one pass over the scenarios' memory."""

    def __init__(
        self, program: TwoStage, plan: FactorPlan, border: Border, pool: Executor | None
    ) -> None:
        self._batch, self._plan, self._weight = program.second, plan, program.weight
        width = program.first.pattern.n + len(program.linking_rows)
        self._blocks = Blocks(plan, border, self._batch, _border_entries(program), width, pool)
        self._blocks.put("scalars", slice(AT.weight, AT.weight + 1), self._weight[None], spare=0)
        self.count, self.degree = self._batch.count, plan.bounds + self._blocks.shapes.degree
        self._duals = np.zeros(len(self._weight))

    def start(self, price: float) -> float:
        """Start with multipliers that suit costs of this size, or a scenario's own if larger.

        Return the usual size of a scenario's variables.
        """
        blocks, shapes, batch = self._blocks, self._blocks.shapes, self._batch
        blocks.start(price)
        reach = blocks.get("scalars", slice(AT.reach, AT.reach + 1))[0]
        if conic := len(shapes.centre):
            prices = np.broadcast_to(np.abs(batch.c).max(axis=0, initial=price), batch.count)
            s, z = np.outer(shapes.centre, reach), np.outer(shapes.centre, FIRST_PRODUCT * prices)
            blocks.put("cones", slice(shapes.place("s"), shapes.place("ds")), np.vstack([s, z]))
            blocks.put("u", self._plan.row_at[-conic:], -z)
        return float(self._weight @ reach)

    def linearise(self, x: Array, move: Move, rho: float) -> Linearised:
        """Make the move, and factor."""
        blocks, weight, lengths = self._blocks, self._weight, np.empty((2, len(self._weight)))
        lengths[0], lengths[1] = move.primal, np.minimum(move.damping(self._duals), move.dual)
        blocks.put("scalars", slice(AT.primal_length, AT.dual_length + 1), lengths)
        sums = blocks.linearise(x, rho)
        own = blocks.get("scalars", slice(None))
        mean, terms = (own @ weight).tolist(), float(weight @ np.abs(own[AT.objective]))
        errors = mean[AT.inexactness], own[AT.primal].max(), own[AT.dual].max()
        figures = Figures(mean[AT.gap], mean[AT.objective], terms, *errors)
        return Linearised(figures, mean[AT.reach], *sums)

    def correct(self, dx: Array, target: float) -> Array:
        """Complete the predictor, and return what the corrector's step adds to the gradient."""
        return self._blocks.correct(dx, target)

    def complete(self, dx: Array) -> Lengths:
        """Complete the corrector."""
        self._blocks.complete(dx)
        primals, self._duals = self._blocks.get(
            "scalars", slice(AT.primal_length, AT.dual_length + 1)
        )
        bins = np.fmin(np.fmax(_BINS * self._duals, 0), 2 * _BINS).astype(np.intp)
        counts = np.bincount(bins, minlength=2 * _BINS + 1)
        totals = np.asarray(np.bincount(bins, self._duals, len(counts)), float)
        return Lengths(primals.min(), self._duals.min(), counts, totals)

    def keep(self) -> None:
        """Remember the iterate of the last `linearise`."""
        self._kept = self._blocks.copy_of("u")

    @cached_property
    def kept(self) -> Solution:
        """That iterate, once the run has ended."""
        v, u = (
            self._blocks.by_scenario(self._kept[:, at])
            for at in (self._plan.variable_at, self._plan.row_at)
        )
        return Solution(v, -u, np.ones(self.count, dtype=bool))
