"""Natural units for a problem, found from its data alone.

Each variable, row and the objective gets the unit that brings the coefficients closest to 1, by
least squares on their logarithms (Curtis and Reid's scaling). Restating a model in other units
shifts that solution by exactly the same factors, so the scaled problem does not change.

Here an infinite size means that there is none to fit.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpme.model.canonical import First, Second
from dpme.model.cones import Cone, cone_rows
from dpme.model.fields import Array, Index, Mask, Matrix, Vector
from dpme.scaling.log_fit import LogFit
from dpme.scaling.typical import with_typical_values
from dpme.support.blas import one_thread

_SAMPLE = 64
"""So many scenarios, evenly spaced, give quantiles that are good enough for a unit."""
_USUAL = 0.8
"""The quantile that stands for an entry: above those near zero by chance, and below outliers."""

_BOUND_WEIGHT = 0.5
_COST_WEIGHT = 0.01
"""Beside 1 for a matrix entry. The matrices settle the units' ratios; bounds, and then costs,
settle what those leave open."""
_INTEGER_WEIGHT = 1e-4
"""An integer's coefficient may be a "big M", so it settles only what nothing else does."""
_EXPONENTIAL_WEIGHT = 1e-6
"""Where nothing else settles the unit of exp(x), it is 1."""
_FIRST_TRUST = 1e-3
"""A bound that allows zero may be a "big M", so in the first fit it counts for less than a cost."""
_REFITS = 2
"""The first refit drops the outliers, and the second corrects for their pull on the first fit."""
_TIGHT_BOUNDS = 0.1
"""The quantile of the scaled bounds that is taken as real, even if all the others are "big M"."""
_BIG_M = 4.0
"""A bound over e^4 (55) times a real one is suspect, and its weight falls as it grows."""
_MOST_DISCOUNT = 12.0
"""It falls by e^12 at most, so that a lone bound still outweighs the fit's ridge."""

_NOISE_IN_MATRIX = 1e-7
"""An entry this small beside both its row and its column is a zero in single precision."""
_NOISE_IN_ROW = 1e-14
"""An entry this small beside its row is lost in the row's sum."""
_NOISE_IN_VECTOR = 2e-9
"""A bound or a cost this small, both in itself and beside the others, is below the solvers'
tolerance."""
_PENALTY = 100.0
"""The objective's unit is at most so many times its least term, lest penalties drown that."""
_NOISE_IN_COSTS = 1e-13
"""A term this small beside the lower quartile is lost in their sum, and is not the least."""


@dataclass(frozen=True)
class Units:
    x: Array
    y: Array
    first_rows: Array
    second_rows: Array
    cost: float
    """A small term of the objective."""
    weight: float
    """A usual value of w0 + w'x."""
    farthest: float
    """The largest finite bound, in its unit."""
    is_integer: Mask
    """For each entry of x. Its terms are exact, and add nothing to a row's tolerance."""
    has_steep_recourse: bool = False
    """Its value is a power or an exponential, which is resolved even far below `cost`."""

    def with_longer_x(self, size: int) -> "Units":
        """The added entries get a unit so large that no slope in them passes for noise."""
        added = (0, size - len(self.x))
        x = np.pad(self.x, added, constant_values=1e30)
        return replace(self, x=x, is_integer=np.pad(self.is_integer, added))


def _spaced(count: int) -> Index:
    return np.linspace(0, count - 1, min(count, _SAMPLE)).astype(np.intp)


def _is_steep(cones: tuple[Cone, ...]) -> bool:
    """Whether there are powers or exponentials, whose values may lie far from any unit."""
    return any(cone.kind in ("pow", "exp") for cone in cones)


@one_thread()
def find_units(first: First, scenarios: Second) -> Units:
    """Fit the units to all the data, and then again with less trust in what stands out."""
    if scenarios.nonlinear_rows or scenarios.nonlinear_costs:
        scenarios = with_typical_values(first, scenarios, _spaced(len(scenarios)))
    model = _Equations(first, scenarios)
    model.add_matrices()
    costs = model.add_costs()
    bounds = model.add_bounds()

    trust = np.ones(model.fit.count)
    trust[bounds.equations[~bounds.forces]] = _FIRST_TRUST
    logs, scaled = model.fit.solve(trust)
    for _ in range(_REFITS if len(bounds.equations) else 0):
        logs, scaled = model.fit.solve(_without_outliers(scaled, bounds))

    unit = np.exp(logs)
    unit[model.integers] = np.maximum(unit[model.integers], 1)
    extremes = bounds.largest / unit[bounds.owners]
    # Only a shift of x would let z keep its own unit in y exp(x/y) <= z. The engine makes that.
    unit[model.fit.exponentials + 1] = unit[model.fit.exponentials]
    return Units(
        x=unit[model.x],
        y=unit[model.y],
        first_rows=unit[model.first_rows],
        second_rows=unit[model.second_rows],
        cost=float(unit[model.cost[0]] * _small_term(np.exp(scaled[costs]))),
        weight=float(unit[model.weight[0]]),
        farthest=float(extremes[np.isfinite(extremes)].max(initial=1)),
        is_integer=first.integer,
        has_steep_recourse=_has_steep_cost(scenarios),
    )


