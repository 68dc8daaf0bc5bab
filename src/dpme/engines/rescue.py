"""Solve a whole batch, or find out why some program has no solution.

A program that the first engine fails on is tested for feasibility, and then passed to the other
engines in turn. No engine's word on infeasibility or unboundedness is relied upon.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dpme import tolerances
from dpme.engines.batch import Batch, Engine, Pattern, Solution, penalties
from dpme.model.fields import Array, Index

_NOISE = 1e-10
"""An interior-point method leaves about this much in a violation that is really zero."""
_AT_A_TIME = 64
"""Programs are retried in such groups, so that an unbounded model is reported after little work."""
_SOFTENINGS = (0.5, 1.0)
"""The objective is divided by these powers of its largest curvature: halfway, and then fully."""
_STIFF = 10.0
"""To divide the objective by less than this would change nothing for an engine."""
_PRICES = (1e4, 1e6)
"""Of a violation. The penalty is exact above the largest multiplier, but accurate only if low."""
_MOST_MISSED = 10 * tolerances.RECOURSE_FEASIBLE
"""The violations of all rows of a penalised program, together."""
_MOST_GAINED = 1e-5
"""The share of its cost that a penalised program may gain by them."""
_CURVATURE_ON_A_RAY = 1e8
"""Beside costs of 1, so that a direction with any curvature shrinks to nothing."""
_WHOLE_RAY = 0.5
"""A true ray runs to the edge of the unit box; one that stops short of half of it is curved."""
_LEAST_FALL = 1e-7
"""Along a ray, of the largest cost. Less may be the engines' rounding."""


@dataclass(frozen=True)
class Shortfall:
    """The infeasible programs, with the least total violation of each one's rows."""

    index: Index
    moved: Array  # (m, len(index)): each row's violation
    dual: Array  # (m, len(index)): the derivative of the total by each row's bound
    is_proved: bool = True
    """False if they are integer programs whose search was stopped before it found a point."""


class Unsolvable(Exception):
    """A feasible program that no engine solved."""

    def __init__(self, program: int, ray: Array | None) -> None:
        super().__init__(program, ray)
        self.program, self.ray = program, ray


def solve_in_turn(engines: Sequence[Engine], batch: Batch) -> Solution:
    solution = engines[0].solve(batch)
    failed = np.flatnonzero(~solution.solved)
    if len(failed) and len(engines) > 1:
        solution.put(failed, solve_in_turn(engines[1:], batch.take(failed)))
    return solution


def solve_all(
    engines: Sequence[Engine], batch: Batch, size: Array | float
) -> tuple[Solution, Shortfall | None]:
    """Infeasible programs get a solution of zeros. `size` is that of each row's term in x."""
    solution = engines[0].solve(batch)
    failed = np.flatnonzero(~solution.solved)
    if not len(failed):
        return solution, None
    solution.v[:, failed] = solution.dual[:, failed] = 0
    solution.gap = None

    elastic = solve_in_turn(engines, _elastic(batch.take(failed)))
    up, down = np.split(elastic.v[batch.pattern.n :], 2)
    moved = np.where(elastic.solved & (np.abs(up - down) > _NOISE), up - down, 0)
    size = np.broadcast_to(size, (batch.pattern.m, batch.count))[:, failed]
    infeasible = (np.abs(moved) > tolerances.RECOURSE_FEASIBLE * np.maximum(1, np.abs(size))).any(
        axis=0
    )

    feasible = np.flatnonzero(~infeasible)
    for start in range(0, len(feasible), _AT_A_TIME):
        some = feasible[start : start + _AT_A_TIME]
        solution.put(failed[some], _retry(engines, batch, failed[some], moved[:, some]))

    if not infeasible.any():
        return solution, None
    violations = np.abs(moved[:, infeasible])
    return solution, Shortfall(failed[infeasible], violations, elastic.dual[:, infeasible])


def _retry(engines: Sequence[Engine], batch: Batch, index: Index, moved: Array) -> Solution:
    """Solve programs that are feasible once their rows are moved by a rounding error."""
    part = batch.take(index)
    part = replace(part, row_lo=part.row_lo - moved, row_hi=part.row_hi - moved)
    solution = solve_in_turn([*engines[1:], engines[0]], part)
    for power in _SOFTENINGS:
        if len(failed := np.flatnonzero(~solution.solved)):
            solution.put(failed, _softened(engines, part.take(failed), power))
    for price in _PRICES:
        if len(failed := np.flatnonzero(~solution.solved)):
            solution.put(failed, _penalised(engines, part.take(failed), price))
    if not solution.solved.all():
        failed = np.flatnonzero(~solution.solved)[:1]
        raise Unsolvable(int(index[failed[0]]), _ray(engines, part.take(failed)))
    return solution


