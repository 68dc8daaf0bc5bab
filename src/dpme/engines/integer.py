"""The engine for programs with integers: HiGHS where its word holds, and branching elsewhere."""

import itertools
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpme import tolerances
from dpme.engines.batch import Batch, Engine
from dpme.engines.branching import Branching
from dpme.engines.highs import Highs
from dpme.engines.highs_integer import LEAN, STRICT, IntegerPrograms, Scales, is_linear
from dpme.model.fields import Array, Index, Mask

FEW_INTEGERS = 12
_ROUNDS_WITH_FEW = 12
"""With few integers, so many rounds of branching cost less than starting HiGHS's search does."""
_NODES_FROM_A_START = 100
_AGREEMENT = 1e-6
"""HiGHS's bound counts only if our own value of its point is this near to HiGHS's."""
_OPTIONS = {
    "mip_rel_gap": tolerances.SCENARIO_GAP / 10,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": STRICT,
    "parallel": "off",
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    **LEAN,
}


@dataclass(frozen=True)
class Deadline:
    """A program stops at `soft` if it has a point, and at `hard` or on request in any case."""

    soft: float
    hard: float
    request: threading.Event

    def is_due(self, has_point: Any) -> Any:
        now = time.perf_counter()
        return (has_point & (now > self.soft)) | (now > self.hard or self.request.is_set())


def solve_integers(
    engines: Sequence[Engine],
    batch: Batch,
    scales: Scales,
    size: Array | float,
    cost_unit: Array,
    deadline: Deadline,
    start: Array | None = None,
) -> Branching:
    """Each program's best point and its bound. Their relaxations must be bounded.

    `start` holds a good point of each, and HiGHS then tries only briefly to better it.
    """
    found, highs = Branching(engines, batch, scales, size), Highs(**_OPTIONS)
    if start is not None:
        found.try_points(np.arange(batch.count), start)
        if found.best.solved.all():
            highs.configure(mip_max_nodes=_NODES_FROM_A_START)
    if is_linear(batch):
        most, rounds = _ROUNDS_WITH_FEW * (scales.integer.sum() <= FEW_INTEGERS), itertools.count()
        found.search(lambda has_point: next(rounds) > most or deadline.is_due(has_point))
        if len(left := found.unfinished):
            units = np.broadcast_to(cost_unit, batch.count)[left]
            programs = IntegerPrograms(batch.take(left), scales, units)
            _by_highs(highs, found, programs, left, deadline)
    found.search(deadline.is_due)
    return found


def _by_highs(
    highs: Highs, found: Branching, programs: IntegerPrograms, left: Index, deadline: Deadline
) -> None:
    """Take HiGHS's points in any case, and its bounds where they are trusted and confirmed."""
    has_point = False
    highs.listen(lambda now, _: bool(deadline.is_due(has_point or now.mip_primal_bound < np.inf)))
    v, (value, bound) = np.zeros((len(found.best.v), len(left))), np.full((2, len(left)), np.nan)
    for k, s in enumerate(left):
        if deadline.is_due(has_point := bool(found.best.solved[s])):
            continue
        programs.load(highs, k)
        if has_point:
            highs.suggest(programs.restated(found.best.v[:, s]))
        status = highs.solve()
        if status == "infeasible":  # Most of its false verdicts come from its presolve.
            status = highs.solve_afresh(presolve="off")
        if status == "infeasible":
            value[k] = bound[k] = np.inf
        elif status in ("optimal", "stopped", "interrupted") and highs.has_point:
            v[:, k] = programs.scaled(highs.solution()[0])
            value[k] = highs.objective / programs.cost_factor[k]
            bound[k] = highs.integer_bound / programs.cost_factor[k]
    if (is_point := np.isfinite(value)).any():
        found.try_points(left[is_point], v[:, is_point])
    if programs.is_trusted:
        agrees = _agrees(found.value[left], value, bound)
        found.settle(left[agrees], bound[agrees])


def _agrees(ours: Array, value: Array, bound: Array) -> Mask:
    """Our best value lies between HiGHS's bound and its value, or neither has any point."""
    noise = _AGREEMENT * (1 + np.abs(np.where(np.isfinite(value), value, 0)))
    return np.asarray((bound - noise <= ours) & (ours <= value + noise))
