"""All scenarios' state between the passes of `passes.py`, in blocks of `WIDTH` scenarios."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from dpme.engines.batch import Batch
from dpme.engines.kernel import cones, passes
from dpme.engines.kernel.border import Border
from dpme.engines.kernel.engine import padded
from dpme.engines.kernel.lanes import WIDTH
from dpme.engines.kernel.panel import TILE
from dpme.engines.kernel.passes import AT, FIELDS, Conic
from dpme.engines.kernel.symbolic import FactorPlan, entries_at
from dpme.engines.kernel.workspace import aligned
from dpme.model.fields import Array, Index

_CHUNK_WORK = 10**6
"""Lane operations in a chunk's factorisation. Less is not worth a thread."""
_MOST_CHUNKS = 32


def own_fields(plan: FactorPlan, batch: Batch, t: Array) -> dict[str, range]:
    """The entries that each block keeps for itself."""
    return _fields(plan, batch, t)[0]


def _fields(plan: FactorPlan, batch: Batch, t: Array) -> tuple[dict[str, range], dict[str, range]]:
    """Those of each block, and the data and scratch that a chunk's blocks share."""
    unknowns, bounds, end = range(plan.unknowns), range(plan.bounds), plan.entries + plan.unknowns
    of_variables, a_varies = int(plan.start[plan.variables]), batch.a.shape[1] > 1
    own = dict.fromkeys(("cost", "u", "rhs"), unknowns)
    own |= dict.fromkeys(("limit", "s", "z", "dz"), bounds)
    own |= {"K": range(of_variables, end), "scalars": range(len(AT))}
    own["cones"] = range(cones.shapes_of(batch.pattern.cones).lanes)
    shared = dict.fromkeys(("du", "hi", "of_cones"), unknowns) | {"ds": bounds}
    K0_varies = batch.h.shape[1] > 1 or (plan.is_coupled and a_varies)
    (own if K0_varies else shared)["K0"] = range(0 if plan.is_coupled else plan.entries, end)
    (own if plan.is_coupled or a_varies else shared)["V"] = range(of_variables)
    (own if t.shape[1] > 1 else shared)["T"] = range(len(t))
    return own, shared


