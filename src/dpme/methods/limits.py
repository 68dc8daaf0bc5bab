"""The route to an x that meets the constraints across scenarios, or to the proof that none can."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dpme import tolerances
from dpme.master.cuts import Cuts
from dpme.methods.accelerated import Accelerated, solve_locally
from dpme.methods.bundle.patience import Progress
from dpme.methods.route import Attempt, Route
from dpme.model.structure import Feature
from dpme.protocol.context import Context
from dpme.recourse.integers import relaxed
from dpme.recourse.joint import JointSolver
from dpme.recourse.linked import LinkedRecourse
from dpme.recourse.sweep import SweepFailure


def require_attainable(context: Context) -> None:
    """Raise `InfeasibleError` if the cuts of the x that misses the limits least leave none of X."""
    if not isinstance(context.recourse, LinkedRecourse) or context.oracle.incumbent is not None:
        return
    with context.clock.phase("extensive"):
        x, found = context.recourse.limits.nearest(context.oracle.watch)
    if found:
        excess, normal = np.array([c.excess for c in found]), np.array([c.normal for c in found])
        places, scale = tuple(cut.place for cut in found), context.region.scale(x)
        cuts = replace(
            Cuts.tangent(-context.region.slope(x)), excess=excess, normal=normal, places=places
        )
        context.master.solve(x, cuts, scale**-2, scale, 1.0)


def _run(attempt: Attempt) -> None:
    context = attempt.context
    require_attainable(context)
    if context.structure.has(Feature.SECOND_INTEGERS) and len(context.structure.in_cost):
        _first_integer_point(attempt)


def _first_integer_point(attempt: Attempt) -> None:
    """A relaxation's x seldom meets a chance. So keep its entries in the cost, and solve for the
    rest. If they allow no point, any will do."""
    context = attempt.context
    recourse, first = context.recourse, context.region.first
    if not isinstance(recourse, LinkedRecourse):
        return
    x = context.region.project(context.x0)
    loose = replace(context, recourse=recourse.rewritten(relaxed), tol=tolerances.PROOF)
    with suppress(SweepFailure):
        x = solve_locally(loose, Progress(Accelerated().max_sweeps), x).centre.x
    is_kept = np.isin(np.arange(len(x)), context.structure.in_cost) & ~first.integer
    x_lo, x_hi = np.where(is_kept, x, [first.x_lo, first.x_hi])
    second = recourse.linearised(x, None).second
    for stage in replace(first, x_lo=x_lo, x_hi=x_hi), first:
        solver = JointSolver(stage, recourse.facts.units, context.threads)
        if found := solver.integer_point(second, context.seconds_left() / 2):
            recourse.suggest(found[1])
            attempt.incumbents.evaluate(found[0])
            return


LIMITS = Route(frozenset(Feature), _run)
