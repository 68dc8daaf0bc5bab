"""The methods that prove their answers: `global`, and `auto`, which spends a bounded effort."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

from dpme.certificate.judge import Evidence
from dpme.errors import ModelError
from dpme.methods.accelerated import LOCAL_TOL, Accelerated, solve_locally, solve_sampler
from dpme.methods.bundle.patience import Progress
from dpme.methods.extensive import solve_extensive
from dpme.methods.extensive_integer import solve_by_library, suits_library
from dpme.methods.tree.incumbents import Incumbents
from dpme.methods.tree.root import Root, make_root
from dpme.methods.tree.search import Search
from dpme.protocol import Builtin, Outcome
from dpme.protocol.context import PROOF_TOL, Context, Halt, Stop, Traits
from dpme.recourse.sweep import SweepFailure
from dpme.support.settings import require_positive

_LEAST_WORK = 3e6
"""About three seconds, in which a small problem's tree is usually finished."""
_ROUNDS = 120
"""Of refinement. The root relaxation of a large problem takes about a quarter of these."""
_MOST_WORK, _TIMES_LOCAL = 6e7, 3.0
"""Those rounds get about a minute, or so many times the local solve's work if that is more."""


@dataclass(frozen=True)
class Global(Builtin):
    """Branch and bound, until `result.gap` is at most `tol` or the time runs out."""

    name: ClassVar[str] = "global"

    def _traits(self) -> Traits:
        return Traits(decomposes=True, diagnoses=True, keeps_start=True, must_prove=True)

    def _solve(self, context: Context) -> Outcome:
        if context.model.scenario_count is None:
            raise ModelError(_NEEDS_SCENARIOS.format("global"))
        return _solve(context, context.tol, effort=math.inf)


@dataclass(frozen=True, kw_only=True)
class Auto(Builtin):
    """The default: the fastest way to a critical point, and then a try at proving it optimal.

    Args:
        effort: Scales the work spent on a proof for a nonconvex problem; 0 spends none. The work is
            counted and not timed, so results repeat. With integers it goes on to the proof.
    """

    name: ClassVar[str] = "auto"
    effort: float = 1.0

    def __post_init__(self) -> None:
        require_positive("effort", self.effort, zero=True)

    def _traits(self) -> Traits:
        return Traits(
            LOCAL_TOL, decomposes=True, diagnoses=True, keeps_start=True, tries_proof=True
        )

    def _solve(self, context: Context) -> Outcome:
        has_integers = context.model.first.integer.any()
        if context.model.scenario_count is not None:
            tol = context.tol if has_integers else max(context.tol, PROOF_TOL)
            return _solve(context, tol, self.effort)
        if has_integers:
            raise ModelError(_NEEDS_SCENARIOS.format("A problem with integers"))
        return solve_sampler(context, Accelerated())


_NEEDS_SCENARIOS = (
    "{} needs fixed scenarios, and this problem has a sampler. "
    "Draw them first, with problem.sample(1000)."
)


def _solve(context: Context, tol: float, effort: float) -> Outcome:
    """A local solve, and then the search. Later starts only add local solves to the first."""
    oracle, began = context.oracle, context.oracle.iterations
    evidence, notes = _locally(context), list[str]()
    incumbents = Incumbents(context, tol, evidence)
    stop: Stop = "finished"
    try:
        if context.is_first_start and effort < math.inf and suits_library(context):
            solve_by_library(context, incumbents)
        if context.is_first_start and _needs_search(context, evidence, tol, effort):
            notes += _search(context, incumbents, effort)
    except (Halt, KeyboardInterrupt) as halt:
        stop = halt.stop if isinstance(halt, Halt) else "interrupted"
    found = evidence if oracle.incumbent is None else incumbents.evidence
    is_optional = effort < math.inf and not context.model.first.integer.any()
    if stop == "time_limit" and is_optional and found and found.optimality:
        stop, notes = "finished", ["The time ran out during the search for a proof."]
    best = oracle.incumbent or (evidence.centre if evidence else None)
    x = context.x0 if best is None else best.x
    return Outcome(x, oracle.iterations - began, stop, " ".join(notes), found)


def _locally(context: Context) -> Evidence | None:
    """None where only the search can go on, from whatever incumbent there is."""
    local = replace(context, tol=min(context.tol, LOCAL_TOL))
    if context.model.first.integer.any():
        Incumbents(context, context.tol, None).evaluate(context.region.project(context.x0))
        return None
    try:
        before = context.oracle.incumbent
        if evidence := solve_extensive(local):
            return evidence
        best = context.oracle.incumbent
        start = local.region.project(local.x0) if best is None or best is before else best.x
        return solve_locally(local, Progress(Accelerated().max_sweeps), start)
    except (Halt, SweepFailure) as end:
        is_asked = isinstance(end, Halt) and end.stop != "iteration_limit"
        if is_asked or context.oracle.incumbent is None:
            raise
        return None


def _needs_search(context: Context, evidence: Evidence | None, tol: float, effort: float) -> bool:
    if evidence is not None and context.structure.has_convex_recourse:
        context.oracle.prove(context.judge.bound(evidence, context.tol))
        if evidence.optimality is not None and effort < math.inf:
            return False  # A critical point is optimal, even where its cuts give no bound.
    best = context.oracle.incumbent
    if best is not None and context.judge.proved_gap(best) <= tol:
        return False
    return bool(effort or context.model.first.integer.any())


def _search(context: Context, incumbents: Incumbents, effort: float) -> list[str]:
    """Return what the result's message should add."""
    oracle, has_integers = context.oracle, context.model.first.integer.any()
    local_work = oracle.work
    start = incumbents.best or oracle.visit(context.recourse, context.region.project(context.x0))
    with context.clock.phase("build"):
        plan = make_root(context, start.x, context.precision.magnitude(start))
    if plan.missing and effort == math.inf:
        raise ModelError(f'A proof needs {plan.missing}. Or use method="auto", without one.')
    if has_integers or not plan.missing:
        context.listener.say(f"branch and bound, on {_relaxed_by(plan)}")
        most = max(_MOST_WORK, _TIMES_LOCAL * local_work)
        budget = (effort or 1) * (_LEAST_WORK + min(_ROUNDS * plan.relaxation.work, most))
        Search(context, plan, incumbents).run(
            math.inf if has_integers and not plan.missing else budget
        )
    return [f"A proof would need {plan.missing}."] if plan.missing else []


def _relaxed_by(plan: Root) -> str:
    return plan.relaxation.name + (" and secants" if len(plan.secants) else "")
