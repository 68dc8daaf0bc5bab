"""The extensive form of a problem with integers, where decomposition would gain little.

That is so with many integers beside the scenarios, where HiGHS's cutting planes and heuristics gain
much. It is also so where an integer recourse reads continuous entries of x: no cut is then exact.
"""

import math
from dataclasses import replace

import numpy as np

from dpme.engines import selection
from dpme.engines.branching import Branching
from dpme.engines.extensive import Extensive
from dpme.engines.highs import Highs, Status
from dpme.engines.highs_integer import IntegerPrograms, is_linear
from dpme.errors import InfeasibleError
from dpme.master.cuts import Point
from dpme.master.problem import no_recourse
from dpme.methods.highs_search import Progress, record, search
from dpme.methods.route import Attempt, Route
from dpme.methods.tree.incumbents import Incumbents
from dpme.model.canonical import Second
from dpme.model.fields import Array
from dpme.model.ranges import rounded
from dpme.model.risk import among
from dpme.model.structure import CONES, CONVEX, INTEGERS, QUADRATIC, Feature
from dpme.protocol.context import Context, Halt
from dpme.recourse.extensive import ScaledProblem, has_extensive_form
from dpme.recourse.integers import entries_read
from dpme.recourse.linked import LinkedRecourse
from dpme.recourse.sweep import Query

_MOST_ENTRIES, _SAMPLE_ENTRIES = 2e6, 2e4
"""A larger problem with no other way to a good point gets that of a sample of the second size."""
_FEWEST_INTEGERS = 20
"""The tree is quick with fewer, whatever the scenarios."""
_MARGIN = 0.98
"""Of the tolerance, so that our own value of HiGHS's point still meets it."""
_AGREEMENT = 0.1
"""Of the tolerance: how near that value must be to HiGHS's for its bound to count."""
_NODES_FOR_A_POINT = 200
"""For a search that can prove nothing."""
_SEARCH_SHARE = 0.95
"""Of the time left. The rest is for scoring the point with the scenarios' integer programs."""
_BRANCHING_WORK, _NODE_WORK = 1e6, 300
"""Entries in all rounds of our own branching, and what a round costs beyond its entries."""


def _run(attempt: Attempt) -> None:
    """Hand a point and a bound to the oracle. The tree takes over if they leave a gap."""
    context, incumbents = attempt.context, attempt.incumbents
    first, second, facts = context.model.first, context.model.second, context.recourse.facts
    if not isinstance(second, Second) or context.model.share is not None:
        return
    has_integers = context.structure.has(*INTEGERS)
    if not (context.is_first_start and has_integers and has_extensive_form(second)):
        return
    read, is_small = entries_read(second), facts.count * facts.entries <= _MOST_ENTRIES
    choices = np.log2(np.maximum(first.x_hi - first.x_lo, 0) + 1)[read].sum()
    is_plain = facts.asked_engine == "auto" and not context.structure.has(*CONES, *QUADRATIC)
    if second.integer is None:
        is_hard = first.integer.sum() >= max(facts.count, _FEWEST_INTEGERS)
        if is_plain and is_small and is_hard and not attempt.must_prove:
            _Form(context, incumbents, second).solve("there are more integers than scenarios")
    elif not second.links and (first.integer | (first.x_lo == first.x_hi))[read].all():
        if is_plain and is_small and choices >= _FEWEST_INTEGERS:
            _Form(context, incumbents, second).solve("both stages have many integers")
    elif is_small or second.links:
        form = _Form(context, incumbents, second)
        ties = "is tied across the scenarios" if second.links else "depends on continuous variables"
        if not form.solve(f"the integer recourse {ties}"):
            form.branch()
    else:
        count = min(max(int(_SAMPLE_ENTRIES / facts.entries), 2), len(second))
        drawn = context.rng.choice(len(second), count, p=second.prob / second.prob.sum())
        sample = second.take(drawn, np.full(count, second.prob.sum() / count))
        sample = replace(sample, risk=among(sample.risk, drawn))
        _Form(context, incumbents, sample).solve("a first point is needed")


EXTENSIVE_INTEGER = Route(CONVEX | INTEGERS | {Feature.LINKS}, _run)


