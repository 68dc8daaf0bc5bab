"""The route to a first good point: the bundle method, or with integers the start, rounded."""

from dataclasses import replace

from dpme import tolerances
from dpme.methods.accelerated import Accelerated, solve_locally
from dpme.methods.bundle.patience import Progress
from dpme.methods.route import Attempt, Route
from dpme.model.structure import INTEGERS, Feature
from dpme.protocol.context import Halt
from dpme.recourse.sweep import SweepFailure

_BRIEF = 100
"""Sweeps. Where a proof must follow, its own points gain the last digits sooner."""


def _run(attempt: Attempt) -> None:
    context, oracle = attempt.context, attempt.context.oracle
    if attempt.incumbents.evidence is not None:
        return
    if context.structure.has(*INTEGERS):
        x, screening = context.region.project(context.x0), attempt.incumbents.screening
        # Integer programs cost too much to be solved at a start that is only a rounded guess.
        if screening is None or (context.x0 % 1 == 0)[context.model.first.integer].all():
            attempt.incumbents.evaluate(x)
        return
    local = replace(context, tol=min(context.tol, tolerances.CRITICAL))
    start = local.region.project(local.x0) if oracle.incumbent is None else oracle.incumbent.x
    is_brief = attempt.must_prove and not context.structure.has_convex_recourse
    progress = Progress(_BRIEF if is_brief else Accelerated().max_sweeps)
    try:
        attempt.incumbents.adopt(solve_locally(local, progress, start))
    except (Halt, SweepFailure) as end:  # The search can go on from any incumbent.
        is_asked = isinstance(end, Halt) and end.stop != "iteration_limit"
        if is_asked or (oracle.incumbent is None and not is_brief):
            raise
        if isinstance(end, Halt):
            attempt.incumbents.adopt(None)


LOCAL = Route(frozenset(Feature), _run)
