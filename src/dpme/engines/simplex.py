"""HiGHS's simplex method as an engine: each LP starts from the basis of one that is like it.

Nothing is kept from one batch to the next, so no answer depends on which thread took which batch.
"""

import math
from itertools import pairwise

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
        for last, s in pairwise([None, *_neighbours_together(batch)]):
            programs.move(last, s)
            status = highs.solve()
            if last is not None and status not in ("optimal", "infeasible"):
                status = highs.solve_afresh()
            pivots.append(max(highs.iterations, 0))
            if status == "optimal":
                solution.v[:, s], solution.dual[:, s] = highs.solution()
                solution.solved[s] = True
        return solution, pivots


class _Programs:
    """Changes the program in HiGHS to another of the batch, and keeps the basis."""

    def __init__(self, batch: Batch, highs: Highs) -> None:
        self._batch, self.highs = batch, highs
        self._A = Compressed.of_rows(batch, np.ones(batch.pattern.m, dtype=bool))

    def move(self, last: int | None, s: int) -> None:
        b, highs = self._batch, self.highs
        c, bounds = column(b.c, s), (column(b.lo, s), column(b.hi, s))
        rows = column(b.row_lo, s), column(b.row_hi, s)
        if last is None or len(_changed(last, s, b.a)):
            basis = highs.basis
            highs.load(c, self._A.fill(column(b.a, s)), bounds, rows)
            highs.start_from(basis)
            return
        if len(at := _changed(last, s, b.c)):
            highs.change_cost(c[at], at)
        at = _changed(last, s, b.lo, b.hi)
        highs.change_bounds(at, (bounds[0][at], bounds[1][at]))
        at = _changed(last, s, b.row_lo, b.row_hi)
        highs.change_row_bounds(at, (rows[0][at], rows[1][at]))


def _changed(last: int, s: int, *parts: Array) -> Index:
    differs = [part[:, last] != part[:, s] for part in parts if part.shape[1] > 1]
    return np.flatnonzero(np.logical_or.reduce(differs))


def _neighbours_together(batch: Batch) -> list[int]:
    """From the first program, always on to the nearest one that is left.

    A basis stays feasible while only the costs change, and dual feasible while only the bounds do.
    So programs that share the less varied of the two come one after another.
    """
    count = batch.count
    if not 2 < count <= _MOST_TO_ORDER:
        return list(range(count))
    bounds = batch.lo, batch.hi, batch.row_lo, batch.row_hi
    sides = _distances(count, batch.c), _distances(count, batch.a, *bounds)
    distances, shared = sides[0] + sides[1], max(sides, key=lambda side: (side == 0).sum())
    distances += (distances.max() + 1) * (shared > 0)
    order = [0]
    while len(order) < count:
        distances[:, order[-1]] = np.inf
        order.append(int(distances[order[-1]].argmin()))
    return order


def _distances(count: int, *parts: Array) -> Array:
    """The squared ones between the programs, with each entry in units of its spread."""
    varying = [part[(part != part[:, :1]).any(axis=1)] for part in parts if part.shape[1] > 1]
    data = np.arcsinh(np.nan_to_num(np.vstack([np.zeros(count), *varying])))
    data = (data - data[:, :1]) / np.maximum(data.std(axis=1, keepdims=True), ENGINE)
    products = data.T @ data
    sizes = np.diag(products) + np.diag(products)[:, None]
    return np.where(sizes - 2 * products > ENGINE * sizes, sizes - 2 * products, 0)