def _softened(engines: Sequence[Engine], batch: Batch, power: float) -> Solution:
    """Shrink the objective, for programs in which a stiff quadratic term outweighs the costs."""
    scale = batch.h.max(axis=0, initial=1.0) ** power
    if scale.max() < _STIFF or _ray(engines, batch.take(np.arange(1))) is not None:
        return Solution.empty(batch)
    solution = solve_in_turn(engines, replace(batch, c=batch.c / scale, h=batch.h / scale))
    return replace(solution, dual=solution.dual * scale)


def _penalised(engines: Sequence[Engine], batch: Batch, price: float) -> Solution:
    """Let the rows be missed by a rounding error, for programs with no interior."""
    p, elastic = batch.pattern, _elastic(batch)
    c = np.vstack([batch.c, np.full((2 * p.m, batch.c.shape[1]), price)])
    pattern = replace(elastic.pattern, h_rows=p.h_rows, h_cols=p.h_cols)
    found = solve_in_turn(engines, replace(elastic, pattern=pattern, c=c, h=batch.h))
    missed, cost = found.v[p.n :].sum(axis=0), np.abs(batch.c * found.v[: p.n]).sum(axis=0)
    # At the edge of a logarithm's domain, even a rounding error is worth much of the cost.
    is_exact = (missed <= _MOST_MISSED) & (price * missed <= _MOST_GAINED * (1 + cost))
    return Solution(found.v[: p.n], found.dual, found.solved & is_exact)


def _ray(engines: Sequence[Engine], batch: Batch) -> Array | None:
    """A feasible direction along which one program's objective falls for ever."""

    def receding(bound: Array, otherwise: Array | float) -> Array:
        return np.where(np.isfinite(bound), 0.0, otherwise)

    # However faint, any curvature along a direction rules it out.
    p, cost = batch.pattern, batch.c[:, 0] / np.abs(batch.c).max(initial=np.finfo(float).tiny)
    diagonal = np.bincount(p.h_rows, batch.h[:, 0] * (p.h_rows == p.h_cols), p.n)
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    everywhere = np.ones(p.n, dtype=bool)
    directions = replace(
        batch,
        pattern=replace(p, has_lo=everywhere, has_hi=everywhere),
        c=cost[:, None],
        h=_CURVATURE_ON_A_RAY * batch.h / (root[p.h_rows] * root[p.h_cols])[:, None],
        lo=receding(batch.lo, -1.0),
        hi=receding(batch.hi, 1.0),
        row_lo=receding(batch.row_lo, -np.inf),
        row_hi=receding(batch.row_hi, np.inf),
    )
    # Beside a huge penalty a true fall looks like rounding, so then leave the penalties at rest.
    is_penalty = penalties(cost)
    for at_rest in [is_penalty & False, is_penalty][: 1 + is_penalty.any()]:
        c, lo, hi = (
            np.where(at_rest[:, None], 0, getattr(directions, n)) for n in ("c", "lo", "hi")
        )
        c = c / np.abs(c).max(initial=np.finfo(float).tiny)
        found = solve_in_turn(engines, replace(directions, c=c, lo=lo, hi=hi))
        ray = found.v[:, 0]
        if found.solved[0] and np.abs(ray).max() > _WHOLE_RAY and c[:, 0] @ ray < -_LEAST_FALL:
            return ray
    return None


@lru_cache(maxsize=8)
def _elastic_pattern(p: Pattern) -> Pattern:
    nothing = np.empty(0, np.intp)
    return replace(
        p,
        a_rows=np.append(p.a_rows, np.tile(np.arange(p.m), 2)),
        a_cols=np.append(p.a_cols, p.n + np.arange(2 * p.m)),
        h_rows=nothing,
        h_cols=nothing,
        has_lo=np.append(p.has_lo, np.ones(2 * p.m, dtype=bool)),
        has_hi=np.append(p.has_hi, np.zeros(2 * p.m, dtype=bool)),
    )


def _elastic(batch: Batch) -> Batch:
    """Minimise the sum of what must be added to the rows, or taken from them."""
    n, m = batch.pattern.n, batch.pattern.m

    def extended(data: Array, up: float, down: float) -> Array:
        return np.vstack([data, np.repeat([[up], [down]], m, axis=0) * np.ones(data.shape[1])])

    return replace(
        batch,
        pattern=_elastic_pattern(batch.pattern),
        c=extended(np.zeros((n, 1)), 1, 1),
        a=extended(batch.a, 1, -1),
        h=np.empty((0, 1)),
        lo=extended(batch.lo, 0, 0),
        hi=extended(batch.hi, np.inf, np.inf),
    )
