"""The first stage's set X: its geometry, and programs for a step that stays inside it.

Programs are solved for the step, so that their accuracy is relative to the step and not to x.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dpme import tolerances
from dpme.engines import selection
from dpme.engines.batch import Batch, Triplets, joined, triplets
from dpme.engines.rescue import Unsolvable, solve_all
from dpme.errors import DPMEError, InfeasibleError, UnboundedError
from dpme.model.canonical import Model
from dpme.model.fields import Array
from dpme.scaling.units import Units

_NUDGE = 1e-3
"""Of a long step: far enough to break a tie, and near enough to stay on the same ridge."""
_NARROW = 10.0
"""Bounds within so many natural units of each other set a variable's scale themselves."""
_MOST_FOR_KERNEL = 100
"""Cuts fill the kernel's factor, so planning it for more of them takes seconds."""
_TOUCHING = 1e-10
"""Interior-point methods stop about this far short of a bound, in units of a long step."""
_INSIDE = 1e-10
_DRIFT = 1e-3
"""A projection that moves no further than this may have begun inside X."""
_BLAME = 1e-3
"""Rows with at least this share of the largest multiplier are named as infeasible."""


class MasterFailure(DPMEError):
    """No engine solved a program over X."""


class CutOff(Exception):
    """X has points, but the added rows leave none. `row` is the one that is most at fault."""

    def __init__(self, row: int) -> None:
        self.row = row


@dataclass(frozen=True)
class AddedRows:
    """matrix (step, levels) <= limit, for a step in units of its scale, and free levels."""

    matrix: Triplets
    limit: Array
    levels: int


_NO_ROWS = AddedRows(joined(), np.empty(0), 0)


