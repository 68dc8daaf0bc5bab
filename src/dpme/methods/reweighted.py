"""The route for a convex problem whose risk measure has no rows, or too many.

The extensive form takes the largest of the few weighted means that were worst so far. Where the
worst weights hardly depend on x, two or three of them give the optimum.
"""

from dataclasses import replace

import numpy as np

from dpme import tolerances
from dpme.methods.extensive import certified, reason_to_sweep
from dpme.methods.route import Attempt, Route
from dpme.model.canonical import Second
from dpme.model.risk_cuts import Weights
from dpme.model.risk_rows import FEW_ROWS, has_rows
from dpme.model.structure import CONVEX, Feature
from dpme.recourse.joint import JointSolver

_MOST_GAPS = (np.inf, 1e-3, 1e-4, 1e-5, 0.0)
"""Relative, after each round. With a larger one, the bundle method is the faster way on."""


def _run(attempt: Attempt) -> None:
    context = replace(attempt.context, tol=min(attempt.context.tol, tolerances.CRITICAL))
    second, recourse = context.model.second, context.recourse
    if not isinstance(second, Second) or second.risk is None or has_rows(second.risk, FEW_ROWS):
        return
    if recourse.facts.ranks > 1 or reason_to_sweep(context, second):
        return
    context.listener.say("the extensive form, under the weights that the risk measure finds worst")
    solver = JointSolver(context.region.first, recourse.facts.units, context.threads)
    known, total = Weights(()), second.prob.sum()
    for most in _MOST_GAPS:
        with context.clock.phase("extensive"):
            lesser = replace(second, risk=known if known.known else None)
            joint = solver.solve(lesser, None, None, context.oracle.watch)
        if (
            joint is None
            or not (point := context.oracle.visit(recourse, joint.x)).sweep.is_feasible
        ):
            return
        gap = point.sweep.value - joint.sweep.value
        if known.known and gap <= context.precision.allowed_gap(point, context.tol):
            with context.clock.phase("judge"):
                evidence = certified(context, joint.x, joint.sweep, False, joint.first_dual)
            if evidence is not None:
                attempt.incumbents.adopt(evidence)
                return
        if gap > most * context.precision.gap_divisor(point):
            return
        weights = recourse.tilted().inspect(lambda tilted: tilted.prob)[0]
        known = Weights((*known.known, (weights / total, point.sweep.penalty / total)))


REWEIGHTED = Route(CONVEX - {Feature.SECOND_QUADRATIC}, _run)
