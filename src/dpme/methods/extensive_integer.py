"""HiGHS on the extensive form, for linear problems with more integers than scenarios.

Decomposition saves little there, while a library's cutting planes and heuristics gain much.
"""

from dataclasses import replace

import numpy as np

from dpme.engines.compressed import Compressed
from dpme.engines.extensive import Extensive
from dpme.engines.highs import Highs
from dpme.methods.route import Attempt, Route
from dpme.methods.tree.incumbents import Incumbents
from dpme.model.canonical import Second
from dpme.model.ranges import rounded
from dpme.model.structure import Feature
from dpme.protocol.context import Context, Halt
from dpme.recourse.extensive import ScaledProblem, has_extensive_form

_MOST_ENTRIES = 2e6
_FEWEST_INTEGERS = 20
"""The tree is quick with fewer, whatever the scenarios."""
_MARGIN = 0.9
"""Of the tolerance, so that our own value of HiGHS's point still meets it."""
_FEASIBILITY = 1e-8


def suits_library(context: Context) -> bool:
    first, second, facts = context.model.first, context.model.second, context.recourse.facts
    if not isinstance(second, Second) or context.model.share is not None or facts.is_engine_chosen:
        return False
    is_linear = not (first.P.nnz or first.cones or second.Q.nnz or second.cones)
    is_small = facts.count * facts.entries <= _MOST_ENTRIES
    is_hard = first.integer.sum() >= max(facts.count, _FEWEST_INTEGERS)
    return bool(is_linear and is_small and is_hard and has_extensive_form(second))


def solve_by_library(context: Context, incumbents: Incumbents) -> None:
    """Hand its point and its bound to the oracle. The tree takes over if they leave a gap."""
    first, second, units = context.model.first, context.model.second, context.recourse.facts.units
    assert isinstance(second, Second)
    context.listener.say("HiGHS on the extensive form, as there are more integers than scenarios")
    lo, hi = rounded(first.x_lo, first.x_hi, first.integer)
    scaled = ScaledProblem(replace(first, x_lo=lo, x_hi=hi), second, units, context.model.offset)
    batch, unit = Extensive(scaled.program).batch, scaled.unit / len(second)
    offset = (scaled.program.constant + scaled.program.offset) * len(second)

    seconds = max(context.seconds_left(), 0)
    gaps = {"mip_rel_gap": _MARGIN * context.tol, "mip_abs_gap": 0.0}
    highs = Highs(time_limit=seconds, mip_feasibility_tolerance=_FEASIBILITY, **gaps)
    A = Compressed.of_rows(batch, np.ones(batch.pattern.m, dtype=bool)).fill(batch.a[:, 0])
    integer = np.append(first.integer, np.zeros(batch.pattern.n - len(lo), dtype=bool))
    bounds = (batch.lo[:, 0], batch.hi[:, 0]), (batch.row_lo[:, 0], batch.row_hi[:, 0])
    highs.load(batch.c[:, 0], A, *bounds, integer, offset)
    with context.clock.phase("extensive"):
        status = highs.solve(is_interruptible=True)
    if status not in ("optimal", "stopped", "interrupted"):
        return
    context.oracle.prove(highs.integer_bound * unit - context.model.offset)
    if highs.has_point:
        watch, context.oracle.watch = context.oracle.watch, None  # Score it even out of time.
        incumbents.evaluate(scaled.point(highs.solution()[0][: len(lo)]))
        context.oracle.watch = watch
    if status != "optimal":
        raise Halt("time_limit" if status == "stopped" else "interrupted")


def _run(attempt: Attempt) -> None:
    context = attempt.context
    if context.is_first_start and not attempt.must_prove and suits_library(context):
        solve_by_library(context, attempt.incumbents)


EXTENSIVE_INTEGER = Route(frozenset({Feature.FIRST_INTEGERS, Feature.RISK}), _run)