class Region:
    def __init__(self, model: Model, units: Units, engine: str) -> None:
        self._model, self._engine = model, engine
        self.first, self.units, self.size = model.first, units, model.first.size
        self.linear_rows = self.first.linear_rows
        self._has_epigraphs = self.first.auxiliary > self.first.has_threshold
        # Unchecked, as a rough step is of use, and the KKT errors are recomputed from it.
        name = engine if engine == "gurobi" else "piqp"
        self._engines = selection.chain(name, bool(self.first.cones), checked=False)
        self._rows, self._cols, self._entries = triplets(self.first.A)
        self._movable = self._entries * (self.first.x_lo < self.first.x_hi)[self._cols]
        self._least_terms, self._is_curved = units.first_rows.copy(), self.first.P.nnz > 0
        self._lo = np.append(self.first.a_lo[: self.linear_rows], self.first.x_lo)
        self._hi = np.append(self.first.a_hi[: self.linear_rows], self.first.x_hi)
        self._has_integers = bool(self.first.integer.any())
        if self._has_integers:  # A row's unit may be that of its "big M".
            entries = np.abs(self._entries) * units.x[self._cols]
            np.minimum.at(self._least_terms, self._rows[entries > 0], entries[entries > 0])

    def fixing_integers(self, x: Array) -> Region:
        """The part of X in which the integers are as in x."""
        first = self.first
        if not first.integer.any():
            return self
        lo, hi = (np.where(first.integer, np.round(x), end) for end in (first.x_lo, first.x_hi))
        model = replace(self._model, first=replace(first, x_lo=lo, x_hi=hi))
        return Region(model, self.units, self._engine)

    def cost(self, x: Array) -> float:
        return float(self.first.c @ x + (0.5 * x @ (self.first.P @ x) if self._is_curved else 0))

    def slope(self, x: Array) -> Array:
        """The gradient of the first stage's own cost."""
        return np.asarray(self.first.c + (self.first.P @ x if self._is_curved else 0))

    def curvature(self, scale: Array) -> Triplets:
        """The Hessian of that cost, for a step in units of `scale`."""
        rows, cols, entries = triplets(self.first.P)
        return rows, cols, entries * scale[rows] * scale[cols]

    def scale(self, x: Array) -> Array:
        """A long step for each variable, from x."""
        width = self.first.x_hi - self.first.x_lo
        size = np.maximum(self.units.x, np.abs(x))
        return np.where((width > 0) & (width < _NARROW * size), width, size)

    def violation(self, x: Array) -> tuple[float, float]:
        """The most by which x breaks a linear constraint or integrality: absolute, and relative."""
        absolute, relative = self._excess(x)
        if not self._has_integers:
            return absolute, relative
        fraction = float(np.abs(x - np.round(x))[self.first.integer].max())
        return max(absolute, fraction), max(relative, fraction)

    def _excess(self, x: Array) -> tuple[float, float]:
        first, linear = self.first, slice(self.linear_rows)
        activity = np.concatenate([(first.A @ x)[linear], x]) if self.linear_rows else x
        excess = np.maximum(self._lo - activity, activity - self._hi)
        if (absolute := float(excess.max(initial=0))) == 0:
            return 0.0, 0.0
        # An integer is all but exact, so little of it can be rounded.
        parts = (x * np.where(first.integer, tolerances.INTEGER_SHARE, 1))[self._cols]
        terms = np.bincount(self._rows, np.abs(self._entries * parts), len(first.a_lo))
        terms = np.maximum(terms, self._least_terms)[linear]
        sizes = np.concatenate([terms, np.maximum(np.abs(x), self.units.x)])
        return absolute, float((excess / sizes).max())

    def project(self, x: Array) -> Array:
        """The nearest point of X to the user's x, with the best auxiliary variables for it.

        Integers are taken as continuous.
        """
        x = np.append(x[: self.size], np.zeros(self.first.auxiliary))
        # A program would move a vertex inwards by the square root of its tolerance.
        clipped = np.clip(x, self.first.x_lo, self.first.x_hi)
        if not (self._has_epigraphs or self.first.cones) and self._excess(clipped)[1] <= _INSIDE:
            return clipped
        scale, own = self.scale(clipped), np.arange(self.size)
        nearest = self.step(x, scale, np.zeros(len(x)), (own, own, np.ones(self.size)))[0]
        if (self._has_epigraphs or self.first.cones) and (np.abs(nearest - x) <= _DRIFT * scale)[
            own
        ].all():
            with suppress(InfeasibleError, MasterFailure):
                return self.complete(clipped, must_solve=True)
        return self.complete(nearest[: self.size])

    def complete(self, x: Array, must_solve: bool = False) -> Array:
        """Add the best auxiliary variables to a point of X. `must_solve` checks that it is one."""
        x = np.append(x[: self.size], np.zeros(self.first.auxiliary))
        if not (self._has_epigraphs or must_solve):
            return x
        scale, unit = self.scale(x), self.units.cost
        held = np.where(np.arange(len(x)) < self.size, _TOUCHING * scale, np.inf)
        cost = self.slope(x) * scale / unit, self.curvature(scale / np.sqrt(unit))
        return np.append(x[: self.size], self.step(x, scale, *cost, held)[0][self.size :])

    def nudged(self, x: Array, rng: np.random.Generator) -> Array:
        """A random point of X near x."""
        return self.project(x + _NUDGE * self.scale(x) * rng.standard_normal(len(x)))

    def step(
        self,
        x: Array,
        scale: Array,
        c: Array,
        H: Triplets,
        radius: Array | float = np.inf,
        added: AddedRows = _NO_ROWS,
    ) -> tuple[Array, Array, Array]:
        """Minimise c'v + v'Hv/2 + the levels, for a step scale * v that is no longer than `radius`.

        Return the new point, and the multipliers of the added rows and of X's own.
        """
        first, rows, cols, top = self.first, self._rows, self._cols, len(added.limit)
        row_unit = self.row_units(scale)
        activity = first.A @ np.where(first.x_lo < first.x_hi, x, first.x_lo)
        own = top + rows, cols, self._movable * scale[cols] / row_unit[rows]
        row_lo = np.append(np.full(top, -np.inf), (first.a_lo - activity) / row_unit)
        row_hi = np.append(added.limit, (first.a_hi - activity) / row_unit)
        free = np.full(added.levels, np.inf)
        lo = np.append(np.clip(-radius, first.x_lo - x, first.x_hi - x) / scale, -free)
        hi = np.append(np.clip(radius, first.x_lo - x, first.x_hi - x) / scale, free)
        c, A = np.append(c, np.ones(added.levels)), joined(added.matrix, own)
        v, dual = self._solve(Batch.single(c, H, A, (lo, hi), (row_lo, row_hi), first.cones), top)
        trial = self.onto_bounds(x + scale * v[: len(x)], scale)
        return trial, -dual[:top], dual[top:] / row_unit

    def onto_bounds(self, x: Array, scale: Array) -> Array:
        lo, hi, nearness = self.first.x_lo, self.first.x_hi, _TOUCHING * scale
        return np.where(x < lo + nearness, lo, np.where(x > hi - nearness, hi, x))

    def row_units(self, scale: Array) -> Array:
        """Each linear row's largest coefficient. A cone's rows keep their shared unit."""
        unit = np.zeros(len(self.first.a_lo))
        np.maximum.at(unit, self._rows, np.abs(self._movable) * scale[self._cols])
        unit[self.linear_rows :] = 0
        return np.where(unit > 0, unit, self.units.first_rows)

    def _solve(self, batch: Batch, added: int) -> tuple[Array, Array]:
        engines = [e for e in self._engines if e.name != "kernel" or added <= _MOST_FOR_KERNEL]
        try:
            solution, shortfall = solve_all(engines, batch, 1.0)
        except Unsolvable as failure:
            if failure.ray is not None and self._has_epigraphs:
                raise UnboundedError("The first stage's own cost has no lower bound.") from None
            raise MasterFailure(
                "No engine could solve the master problem. "
                "Look in the first stage for coefficients of extreme size."
            ) from None
        if shortfall is None:
            return solution.v[:, 0], solution.dual[:, 0]
        of_added, of_own = np.split(np.abs(shortfall.dual[:, 0]), [added])
        if of_added.max(initial=0) > _BLAME**2:
            raise CutOff(int(of_added.argmax()))
        at_fault = np.flatnonzero(of_own > _BLAME * of_own.max(initial=0)).tolist()
        blamed = [self._model.names.of("first_rows", row) for row in at_fault]
        raise InfeasibleError(
            f"The first stage has no feasible point: {', '.join(blamed[:6])} cannot be met within "
            "the bounds on x. Relax one of them."
        )
