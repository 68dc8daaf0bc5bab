"""Which solvers take a whole convex program, and in which order."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dpme import tolerances
from dpme.engines import compile_passes
from dpme.engines.batch import Engine
from dpme.engines.clarabel import ClarabelEngine
from dpme.engines.extensive import Extensive
from dpme.engines.guards import NearBoundsFirst
from dpme.engines.selection import FEWEST_FOR_KERNEL
from dpme.engines.simplex import HighsEngine
from dpme.engines.two_stage import TwoStage, TwoStageSolution
from dpme.model.fields import Array
from dpme.support.memory import fits

MOST_BYTES = 4e9
"""For all scenarios' iterates. A larger problem is swept, a chunk at a time."""
_MOST_DENSE = 1500
"""Variables and rows of the first stage, whose Newton matrix is dense."""
_TINY, _MOST_FOR_SIMPLEX = 3000, 150_000
"""Entries of the extensive form. Up to the first the simplex method ends before our own run does,
and beyond the second interior points are the safer bet."""
_MOST_FOR_LIBRARY, _MOST_FOR_SECOND_TRY = 5e6, 1e6
"""A failed run often means an infeasible problem, which sweeps tell sooner than a library does."""
_BYTES_PER_ENTRY = 400


@dataclass(frozen=True)
class Limits:
    tol: float
    threads: int
    deadline: float
    report: Callable[[Array, float], object]
    loaded: Callable[[float], None]
    """Hears how many seconds went on loading a solver."""


@dataclass(frozen=True)
class Way:
    description: str
    """For the log: what it is, and why it was chosen."""
    solve: Callable[[Limits], TwoStageSolution | None]


def ways(program: TwoStage) -> Iterator[Way]:
    """The best first. The later ones are for when it fails."""
    first, second, count = program.first.pattern, program.second.pattern, program.second.count
    entries = len(first.a_rows) + count * (
        len(second.a_rows) + len(program.t) + len(program.link) + second.n + second.m
    )
    is_linear = not (program.is_conic or len(first.h_rows) or len(second.h_rows))
    if is_tiny := is_linear and entries <= _TINY:
        yield Way(
            "HiGHS on the extensive form, as it is tiny", partial(_by_library, program, HighsEngine)
        )
    analysis = analysed(program, count)
    if isinstance(analysis, str):
        reason, most = analysis, _MOST_FOR_LIBRARY
    else:
        what = "one interior-point run over all scenarios, as they are convex and fit in memory"
        yield Way(what, partial(_interior, program, *analysis))
        reason, most = "the first way failed", _MOST_FOR_SECOND_TRY
    if is_tiny or entries > most or not fits(_BYTES_PER_ENTRY * entries):
        return
    if is_linear and entries <= _MOST_FOR_SIMPLEX:
        yield Way(
            f"HiGHS on the extensive form, as {reason}", partial(_by_library, program, HighsEngine)
        )
    else:
        yield Way(
            f"Clarabel on the extensive form, as {reason}", partial(_by_library, program, _clarabel)
        )


def analysed(program: TwoStage, count: int) -> tuple[Any, Any] | str:
    """The plan and the border for our own method, or why it does not suit.

    `count` is that of the scenarios on all MPI ranks.
    """
    first, second = program.first.pattern, program.second.pattern
    if count < FEWEST_FOR_KERNEL:
        return "there are too few scenarios to batch"
    if first.n + first.m > _MOST_DENSE:
        return "the first stage is large"
    if any(cone.kind == "psd" for cone in first.cones + second.cones):
        return "there are semidefinite cones"
    from dpme.engines.kernel.symbolic import plan_for, suits_kernel
    from dpme.engines.schur.second_stage import border_of, bytes_needed

    plan = plan_for(second) if suits_kernel(second) else None
    border = plan and border_of(program, plan)
    if not (plan and border):
        return "the scenarios' factors would be dense"
    size = bytes_needed(program, plan)
    if size > MOST_BYTES or not fits(1.5 * size):
        return "the scenarios' factors would not fit in memory"
    return plan, border


def _interior(program: TwoStage, plan: Any, border: Any, limits: Limits) -> TwoStageSolution | None:
    began = time.perf_counter()
    from dpme.engines.schur import interior
    from dpme.engines.schur.second_stage import SecondStage

    compile_passes(program.is_conic)
    limits.loaded(time.perf_counter() - began)
    with ThreadPoolExecutor(limits.threads) as pool, np.errstate(all="ignore"):
        second = SecondStage(program, plan, border, pool if limits.threads > 1 else None)
        first = interior.solve(program, second, limits.tol, limits.report)
    return first and TwoStageSolution(*first, second.kept)


def _clarabel(seconds: float) -> Engine:
    return NearBoundsFirst(ClarabelEngine(tolerances.ENGINE, relative=True, seconds=seconds))


def _by_library(
    program: TwoStage, engine: Callable[[float], Engine], limits: Limits
) -> TwoStageSolution | None:
    form = Extensive(program)
    return form.read(engine(max(limits.deadline - time.perf_counter(), 0)).solve(form.batch))
