"""Sparse LDL' of the Newton system, one column at a time, on the shared plan.

Columns are stored without dividing by their pivots, and the diagonal holds the inverse pivots.
"""

from typing import Any

from dpme.engines.kernel.lanes import if_less, run_of
from dpme.engines.kernel.symbolic import Plan
from dpme.engines.kernel.workspace import Work, step

_CANCELLED = 1e-16
"""A row whose pivot falls to this share of its diagonal depends on earlier rows."""


@step
def eliminate(plan: Plan, w: Work, j: int, inverse: Any) -> None:
    """Take column j out of the later ones, given its inverse pivot."""
    K, end, update = w.K, plan.start[j + 1], plan.first_update[j]
    K[plan.entries + j] = inverse
    for p in run_of(plan.start, j):
        multiple = K[p] * inverse
        for q in range(p, end):
            K[plan.target[update]] -= multiple * K[q]
            update += 1


@step
def factor_rows(plan: Plan, w: Work) -> None:
    """Factor the normal equations, which the variables' columns have formed."""
    K, diagonal = w.K, plan.entries
    for i in range(plan.variables, plan.unknowns):
        w.floor[i] = _CANCELLED * K[diagonal + i]
    for i in range(plan.variables, plan.unknowns):
        pivot = K[diagonal + i]
        eliminate(plan, w, i, if_less(pivot, w.floor[i], 1.0 / pivot, 0.0))


@step
def forward(plan: Plan, w: Work, into: Any, j: int, value: Any) -> None:
    """Carry entry j of a right-hand side into the later ones."""
    multiple = value * w.K[plan.entries + j]
    for p in run_of(plan.start, j):
        into[plan.row[p]] -= w.K[p] * multiple


@step
def backward(plan: Plan, w: Work, j: int, value: Any) -> Any:
    """Entry j of the solution du, from its later entries and the carried right-hand side."""
    for p in run_of(plan.start, j):
        value -= w.K[p] * w.du[plan.row[p]]
    w.du[j] = solution = value * w.K[plan.entries + j]
    return solution


@step
def solve_rows(plan: Plan, w: Work) -> None:
    """Turn the rows' part of du from a carried right-hand side into the solution."""
    for i in range(plan.variables, plan.unknowns):
        forward(plan, w, w.du, i, w.du[i])
    for i in range(plan.unknowns - 1, plan.variables - 1, -1):
        backward(plan, w, i, w.du[i])
