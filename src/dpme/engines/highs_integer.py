"""Linear programs with integers, restated for HiGHS, and whether its bounds on them hold.

HiGHS's tolerances are absolute, and it drops small entries. It also finds more structure in the
user's own numbers than in scaled ones. So it gets those where they are of ordinary size.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpme.engines.batch import Batch, column
from dpme.engines.compressed import Compressed
from dpme.engines.highs import EXACT, Highs
from dpme.model.fields import Array, Mask

STRICT = 1e-8
"""A tolerance for integers and rows that HiGHS can still keep."""
LEAN = {
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
"""For one of many short searches, in which these steps take much of the time and save little."""
_ORDINARY_UNITS = (1e-2, 1e6)
_ORDINARY_COSTS = (1e-2, 1e4)
"""For the lower quartile of the costs, which HiGHS compares with a dual tolerance of 1e-7."""
_LARGEST_COST = 1e10
_DROPPED = 2e-9
"""HiGHS takes an entry below 1e-9 for zero."""
_NOISE = 1e-13
"""A scaled entry this small changes no row by as much as the engines resolve."""
_MILD_STRAIN, _MOST_STRAIN = 1e2, 1e5
"""Of a row's usual size: the most by which one step of an integer, a "big M", may move it. The
inverse is the least by which it must move some row."""


@dataclass(frozen=True)
class Scales:
    """What takes the variables and rows of a batch back to the user's units."""

    columns: Array
    rows: Array
    integer: Mask
    """Whole numbers in the user's units."""


class IntegerPrograms:
    """`cost_unit` takes the batch's objectives back to the user's units."""

    def __init__(self, batch: Batch, scales: Scales, cost_unit: Array | float) -> None:
        p, integer = batch.pattern, scales.integer
        self._integer, self._columns = integer, np.where(integer, scales.columns, 1.0)
        self._strain, is_resolved = _strain(batch, scales)
        rows, units = np.ones(p.m), np.append(scales.columns[~integer], scales.rows)
        if ((_ORDINARY_UNITS[0] <= units) & (units <= _ORDINARY_UNITS[1])).all():
            self._columns, rows = scales.columns, scales.rows
        columns, rows = self._columns[:, None], rows[:, None]
        c = batch.c * cost_unit / columns
        factor = _cost_factor(c)
        self.cost_factor = np.broadcast_to(cost_unit * factor, batch.count)
        """HiGHS's objective over the batch's."""
        self._batch = restated = replace(
            batch,
            c=_tidy(c * factor),
            a=_tidy(batch.a * rows[p.a_rows] / columns[p.a_cols]),
            lo=_tidy(batch.lo * columns),
            hi=_tidy(batch.hi * columns),
            row_lo=_tidy(batch.row_lo * rows),
            row_hi=_tidy(batch.row_hi * rows),
        )
        is_dropped = (np.abs(restated.a) < _DROPPED) & (np.abs(batch.a) > _NOISE)
        self.is_trusted = bool(
            is_resolved
            and self._strain <= _MOST_STRAIN
            and not is_dropped.any()
            and np.abs(restated.c).max() <= _LARGEST_COST
        )
        """HiGHS sees the whole program, and its tolerances are small beside every row."""
        self._A = Compressed.of_rows(batch, np.ones(p.m, dtype=bool))

    @property
    def options(self) -> dict[str, float]:
        """HiGHS's own tolerance for integers and rows, 1e-6, is kept where it is worth little."""
        return {"mip_feasibility_tolerance": STRICT} if self._strain > _MILD_STRAIN else {}

    def load(self, highs: Highs, s: int, offset: float = 0.0, relaxed: bool = False) -> None:
        b, integer = self._batch, None if relaxed else self._integer
        bounds = column(b.lo, s), column(b.hi, s)
        rows = column(b.row_lo, s), column(b.row_hi, s)
        A, offset = self._A.fill(column(b.a, s)), offset * self.cost_factor[s]
        highs.load(column(b.c, s), A, bounds, rows, integer, offset)

    def exact(self, s: int, point: Array) -> Array:
        """A point of HiGHS's with its integers rounded, and the rest solved again more closely."""
        highs, integers = Highs(**EXACT), np.flatnonzero(self._integer)
        self.load(highs, s, relaxed=True)
        highs.change_bounds(integers, (point[integers].round(), point[integers].round()))
        return highs.solution()[0] if highs.solve() == "optimal" else point

    def scaled(self, point: Array) -> Array:
        """A point of HiGHS's, in the batch's units."""
        return point / self._columns

    def restated(self, v: Array) -> Array:
        return v * self._columns


def is_linear(batch: Batch) -> bool:
    return not (batch.pattern.cones or batch.h.any())


def _strain(batch: Batch, scales: Scales) -> tuple[float, bool]:
    """The largest entry, with integers in steps of 1; and whether every step moves some row.

    Fitted units can share a big M between an entry and the bounds, so small bounds count too.
    """
    p, integer = batch.pattern, scales.integer
    entries = np.abs(batch.a).max(axis=1) / np.where(integer, scales.columns, 1.0)[p.a_cols]
    largest = np.zeros(p.n)
    np.maximum.at(largest, p.a_cols, entries)
    bounds = np.abs(np.append(batch.row_lo[:, 0], batch.row_hi[:, 0]))
    bounds = bounds[np.isfinite(bounds) & (bounds > _DROPPED)]
    usual = min(np.median(bounds), 1.0) if len(bounds) else 1.0
    steps = largest[integer & (largest > 0)]
    return float(largest.max() / usual), bool((steps * _MOST_STRAIN >= 1).all())


def _cost_factor(c: Array) -> Array:
    """For each program, a power of two that brings its costs to an ordinary size."""
    sizes = np.sort(np.where(c != 0, np.abs(c), np.inf), axis=0)
    quartile = sizes[np.isfinite(sizes).sum(axis=0) // 4, np.arange(c.shape[1])]
    is_odd = (quartile < _ORDINARY_COSTS[0]) | (quartile > _ORDINARY_COSTS[1])
    return np.where(is_odd & np.isfinite(quartile), 2.0 ** -np.round(np.log2(quartile)), 1.0)


def _tidy(values: Array) -> Array:
    """Scaling and unscaling leave whole numbers a rounding error off."""
    whole = np.round(values)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(values - whole) <= 1e-14 * np.abs(whole), whole, values)
