"""The route to a proof: choose a relaxation, and search the tree within a budget."""

import math
from dataclasses import replace

import numpy as np

from dpme.errors import ModelError
from dpme.methods.route import Attempt, Route
from dpme.methods.tree.relaxations.integer_recourse import with_integer_recourse
from dpme.methods.tree.root import make_root
from dpme.methods.tree.search import Search
from dpme.model.structure import INTEGERS, Feature
from dpme.protocol.context import Context
from dpme.recourse.integers import relaxed

_LEAST_WORK = 3e6
"""About three seconds, in which a small problem's tree is usually finished."""
_ROUNDS = 120
"""Of refinement. The root relaxation of a large problem takes about a quarter of these."""
_MOST_WORK, _TIMES_LOCAL = 6e7, 3.0
"""Those rounds get about a minute, or so many times the local solve's work if that is more."""
MISSING = "A proof would need"
_SEARCH_ON = 'method="global" searches until it is proved.'
_STALLED = "The bound has stopped moving. Tighter bounds on {} would help."
_NAMED = 3
_UNRESOLVED = "Some parts of X could not be bounded closely. Check the model's bounds and units."


def _run(attempt: Attempt) -> None:
    context, incumbents, oracle = attempt.context, attempt.incumbents, attempt.context.oracle
    has_integers, local_work = context.structure.has(*INTEGERS), oracle.work
    if not context.is_first_start:
        return
    if not (attempt.effort or has_integers):
        attempt.notes.append(_SEARCH_ON)
        return
    inner, screening = context, incumbents.screening
    if screening:
        inner = replace(context, recourse=context.recourse.rewritten(relaxed))
    start = incumbents.best or oracle.visit(inner.recourse, context.region.project(context.x0))
    with context.clock.phase("build"):
        root = make_root(inner, start.x, context.precision.magnitude(start))
    if screening:
        root = with_integer_recourse(root, context, screening)
    if root.missing and attempt.must_prove:
        raise ModelError(f'A proof needs {root.missing}. Or use method="auto", without one.')
    if root.missing:
        attempt.notes.append(f"{MISSING} {root.missing}.")
    if root.relaxation is None or (root.missing and not has_integers):
        return
    if root.relaxation.least_work > attempt.effort * _LEAST_WORK and not has_integers:
        attempt.notes.append(_SEARCH_ON)
        return
    context.listener.say(f"branch and bound, on {root.description}")
    most = max(_MOST_WORK, _TIMES_LOCAL * local_work)
    budget = (attempt.effort or 1) * (_LEAST_WORK + min(_ROUNDS * root.relaxation.work, most))
    search = Search(context, root, incumbents)
    search.run(math.inf if has_integers and not root.missing else budget)
    best, evidence = incumbents.best, incumbents.evidence
    is_settled = best is not None and context.judge.proved_gap(best) <= context.tol
    is_critical = evidence is not None and evidence.optimality is not None
    if not (is_settled or (is_critical and search.has_open_nodes)):
        incumbents.polish_anyway()
    if search.has_stalled:
        attempt.notes.append(_STALLED.format(_widest(context)))
    if not (attempt.is_finished or root.missing):
        attempt.notes.append(_SEARCH_ON if search.has_open_nodes else _UNRESOLVED)


def _widest(context: Context) -> str:
    """The entries in the cost whose ranges are widest beside their values."""
    first, entries, best = context.model.first, context.structure.in_cost, context.oracle.incumbent
    size = np.maximum(np.abs(context.x0 if best is None else best.x), context.region.units.x)
    order = entries[np.argsort(((first.x_lo - first.x_hi) / size)[entries], kind="stable")]
    names = [context.model.names.of("x", int(j)) for j in order[:_NAMED]]
    return ", ".join(names) + (" and the others in the cost" if len(order) > _NAMED else "")


BRANCH_AND_BOUND = Route(frozenset(Feature), _run)
