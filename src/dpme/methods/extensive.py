"""A convex problem solved with all its scenarios at once, and the evidence of it for the judge."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from dpme import tolerances
from dpme.certificate import search
from dpme.certificate.judge import Evidence
from dpme.engines.extensive_solvers import MOST_BYTES, Limits, Way, ways
from dpme.master.cuts import Bundle, Point
from dpme.master.problem import Step
from dpme.methods.limits import require_attainable
from dpme.methods.route import Attempt, Route
from dpme.model.canonical import Second
from dpme.model.fields import Array
from dpme.model.risk_rows import FEW_ROWS, has_rows
from dpme.model.structure import CONVEX, Feature
from dpme.protocol.context import Context
from dpme.recourse.extensive import ScaledProblem, has_extensive_form
from dpme.recourse.joint import JointSolver
from dpme.recourse.mpi import Remote
from dpme.recourse.spread import SpreadProblem, can_be_spread
from dpme.recourse.sweep import Sweep

_SCENARIOS_A_LINK = 20_000
"""With so many scenarios for each entry of x in their rows, a subsample starts the bundle method
so well that its few sweeps cost less than one interior-point run."""
_FEWEST_TO_SPREAD = 1e5
"""Entries of all scenarios. With fewer, MPI ranks would spend on exchanges what they save."""
_MOST_FOR_ONE_RANK = 1e6
"""Where a run cannot be spread, rank 0 solves fewer by itself faster than all ranks sweep."""
_BYTES_PER_ENTRY = 40


def _run(attempt: Attempt) -> None:
    context = replace(attempt.context, tol=min(attempt.context.tol, tolerances.CRITICAL))
    if evidence := solve_extensive(context):
        attempt.incumbents.adopt(evidence)


EXTENSIVE = Route(CONVEX | {Feature.LINKS}, _run)


def solve_extensive(context: Context) -> Evidence | None:
    """None if sweeps suit the problem better, or no way leads to a point that the judge takes."""
    second = context.model.second
    if not isinstance(second, Second):
        return None
    if not has_extensive_form(second) or (second.risk and not has_rows(second.risk, FEW_ROWS)):
        return None if second.links is None else _in_rounds(context, second)
    if reason := reason_to_sweep(context, second):
        context.listener.say(f"the bundle method, as {reason}")
        return None
    with context.clock.phase("build"):
        scaled, tries = _prepare(context, second)
    report = partial(_report, context, scaled)
    limits = Limits(
        context.tol / 2,
        context.threads,
        context.listener.deadline,
        report,
        context.listener.discount,
    )
    for way in tries:
        context.listener.say(way.description)
        with context.clock.phase("extensive"):
            solution = way.solve(limits)
        if solution is not None:
            with context.clock.phase("judge"):
                x = scaled.point(solution.x)
                evidence = certified(context, x, *scaled.read(solution, x))
            if evidence is not None:
                return evidence
        context.check_time()
        # These tell an empty X, or a limit that cannot be met, sooner than a library does.
        context.region.project(context.x0)
        require_attainable(context)
    context.listener.say("the bundle method, as no solver took the whole problem")
    return None


def _prepare(
    context: Context, second: Second
) -> tuple[ScaledProblem | SpreadProblem, Iterable[Way]]:
    first, recourse, offset = context.region.first, context.recourse, context.model.offset
    is_shared = not _suits_one_rank(context, _FEWEST_TO_SPREAD) and can_be_spread(first, second)
    if isinstance(recourse, Remote) and is_shared:
        spread = SpreadProblem(recourse, first, offset)
        if not spread.refusal:
            return spread, [spread.way]
        if not _suits_one_rank(context, _MOST_FOR_ONE_RANK):
            context.listener.say(f"no interior-point run, as {spread.refusal}")
            return spread, []
    scaled = ScaledProblem(first, second, recourse.facts.units, offset)
    return scaled, ways(scaled.program)


def _suits_one_rank(context: Context, most_entries: float) -> bool:
    """Whether there is one MPI rank, or else rank 0 has the whole of a problem that is so small."""
    facts = context.recourse.facts
    is_small = facts.count * facts.entries <= most_entries
    return facts.ranks == 1 or (context.model.share is None and is_small)


def _in_rounds(context: Context, second: Second) -> Evidence | None:
    """For a risk measure that gives its rows a few at a time."""
    context.listener.say("the extensive form, with those rows that the risk measure needs")
    solver = JointSolver(context.region.first, context.recourse.facts.units, context.threads)
    with context.clock.phase("extensive"):
        joint = solver.solve(second, None, None, context.oracle.watch)
    if joint is None:
        return None
    with context.clock.phase("judge"):
        return certified(context, joint.x, joint.sweep, False, joint.first_dual)


def reason_to_sweep(context: Context, second: Second) -> str:
    facts = context.recourse.facts
    if facts.structure.has(Feature.LINKS):
        return ""  # A sweep would take all scenarios at once too.
    if facts.asked_engine != "auto":
        return "an engine was named"
    is_alone = _suits_one_rank(context, _MOST_FOR_ONE_RANK)
    if not (is_alone or can_be_spread(context.region.first, second)):
        return "this risk measure's rows cannot be spread over MPI ranks"
    if facts.count * facts.entries / facts.ranks * _BYTES_PER_ENTRY > MOST_BYTES:
        return "the scenarios' factors would not fit in memory"
    is_conic = facts.structure.has(Feature.SECOND_CONES)
    if facts.count > _SCENARIOS_A_LINK * max(len(facts.structure.in_rows), 1) and not is_conic:
        return "very many scenarios share few entries of x"
    return ""


def _report(
    context: Context, scaled: ScaledProblem | SpreadProblem, x_scaled: Array, objective: float
) -> None:
    x = scaled.point(x_scaled)
    context.oracle.iterations += 1
    _record(context, x if context.oracle.is_in_region(x) else None, objective * scaled.unit)
    context.check_time()


def _record(context: Context, x: Array | None, objective: float) -> None:
    columns = {"outer": 0, "gamma": 0.0, "step": np.nan, "scenarios": context.recourse.facts.count}
    context.record(x, objective, **columns)


def certified(
    context: Context, x: Array, sweep: Sweep, is_exact: bool, row_multipliers: Array
) -> Evidence | None:
    """Recompute the KKT errors from the solver's multipliers, as from those of a master problem."""
    centre = solved = Point(x, context.region.cost(x), sweep)
    if context.model.risk is not None or not is_exact:
        centre = context.oracle.visit(context.recourse, x)
    if not context.oracle.is_feasible(centre):
        return None
    bundle = Bundle.of(solved)
    cuts = context.multipliers.cuts(centre, bundle)
    cuts = replace(cuts, error=cuts.error + cuts.inexactness, inexactness=0 * cuts.inexactness)
    step = Step(centre.x, 0.0, np.ones(len(cuts.group)), np.empty(0), row_multipliers)
    errors = context.multipliers.of_step(centre, cuts, step)
    allowed = context.precision.allowed_gap(centre, context.tol)
    if not (errors.gap <= allowed and context.precision.resolves(centre, context.tol)):
        if centre is solved:
            context.oracle.visit(context.recourse, x)  # The bundle method goes on from there.
        return None
    visit = partial(context.oracle.visit, context.recourse)
    if errors.proved_gap > allowed and search.far_away(
        context.multipliers, centre, bundle, allowed, visit
    ):
        return None
    context.oracle.offer(centre)
    context.oracle.iterations += centre is solved
    _record(context, centre.x, centre.objective)
    return Evidence(context.recourse, centre, bundle, errors)