@dataclass(frozen=True)
class _Bounds:
    equations: Index
    forces: Mask  # for each equation: its bound keeps a row or a variable from zero
    is_on_row: Mask
    owners: Index  # for each bound, fitted or not: the unknown of its row or variable
    largest: Array  # and its largest finite size


class _Equations:
    """The unknown units of a problem, and the equations that its data gives them."""

    def __init__(self, first: First, scenarios: Second) -> None:
        self._first, self._second = first, scenarios
        self._sample = _spaced(len(scenarios))
        self._A = Matrix.shared(first.A)
        self._is_steep = _is_steep(first.cones + scenarios.cones)

        self.fit = fit = LogFit()
        self.x, self.y = fit.unknowns(len(first.c)), fit.unknowns(scenarios.q.size)
        self.first_rows = fit.unknowns(len(first.a_lo), first.cones)
        self.second_rows = fit.unknowns(scenarios.W.height, scenarios.cones)
        self.integers = self.x[first.integer]
        if scenarios.integer is not None:
            self.integers = np.append(self.integers, self.y[scenarios.integer])
        self.cost, self.weight = fit.unknowns(1), fit.unknowns(1)

    def add_matrices(self) -> None:
        """An entry times its variable's unit should be its row's unit."""
        A, T, W = self._A, self._second.T, self._second.W
        row_of, col_of = self.second_rows, self.x
        rows = np.concatenate([self.first_rows[A.rows], row_of[T.rows], row_of[W.rows]])
        cols = np.concatenate([col_of[A.cols], col_of[T.cols], self.y[W.cols]])
        entries = np.concatenate([self._usual(matrix.entries) for matrix in (A, T, W)])
        entries, is_integer = _without_noise(entries, rows, cols), np.isin(cols, self.integers)
        self.fit.add(np.where(is_integer, np.inf, entries), 1, [cols], rows)
        self.fit.add(np.where(is_integer, entries, np.inf), _INTEGER_WEIGHT, [cols], rows)
        exponents = self.fit.exponentials
        self.fit.add(np.ones(len(exponents)), _EXPONENTIAL_WEIGHT, [exponents], exponents + 1)

    def add_costs(self) -> Index:
        """Each term of the objective should be its unit. Return those equations."""
        first, s, x, y, weight = self._first, self._second, self.x, self.y, self.weight
        self.fit.add(self._usual(s.w0), _COST_WEIGHT, [], weight)
        self.fit.add(self._usual(s.w), _COST_WEIGHT, [x], weight)
        c, q = np.abs(first.c), self._usual(s.q, 0.5)  # Penalties make the larger half unusual.
        if self._is_steep:
            # The price of x^-9 may rightly be 1e80 times that of x, and a constant says nothing.
            q = np.where(s.y_lo.equals(s.y_hi), np.inf, q)
        else:
            c, q = np.split(_audible(np.append(c, q)), [len(c)])
        curvature = np.where(s.Q.rows == s.Q.cols, self._usual(s.Q.entries), 0)
        terms = [
            (c, [x]),
            (first.P.diagonal(), [x, x]),
            (q, [y, weight]),
            (curvature, [y[s.Q.rows], y[s.Q.cols], weight]),
            (self._usual(s.D.entries), [x[s.D.rows], y[s.D.cols]]),
        ]
        added = [self.fit.add(size, _COST_WEIGHT, times, self.cost) for size, times in terms]
        return np.concatenate(added)

    def add_bounds(self) -> _Bounds:
        """A bound should be the unit of its row or variable."""
        first, s, sample = self._first, self._second, self._sample
        pairs = [
            (self.first_rows, first.a_lo[:, None], first.a_hi[:, None]),
            (self.second_rows, s.h_lo.columns(sample), s.h_hi.columns(sample)),
            (self.x, first.x_lo[:, None], first.x_hi[:, None]),
            (self.y, s.y_lo.columns(sample), s.y_hi.columns(sample)),
        ]
        owners = np.concatenate([owner for owner, _, _ in pairs for _ in range(2)])
        inward = [bound for _, lo, hi in pairs for bound in (lo, -hi)]
        sizes, forces, largest = map(np.concatenate, zip(*map(_bound_sizes, inward), strict=True))
        is_on_row = np.arange(len(owners)) < 2 * (len(self.first_rows) + len(self.second_rows))

        if self._is_steep:
            # The 1 in the epigraph of a power is no quantity, and so no measure of the others.
            is_constant = np.zeros(len(owners), dtype=bool)
            is_constant[is_on_row] = np.concatenate([c for c in self._constants() for _ in "lh"])
            self.fit.add(sizes[is_constant], _BOUND_WEIGHT, [], owners[is_constant])
            sizes[is_constant] = np.inf

        sizes = _audible(sizes)
        equations, fitted = self.fit.add(sizes, _BOUND_WEIGHT, [], owners), np.isfinite(sizes)
        return _Bounds(equations, forces[fitted], is_on_row[fitted], owners, largest)

    def _constants(self) -> tuple[Mask, Mask]:
        """In each stage, the conic rows that hold no variable."""
        first, s = self._first, self._second
        return (
            _unused(len(self.first_rows), first.cones, self._A.rows),
            _unused(len(self.second_rows), s.cones, np.append(s.T.rows, s.W.rows)),
        )

    def _usual(self, field: Vector, share: float = _USUAL) -> Array:
        return _quantile(np.abs(field.columns(self._sample)), share)


