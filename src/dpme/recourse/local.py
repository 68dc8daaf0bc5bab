"""Sweeps on this machine: fixed chunks of scenarios, shared among threads.

Chunks do not depend on the number of threads and are summed in order, so no result does.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import SupportsIndex, TypeVar

import numpy as np

from dpme.engines import selection
from dpme.engines.batch import Batch, Engine
from dpme.engines.rescue import Shortfall, Unsolvable, solve_all
from dpme.errors import (
    DPMEError,
    InfeasibleError,
    ModelError,
    UnboundedError,
    UnsupportedProblemError,
)
from dpme.model.canonical import Model, Second
from dpme.model.fields import Array, Index
from dpme.model.risk import Reweighting, among
from dpme.model.solved import Solved
from dpme.model.structure import Structure
from dpme.recourse.feasibility import FeasibilityCuts
from dpme.recourse.integers import IntegerScenarios
from dpme.recourse.subproblems import Answers, Posed, Subproblems
from dpme.recourse.sums import Place, Terms, add_up, hinged
from dpme.recourse.sweep import Facts, Query, StoredRecourse, Sweep, SweepFailure, Watch, deepest
from dpme.scaling.units import Units, find_units
from dpme.support.memory import keep_freed_memory, require_memory

REFERENCE_SAMPLE = 4096
"""How many draws stand for all of a sampler's scenarios."""
_CHUNK_ENTRIES = 2**18
"""A chunk's arrays then stay in the processor's cache."""
_LIBRARY_CHUNK = 64
"""A library is so much slower that its chunks must be short to keep the clock in view."""
_CHUNKS_WANTED = 48
"""Enough to keep 16 threads evenly busy."""
_LARGE = 1000
"""Rows and variables. The tree's simplex master takes a cut for each such scenario with ease."""
_LANE_BLOCK, _SIMPLEX_CHUNKS = 16, 4
_T = TypeVar("_T")


