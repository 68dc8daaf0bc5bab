"""HiGHS's simplex method as an engine: each LP starts from the basis of one that is like it.

Nothing is kept from one batch to the next, so no answer depends on which thread took which batch.
"""

import math

import numpy as np

from dpme.engines.batch import Batch, Solution, column
from dpme.engines.compressed import Compressed
from dpme.engines.highs import EXACT, Highs
from dpme.model.fields import Array, Index
from dpme.tolerances import ENGINE

_MOST_TO_ORDER = 1024
"""The distances between programs are a dense square of this side."""


class HighsEngine:
    name = "highs"

    def __init__(self, seconds: float = math.inf) -> None:
        self._seconds = seconds

    def solve(self, batch: Batch) -> Solution:
        return self.solve_counting(batch)[0]

    def solve_counting(self, batch: Batch) -> tuple[Solution, list[int]]:
        """Also the pivots of each program, in the order in which they were solved."""
        solution, pivots = Solution.empty(batch), list[int]()
        if batch.pattern.cones or batch.h.any():
            return solution, pivots
        programs = _Programs(batch, Highs(time_limit=self._seconds, **EXACT))
        highs = programs.highs
        solution.v, solution.dual = np.asfortranarray(solution.v), np.asfortranarray(solution.dual)
        order = _neighbours_together(programs, batch.count)
        for last, s in zip([None, *order], order, strict=False):
            programs.move(last, s)
            status = highs.solve()
            if last is not None and status not in ("optimal", "infeasible"):
                status = highs.solve_afresh()
            pivots.append(max(highs.iterations, 0))
            if status == "optimal":
                solution.v[:, s], solution.dual[:, s] = highs.solution()
                solution.solved[s] = True
        solution.v, solution.dual = map(np.ascontiguousarray, (solution.v, solution.dual))
        return solution, pivots


class _Programs:
    """Changes the program in HiGHS to another of the batch, and keeps the basis."""

    def __init__(self, batch: Batch, highs: Highs) -> None:
        self._batch, self.highs = batch, highs
        self._A = Compressed.of_rows(batch, np.ones(batch.pattern.m, dtype=bool))
        if batch.count == 1:
            return
        self.c, self.a = _Varying(batch.count, batch.c), _Varying(batch.count, batch.a)
        self.bounds = _Varying(batch.count, batch.lo, batch.hi)
        self.rows = _Varying(batch.count, batch.row_lo, batch.row_hi)

    def move(self, last: int | None, s: int) -> None:
        b, highs = self._batch, self.highs
        if last is None or len(self.a.change(last, s)[0]):
            basis, bounds = highs.basis, (column(b.lo, s), column(b.hi, s))
            rows = column(b.row_lo, s), column(b.row_hi, s)
            highs.load(column(b.c, s), self._A.fill(column(b.a, s)), bounds, rows)
            highs.start_from(basis)
            return
        at, (c,) = self.c.change(last, s)
        if len(at):
            highs.change_cost(c, at)
        at, (lo, hi) = self.bounds.change(last, s)
        highs.change_bounds(at, (lo, hi))
        at, (lo, hi) = self.rows.change(last, s)
        highs.change_row_bounds(at, (lo, hi))


class _Varying:
    """The entries in which some arrays of a batch differ among its programs."""

    def __init__(self, count: int, *parts: Array) -> None:
        differs = np.any([(part != part[:, :1]).any(axis=1) for part in parts], axis=0)
        self._index = index = np.flatnonzero(differs)
        tables = [np.broadcast_to(part[index], (len(index), count)).T for part in parts]
        self.values = np.stack(tables, axis=1)  # (programs, arrays, entries)

    def change(self, last: int, s: int) -> tuple[Index, Array]:
        """The entries that differ between two programs, and their values in the second."""
        at = (self.values[last] != self.values[s]).any(axis=0).nonzero()[0]
        return self._index[at], self.values[s][:, at]


def _neighbours_together(programs: _Programs, count: int) -> list[int]:
    """From the first program, always on to the nearest one that is left.

    A basis stays feasible while only the costs change, and dual feasible while only the bounds do.
    So programs that share the less varied of the two come one after another.
    """
    if not 2 < count <= _MOST_TO_ORDER:
        return list(range(count))
    sides = _distances(programs.c), _distances(programs.a, programs.bounds, programs.rows)
    distances, shared = sides[0] + sides[1], max(sides, key=lambda side: (side == 0).sum())
    distances += (distances.max() + 1) * (shared > 0)
    order = [0]
    while len(order) < count:
        distances[:, order[-1]] = np.inf
        order.append(int(distances[order[-1]].argmin()))
    return order


def _distances(*parts: _Varying) -> Array:
    """The squared ones between the programs, with each entry in units of its spread."""
    data = np.hstack([part.values.reshape(len(part.values), -1) for part in parts]).T
    data = np.arcsinh(np.nan_to_num(data))
    data = (data - data[:, :1]) / np.maximum(data.std(axis=1, keepdims=True), ENGINE)
    products = data.T @ data
    sizes = np.diag(products) + np.diag(products)[:, None]
    return np.where(sizes - 2 * products > ENGINE * sizes, sizes - 2 * products, 0)
