"""Where each entry of the core goes in the arrays of the two stages."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpme.errors import ModelError
from dpme.frontends.arrays import validation
from dpme.frontends.arrays.stages import FirstStage, Scenarios
from dpme.frontends.smps.core import Core, Entry, Kind
from dpme.frontends.smps.periods import Periods
from dpme.model.editing import submatrix
from dpme.model.fields import Array, Index, Matrix, Vector

_NO_OUTCOMES = np.empty((0, 1))


@dataclass(frozen=True, eq=False)
class _Slots:
    """A vector whose entries `varying` are the rows `sources` of an array of outcomes."""

    base: Array
    varying: Index
    sources: Index

    def filled(self, outcomes: Array, sign: int = 1) -> Vector:
        values = outcomes[self.sources]
        values *= sign
        return _vector(sign * self.base, self.varying, values)


@dataclass(frozen=True, eq=False)
class _Block:
    """The coefficients of one stage's columns in one stage's rows."""

    shape: tuple[int, int]
    rows: Index
    cols: Index
    slots: _Slots

    def filled(self, outcomes: Array) -> Matrix:
        return Matrix(*self.shape, self.rows, self.cols, self.slots.filled(outcomes))


class Layout:
    """Builds the stages for any outcomes of the entries `random`, storing only what varies."""

    def __init__(self, core: Core, periods: Periods, random: list[Entry]) -> None:
        self._core = core
        self._random = {entry: position for position, entry in enumerate(random)}
        constraints = [row for row, kind in enumerate(core.row_types) if kind != "N"]
        self.rows = [[r for r in constraints if periods.of_row[r] == stage] for stage in (0, 1)]
        self.columns = [
            [column for column, found in enumerate(periods.of_column) if found == stage]
            for stage in (0, 1)
        ]
        self._types = [np.array([core.row_types[row] for row in rows], str) for rows in self.rows]
        self._integer = [np.isin(columns, [*core.integers]) for columns in self.columns]
        self._vectors = [self._stage_vectors(stage) for stage in (0, 1)]
        self._A, self._T, self._W = self._block(0, 0), self._block(1, 0), self._block(1, 1)
        H, x = _hessian(core), np.equal(periods.of_column, 0)
        self._P, self._D, self._Q = submatrix(H, x, x), submatrix(H, x, ~x), submatrix(H, ~x, ~x)

    def first_stage(self) -> FirstStage:
        c, a_lo, a_hi, x_lo, x_hi = self._costs_and_bounds(0, _NO_OUTCOMES)
        A = self._A.filled(_NO_OUTCOMES)
        return FirstStage(c, A, a_lo, a_hi, x_lo, x_hi, self._P, self._integer[0])

    def require_convex_recourse(self) -> None:
        """Q comes from the core alone, so its faults are the core file's."""
        validation.require_semidefinite("Q", self._Q)

    def scenarios(self, outcomes: Array, prob: Array) -> Scenarios:
        q, h_lo, h_hi, y_lo, y_hi = self._costs_and_bounds(1, outcomes)
        W, T = self._W.filled(outcomes), self._T.filled(outcomes)
        arrays = q, W, T, h_lo, h_hi, y_lo, y_hi, self._D, self._Q
        return Scenarios(*arrays, prob=prob, integer=self._integer[1])

    def _costs_and_bounds(
        self, stage: int, outcomes: Array
    ) -> tuple[Vector, Vector, Vector, Vector, Vector]:
        slots, core = self._vectors[stage], self._core
        lower, upper = slots["lower"].filled(outcomes), slots["upper"].filled(outcomes)
        rhs, ranges = slots["rhs"].filled(outcomes), slots["range"].filled(outcomes)
        row_lo, row_hi = _row_bounds(self._types[stage], rhs, ranges)
        _require_room(lower, upper, "", core.columns.names, self.columns[stage])
        _require_room(row_lo, row_hi, "row ", core.rows.names, self.rows[stage])
        return slots["coefficient"].filled(outcomes, core.sign), row_lo, row_hi, lower, upper

    def _stage_vectors(self, stage: int) -> dict[Kind, _Slots]:
        rows, columns = self.rows[stage], self.columns[stage]
        costs = [Entry("coefficient", self._core.objective, column) for column in columns]
        return {
            "coefficient": self._slots(costs),
            "rhs": self._slots([Entry("rhs", row) for row in rows]),
            "range": self._slots([Entry("range", row) for row in rows]),
            "lower": self._slots([Entry("lower", column=column) for column in columns]),
            "upper": self._slots([Entry("upper", column=column) for column in columns]),
        }

    def _slots(self, entries: list[Entry]) -> _Slots:
        base = np.array([self._core.value(entry) for entry in entries], float)
        sources = np.array([self._random.get(entry, -1) for entry in entries], np.intp)
        return _Slots(base, np.flatnonzero(sources >= 0), sources[sources >= 0])

    def _block(self, row_stage: int, column_stage: int) -> _Block:
        rows, cols = _positions(self.rows[row_stage]), _positions(self.columns[column_stage])
        present = {entry for entry, value in self._core.values.items() if value} | {*self._random}
        entries = sorted(entry for entry in present if entry.row in rows and entry.column in cols)
        return _Block(
            (len(rows), len(cols)),
            np.array([rows[entry.row] for entry in entries], np.intp),
            np.array([cols[entry.column] for entry in entries], np.intp),
            self._slots(entries),
        )