class Blocks:
    """Chunks do not depend on the number of threads and are summed in order, so no result does."""

    def __init__(
        self,
        plan: FactorPlan,
        border: Border,
        batch: Batch,
        t: Array,
        width: int,
        pool: Executor | None,
    ) -> None:
        self._plan, self._border, self._count, self._width = plan, border, batch.count, width
        self._blocks = blocks = -(-batch.count // WIDTH)
        own, shared = _fields(plan, batch, t)
        side = -(-len(border.dense_cols) // TILE) * TILE
        size = sum(map(len, own.values())) + len(plan.left) + len(border.s_left)
        size += border.dense_count * side**2 // TILE**2
        chunks = int(np.clip(blocks * size // _CHUNK_WORK, 1, min(blocks, _MOST_CHUNKS)))
        self._ends = (np.arange(chunks + 1) * blocks // chunks).tolist()
        self._map: Callable[..., Any] = pool.map if pool and chunks > 1 else map

        shared |= dict.fromkeys(("B", "scaled_B"), range(len(border.b_of_t)))
        shared["sums"] = range(2 * width + border.places)
        shared["panel"] = range(side * border.dense_count * border.panel_blocks)
        self._lay_out(own, shared, chunks)
        self._products = np.empty((chunks, side, side))
        i, j = np.tril_indices(len(border.dense_cols))
        self._sparse_at, self._in_product = (
            border.s_row * width + border.s_col.astype(int),
            i * side + j,
        )
        self._dense_at = border.dense_cols[i] * width + border.dense_cols[j].astype(int)

        data = (batch.c, batch.a, batch.h, batch.lo, batch.hi, batch.row_lo, batch.row_hi, t)
        self._data = tuple(padded(array, blocks * WIDTH) for array in data)
        self.shapes = shapes = cones.shapes_of(batch.pattern.cones)
        rows = plan.row_at[batch.pattern.m - len(shapes.centre) :]
        scaling_at = entries_at(plan, *rows[shapes.pairs]).astype(np.int32)
        steps = cones.compiled().address if len(rows) else 0
        self._conic = Conic(steps, shapes.table, rows, scaling_at)

    def _lay_out(self, own: dict[str, range], shared: dict[str, range], chunks: int) -> None:
        """Give each field a stretch of one memory, and tell each chunk where its fields are."""
        counts = dict.fromkeys(own, self._blocks) | dict.fromkeys(shared, chunks)
        fields, places, at = own | shared, dict[str, tuple[int, int, int]](), 0
        self._memory = aligned(sum(counts[name] * len(fields[name]) for name in fields))
        lanes, self._views = self._memory.reshape(-1, WIDTH), dict[str, Array]()
        for name, entries in fields.items():
            count, size = counts[name], len(entries)
            self._views[name] = lanes[at : at + count * size].reshape(count, size, WIDTH)
            places[name] = at - entries.start, size * (name in own), size * (name in shared)
            at += count * size
        for k, name in enumerate(("gradient", "pull", "complement")):
            places[name] = places["sums"][0] + k * self._width, *places["sums"][1:]
        places["A"] = places["K0" if self._plan.is_coupled else "V"]
        places["lo"], places["inverse_s"] = places["du"], places["ds"]
        start, by_block, by_chunk = np.array([places[name] for name in FIELDS], np.intp).T
        self._places = [
            np.column_stack([start + chunk * by_chunk, by_block]).ravel() for chunk in range(chunks)
        ]

    def start(self, least_price: float) -> None:
        """Load the programs, and start with multipliers that suit costs of at least this size."""
        self._run(passes.START, np.empty(0), least_price)
        self._data = (np.empty((0, 1)),) * len(self._data)

    def linearise(self, x: Array, rho: float) -> tuple[Array, Array, Array]:
        """Take the pending step and factor.

        Return what the scenarios add to the first stage: to its gradient, to its Newton matrix,
        and to the gradient again by the predictor's step.
        """
        border, width, sums = self._border, self._width, self._views["sums"]
        sums[:] = self._products[:] = 0
        self._run(passes.LINEARISE, x, rho)
        total, lower = (sums @ np.ones(WIDTH)).sum(axis=0), np.zeros(width * width)
        lower[self._sparse_at] = total[2 * width :]
        if border.dense_count:
            lower[self._dense_at] += self._products.sum(axis=0).ravel()[self._in_product]
        complement = lower.reshape(width, width) + lower.reshape(width, width).T
        complement.flat[:: width + 1] /= 2
        return total[:width], complement, total[width : 2 * width]

    def correct(self, dx: Array, target: float) -> Array:
        """Complete the predictor, and return what the corrector's step adds to the gradient."""
        pulls = self._views["sums"][:, self._width : 2 * self._width]
        pulls[:] = 0
        self._run(passes.CORRECT, dx, target)
        return np.asarray(pulls.sum(axis=(0, 2)))

    def complete(self, dx: Array) -> None:
        """Complete the corrector."""
        self._run(passes.COMPLETE, dx)

    def get(self, field: str, index: Index | slice) -> Array:
        """Some entries of one of the blocks' own fields, as (entries, S)."""
        return self.by_scenario(self._views[field][:, index])

    def copy_of(self, field: str) -> Array:
        """As (blocks, entries, lanes)."""
        return self._views[field].copy()

    def by_scenario(self, lanes: Array) -> Array:
        shape = lanes.shape[1], self._blocks * WIDTH
        return lanes.transpose(1, 0, 2).reshape(shape)[:, : self._count]

    def put(
        self, field: str, index: Index | slice, values: Array, spare: float | None = None
    ) -> None:
        """The lanes after the last scenario get `spare`, or else its values."""
        if count := self._blocks * WIDTH - self._count:
            last = values[:, -1:] if spare is None else np.full((len(values), 1), spare)
            values = np.hstack([values, last.repeat(count, axis=1)])
        self._views[field][:, index] = values.reshape(-1, self._blocks, WIDTH).transpose(1, 0, 2)

    def _run(self, task: int, x: Array, target: float = 0.0) -> None:
        def run(chunk: int) -> None:
            state = self._data, self._memory, self._places[chunk], self._products[chunk]
            span = self._ends[chunk : chunk + 2]
            passes.compiled()(self._plan, self._border, self._conic, *state, task, *span, x, target)

        list(self._map(run, range(len(self._places))))
