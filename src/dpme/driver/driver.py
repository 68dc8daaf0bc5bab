"""Runs a method from each start, and has the judge score where it ends."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from dpme.certificate.estimates import FEWEST_SAMPLES, FRESH_SAMPLES
from dpme.certificate.judge import Evidence
from dpme.driver.conclusion import End, conclude
from dpme.driver.log import Log
from dpme.driver.monitor import Callback, Monitor
from dpme.driver.result import Result
from dpme.errors import DPMEError, ModelError
from dpme.frontends.arrays.problem import read_point
from dpme.frontends.lowered import Lowered, in_array_form
from dpme.master.cuts import Bundle, Point
from dpme.methods import Accelerated
from dpme.methods import starts as start_points
from dpme.methods.domains import require_defined
from dpme.model.fields import Array
from dpme.protocol import Method, Outcome, Run, traits_of
from dpme.protocol.context import Context, Halt, Silence
from dpme.recourse.local import Setup
from dpme.recourse.sweep import StoredRecourse, SweepFailure
from dpme.support import blas
from dpme.support.clock import Clock

_DIAGNOSIS = Accelerated(max_sweeps=50)
_DIAGNOSIS_TOL = 1e-2


@dataclass(frozen=True)
class Request:
    setup: Setup
    lowered: Lowered
    clock: Clock
    method: Method
    x0: Array | None
    tol: float
    time_limit: float | None
    starts: int
    seed: int
    callback: Callback | None
    verbose: bool


class Driver:
    def __init__(self, request: Request) -> None:
        self._request, self._model = request, request.setup.model
        self._traits = traits_of(request.method)
        self._is_sampled = self._model.scenario_count is None
        self._log = Log(request.verbose)
        # Spawned, so that `evaluate` with the same seed still draws fresh samples.
        self._rng = np.random.default_rng(request.seed).spawn(1)[0]
        blas.controller()  # Like a baseline's library, it loads off the clock.
        if self._traits.prepare is not None:
            self._traits.prepare()
        self._monitor = Monitor(self._model, self._log, request.callback, request.time_limit)
        self._monitor.discount(-request.clock.seconds["presolve"])  # It is the method's own work.

    def on(self, open_recourse: Callable[[int], StoredRecourse]) -> Result:
        with blas.one_thread() if self._traits.decomposes else nullcontext():
            return self._solve(open_recourse)

    def _solve(self, open_recourse: Callable[[int], StoredRecourse]) -> Result:
        request, ends = self._request, list[End]()
        with request.clock.phase("build"):
            self._context = context = self._open(open_recourse(self._next_seed()))
            require_defined(context)
        facts = context.recourse.facts
        self._monitor.discount(facts.loading_seconds)
        request.clock.seconds["build"] -= facts.loading_seconds
        self._monitor.stopwatch.opened(is_needed=self._traits.decomposes)
        self._log.open(request.setup, facts, request.method, request.tol)
        try:
            self._run_starts(ends)
        except KeyboardInterrupt:  # Between two runs, so the finished ones stand.
            if not ends:
                raise
            ends[-1] = ends[-1].stopped("interrupted")
        with request.clock.phase("judge"):
            result = conclude(context, self._traits, ends, request.starts, self._monitor)
        if result.status in ("stalled", "iteration_limit") and not self._traits.diagnoses:
            self._diagnose(ends[-1].verdict.point)
        self._log.close(result, request.clock)
        return result

    def _open(self, recourse: StoredRecourse) -> Context:
        request, x0 = self._request, self._request.x0
        run = {"x0": x0, "tol": request.tol, "rng": self._rng}
        context = Context.of(request.setup, recourse, request.clock, self._monitor, **run)
        if x0 is not None:
            x0 = context.region.project(x0) if self._model.first.auxiliary else x0.copy()
        elif self._traits.keeps_start and context.structure.is_convex:
            x0 = start_points.middle(context.region)  # The method projects it, if it needs a start.
        else:
            x0 = start_points.central(context.region)
        return replace(context, x0=x0)

    def _run_starts(self, ends: list[End]) -> None:
        for number, x0 in enumerate(self._starts(ends), start=1):
            if self._request.starts > 1:
                self._log.say(f"start {number}")
            outcome = self._run(x0, is_first=number == 1)
            try:
                end = self._score(outcome, x0)
            except KeyboardInterrupt:
                if outcome.stop == "interrupted":  # The second Ctrl-C gives up on a result.
                    raise
                end = self._score(replace(outcome, stop="interrupted"), x0)
            ends.append(end)
            if end.outcome.stop in ("time_limit", "interrupted"):
                break

    def _next_seed(self) -> int:
        return int(self._rng.integers(2**62))

    def _starts(self, ends: list[End]) -> Iterator[Array]:
        """The N starts, then up to N neighbours of the best point. The caller fills `ends`."""
        context, count = self._context, self._request.starts
        yield context.x0
        if count == 1:
            return
        yield from start_points.spread(context, count - 1, self._rng)
        if context.structure.has_convex_recourse or self._is_sampled:
            return
        best: Point | None = None
        around: Iterator[Array] = iter(())
        for _ in range(count):
            for point in (end.verdict.point for end in ends if end.verdict.is_feasible):
                margin = context.precision.allowed_gap(point, context.tol)
                if best is None or point.objective < best.objective - margin:
                    best, around = point, start_points.neighbours(context.master, point)
            if (start := next(around, None)) is None:
                return
            yield start

    def _as_run(self, context: Context) -> Run:
        lowered = self._request.lowered
        x0 = context.x0[: len(lowered.arrays.first.c)]
        arrays = cache(lambda: in_array_form(lowered))
        return Run(None, x0, context.tol, context.threads, context.rng, context, arrays)

    def _run(self, x0: Array, is_first: bool) -> Outcome:
        method, monitor, oracle = self._request.method, self._monitor, self._context.oracle
        rng, earlier = np.random.default_rng(self._next_seed()), len(monitor.rows)
        context = replace(self._context, x0=x0, rng=rng, is_first_start=is_first)
        oracle.watch, oracle.incumbent, monitor.latest = self._watch, None, None
        try:
            run = self._as_run(context)
            with monitor.stopwatch.running(lambda: oracle.iterations):
                outcome = method.run(run)
        except (Halt, KeyboardInterrupt) as halt:
            x = context.region.project(x0) if monitor.latest is None else monitor.latest
            stop = halt.stop if isinstance(halt, Halt) else "interrupted"
            return Outcome(x, len(monitor.rows) - earlier, stop)
        except SweepFailure as failure:
            if monitor.latest is None:
                raise
            return Outcome(monitor.latest, len(monitor.rows) - earlier, message=str(failure))
        finally:
            oracle.watch = self._log.progress
        if not isinstance(outcome, Outcome):
            raise ModelError(f"{method.name} must return a dpme.protocol.Outcome.")
        return outcome

    def _watch(self, done: float) -> None:
        """An incumbent has had its sweep. Any other point needs one, and a sampler's needs more."""
        oracle = self._context.oracle
        count = FRESH_SAMPLES if self._is_sampled else oracle.recourse.facts.count
        is_scored = oracle.incumbent is not None and not self._is_sampled
        self._monitor.reserve(0.0 if is_scored else oracle.pace * count)
        self._monitor.watch(done)

    def _score(self, outcome: Outcome, x0: Array) -> End:
        context, tol = self._context, self._request.tol
        with context.clock.phase("judge"):
            evidence = outcome._evidence or self._examine(outcome, x0)
            if not (self._is_sampled or self._model.some_integer):
                context.oracle.prove(context.judge.bound(evidence, tol))
            judge = context.fixing_integers(evidence.centre.x).judge
            return End(outcome, judge.verdict(evidence, x0, tol))

    def _examine(self, outcome: Outcome, x0: Array) -> Evidence:
        """For a method that left no evidence of its own."""
        context, size = self._context, self._context.region.size
        x = read_point(f"The x from {self._request.method.name}", outcome.x[:size], size)
        keeps_start = self._traits.keeps_start and not self._is_sampled
        is_hurried = outcome.stop in ("time_limit", "interrupted")
        best = context.oracle.incumbent
        if self._is_sampled and is_hurried and context.oracle.affordable(1.0) < FRESH_SAMPLES:
            few = context.recourse.sample(FEWEST_SAMPLES, self._next_seed())
            point = context.oracle.visit(few, context.region.complete(x))
            return Evidence(few, point, Bundle.of(point))
        if keeps_start and is_hurried and best is not None:
            x = best.x[:size]  # It has had its sweep.
        elif keeps_start and not (is_hurried or self._model.some_integer):  # Those are swept first.
            with suppress(DPMEError):
                context.judge.examine(context.region.project(x0), False)
        prefer_best = outcome.stop != "finished" or keeps_start
        evidence = context.judge.examine(self._integral(context.region.complete(x)), prefer_best)
        if is_hurried:
            return evidence
        evidence = context.fixing_integers(evidence.centre.x).judge.probe(evidence, context.tol)
        best = context.oracle.incumbent
        if keeps_start and best is not None and best is not evidence.centre:  # A probe was better.
            return Evidence(evidence.recourse, best, evidence.bundle)
        return evidence

    def _integral(self, x: Array) -> Array:
        """Whatever the status, a result's integers are exact, and its objective is theirs."""
        return np.where(self._model.first.integer, np.round(x) + 0.0, x)

    def _diagnose(self, point: Point) -> None:
        """Raise if the problem is infeasible or unbounded, on which some methods just stall."""
        first, context = self._model.first, self._context
        is_open = not np.isfinite([first.x_lo, first.x_hi])[:, : first.size].all()
        if (is_open or not point.sweep.is_feasible) and not (
            self._is_sampled or self._model.some_integer
        ):
            context.oracle.watch = self._monitor.watch
            x0 = start_points.central(context.region)
            quietly = replace(
                context, x0=x0, tol=_DIAGNOSIS_TOL, listener=Silence(self._monitor.deadline)
            )
            with suppress(Halt, KeyboardInterrupt):
                _DIAGNOSIS.run(self._as_run(quietly))