def _has_steep_cost(second: Second) -> bool:
    """Not if such cones only limit a sum of costs and gains, whose tiny value is its rounding."""
    if not _is_steep(second.cones):
        return False
    least, greatest = second.q.extremes()
    in_cones = second.W.cols[second.W.rows >= second.linear_rows]
    can_cancel = second.D.nnz > 0 or least.min() < 0 < greatest.max()
    return bool(not can_cancel or least[in_cones].any() or greatest[in_cones].any())


def _unused(height: int, cones: tuple[Cone, ...], used: Index) -> Mask:
    is_conic = np.arange(height) >= height - cone_rows(cones)
    return is_conic & (np.bincount(used, minlength=height) == 0)


def _bound_sizes(inward: Array) -> tuple[Array, Mask, Array]:
    """For bounds that are positive where they exclude zero: their size, whether they ever do, and
    their largest size.

    The size is where a bound forces its row or variable from zero, or else where it is tight.
    """
    forces = inward.max(axis=1) > 0
    sizes = np.where(forces, _quantile(inward, _USUAL), _quantile(-inward, 1 - _USUAL))
    return sizes, forces, _quantile(np.abs(inward), 1)


def _quantile(values: Array, share: float) -> Array:
    """Of each row's finite, positive values; infinity where it has none."""
    values = np.where(values > 0, values, np.inf)
    if values.shape[1] == 1:
        return values[:, 0]
    values.sort(axis=1)
    place = (share * np.maximum(np.isfinite(values).sum(axis=1) - 1, 0)).astype(np.intp)
    return np.asarray(values[np.arange(len(values)), place])


def _without_noise(entries: Array, rows: Index, cols: Index) -> Array:
    """Hide from the fit what looks like a rounding error where a zero belongs."""
    largest = np.zeros(max(rows.max(initial=0), cols.max(initial=0)) + 1)
    for unknowns in rows, cols:
        np.maximum.at(largest, unknowns, np.where(np.isfinite(entries), entries, 0))
    beside_both = _NOISE_IN_MATRIX * np.minimum(largest[rows], largest[cols])
    floor = np.maximum(beside_both, _NOISE_IN_ROW * largest[rows])
    return np.where(entries > floor, entries, np.inf)


def _audible(sizes: Array) -> Array:
    """Likewise for bounds or costs."""
    floor = _NOISE_IN_VECTOR * min(1.0, sizes[np.isfinite(sizes)].max(initial=0))
    return np.where(sizes > floor, sizes, np.inf)


def _small_term(terms: Array) -> float:
    """The lower quartile, or less where most costs are huge penalties."""
    if not len(terms):
        return 1.0
    quartile = np.sort(terms)[len(terms) // 4]
    return float(min(quartile, _PENALTY * terms[terms > _NOISE_IN_COSTS * quartile].min()))


def _interpolated(values: Array, share: float) -> float:
    """`numpy.quantile`, which takes ten times as long on a few values."""
    return float(np.interp(share * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def _without_outliers(scaled: Array, bounds: _Bounds) -> Array:
    """The trust in each equation, given the logarithms of the values in the last fit's units."""
    # A coefficient far from all others is more likely rounding noise than a sign of scale.
    trust = 1 / np.maximum(1, np.abs(scaled)) ** 2
    # A "big M" is ignored altogether, since too large a unit would loosen every tolerance.
    sizes = scaled[bounds.equations]
    kinds = [kind for kind in (bounds.forces, bounds.is_on_row) if kind.any()]
    medians = [_interpolated(sizes[kind], 0.5) for kind in kinds]
    excess = sizes - min([_interpolated(sizes, _TIGHT_BOUNDS), *medians])
    discount = np.exp(-np.clip(excess - _BIG_M, 0, _MOST_DISCOUNT))
    trust[bounds.equations] = discount / np.maximum(1, np.abs(sizes))
    return trust
