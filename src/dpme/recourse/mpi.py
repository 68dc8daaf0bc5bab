"""Scenarios that are spread over MPI ranks.

Rank 0 runs the method, and the other ranks only answer its calls. So the ranks cannot disagree
about what comes next, and an error anywhere comes back as an answer and ends them all.
Each call sends out one point or step, and takes in one set of sums from each rank.
"""

from __future__ import annotations

import itertools
import signal
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any, TypeVar

import numpy as np

from dpme.errors import ModelError
from dpme.model.canonical import Model, Second
from dpme.model.fields import Array
from dpme.model.risk import Reweighting
from dpme.recourse.local import REFERENCE_SAMPLE, LocalRecourse, Setup
from dpme.recourse.sums import Place
from dpme.recourse.sweep import Facts, Query, StoredRecourse, Sweep, Watch
from dpme.scaling.units import find_units
from dpme.support import blas
from dpme.support.ranks import attempt, own_span, portable

_T = TypeVar("_T")
Maker = Callable[[LocalRecourse, Place], Any]


def lead_or_serve(
    comm: Any, setup: Setup, lead: Callable[[Callable[[int], StoredRecourse]], _T]
) -> _T:
    """Run `lead` on rank 0, with a way to open the scenarios of all ranks. All get its result."""
    model = setup.model
    shapes = comm.allgather((len(model.first.c), model.scenario_count, model.share))
    _require_agreement(shapes)
    rank = _Rank(comm, setup, [count for _, count, _ in shapes])
    if comm.rank == 0:
        # Open MPI passes Ctrl-C on as SIGTERM, so both end the solve with its best point.
        with _handling((signal.SIGTERM,), signal.default_int_handler):
            result = attempt(lambda: lead(lambda seed: Remote(rank, "open", seed)))
        with _interrupts_held():
            comm.bcast((None, portable(result), ()))
    else:
        with _interrupts_held(forget=True), blas.one_thread():
            while (call := comm.bcast(None))[0] is not None:
                comm.gather(portable(rank.answer(*call)))
        result = call[1]
    if isinstance(result, BaseException):
        raise result
    return result  # type: ignore[no-any-return]


def part_of(comm: Any, model: Model, x: Array) -> tuple[slice, Place]:
    """Which of its fixed scenarios this rank solves at x, and where they lie among all."""
    shapes = comm.allgather((len(model.first.c), model.scenario_count, model.share))
    _require_agreement(shapes)
    if not all(np.array_equal(x, other) for other in comm.allgather(x)):
        raise ModelError("The ranks were given different x. Give each the same.")
    return _part(comm, [count for _, count, _ in shapes], model.share)


def _part(comm: Any, counts: list[int], share: float | None) -> tuple[slice, Place]:
    if share is not None:
        return slice(None), Place(sum(counts[: comm.rank]), sum(counts))
    span = own_span(comm, counts[0])
    return span, Place(span.start, counts[0])


def _require_agreement(shapes: list[tuple[int, int | None, float | None]]) -> None:
    shares = [share for _, _, share in shapes if share is not None]
    if len({(n1, None if shares else count) for n1, count, _ in shapes}) > 1:
        raise ModelError(
            "The ranks hold different problems. Give each the whole problem, "
            "or its own scenarios with BilinearProblem(..., share=)."
        )
    if shares and (len(shares) < len(shapes) or abs(sum(shares) - 1) > 1e-6):
        raise ModelError(f"Every rank needs a share, and they must sum to 1, not {sum(shares):g}.")


