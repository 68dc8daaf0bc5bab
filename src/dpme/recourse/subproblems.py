"""The paper's subproblems, as batches for an engine, and what their solutions say.

With the copy of x written as z + u, scenario s solves

    minimise    f_s(z, y) + sum_j u_j^2 / (2 gamma_j)
    subject to  h_lo - T z <= W y + T u <= h_hi - T z,   y_lo <= y <= y_hi.

Only the entries of x that T uses have a copy. With no gamma there is no u, and this is the
recourse problem itself. Terms of the rows that are nonlinear in x stay at z, as the cost does.
Arrays here have one column per scenario.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpme import tolerances
from dpme.engines.batch import Batch, Pattern, Solution
from dpme.errors import ModelError
from dpme.model.canonical import Second
from dpme.model.fields import Array, Mask, Matrix
from dpme.model.matvec import Product, stack
from dpme.recourse.sweep import Query
from dpme.scaling.units import Units

_NO_WEIGHT = 1e-10
"""Below this share of its usual size, w0 + w'z counts as zero."""
_ROUNDED_WEIGHT = 1e-7
"""A weight that is negative by less than this share is a zero that the master problem rounded."""
_NO_PROOF = 1e300
"""Finite, so that a probability of zero makes it zero."""
_MOST_FOR_MOMENTS = 200
"""Entries of x. The moments are a dense square of that side."""


@dataclass(frozen=True)
class Posed:
    """A batch, with what is needed to read its solutions."""

    batch: Batch
    span: slice
    query: Query
    shift: Array  # the part of T x that may be rounded, in the rows' units
    weight: Array  # w0 + w'z, kept off zero
    true_weight: Array
    added: Array | None  # the cost of y that the weight does not multiply
    scale: Array  # the true objective over the batch's


@dataclass(frozen=True)
class Answers:
    y: Array
    dual: Array
    value: Array  # the envelope, or the recourse function
    gradient: Array
    smoothing: Array  # the part of the value that is the proximal term
    error: Array  # the cut's height less the dual value; huge where the cut proves nothing
    violation: float
    moments: Array | None  # see `Sweep.moments`


