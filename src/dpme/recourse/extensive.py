"""A convex problem with all its scenarios at once: scaled for a solver, and read as a sweep."""

from dataclasses import replace

import numpy as np

from dpme.engines.batch import Batch, triplets
from dpme.engines.two_stage import TwoStage, TwoStageSolution
from dpme.model.canonical import First, Second
from dpme.model.cones import cone_rows
from dpme.model.fields import Array
from dpme.model.matvec import Product
from dpme.model.risk_rows import can_drop_risk, without_risk
from dpme.recourse.subproblems import Subproblems
from dpme.recourse.sums import Place, Terms, add_up
from dpme.recourse.sweep import Query, Sweep
from dpme.scaling.units import Units, find_units

_LEAST_WEIGHT = 1e-3
"""Of the mean weight. A less likely scenario keeps this much, and has its costs scaled down, since
its rows count in full."""
_FEASIBLE = 2e-8
"""Of a row's terms, as for the engines."""
_RESOLVED = 1e-2
"""Of its unit: a smaller recourse can hide in the rows' tolerance, so a sweep must find it."""


def has_extensive_form(second: Second) -> bool:
    is_convex = not len(second.cost_entries()) and second.hinge is None and second.odds is None
    return is_convex and can_drop_risk(second)


class ScaledProblem:
    def __init__(self, first: First, second: Second, units: Units, offset: float) -> None:
        self._own_slope = first.c
        if second.risk is not None:
            first, second = without_risk(first, second)
            units = find_units(first, second)
        units = replace(units, x=np.where(first.integer, 1.0, units.x))
        self._first, self._second, self._units = first, second, units
        self._subproblems, self._everyone = Subproblems(second, units), slice(0, len(second))
        self._origin = np.clip(0, first.x_lo, first.x_hi)
        posed = self._subproblems.pose(self._everyone, Query(self._origin))

        self._scale, mass = posed.scale, second.prob * posed.scale
        weight = np.maximum(mass, _LEAST_WEIGHT * mass.mean())
        self._share, self.unit = mass / weight, float(weight.sum())
        batch = posed.batch
        if (self._share < 1).any():
            batch = replace(batch, c=batch.c * self._share, h=batch.h * self._share)
        t = self._subproblems.scaled_entries(self._everyone, second.T, units.x)
        constant = first.c @ self._origin + self._origin @ (first.P @ self._origin) / 2
        coupling = second.T.rows, second.T.cols, t, weight / self.unit
        self.program = TwoStage(
            self._first_batch(),
            batch,
            *coupling,
            constant / self.unit,
            offset / self.unit,
            0.0 if units.has_steep_recourse else 1.0,
        )

    def point(self, scaled: Array) -> Array:
        return np.clip(self._origin + scaled * self._units.x, self._first.x_lo, self._first.x_hi)

    def read(self, solved: TwoStageSolution, x: Array) -> tuple[Sweep, bool, Array]:
        """The solution as a sweep at x, whose cuts hold however rough it is.

        Also whether its y are good enough to give the objective, and the first stage's multipliers.
        """
        second, posed = self._second, self._subproblems.pose(self._everyone, Query(x))
        # A term in x among a scenario's costs makes their scale at x differ from the solver's.
        share = np.where(self._share > 0, self._share, np.inf)
        dual = solved.second.dual * (self._scale / (posed.scale * share))
        v = np.clip(solved.second.v, posed.batch.lo, posed.batch.hi)
        answers = self._subproblems.read(posed, replace(solved.second, v=v, dual=dual))
        of_threshold = (self._first.c - self._own_slope) / second.prob.sum()
        value, gradient = answers.value + of_threshold @ x, answers.gradient + of_threshold[:, None]
        terms = Terms(
            self._everyone,
            second.prob,
            None,
            value,
            gradient,
            answers.smoothing,
            answers.error,
            answers.violation,
            None,
            np.empty(0, np.intp),
            (),
        )
        sweep = add_up(terms, Place(0, len(second)))
        is_resolved = sweep.magnitude >= _RESOLVED * self.unit
        multipliers = solved.first_dual * self.unit / self._units.first_rows
        return sweep, is_resolved and self._meets_rows(x, answers.y), multipliers

    def _meets_rows(self, x: Array, y: Array) -> bool:
        s, span = self._second, self._everyone
        own, shift = Product(s.W)(span, y), Product(s.T)(span, x[:, None])
        excess = np.maximum(s.h_lo.columns() - own - shift, own + shift - s.h_hi.columns())
        size = self._units.second_rows[:, None] + np.abs(shift) + np.abs(own)
        return bool((excess <= _FEASIBLE * size)[: s.W.height - cone_rows(s.cones)].all())

    def _first_batch(self) -> Batch:
        first, second, origin = self._first, self._second, self._origin
        x_unit, row_unit = self._units.x, self._units.first_rows
        c = first.c + first.P @ origin
        if second.D.nnz:  # Its variables are fixed, so this cost is linear in x.
            slopes = Product(second.D)(
                self._everyone, np.nan_to_num(second.fixed_values())[:, None]
            )
            c = c + np.broadcast_to(slopes, (len(c), len(second))) @ second.prob
        (i, j, a), (k, m, p), shift = triplets(first.A), triplets(first.P), first.A @ origin
        return Batch.single(
            c * x_unit / self.unit,
            (k, m, p * x_unit[k] * x_unit[m] / self.unit),
            (i, j, a * x_unit[j] / row_unit[i]),
            ((first.x_lo - origin) / x_unit, (first.x_hi - origin) / x_unit),
            ((first.a_lo - shift) / row_unit, (first.a_hi - shift) / row_unit),
            first.cones,
        )