class _Rank:
    """One rank's part of each set of scenarios that rank 0 has opened."""

    def __init__(self, comm: Any, setup: Setup, counts: list[int | None]) -> None:
        self.comm, self._setup = comm, setup
        self.keys, self.closed = itertools.count(), list[int]()
        self.parts: dict[int, Any] = {}
        self._counts = counts

    def answer(self, name: str, arguments: tuple[Any, ...], closed: list[int]) -> Any:
        for key in closed:
            self.parts.pop(key, None)
        return attempt(lambda: getattr(self, name)(*arguments))

    def open(self, key: int, seed: int) -> Facts | None:
        model = self._setup.model
        scenarios = model.second
        if not isinstance(scenarios, Second):
            return self._draw(key, REFERENCE_SAMPLE, seed)
        span, place = _part(self.comm, [count or 0 for count in self._counts], model.share)
        prob = scenarios.prob[span] * (model.share or 1)
        if not len(prob):
            return self._keep(key, None)
        units = find_units(model.first, scenarios)
        return self._keep(key, LocalRecourse(self._setup, scenarios.take(span, prob), units, place))

    def sample(
        self, key: int, parent: int, count: int, seed: int, sizes: list[int]
    ) -> Facts | None:
        if self._setup.model.scenario_count is None:
            return self._draw(key, count, seed)
        wanted = [min(size, -(-count * size // sum(sizes))) for size in sizes]
        part, me = self.parts[parent], self.comm.rank
        place = Place(sum(wanted[:me]), sum(wanted))
        return self._keep(key, part and part.sample(wanted[me], seed + me, place))

    def derive(self, key: int, parent: int, name: str, arguments: tuple[Any, ...]) -> Facts | None:
        """Open what a method of another set of scenarios returns."""
        return self._keep(key, self.ask(parent, name, arguments))

    def hold(self, key: int, parent: int, make: Maker, sizes: list[int]) -> None:
        part = self.parts[parent]
        self.parts[key] = part and make(part, Place(sum(sizes[: self.comm.rank]), sum(sizes)))

    def ask(self, key: int, name: str, arguments: tuple[Any, ...]) -> Any:
        """Call a method of this rank's part, if it has any scenarios."""
        part = self.parts[key]
        return part and getattr(part, name)(*arguments)

    def reweighted(self, key: int, parts: list[Reweighting]) -> Any:
        return self.ask(key, "reweighted", (parts[self.comm.rank],))

    def _draw(self, key: int, count: int, seed: int) -> Facts | None:
        span = own_span(self.comm, count)
        if not (mine := span.stop - span.start):
            return self._keep(key, None)
        drawn = self._setup.model.draw(np.random.default_rng([seed, self.comm.rank]), mine)
        drawn = drawn.take(slice(None), drawn.prob * mine / count)
        return self._keep(key, LocalRecourse(self._setup, drawn, None, Place(span.start, count)))

    def _keep(self, key: int, part: LocalRecourse | None) -> Facts | None:
        self.parts[key] = part
        return part.facts if part else None


class _Handle:
    """Rank 0's handle on something of which each rank holds a part, until the handle is dropped."""

    def __init__(self, rank: _Rank) -> None:
        self._rank, self._key = rank, next(rank.keys)
        weakref.finalize(self, rank.closed.append, self._key)

    def _call(self, name: str, *arguments: Any, own: tuple[Any, ...] | None = None) -> list[Any]:
        """Have every rank call its method `name`; rank 0 with the arguments `own`, if given."""
        rank = self._rank
        closed = [rank.closed.pop() for _ in range(len(rank.closed))]
        with _interrupts_held():
            rank.comm.bcast((name, (self._key, *arguments), closed))
            mine = rank.answer(name, (self._key, *(own or arguments)), closed)
            answers = [mine, *rank.comm.gather(None)[1:]]
        for answer in answers:
            if isinstance(answer, BaseException):
                raise answer
        return answers


class Held(_Handle):
    """An object on each rank that has scenarios. `own` is that of rank 0, or None."""

    def __init__(self, rank: _Rank, parent: int, make: Maker, sizes: list[int]) -> None:
        super().__init__(rank)
        self._call("hold", parent, make, sizes)
        self.own = rank.parts[self._key]

    def ask(self, name: str, *arguments: Any) -> list[Any]:
        """Call a method of each, and return the answers that are not None."""
        return [answer for answer in self._call("ask", name, arguments) if answer is not None]


class Remote(_Handle, StoredRecourse):
    """A set of scenarios that is spread over all ranks."""

    def __init__(self, rank: _Rank, opener: str, *arguments: Any) -> None:
        super().__init__(rank)
        answers = self._call(opener, *arguments)
        self._sizes = [facts.count if facts else 0 for facts in answers]
        known = [facts for facts in answers if facts]
        self.facts = replace(
            known[0],
            count=sum(self._sizes),
            structure=reduce(or_, (facts.structure for facts in known)),
            ranks=rank.comm.size,
            entries=max(facts.entries for facts in known),
            reason=f"{known[0].reason}; {rank.comm.size} ranks",
        )

    def sums(self, query: Query, watch: Watch | None) -> Sweep:
        first, *rest = self._ask("sums", query, watch=(watch,))
        return sum(rest, first)  # type: ignore[no-any-return]

    def outcomes(self, query: Query, watch: Watch | None) -> tuple[Array, Array]:
        values, prob = zip(*self._ask("outcomes", query, watch=(watch,)), strict=True)
        return np.concatenate(values), np.concatenate(prob)

    def reweighted(self, worst: Reweighting) -> Sweep:
        parts = [worst.part(sum(self._sizes[:k]), size) for k, size in enumerate(self._sizes)]
        first, *rest = filter(None, self._call("reweighted", parts))
        return sum(rest, first)  # type: ignore[no-any-return]

    def violation_at_rest(self, x: Array) -> float:
        return float(max(self._ask("violation_at_rest", x)))

    def sample(self, count: int, seed: int) -> Remote:
        return Remote(self._rank, "sample", self._key, count, seed, self._sizes)

    def inspect(self, question: Callable[[Second], _T]) -> list[_T]:
        return [answer for answers in self._ask("inspect", question) for answer in answers]

    def rewritten(self, rewrite: Callable[[Second], Second]) -> Remote:
        return Remote(self._rank, "derive", self._key, "rewritten", (rewrite,))

    def tilted(self) -> Remote:
        return Remote(self._rank, "derive", self._key, "tilted", ())

    def hold(self, make: Maker) -> Held:
        """Have each rank make an object from its part, and keep it."""
        return Held(self._rank, self._key, make, self._sizes)

    def _ask(self, name: str, *arguments: Any, watch: tuple[Watch | None, ...] = ()) -> list[Any]:
        """The answers of the ranks that hold scenarios. Only rank 0 watches the clock."""
        others = (*arguments, *(None for _ in watch))
        answers = self._call("ask", name, others, own=(name, (*arguments, *watch)))
        return [answer for answer in answers if answer is not None]


@contextmanager
def _interrupts_held(forget: bool = False) -> Iterator[None]:
    """Ctrl-C in the middle of an exchange would put the ranks out of step, so it waits."""
    heard: list[int] = []
    with _handling((signal.SIGINT, signal.SIGTERM), lambda number, _: heard.append(number)):
        yield
    if heard and not forget:
        raise KeyboardInterrupt


@contextmanager
def _handling(signals: tuple[int, ...], handler: Callable[[int, Any], object]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, handler) for number in signals if is_main}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)
