"""A convex problem with all its scenarios at once: scaled for a solver, and read as a sweep."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dpme import tolerances
from dpme.engines.batch import Batch, triplets
from dpme.engines.highs_integer import Scales
from dpme.engines.two_stage import TwoStage, TwoStageSolution
from dpme.model.canonical import First, Second
from dpme.model.fields import Array
from dpme.model.matvec import Product
from dpme.model.risk_rows import Extension, can_drop_risk
from dpme.recourse.link_rows import LinkRows, fit_units
from dpme.recourse.subproblems import Subproblems
from dpme.recourse.sums import Place, Terms, add_up
from dpme.recourse.sweep import Query, Sweep
from dpme.scaling.units import Units

_LEAST_WEIGHT = 1e-3
"""Of the mean weight. A less likely scenario keeps this much, and has its costs scaled down, since
its rows count in full."""
_RESOLVED = 1e-2
"""Of its unit: a smaller recourse can hide in the rows' tolerance, so a sweep must find it."""
_LOOSENED = 0.75 * tolerances.ENGINE_FEASIBLE
_REACH = 10.0
"""What is left of an added column's slope is charged over so many times the column's size."""


def has_extensive_form(second: Second) -> bool:
    is_convex = not len(second.cost_entries()) and second.hinge is None and second.odds is None
    return is_convex and can_drop_risk(second)


@dataclass(frozen=True)
class Joint:
    """A solution of all scenarios at once, for the original variables and rows."""

    scaled: ScaledProblem
    x: Array
    sweep: Sweep
    """Its cuts hold however rough the solution is."""
    is_feasible: bool
    """y meets the scenarios' own rows."""
    missed: Array  # (k,): by how much y misses each linking row, or 0 within the tolerance
    y: Array  # (n2, S)
    dual: Array  # (m2, S): weighted by probability
    link_dual: Array
    first_dual: Array
    weights: Array  # (S,): the derivative of the optimum by each scenario's cost


@dataclass(frozen=True)
class Totals:
    """What the shares of one problem, on several MPI ranks, must agree on."""

    unit: float
    slope: Array  # the scenarios' cost that is linear in x
    x_units: Array

    def __add__(self, other: Totals) -> Totals:
        return Totals(self.unit + other.unit, self.slope + other.slope, self.x_units)


