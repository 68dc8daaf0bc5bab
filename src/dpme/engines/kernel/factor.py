"""Sparse LDL' of the Newton system, one unknown at a time, on the shared plan.

Columns are stored without dividing by their pivots, and the diagonal holds the inverse pivots.
Every step gathers from earlier columns into registers, since stores cost the most.
"""

from typing import Any

from dpme.engines.kernel.lanes import full, if_less, run_of
from dpme.engines.kernel.symbolic import FactorPlan
from dpme.engines.kernel.workspace import Work, step

_CANCELLED = 1e-16
"""A row whose pivot falls to this share of its diagonal depends on earlier rows."""


@step
def columns_at(w: Work, is_of_variables: bool) -> Any:
    return w.V if is_of_variables else w.K


@step
def gather(plan: FactorPlan, w: Work, run: int, pivot: Any, rhs: Any) -> tuple[Any, Any, Any]:
    """Eliminate a run of earlier unknowns from a pivot and a right-hand side.

    Also return those unknowns' terms in the residual.
    """
    K, terms = columns_at(w, not run & 1), full(0.0)
    for e in run_of(plan.first_earlier, run):
        p, j = plan.earlier[e], plan.earlier_column[e]
        multiple = K[p] * w.K[plan.entries + j]
        pivot -= multiple * K[p]
        rhs -= multiple * w.rhs[j]
        terms += w.A[p] * w.u[j]
    return pivot, rhs, terms


@step
def finish_column(plan: FactorPlan, w: Work, j: int) -> None:
    """Eliminate all earlier unknowns from column j's entries below the diagonal."""
    for p in run_of(plan.start, j):
        entry = w.K0[p] if j < plan.variables or plan.is_coupled else full(0.0)
        for e in run_of(plan.first_update, p):
            K = columns_at(w, plan.through[e] < plan.variables)
            entry -= K[plan.left[e]] * K[plan.right[e]] * w.K[plan.entries + plan.through[e]]
        columns_at(w, j < plan.variables)[p] = entry


@step
def factor_rows(plan: FactorPlan, w: Work) -> None:
    """Factor the normal equations, once the variables are out of their diagonal and rhs."""
    for i in range(plan.variables, plan.unknowns):
        diagonal = w.K[plan.entries + i]
        pivot, w.rhs[i], _ = gather(plan, w, 2 * i + 1, diagonal, w.rhs[i])
        w.K[plan.entries + i] = if_less(pivot, _CANCELLED * diagonal, 1.0 / pivot, 0.0)
        finish_column(plan, w, i)


@step
def forward(plan: FactorPlan, w: Work, run: int, value: Any) -> Any:
    """Eliminate a run of earlier unknowns from an entry of a right-hand side that du holds."""
    K = columns_at(w, not run & 1)
    for e in run_of(plan.first_earlier, run):
        j = plan.earlier_column[e]
        value -= K[plan.earlier[e]] * w.K[plan.entries + j] * w.du[j]
    return value


@step
def backward(plan: FactorPlan, w: Work, j: int, value: Any) -> Any:
    """Entry j of the solution, from its later entries in du and the eliminated right-hand side."""
    K = columns_at(w, j < plan.variables)
    for p in run_of(plan.start, j):
        value -= K[p] * w.du[plan.row[p]]
    return value * w.K[plan.entries + j]