class _Form:
    """The batch's objective, with `_constant` added, is the model's in units of `_unit`."""

    def __init__(self, context: Context, incumbents: Incumbents, second: Second) -> None:
        self._context, self._incumbents, model = context, incumbents, context.model
        self._is_sample, count = second is not model.second, len(second)
        lo, hi = rounded(model.first.x_lo, model.first.x_hi, model.first.integer)
        first, units = replace(model.first, x_lo=lo, x_hi=hi), context.recourse.facts.units
        self._scaled = scaled = ScaledProblem(first, second, units, model.offset)
        self._batch, self._scales = Extensive(scaled.program).batch, scaled.scales
        self._unit = scaled.unit / count
        self._constant = (scaled.program.constant + scaled.program.offset) * count

        self._has_integer_recourse = second.integer is not None

    def solve(self, reason: str) -> bool:
        """By HiGHS. Return whether its answer holds."""
        if not is_linear(self._batch):
            return False
        context, programs = self._context, IntegerPrograms(self._batch, self._scales, self._unit)
        proves = programs.is_trusted and not self._is_sample
        form = "a sample's" if self._is_sample else "the"
        context.listener.say(f"HiGHS on {form} extensive form, as {reason}")
        highs = Highs(mip_rel_gap=_MARGIN * context.tol, mip_abs_gap=0.0, **programs.options)
        if not proves:
            highs.configure(mip_max_nodes=_NODES_FOR_A_POINT)
        programs.load(highs, 0, self._constant)
        status = self._run(highs, programs, proves)
        if status == "infeasible" and proves and self._has_integer_recourse:
            highs = Highs(presolve="off", mip_max_improving_sols=1)
            programs.load(highs, 0, self._constant)
            status, proves = self._run(highs, programs, proves=False), False
            if status == "infeasible" and self._incumbents.best is None:
                raise _infeasible(context)

        holds = False
        if status in ("optimal", "stopped", "interrupted") and highs.has_point:
            # An integer recourse may jump where x misses a row by HiGHS's tolerance.
            point = self._evaluate(programs.scaled(programs.exact(0, highs.solution()[0])))
            value, bound = self._figures(programs, highs.objective, highs.integer_bound)
            if holds := proves and self._confirms(point, value, bound):
                context.oracle.prove(bound)
        if status == "interrupted":
            raise Halt("interrupted")
        if status == "stopped" and (proves or context.seconds_left() <= 0):
            raise Halt("time_limit")
        if not (holds or self._is_sample):
            context.listener.say("HiGHS proves nothing here that can be confirmed")
        return holds

    def branch(self) -> None:
        """By our own branch and bound, which takes what HiGHS cannot, if it is small."""
        context, batch, p = self._context, self._batch, self._batch.pattern
        context.listener.say("branch and bound on the extensive form")
        engines = selection.chain("highs" if is_linear(batch) else "piqp", bool(p.cones))
        found, rounds = Branching(engines, batch, self._scales, 1.0), 0
        most = _BRANCHING_WORK / (_NODE_WORK + len(p.a_rows) + p.n + p.m)

        def is_due(_: object) -> bool:
            nonlocal rounds
            rounds, value, bound = rounds + 1, found.value[0], found.bound[0]
            allowed = _MARGIN * context.tol * abs(value + self._constant)
            is_over = value < math.inf and value - bound <= allowed
            is_lost = rounds > 1 and bound == -math.inf  # The tree tells what is unbounded.
            return bool(is_over or is_lost or rounds > most or context.seconds_left() <= 0)

        with context.clock.phase("extensive"):
            found.search(is_due)
        if found.bound[0] == math.inf and self._incumbents.best is None:
            raise _infeasible(context)
        if found.best.solved[0]:
            self._evaluate(found.best.v[:, 0])
        bound = (found.bound[0] + self._constant) * self._unit - context.model.offset
        if bound < math.inf:
            context.oracle.prove(bound)

    def _run(self, highs: Highs, programs: IntegerPrograms, proves: bool) -> Status:
        def tell(now: Progress) -> None:
            if not self._is_sample:
                value, bound = self._figures(programs, now.value, now.bound if proves else -np.inf)
                x = None if now.point is None else self._x(programs.scaled(now.point))
                record(self._context, x, value, bound, now.nodes)

        share = _SEARCH_SHARE if self._has_integer_recourse else 1.0
        with self._context.clock.phase("extensive"):
            return search(self._context, highs, tell, share)

    def _figures(self, programs: IntegerPrograms, *values: float) -> list[float]:
        """Objectives of HiGHS's, as those of the canonical form."""
        unit = self._unit / float(programs.cost_factor[0])
        return [value * unit - self._context.model.offset for value in values]

    def _x(self, v: Array) -> Array:
        x = self._scaled.point(v)
        return np.where(self._context.model.first.integer, np.round(x), x)

    def _evaluate(self, v: Array) -> Point | None:
        context, oracle, x = self._context, self._context.oracle, self._x(v)
        watch, oracle.watch = oracle.watch, None  # Score it even out of time.
        try:
            if isinstance(oracle.recourse, LinkedRecourse) and self._has_integer_recourse:
                oracle.recourse.suggest(self._scaled.decisions(v))
            elif self._has_integer_recourse and not self._is_sample and oracle.is_in_region(x):
                # To find as good a y again could take as long as the whole search did.
                sweep = oracle.sweep(oracle.recourse, Query(x, start=self._scaled.decisions(v)))
                x = sweep.completed(x)
                oracle.offer(point := Point(x, context.region.cost(x), sweep))
                return point
            return self._incumbents.evaluate(x)
        finally:
            oracle.watch = watch

    def _confirms(self, point: Point | None, value: float, bound: float) -> bool:
        """Our value of HiGHS's point is as low as its own, and no point is below its bound."""
        context, best = self._context, self._incumbents.best
        if point is None or best is None or not context.oracle.is_feasible(point):
            return False
        noise = _AGREEMENT * context.tol * context.precision.gap_divisor(point)
        least = point.objective - float(point.sweep.errors.sum()) * self._has_integer_recourse
        return least <= value + noise and bound <= best.objective + noise


def _infeasible(context: Context) -> InfeasibleError:
    if isinstance(context.recourse, LinkedRecourse):
        return no_recourse(context.recourse.limits.place_of_integers)
    return InfeasibleError(
        "No first-stage decision has a recourse with whole integers in every scenario. "
        "Relax an integer, or let a row be missed at a penalty."
    )