class ScaledProblem:
    """The first stage of `program` has the linking rows first, and any added columns last."""

    def __init__(
        self, first: First, second: Second, units: Units, offset: float, at: Array | None = None
    ) -> None:
        """With `at`, x is fixed there, and the program's first stage has only what was added.

        `units` may be the `fitted` ones of an earlier problem of the same shape.
        """
        own_slope, self._size, self._n2 = first.c, len(first.c), second.q.size
        self._common = np.empty(0, np.intp) if second.links is None else second.links.common
        self._extension = Extension(first, second)
        first, second = self._extension.stages()
        self._own_slope = np.append(own_slope, np.zeros(len(first.c) - self._size))
        self.fitted, units, link_units = fit_units(first, second, units)
        units = replace(units, x=np.where(first.integer, 1.0, units.x))
        self._first, self._second, self._units = first, second, units
        self.links = LinkRows(second, link_units)
        self._subproblems, self._everyone = Subproblems(second, units), slice(0, len(second))
        self._origin, self._fixed = np.clip(0, first.x_lo, first.x_hi), 0
        if at is not None:
            self._origin[: len(at)], self._fixed = at, len(at)
        posed = self._subproblems.pose(self._everyone, Query(self._origin))

        self._shift = posed.shift
        self._scale, mass = posed.scale, second.prob * posed.scale
        weight = np.maximum(mass, _LEAST_WEIGHT * mass.mean())
        if second.links is not None:  # However little a scenario costs, it counts in those rows.
            weight = np.maximum(weight, second.prob * posed.scale.max())
        self._share, self._weight, self._offset = mass / weight, weight, offset
        self._batch = batch = posed.batch
        if (self._share < 1).any():
            self._batch = replace(batch, c=batch.c * self._share, h=batch.h * self._share)
        self.totals = Totals(float(weight.sum()), self._scenarios_slope(), units.x)
        self.join(self.totals)

    def join(self, totals: Totals) -> None:
        """Make `program` a share of the problem that has these totals."""
        first, second = self._first, self._second
        self._units = units = replace(self._units, x=totals.x_units)
        self.unit, weight = totals.unit, self._weight / totals.unit
        t = self._subproblems.scaled_entries(self._everyone, second.T, units.x)
        free = np.flatnonzero(second.T.cols >= self._fixed) if self._fixed else slice(None)
        coupling = second.T.rows[free], second.T.cols[free] - self._fixed, t[free]
        constant = first.c @ self._origin + self._origin @ (first.P @ self._origin) / 2
        self.program = TwoStage(
            self._first_batch(totals.slope),
            self._batch,
            *coupling,
            weight,
            0.0 if self._fixed else constant / self.unit,
            self._offset / self.unit,
            0.0 if units.has_steep_recourse else 1.0,
            *self.links.entries(units.y, weight),
        )

    @property
    def scales(self) -> Scales:
        """Of the batch that `Extensive` makes of a linear program."""
        units, count, own = self._units, len(self._second), self._second.integer
        of_y = np.zeros(len(units.y), dtype=bool)  # A risk measure may have added some.
        if own is not None:
            of_y[: len(own)] = own
        first_rows = np.append(self.links.units, units.first_rows[: 0 if self._fixed else None])
        x, of_x = units.x[self._fixed :], self._first.integer[self._fixed :]
        return Scales(
            np.append(x, np.tile(units.y, count)),
            np.append(first_rows, np.tile(units.second_rows, count)),
            np.append(of_x, np.tile(of_y, count)),
        )

    def loosened(self) -> TwoStage:
        """With the scenarios' rows wider by most of their tolerance, for an x on their edge."""
        own, linear = self.program.second, self._second.linear_rows
        is_linear = np.arange(own.pattern.m) < linear
        room = _LOOSENED * (1 + np.abs(self._shift)) * is_linear[:, None]
        pattern = replace(own.pattern, is_equality=own.pattern.is_equality & ~is_linear)
        wider = replace(own, pattern=pattern, row_lo=own.row_lo - room, row_hi=own.row_hi + room)
        return replace(self.program, second=wider)

    def decisions(self, v: Array) -> Array:
        """The original y, as (n2, S), from the variables of that batch."""
        y = v[self.program.first.pattern.n :].reshape(len(self._second), -1) * self._units.y
        return y.T[: self._n2]

    def point(self, scaled: Array) -> Array:
        first, own = self._first, slice(self._size)
        x = self._origin[own] + scaled[own] * self._units.x[own]
        return np.clip(x, first.x_lo[own], first.x_hi[own])

    def read(self, solved: TwoStageSolution, x: Array) -> tuple[Sweep, bool, Array]:
        """The solution as a sweep at x, whose cuts hold however rough it is.

        Also whether its y are good enough to give the objective, and the first stage's multipliers.
        """
        joint = self.joint(solved, x)
        is_exact = self.resolves(joint.sweep) and joint.is_feasible and not joint.missed.any()
        return joint.sweep, is_exact, joint.first_dual

    def resolves(self, sweep: Sweep) -> bool:
        return sweep.magnitude >= _RESOLVED * self.unit

    def joint(self, solved: TwoStageSolution, x: Array, place: Place | None = None) -> Joint:
        first, second, links, size = self._first, self._second, self.links, self._size
        scaled = solved.x[size - self._fixed : len(first.c) - self._fixed]
        added = np.maximum(self._origin[size:] + scaled * self._units.x[size:], first.x_lo[size:])
        x = np.append(x, added)
        link_dual, first_dual = np.split(solved.first_dual * self.unit, [len(links.units)])
        link_dual = links.multipliers(link_dual)

        posed, solution = self._subproblems.pose(self._everyone, Query(x)), solved.second
        if second.links is not None:  # With these prices, each scenario is a problem of its own.
            prices, solution = links.prices(link_dual), replace(solution, gap=None)
            posed = replace(posed, added=prices + (0 if posed.added is None else posed.added))
        # A term in x among a scenario's costs makes their scale at x differ from the solver's.
        share = np.where(self._share > 0, self._share, np.inf)
        dual = solution.dual * (self._scale / (posed.scale * share))
        v = np.clip(solution.v, posed.batch.lo, posed.batch.hi)
        answers = self._subproblems.read(posed, replace(solution, v=v, dual=dual))
        slope = (first.c - self._own_slope) / second.prob.sum()
        value = answers.value + slope @ x
        if second.links is not None:
            value -= (prices * answers.y).sum(axis=0)
        terms = Terms(
            self._everyone,
            second.prob,
            None,
            value,
            answers.gradient + slope[:, None],
            answers.smoothing,
            answers.error,
            answers.violation,
            None,
            np.empty(0, np.intp),
            (),
        )
        sweep, missed = add_up(terms, place or Place(0, len(second))), np.empty(0)
        if len(added) or second.links is not None:
            slackness, missed = links.slackness(link_dual, x, answers.y)
            sweep = self._as_one_cut(sweep.pooled(), x, link_dual, slackness)
        y = answers.y[: self._n2].copy()
        y[self._common] = added[len(added) - len(self._common) :, None]
        return Joint(
            self,
            x[:size],
            sweep,
            self._meets_rows(x, answers.y),
            missed,
            y,
            answers.dual[self._extension.own_rows()] * second.prob,
            link_dual,
            first_dual if self._fixed else first_dual / self._units.first_rows,
            self._extension.weights(answers.dual, link_dual),
        )

    def _as_one_cut(self, sweep: Sweep, x: Array, link_dual: Array, slackness: float) -> Sweep:
        """Add the linking rows' part of the dual value, and minimise over the added columns."""
        gradient, added = sweep.gradient - link_dual @ self.links.B, slice(self._size, None)
        far = _REACH * (np.abs(x) + self._units.x)
        room = np.where(gradient > 0, np.minimum(x - self._first.x_lo, far), far)
        error = sweep.errors + slackness + np.abs(gradient[added]) @ room[added]
        return replace(sweep, gradients=gradient[None, : self._size], errors=error)

    def _meets_rows(self, x: Array, y: Array) -> bool:
        s, span = self._second, self._everyone
        own, shift = Product(s.W)(span, y), Product(s.T)(span, x[:, None])
        excess = np.maximum(s.h_lo.columns() - own - shift, own + shift - s.h_hi.columns())
        size = self._units.second_rows[:, None] + np.abs(shift) + np.abs(own)
        return bool((excess <= tolerances.ENGINE_FEASIBLE * size)[: s.linear_rows].all())

    def _scenarios_slope(self) -> Array:
        """That of a risk measure's columns, and that of D, whose entries of y are fixed."""
        second, slope = self._second, self._first.c - self._own_slope
        if second.D.nnz:
            slopes = Product(second.D)(
                self._everyone, np.nan_to_num(second.fixed_values())[:, None]
            )
            slope = slope + np.broadcast_to(slopes, (len(slope), len(second))) @ second.prob
        return slope

    def _first_batch(self, slope: Array) -> Batch:
        first, second, origin, links = self._first, self._second, self._origin, self.links
        c = self._own_slope + first.P @ origin + slope
        A, a_lo, a_hi, row_unit = first.A, first.a_lo, first.a_hi, self._units.first_rows
        if second.links is not None:
            own = slice(0 if self._fixed else None)
            A = sp.vstack([links.B, A[own]], format="csr")
            a_lo, a_hi = np.append(links.lo, a_lo[own]), np.append(links.hi, a_hi[own])
            row_unit = np.append(links.units, row_unit[own])
        free, shift, P = slice(self._fixed, None), A @ origin, first.P
        if self._fixed:
            A, P = A[:, free], P[free, free]
        (i, j, a), (k, m, p), x_unit = triplets(A), triplets(P), self._units.x[free]
        return Batch.single(
            c[free] * x_unit / self.unit,
            (k, m, p * x_unit[k] * x_unit[m] / self.unit),
            (i, j, a * x_unit[j] / row_unit[i]),
            ((first.x_lo - origin)[free] / x_unit, (first.x_hi - origin)[free] / x_unit),
            ((a_lo - shift) / row_unit, (a_hi - shift) / row_unit),
            () if self._fixed else first.cones,
        )