class Subproblems:
    def __init__(self, scenarios: Second, units: Units) -> None:
        self.scenarios, self.units = scenarios, units
        s = scenarios
        self._linked = np.unique(s.T.cols)
        self._upper = s.Q.rows <= s.Q.cols
        self._T, self._W = Product(s.T), Product(s.W)
        if s.D.nnz:
            self._D = Product(s.D)
        if s.Q.nnz:
            self._Q = Product(s.Q)
        self._is_weighted = len(s.w.support()) > 0
        self._is_convex = not len(s.cost_entries())
        is_plain = not (s.D.nnz or s.cost_function or s.nonlinear_rows or s.odds or s.risk)
        is_plain = is_plain and s.integer is None
        self._has_moments = self._is_weighted and is_plain and s.w.size <= _MOST_FOR_MOMENTS

    @cached_property
    def exact(self) -> Pattern:
        s = self.scenarios
        hessian = s.Q.rows[self._upper], s.Q.cols[self._upper]
        lo, hi, row_lo, row_hi = (b.ever_finite() for b in (s.y_lo, s.y_hi, s.h_lo, s.h_hi))
        bounds = lo, hi, row_lo, row_hi
        return Pattern(s.W.rows, s.W.cols, *hessian, *bounds, s.h_lo.equals(s.h_hi), s.cones)

    @cached_property
    def smoothed(self) -> Pattern:
        p, T = self.exact, self.scenarios.T
        if not T.nnz:
            return p
        copies, free = p.n + np.arange(len(self._linked)), np.zeros(len(self._linked), dtype=bool)
        return Pattern(
            np.append(p.a_rows, T.rows),
            np.append(p.a_cols, p.n + np.searchsorted(self._linked, T.cols)),
            np.append(p.h_rows, copies),
            np.append(p.h_cols, copies),
            np.append(p.has_lo, free),
            np.append(p.has_hi, free),
            p.has_row_lo,
            p.has_row_hi,
            p.is_equality,
            p.cones,
        )

    def pose(self, span: slice, query: Query) -> Posed:
        s, units, gamma = self.scenarios, self.units, query.gamma
        z = self.cost_point(query)
        y_unit, row_unit = units.y[:, None], units.second_rows[:, None]
        true_weight = weights_at(s, z, span)
        weight = self._usable_weight(span, true_weight)
        added = self._added_cost(span, z)
        pattern = self.exact if gamma is None else self.smoothed
        c, h, scale = self._objective(span, pattern, weight, added)
        shift = self._shift(span, query.x, z)
        a = self.scaled_entries(span, s.W, units.y)
        lo, hi = s.y_lo.columns(span) / y_unit, s.y_hi.columns(span) / y_unit
        row_lo, row_hi = ((bound.columns(span) - shift) / row_unit for bound in (s.h_lo, s.h_hi))
        if gamma is not None and s.T.nnz:
            free = np.full((len(self._linked), 1), np.inf)
            a = stack(a, self.scaled_entries(span, s.T, units.x))
            h = stack(h, (units.x**2 / gamma)[self._linked, None] / scale)
            lo, hi = stack(lo, -free), stack(hi, free)
        batch = Batch(pattern, span.stop - span.start, c, a, h, lo, hi, row_lo, row_hi)
        if units.is_integer.any():
            shift = self._shift(
                span, query.x * np.where(units.is_integer, tolerances.INTEGER_SHARE, 1), z
            )
        return Posed(batch, span, query, shift / row_unit, weight, true_weight, added, scale)

    @cached_property
    def _is_held(self) -> Mask:
        return np.isin(np.arange(self.scenarios.T.width), self.scenarios.cost_entries())

    def cost_point(self, query: Query) -> Array:
        return query.x if query.held is None else np.where(self._is_held, query.held, query.x)

    def negative_weight(self, scenario: int, weight: float) -> ModelError:
        if self.scenarios.weight_is_odds:
            return ModelError(
                f"prob is negative in scenario {scenario} at some feasible x. "
                "Add first-stage constraints that keep every probability at least 0."
            )
        return ModelError(
            f"w0 + w'x is {weight:g} in scenario {scenario}, so its quadratic cost is not convex. "
            "Keep every weight at 0 or more, on X and at x0."
        )

    def _usable_weight(self, span: slice, weight: Array) -> Array:
        # With no weight every y is optimal, but only the one that minimises the unweighted cost
        # gives the slope on the side where the weight is positive.
        usual = self.units.weight
        is_zero = (weight > -_ROUNDED_WEIGHT * usual) & (weight < _NO_WEIGHT * usual)
        weight = np.where(is_zero, _NO_WEIGHT * usual, weight)
        if self.scenarios.Q.nnz and weight.min() < 0:
            raise self.negative_weight(span.start + int(weight.argmin()), weight.min())
        return weight

    def _added_cost(self, span: slice, z: Array) -> Array | None:
        s = self.scenarios
        parts = [self._D.transposed(span, z[:, None])] if s.D.nnz else []
        parts += [s.cost_function.value(z, span)] if s.cost_function else []
        return sum(parts[1:], parts[0]) if parts else None

    def _objective(
        self, span: slice, pattern: Pattern, weight: Array, added: Array | None
    ) -> tuple[Array, Array, Array]:
        """The scaled linear and quadratic costs, in the cost unit or, if smaller, in their own."""
        s, units = self.scenarios, self.units
        q, Q = s.q.columns(span), s.Q.entries.columns(span)
        width = max(part.shape[-1] for part in (q, weight, Q, q if added is None else added))
        padded = np.empty((pattern.n, width))
        c, padded[s.q.size :] = padded[: s.q.size], 0
        np.multiply(q, weight, out=c)
        if added is not None:
            c += added
        c *= units.y[:, None]
        h = Q * (units.y[s.Q.rows] * units.y[s.Q.cols])[:, None]
        h = h[self._upper] * weight
        size = np.abs(c).sum(axis=0) + h[self.exact.h_rows == self.exact.h_cols].sum(axis=0)
        scale = np.where(size > 0, np.minimum(size / len(c), units.cost), units.cost)
        c *= 1 / scale
        return padded, h / scale, scale

    def scaled_entries(self, span: slice, matrix: Matrix, column_unit: Array) -> Array:
        factor = column_unit[matrix.cols] / self.units.second_rows[matrix.rows]
        return np.asarray(matrix.entries.columns(span) * factor[:, None])

    def read(self, posed: Posed, solution: Solution) -> Answers:
        s, span, units, query = self.scenarios, posed.span, self.units, posed.query
        z = self.cost_point(query)
        y = solution.v[: s.q.size] * units.y[:, None]
        dual = solution.dual * (posed.scale / units.second_rows[:, None])
        marginal = s.q.columns(span)
        unweighted = _dot(marginal, y)
        if s.Q.nnz:
            curved = self._Q(span, y)
            marginal, unweighted = marginal + curved, unweighted + 0.5 * _dot(curved, y)
        value = posed.true_weight * unweighted
        if posed.added is not None:
            value += _dot(posed.added, y)

        smoothing, error, moments = np.zeros(len(value)), np.full(len(value), _NO_PROOF), None
        # (z - x_s) / gamma cancels badly for small gamma; the multipliers give the same vector.
        gradient = self.slope(span, dual)
        if query.gamma is not None:
            stiffness = (units.x**2 / query.gamma)[self._linked]
            smoothing = 0.5 * np.einsum("j,jb->b", stiffness, solution.v[s.q.size :] ** 2)
        has_moments = self._has_moments and query.gamma is None and posed.weight.min() > 0
        if self._is_convex or query.held is not None or has_moments or s.integer is not None:
            if solution.gap is not None:
                error = solution.gap * posed.scale
            else:  # An envelope's cut stands above the cost of y by twice the proximal term.
                gap = self._duality_gap(posed, marginal, y, dual)
                error = np.maximum(gap + 2 * smoothing, 0)
        if has_moments:
            moments = self._moments(posed, unweighted, error, gradient)
        if query.held is None:
            self._add_cost_gradient(gradient, span, z, y, unweighted)
            if s.nonlinear_rows:
                gradient -= s.nonlinear_rows.gradient(z, span, dual)
        elif s.D.nnz:
            gradient += self._D(span, y) * ~self._is_held[:, None]
        violation = self.violation(span, query.x, y) if query.checks_rows else 0.0
        return Answers(y, dual, value + smoothing, gradient, smoothing, error, violation, moments)

    def _add_cost_gradient(
        self, gradient: Array, span: slice, z: Array, y: Array, unweighted: Array
    ) -> None:
        s = self.scenarios
        if self._is_weighted:
            gradient += s.w.columns(span) * unweighted
        if s.D.nnz:
            gradient += self._D(span, y)
        if s.cost_function:
            gradient += s.cost_function.gradient(z, span, y)

    def _duality_gap(self, posed: Posed, marginal: Array, y: Array, dual: Array) -> Array:
        """The cost of y less the value of the dual at these multipliers."""
        s, span = self.scenarios, posed.span
        reduced = -self._W.transposed(span, dual)
        reduced += marginal * posed.weight
        if posed.added is not None:
            reduced += posed.added
        of_y = slacks(reduced, y, s.y_lo.columns(span), s.y_hi.columns(span), self.units.y)
        rows = s.h_lo.columns(span), s.h_hi.columns(span), self.units.second_rows
        shift = self._shift(span, posed.query.x, self.cost_point(posed.query))
        return _dot(reduced, of_y) + _dot(dual, slacks(dual, self._W(span, y) + shift, *rows))

    def _moments(self, posed: Posed, unweighted: Array, error: Array, slope: Array) -> Array:
        """Each scenario's cut of its unweighted cost, summed against prob * (w0, w)."""
        s, span, count = self.scenarios, posed.span, len(unweighted)
        cuts = np.vstack([unweighted * posed.weight - error, slope]) * (s.prob[span] / posed.weight)
        factors = stack(s.w0.columns(span), s.w.columns(span))
        return np.asarray(np.broadcast_to(factors, (len(factors), count)) @ cuts.T)

    def slope(self, span: slice, dual: Array) -> Array:
        """The derivative by x of a value whose derivative by the rows' bounds is `dual`."""
        return -self._T.transposed(span, dual)

    def violation(self, span: slice, x: Array, y: Array) -> float:
        """The most by which the recourse decisions break a linear row, in the user's units."""
        s, activity = self.scenarios, self._W(span, y) + self._shift(span, x, x)
        excess = np.maximum(s.h_lo.columns(span) - activity, activity - s.h_hi.columns(span))
        return float(excess[: s.linear_rows].max(initial=0))

    def _shift(self, span: slice, x: Array, z: Array) -> Array:
        """T x + g(z)."""
        linear, g = self._T(span, x[:, None]), self.scenarios.nonlinear_rows
        return linear + g.value(z, span) if g else linear


def weights_at(second: Second, z: Array, span: slice = slice(None)) -> Array:
    """w0 + w'z, as (B,), or (1,) if no scenario changes it."""
    w = second.w
    shared = np.delete(w.base * z, w.varying).sum()
    varying = np.einsum("j,jb->b", z[w.varying], w.values[:, span]) if len(w.varying) else 0.0
    return np.asarray(second.w0.columns(span)[0] + shared + varying)


def slacks(multiplier: Array, value: Array, lo: Array, hi: Array, unit: Array) -> Array:
    """Each value less the bound that its multiplier belongs to, or less a distant stand-in."""
    far = tolerances.REACH * (np.abs(value).max(axis=1) + unit)[:, None]
    return value - np.where(multiplier > 0, np.maximum(lo, -far), np.minimum(hi, far))


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("jb,jb->b", a, b))
