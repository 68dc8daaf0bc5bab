"""Wrappers that make a library's answers as dependable as the kernel's.

Libraries measure their residuals against the largest number in a program, so one "big M" bound
loosens every tolerance, and a poor point is reported as solved.
"""

from dataclasses import replace

import numpy as np

from dpme import tolerances
from dpme.engines.batch import Batch, Engine, Solution
from dpme.model.cones import cone_rows
from dpme.model.fields import Mask
from dpme.model.matvec import stack

_FAR = 1e3
"""A bound this many times as far out as any that forces a variable from 0 is left out at first."""
_OPTIMAL = 1e-7
"""What libraries reach on scaled data when asked for 1e-9, since they measure it otherwise."""
_CANCELLATION = 1e-3
"""An objective whose terms cancel is measured against at least this share of them."""


class NearBoundsFirst:
    """Solves without the far bounds, and again with them only where they matter."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self.name = engine, engine.name

    def solve(self, batch: Batch) -> Solution:
        lower, upper = ("lo", "row_lo"), ("hi", "row_hi")
        needed = [getattr(batch, name).max(initial=1) for name in lower]
        far = _FAR * max(*needed, *(-getattr(batch, name).min(initial=0) for name in upper))
        near = {}
        for name in lower + upper:
            bound = getattr(batch, name)
            if (is_far := np.isfinite(bound) & (np.abs(bound) > far)).any():
                near[name] = np.where(is_far, np.copysign(np.inf, bound), bound)
        if not near:
            return self._engine.solve(batch)
        solution = self._engine.solve(replace(batch, **near))
        values = np.vstack([solution.v, batch.activity(solution.v)])
        lo, hi = stack(batch.lo, batch.row_lo), stack(batch.hi, batch.row_hi)
        breaks = ((values < lo) & (lo < -far)) | ((values > hi) & (hi > far))
        if len(again := np.flatnonzero(~solution.solved | breaks.any(axis=0))):
            solution.put(again, self._engine.solve(batch.take(again)))
        return solution


class Checked:
    """Accepts only solutions whose residuals are small, each against its own terms."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self.name = engine, engine.name

    def solve(self, batch: Batch) -> Solution:
        solution = self._engine.solve(batch)
        solution = replace(solution, v=np.clip(solution.v, batch.lo, batch.hi))
        with np.errstate(all="ignore"):  # A failed program's entries may be anything.
            return replace(solution, solved=solution.solved & _is_accurate(batch, solution))


def _is_accurate(batch: Batch, solution: Solution) -> Mask:
    v, dual, linear = solution.v, solution.dual, batch.pattern.m - cone_rows(batch.pattern.cones)
    objective, reduced = batch.priced(v, dual)
    terms = replace(batch, a=np.abs(batch.a)).activity(np.abs(v))
    of_rows = batch.activity(v), terms, dual, batch.row_lo, batch.row_hi
    is_feasible, gap = np.ones(batch.count, dtype=bool), 0.0
    for values, size, prices, lo, hi in (
        (v, np.abs(v), reduced, batch.lo, batch.hi),
        (part[:linear] for part in of_rows),
    ):
        below, above, size = lo - values, values - hi, 1 + size
        is_feasible &= (np.maximum(below, above) <= tolerances.ENGINE_FEASIBLE * size).all(axis=0)
        slack = np.abs(np.where(prices > 0, below, above))
        gap += (np.abs(prices) * np.minimum(slack, size)).sum(axis=0)
    objective = np.abs(objective) + _CANCELLATION * np.abs(batch.c * v).sum(axis=0)
    return np.asarray(is_feasible & (gap <= _OPTIMAL * (1 + objective)))