def _hessian(core: Core) -> Matrix:
    places, side = sorted(filter(core.hessian.get, core.hessian)), len(core.columns)
    values = core.sign * np.array([core.hessian[place] for place in places])
    rows, cols = np.array(places, np.intp).reshape(-1, 2).T
    return Matrix(side, side, rows, cols, Vector.shared(values))


def _positions(items: list[int]) -> dict[int, int]:
    return {item: position for position, item in enumerate(items)}


def _vector(base: Array, varying: Index, values: Array) -> Vector:
    if not len(varying):
        return Vector.shared(base)
    base[varying] = values[:, 0]
    return Vector(base, varying, values)


def _row_bounds(types: np.ndarray, rhs: Vector, ranges: Vector) -> tuple[Vector, Vector]:
    varying = np.union1d(rhs.varying, ranges.varying)
    bounds = []
    for side, open_type in (-1, "L"), (1, "G"):
        base = _row_bound(side, types == open_type, types == "E", rhs.base, ranges.base)
        kinds = types[varying, None]
        parts = rhs.part(varying), ranges.part(varying)
        values = _row_bound(side, kinds == open_type, kinds == "E", *parts)
        kept = (values != values[:, :1]).any(axis=1)
        bounds.append(_vector(base, varying[kept], values if kept.all() else values[kept]))
    return bounds[0], bounds[1]


def _row_bound(
    side: int, is_open: np.ndarray, is_equality: np.ndarray, rhs: Array, ranges: Array
) -> Array:
    """The lower (side -1) or upper (side 1) bound of rows.

    A range R closes an inequality's open side at distance |R|, and widens an equality towards
    the sign of R.
    """
    reach = np.where(is_open | (is_equality & (side * ranges > 0)), np.abs(ranges), 0.0)
    unlimited = np.isinf(reach)
    return np.where(unlimited, side * np.inf, rhs + side * np.where(unlimited, 0.0, reach))


def _require_room(lo: Vector, hi: Vector, kind: str, names: list[str], items: list[int]) -> None:
    """The array form checks this too, but knows no names."""
    varying = np.union1d(lo.varying, hi.varying)
    for entries, lower, upper in (
        (varying, lo.part(varying), hi.part(varying)),
        (np.arange(lo.size), lo.base[:, None], hi.base[:, None]),
    ):
        lower, upper = np.broadcast_arrays(lower, upper)
        if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            entry, s = np.argwhere(empty)[0]
            where = f" in scenario {s}" if entries is varying else ""
            raise ModelError(
                f"the bounds of {kind}{names[items[entries[entry]]]} cross{where}: "
                f"no number lies from {lower[entry, s]:g} to {upper[entry, s]:g}."
            )