def core_count() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _chunk_size(engine: str, entries: int, count: int) -> int:
    """Long chunks spend less time holding Python's lock, so they grow once there are plenty."""
    least = _CHUNK_ENTRIES // entries
    if engine == "highs":  # Each chunk starts cold, so there are few.
        longest = min(selection.SIMPLEX_CHUNK, _LANE_BLOCK * least + 1)
        return min(max(-(-count // _SIMPLEX_CHUNKS), _LANE_BLOCK), longest)
    if engine != "kernel":
        return max(1, min(least // _LANE_BLOCK, _LIBRARY_CHUNK))
    size = min(max(count // _CHUNKS_WANTED, least), 8 * least)
    return max(1, size // _LANE_BLOCK) * _LANE_BLOCK


@dataclass(frozen=True)
class Setup:
    model: Model
    engine: str
    threads: int


def open_locally(setup: Setup, seed: int) -> LocalRecourse:
    keep_freed_memory()
    model = setup.model
    if model.share not in (None, 1):
        raise ModelError("This problem is one rank's share. Pass comm= to solve, on every rank.")
    if isinstance(model.second, Second):
        return LocalRecourse(setup, model.second)
    return LocalRecourse(setup, model.draw(np.random.default_rng(seed), REFERENCE_SAMPLE))


def not_separable() -> ModelError:
    return UnsupportedProblemError(
        "Constraints across the scenarios tie them together, but samplers, MPI ranks and envelopes "
        'take them one at a time. Solve fixed scenarios, such as problem.sample(1000), by "auto", '
        '"global" or "accelerated", and without comm.'
    )


class LocalRecourse(StoredRecourse):
    def __init__(
        self,
        setup: Setup,
        second: Second,
        units: Units | None = None,
        place: Place | None = None,
        numbers: Index | None = None,
    ) -> None:
        """`numbers` are what messages call the scenarios, if not their places."""
        self._setup, self._second, self._numbers = setup, second, numbers
        self._require_separable()
        self._shuffled = -1, np.empty(0, np.intp)  # the latest seed, and its order
        self._kept: list[Terms] = []
        self._weights = second.prob
        self._rewritten_units: dict[tuple[int, int], Units] = {}  # by the shape of W
        is_pooled = second.risk is not None and not setup.model.first.has_threshold
        are_large = setup.model.first.integer.any() and second.W.height + second.q.size >= _LARGE
        place = place or Place(0, len(second))
        self._place = replace(place, is_pooled=is_pooled, are_large=bool(are_large))
        units = units or find_units(setup.model.first, second)
        self._subproblems = sub = Subproblems(second, units)
        self._feasibility = FeasibilityCuts(sub)
        trial = None if second.concave else self._trial
        name, reason = selection.choose(setup.engine, sub.exact, self._place.total, trial)
        began = time.perf_counter()
        self._engines = selection.chain(name, conic=bool(second.cones))
        entries = sum(getattr(second, name).nnz for name in "WTDQ") + sub.exact.n + sub.exact.m
        self.facts = Facts(
            count=len(second),
            units=units,
            structure=Structure.of(setup.model.first, second),
            risk=second.risk,
            groups=self._place.groups,
            entries=entries,
            engine=name,
            reason=reason,
            asked_engine=setup.engine,
            loading_seconds=time.perf_counter() - began,
        )
        self._chunk = _chunk_size(name, entries + len(units.x), len(second))
        self._integers = None
        if second.integer is not None:
            if setup.model.scenario_count is None:
                raise ModelError(
                    "A problem with integers needs fixed scenarios, and this problem has a "
                    "sampler. Draw them first, with problem.sample(1000)."
                )
            self._integers = IntegerScenarios(sub, self._engines, self._chunk, setup.threads)

    def _require_separable(self) -> None:
        if self._second.links is not None:
            raise not_separable()

    def sums(self, query: Query, watch: Watch | None) -> Sweep:
        self._solve_integers(query, watch)
        chunks = self._map(lambda span: add_up(self._terms(span, query), self._place), watch)
        return sum(chunks, next(chunks))

    def outcomes(self, query: Query, watch: Watch | None) -> tuple[Array, Array]:
        require_memory(8.0 * len(self._second) * len(query.x), "A risk measure's gradients")
        self._kept = []
        self._solve_integers(query, watch)
        self._kept = list(self._map(lambda span: self._terms(span, query), watch))
        values, prob = zip(*((terms.value, terms.prob) for terms in self._kept), strict=True)
        return np.concatenate(values), np.concatenate(prob)

    def reweighted(self, worst: Reweighting) -> Sweep:
        self._weights = worst.weights
        chunks = (add_up(terms, self._place, worst) for terms in self._kept)
        return sum(chunks, next(chunks))

    def sample(self, count: int, seed: int, place: Place | None = None) -> LocalRecourse:
        model, second, rng = self._setup.model, self._second, np.random.default_rng(seed)
        if model.scenario_count is None:
            return LocalRecourse(self._setup, model.draw(rng, count), None, place)
        if self._shuffled[0] != seed:
            likely = np.flatnonzero(second.prob)
            self._shuffled = seed, rng.permutation(likely if len(likely) else len(second))
        chosen = np.sort(self._shuffled[1][:count])
        prob = second.prob[chosen]
        part = second.take(chosen, prob * (second.prob.sum() / (prob.sum() or 1)))
        part = replace(part, risk=among(part.risk, chosen))
        return LocalRecourse(self._setup, part, self.facts.units, place, self._number(chosen))

    def inspect(self, question: Callable[[Second], _T]) -> list[_T]:
        return [question(self._second)]

    def rewritten(self, rewrite: Callable[[Second], Second]) -> LocalRecourse:
        second, old = rewrite(self._second), self._second
        shape = second.W.height, second.W.width
        units = self.facts.units if second.W is old.W else self._rewritten_units.get(shape)
        if units and second.T.width > old.T.width:
            units = units.with_longer_x(second.T.width)
        other = LocalRecourse(self._setup, second, units, self._place, self._numbers)
        self._rewritten_units[shape] = other.facts.units
        return other

    def tilted(self) -> LocalRecourse:
        return self.rewritten(lambda s: replace(s, prob=self._weights, risk=None))

    def decisions(self, x: Array, use: Callable[[Solved], _T]) -> list[_T]:
        """Solve every scenario at x, and pass each chunk of solutions to `use`."""

        def work(span: slice) -> _T:
            answers, shortfall = self._solve(span, Query(x))
            if shortfall is not None:
                cuts = self._feasibility.cuts(span, Query(x), shortfall, self._describe)
                raise InfeasibleError(
                    f"This x has no feasible recourse in {deepest(cuts)[0].place}. "
                    "Choose another x, or let the row be missed at a penalty."
                )
            y, integer = answers.y, self._second.integer
            if integer is not None:  # Scaling has left them a rounding error off.
                y[integer] = y[integer].round()
            return use(Solved(self._second, span, x, answers.value, y, answers.dual))

        self._solve_integers(Query(x), None)
        if self._integers is not None:
            self._integers.require_finished(lambda k: int(self._number(np.asarray(k))))
        return list(self._map(work, None))

    def violation_at_rest(self, x: Array) -> float:
        y = np.zeros((len(self.facts.units.y), 1))
        return max(self._map(lambda span: self._subproblems.violation(span, x, y), None))

    def _trial(self, count: int) -> Batch:
        """Some subproblems, at a point of the usual size."""
        first, sub = self._setup.model.first, self._subproblems
        x = np.ones(len(sub.units.x))
        x[: len(first.c)] = np.clip(sub.units.x[: len(first.c)] / 2, first.x_lo, first.x_hi)
        return sub.pose(slice(0, min(count, len(self._second))), Query(x)).batch

    def _solve_integers(self, query: Query, watch: Watch | None) -> None:
        try:
            if self._integers is not None:
                self._integers.solve(query, watch, self._place.offset)
        except Unsolvable as failure:
            posed = self._subproblems.pose(slice(failure.program, failure.program + 1), query)
            raise self._explain(Unsolvable(0, failure.ray), posed) from None

    @cached_property
    def _envelope_engines(self) -> list[Engine]:
        """The copy of x can add dense columns, for which another engine is faster."""
        name = selection.choose(self._setup.engine, self._subproblems.smoothed, self._place.total)[
            0
        ]
        return sorted(self._engines, key=lambda engine: engine.name != name)

    def _map(self, work: Callable[[slice], _T], watch: Watch | None) -> Iterator[_T]:
        count = self.facts.count
        spans = [slice(at, min(at + self._chunk, count)) for at in range(0, count, self._chunk)]
        # PIQP holds Python's lock while it solves, so threads would only slow it.
        threads = 1 if self.facts.engine == "piqp" else min(self._setup.threads, len(spans))
        pool = ThreadPoolExecutor(threads)
        try:
            results = pool.map(work, spans) if threads > 1 else map(work, spans)
            for span, result in zip(spans, results, strict=True):
                if watch is not None and span.stop < count:
                    watch(span.stop / count)
                yield result
        finally:
            pool.shutdown(cancel_futures=True)

    def _solve(self, span: slice, query: Query) -> tuple[Answers, Shortfall | None]:
        posed = self._subproblems.pose(span, query)
        engines = self._engines if query.gamma is None else self._envelope_engines
        try:
            if self._integers is None:
                solution, shortfall = solve_all(engines, posed.batch, posed.shift)
            else:
                solution, shortfall = self._integers.solutions(span)
        except Unsolvable as failure:
            raise self._explain(failure, posed) from None
        if shortfall is not None and query.gamma is not None:
            where = self._describe(span.start + shortfall.index[0], shortfall.moved[:, 0].argmax())
            if self._second.nonlinear_rows:  # The copy of x does not move those.
                raise SweepFailure(f"The envelope has no finite value at this x, in {where}.")
            raise InfeasibleError(
                f"No first-stage decision gives a feasible recourse in {where}. "
                "Check that scenario's data, or let the row be missed at a penalty."
            )
        answers, hinge = self._subproblems.read(posed, solution), self._second.hinge
        return answers if hinge is None else hinged(answers, hinge, query.x, span), shortfall

    def _terms(self, span: slice, query: Query) -> Terms:
        answers, shortfall = self._solve(span, query)
        prob, odds, prob_gradient = self._second.prob[span], self._second.odds, None
        if odds is not None:
            if query.held is None:
                prob_gradient = prob * odds.gradient(query.x, span)
            prob = prob * odds.value(query.x if query.held is None else query.held, span)
        return Terms(
            span,
            prob,
            prob_gradient,
            answers.value,
            answers.gradient,
            answers.smoothing,
            answers.error,
            answers.violation,
            answers.moments if shortfall is None else None,
            np.empty(0, np.intp) if shortfall is None else shortfall.index,
            ()
            if shortfall is None
            else self._feasibility.cuts(span, query, shortfall, self._describe),
        )

    def _number(self, position: Index) -> Index:
        return self._place.offset + position if self._numbers is None else self._numbers[position]

    def _describe(self, position: SupportsIndex, row: SupportsIndex | None) -> str:
        name = "" if row is None else f", at {self._setup.model.names.of('second_rows', int(row))}"
        return f"scenario {self._number(np.asarray(position))}{name}"

    def _explain(self, failure: Unsolvable, posed: Posed) -> DPMEError:
        position = posed.span.start + failure.program
        scenario = self._number(np.asarray(position))
        if failure.ray is None:
            return SweepFailure(
                f"No engine could solve scenario {scenario}. "
                "Look for a second stage with no optimum, or for coefficients of extreme size."
            )
        weight = np.broadcast_to(posed.weight, posed.batch.count)[failure.program]
        if weight < 0 and self._second.weight_is_odds:
            return self._subproblems.negative_weight(int(scenario), weight)
        moving = int(np.abs(failure.ray[: len(self.facts.units.y)]).argmax())
        advice = "Bound that variable, or check the sign of its cost."
        if weight < 0:
            advice = f"Its weight w0 + w'x is {weight:g} at this x. Keep it at 0 or more on X."
        return UnboundedError(
            f"The second stage is unbounded in scenario {scenario}: its objective improves without "
            f"end along {self._setup.model.names.of('y', moving)}. {advice}"
        )
