"""The route for a problem that falls into independent blocks: bound each, and add the bounds.

One tree over all blocks would need the product of their nodes, and not the sum.
"""

import math

from dpme.methods.branch_and_bound import BRANCH_AND_BOUND, MISSING
from dpme.methods.local import LOCAL
from dpme.methods.multistart import MULTISTART
from dpme.methods.route import Attempt, Route
from dpme.methods.tree.incumbents import Incumbents
from dpme.model import blocks
from dpme.model.fields import Array
from dpme.protocol.context import Context, Silence
from dpme.recourse.local import LocalRecourse, Setup

_MOST_BLOCKS = 64
"""For the default. Each has a cost of its own, whatever its budget."""
_LEAST_EFFORT = 0.25
"""Of the whole problem's budget, for each block."""
_MARGIN = 0.9
"""Of the tolerance, so that rounding in the sum cannot reopen the gap."""


def _run(attempt: Attempt) -> None:
    context, model = attempt.context, attempt.context.model
    is_wanted = context.is_first_start and attempt.effort and context.recourse.facts.ranks == 1
    if not is_wanted or context.structure.has_convex_recourse:
        return
    found = blocks.blocks(model.first, model.scenarios)
    if len(found) == 1 or (len(found) > _MOST_BLOCKS and not attempt.must_prove):
        return
    context.listener.say(f"{len(found)} independent blocks, each with a tree of its own")
    best = attempt.incumbents.best
    x = context.region.project(context.x0) if best is None else best.x.copy()
    parts = [_opened(context, block, x) for block in found]
    # A first pass bounds every block, so that a time limit leaves a bound on the whole.
    effort = (1.0 if attempt.must_prove else attempt.effort) * max(1 / len(parts), _LEAST_EFFORT)
    try:
        for part in parts:
            LOCAL.run(Attempt(part, attempt.tol, effort, Incumbents(part, attempt.tol)))
        for each in (effort, math.inf) if attempt.must_prove else (effort,):
            for part in parts:
                _search(attempt, parts, part, each)
            _join(attempt, found, parts, x)
    finally:
        context.oracle.prove(sum(part.oracle.bound for part in parts))
        context.oracle.iterations += sum(part.oracle.iterations for part in parts)
    if not (attempt.is_finished or attempt.must_prove or model.first.integer.any()):
        attempt.effort = 0.0  # The blocks have spent it.


def _opened(context: Context, block: blocks.Block, x: Array) -> Context:
    model, quiet = blocks.part(context.model, block), Silence(context.listener.deadline)
    setup = Setup(model, context.recourse.facts.asked_engine, context.threads)
    run = {"x0": x[block.x], "tol": context.tol, "rng": context.rng}
    part = Context.of(setup, LocalRecourse(setup, model.scenarios), context.clock, quiet, **run)
    part.oracle.watch = lambda share: context.check_time()
    return part


def _search(attempt: Attempt, parts: list[Context], part: Context, effort: float) -> None:
    """Where the blocks' objectives cancel, each needs a smaller gap than their sum."""
    context, tol = attempt.context, _MARGIN * attempt.tol
    points = [(each.precision, each.oracle.incumbent) for each in parts]
    if (best := attempt.incumbents.best) is not None and all(point for _, point in points):
        sizes = sum(precision.gap_divisor(point) for precision, point in points if point)
        tol *= min(1.0, context.precision.gap_divisor(best) / sizes)
    own = Attempt(part, tol, effort, Incumbents(part, tol))
    for route in BRANCH_AND_BOUND, MULTISTART:
        if not (own.is_finished or part.structure.refusal(route.accepts)):
            route.run(own)
    attempt.notes += [n for n in own.notes if n.startswith(MISSING) and n not in attempt.notes]


def _join(attempt: Attempt, found: list[blocks.Block], parts: list[Context], x: Array) -> None:
    for block, part in zip(found, parts, strict=True):
        if part.oracle.incumbent is not None:
            x[block.x] = part.oracle.incumbent.x
    attempt.context.oracle.prove(sum(part.oracle.bound for part in parts))
    attempt.incumbents.evaluate(x.copy())
    attempt.incumbents.polish(attempt.incumbents.best)


SEPARABLE = Route(blocks.SPLITS, _run)
