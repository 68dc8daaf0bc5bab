"""The scenarios' integer programs at one point: each solved once, and only when it is asked for.

Until then a scenario has the solution of its relaxation, whose value is a lower bound.
"""

import math
import threading
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

import numpy as np

from dpme.engines.batch import Engine, Solution
from dpme.engines.branching import Branching, value_and_gap
from dpme.engines.highs_integer import Scales
from dpme.engines.integer import FEW_INTEGERS, Deadline, solve_integers
from dpme.engines.rescue import Shortfall, Unsolvable, solve_all
from dpme.errors import ModelError
from dpme.model.canonical import SECOND_FIELDS, Second
from dpme.model.fields import Index, Mask
from dpme.recourse.subproblems import Subproblems
from dpme.recourse.sweep import Query, SweepFailure, Watch
from dpme.support.memory import require_memory

_CHUNKS_WANTED, _LONGEST_FOR_HIGHS = 16, 16
"""HiGHS's searches take long and vary much, so their chunks are short."""
_PACE = 0.8
"""Of the time left: the programs stop early where that lets the sweep end within this share."""
_GRACE = 1.0
"""Seconds past the time limit for which programs with no point may still look for one."""
_T = TypeVar("_T")


class IntegerScenarios:
    def __init__(
        self, subproblems: Subproblems, engines: Sequence[Engine], chunk: int, threads: int
    ) -> None:
        second, units = subproblems.scenarios, subproblems.units
        assert second.integer is not None
        self._first_of, self._kind = _distinct(second)
        distinct = second.take(self._first_of, second.prob[self._first_of])
        self._subproblems, self._count = Subproblems(distinct, units), len(distinct)
        self._scales = Scales(units.y, units.second_rows, second.integer)
        self._engines, self._threads, self._relaxed_chunk = engines, threads, chunk
        self._chunk = chunk
        if second.integer.sum() > FEW_INTEGERS:
            self._chunk = min(max(self._count // _CHUNKS_WANTED, 1), _LONGEST_FOR_HIGHS, chunk)
        self._read = entries_read(second)
        self._point: bytes | None = None

    def solve(self, query: Query, watch: Watch | None, offset: int) -> None:
        """Solve the share of the programs that the query asks for, or up to an infeasible one.

        `offset` is the place of the first scenario among those of all MPI ranks.
        """
        if query.gamma is not None:
            raise ModelError("The envelope is not defined with integers in the second stage.")
        began, request = time.perf_counter(), threading.Event()
        point = b"".join(x[self._read].tobytes() for x in (query.x, query.held) if x is not None)
        if point != self._point:
            self._point = None
            self._relax(query, watch)
            self._point = point
        if self._is_infeasible.any():
            return
        seconds = max(query.seconds, 0)

        def work(span: slice) -> Branching:
            share = math.sqrt((span.stop - done) / (self._count - done))
            deadline = Deadline(began + _PACE * share * seconds, began + seconds + _GRACE, request)
            posed = self._subproblems.pose(span, query)
            start, scales = query.start, self._scales
            if start is not None:
                start = start[:, offset + self._first_of[span]] / scales.columns[:, None]
            sizes = posed.shift, posed.scale
            return solve_integers(self._engines, posed.batch, scales, *sizes, deadline, start)

        done = self._done
        spans = _spans(done, math.ceil(query.share * self._count), self._chunk, self._count)
        with closing(self._map(work, spans, watch, request)) as results:
            for span, found in results:
                self._keep(span, found)
                if self._is_infeasible[span].any():
                    break

    def solutions(self, span: slice) -> tuple[Solution, Shortfall | None]:
        """As `solve_all` gives them. Where only the integers are at fault, no row is moved."""
        kind, kept = self._kind[span], self._solution
        assert kept.gap is not None
        failed = np.flatnonzero(self._is_infeasible[kind])
        solution = Solution(kept.v[:, kind], kept.dual[:, kind], kept.solved[kind], kept.gap[kind])
        if not len(failed):
            return solution, None
        moved, dual = self._moved[:, kind[failed]], solution.dual[:, failed]
        solution.v[:, failed] = solution.dual[:, failed] = 0
        is_proved = not self._is_open[kind[failed]].all()
        return solution, Shortfall(failed, moved, dual, is_proved)

    def require_finished(self, number: Callable[[int], int]) -> None:
        """For a caller that reports points without bounds. `number` names a scenario."""
        if len(left := np.flatnonzero(self._is_open)):
            raise SweepFailure(
                f"The integer program of scenario {number(self._first_of[left[0]])} is too hard to "
                "finish. Bound its integers, shrink any big M, and keep it linear if you can."
            )

    def _relax(self, query: Query, watch: Watch | None) -> None:
        (n, m), count = (len(self._scales.columns), len(self._scales.rows)), self._count
        require_memory(8.0 * count * (n + 2 * m), "The solutions of the integer programs")
        gap, self._moved, self._done = np.zeros(count), np.zeros((m, count)), 0
        self._is_infeasible: Mask = np.zeros(count, dtype=bool)
        self._is_open = self._is_infeasible.copy()
        kept = Solution(np.zeros((n, count)), np.zeros((m, count)), ~self._is_infeasible, gap)
        self._solution = kept

        def work(span: slice) -> None:
            posed = self._subproblems.pose(span, query)
            try:
                found, shortfall = solve_all(self._engines, posed.batch, posed.shift)
            except Unsolvable as failure:
                scenario = int(self._first_of[span.start + failure.program])
                raise Unsolvable(scenario, failure.ray) from None
            kept.v[:, span], kept.dual[:, span] = found.v, found.dual
            gap[span] = value_and_gap(posed.batch, found.v, found.dual, self._scales.integer)[1]
            if shortfall is not None:
                at = span.start + shortfall.index
                self._is_infeasible[at] = True
                self._moved[:, at], kept.dual[:, at] = shortfall.moved, shortfall.dual

        spans = _spans(0, count, self._relaxed_chunk, count)
        list(self._map(work, spans, watch and (lambda _: watch(0.0)), threading.Event()))

    def _keep(self, span: slice, found: Branching) -> None:
        has_point, bound = found.best.solved, found.bound
        gap = np.where(has_point, found.value, 0) - np.where(has_point, bound, 0)
        self._solution.put(
            np.arange(span.start, span.stop), replace(found.best, gap=np.minimum(gap, 1e300))
        )
        self._is_infeasible[span], self._done = ~has_point, span.stop
        self._is_open[span] = ~has_point & (bound < np.inf)
        self._is_open[span.start + found.unfinished] = True

    def _map(
        self,
        work: Callable[[slice], _T],
        spans: list[slice],
        watch: Watch | None,
        request: threading.Event,
    ) -> Generator[tuple[slice, _T], None, None]:
        """Always off the main thread, which is then free to hear Ctrl-C and stop the searches."""
        pool = ThreadPoolExecutor(self._threads)
        try:
            for span, result in zip(spans, pool.map(work, spans), strict=True):
                yield span, result
                if watch is not None and span.stop < self._count:
                    watch(span.stop / self._count)
        finally:
            request.set()
            pool.shutdown(cancel_futures=True)


def entries_read(second: Second) -> Index:
    """The entries of x on which the scenarios' outcomes or probabilities depend."""
    parts = [second.T.cols, second.D.rows, second.cost_entries()]
    parts += [second.hinge.linear.matrix.cols] if second.hinge else []
    parts += [second.links.B.cols] if second.links else []
    return np.unique(np.concatenate(parts))


def relaxed(second: Second) -> Second:
    return replace(second, integer=None)


def _spans(start: int, stop: int, chunk: int, count: int) -> list[slice]:
    return [slice(at, min(at + chunk, count)) for at in range(start, stop, chunk)]


def _distinct(second: Second) -> tuple[Index, Index]:
    """The first scenario of each different program, and which of those each scenario has."""
    everyone = np.arange(len(second))
    if second.cost_function or second.nonlinear_rows:
        return everyone, everyone
    parts = (getattr(second, name) for name in SECOND_FIELDS)
    vectors = [getattr(part, "entries", part) for part in parts]
    varying = [np.zeros(len(second)), *(v.values for v in vectors if len(v.varying))]
    data = np.ascontiguousarray(np.vstack(varying).T)
    rows = data.view(np.dtype((np.void, data[0].nbytes)))
    _, first, kind = np.unique(rows.ravel(), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[kind]
