"""The route to a critical point where limits tie a nonconvex recourse together.

The optimum then lies on the edge of the feasible set, which sweeps find only cut by cut. Here each
step solves the extensive form instead, with the products linearised, so that every iterate is
feasible. A quasi-Newton term in the entries z of the cost stands for what that leaves out.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from dpme import tolerances
from dpme.certificate import search
from dpme.master.cuts import Point
from dpme.methods.bundle.proximity import bfgs
from dpme.methods.extensive import certified
from dpme.methods.route import Attempt, Route
from dpme.model.fields import Array
from dpme.model.structure import CONVEX, Feature
from dpme.protocol.context import Context
from dpme.recourse.extensive import Joint
from dpme.recourse.joint import JointSolver
from dpme.recourse.linked import Linearised, LinkedRecourse

_MOST_STEPS = 60
_SERIOUS = 0.1
"""The share of the predicted decrease that a step must reach."""
_STIFFER = 4.0


def _run(attempt: Attempt) -> None:
    context = replace(attempt.context, tol=min(attempt.context.tol, tolerances.CRITICAL))
    recourse, region = context.recourse, context.region
    if not isinstance(recourse, LinkedRecourse) or context.structure.is_convex:
        return
    context.listener.say("a sequence of convex extensive forms, as limits tie the scenarios")
    solver = JointSolver(region.first, recourse.facts.units, context.threads)
    z, x = context.structure.in_cost, region.project(context.x0)
    start = context.oracle.visit(recourse, x)
    size = context.precision.magnitude(start) if start.sweep.is_feasible else region.units.cost
    here, least, H = recourse.linearised(x, None), np.inf, np.diag(size / region.scale(x)[z] ** 2)
    for _ in range(_MOST_STEPS):
        if (joint := _step(context, solver, here, H)) is None:
            break
        trial, step = recourse.linearised(joint.x, joint), (joint.x - here.x)[z]
        objective = region.cost(trial.x) + trial.value
        modelled = region.cost(trial.x) + joint.sweep.value + here.slope @ (trial.x - here.x)
        noise = context.precision.allowed_gap(Point(trial.x, region.cost(trial.x), joint.sweep), 0)
        if least < np.inf:
            H = bfgs(H, step, 2 * (trial.slope - here.slope)[z])
        if least - objective < _SERIOUS * (least - modelled) - noise:
            H *= _STIFFER
            continue
        pull = np.abs(trial.slope - here.slope)[z] + np.abs(H @ step)
        here, least = trial, objective
        context.record(here.x, least, outer=0, gamma=0.0, scenarios=recourse.facts.count)
        if pull @ region.scale(here.x)[z] <= context.tol * abs(least) / 50 + noise:
            if _ends(attempt, context, here, joint):
                return
            break
    context.oracle.visit(recourse, here.x)  # The bundle method goes on from there.


def _step(context: Context, solver: JointSolver, here: Linearised, H: Array) -> Joint | None:
    first, z = context.region.first, context.structure.in_cost
    places = z.repeat(len(z)), np.tile(z, len(z))
    P = sp.csr_array((H.ravel(), places), shape=first.P.shape)
    solver.first = replace(first, c=first.c + here.slope - P @ here.x, P=first.P + P)
    context.oracle.count(context.recourse)
    with context.clock.phase("extensive"):
        return solver.solve(here.second, None, None, context.oracle.watch)


def _ends(attempt: Attempt, context: Context, here: Linearised, joint: Joint) -> bool:
    """Whether the last step's multipliers show a critical point, and it is no ridge."""
    gradients = joint.sweep.gradients + here.slope
    sweep = replace(joint.sweep, values=np.array([here.value]), gradients=gradients)
    if (evidence := certified(context, here.x, sweep, False, joint.first_dual)) is None:
        return False
    allowed = context.precision.allowed_gap(evidence.centre, context.tol)
    visit = partial(context.oracle.visit, context.recourse)
    if search.off_the_ridge(context.multipliers, evidence.centre, allowed, context.rng, visit):
        return False
    attempt.incumbents.adopt(evidence)
    return True


SEQUENTIAL = Route(
    CONVEX | {Feature.LINKS, Feature.PRODUCTS, Feature.WEIGHTS, Feature.CONCAVE_COSTS}, _run
)
