"""Sparse LDL' of the Newton system, on the shared plan."""

import os
from dpme.engines.kernel.lanes import if_less, larger
from dpme.engines.kernel.symbolic import Plan
from dpme.engines.kernel.workspace import Work, step

_CANCELLED = float(os.environ.get("CANC", 1e-14))
"""A row whose pivot falls to this share of its diagonal depends on earlier rows."""


@step
def _eliminate(plan: Plan, w: Work, j: int, update: int) -> int:
    K, end = w.K, plan.start[j + 1]
    inverse = K[plan.entries + j]
    for p in range(plan.start[j], end):
        multiple = K[p] * inverse
        for q in range(p, end):
            K[plan.target[update]] -= multiple * K[q]
            update += 1
    return update


@step
def factor(plan: Plan, w: Work) -> None:
    """Factor K, whose diagonal is already in place."""
    K, diagonal = w.K, plan.entries
    for p in range(plan.first_changed, plan.entries):
        K[p] = w.K0[p]
    update = 0
    for j in range(plan.variables):
        K[diagonal + j] = 1.0 / larger(K[diagonal + j], 1e-30)
        update = _eliminate(plan, w, j, update)
    for i in range(plan.variables, plan.unknowns):
        w.size[i] = _CANCELLED * K[diagonal + i]
    for i in range(plan.variables, plan.unknowns):
        K[diagonal + i] = if_less(K[diagonal + i], w.size[i], 1.0 / K[diagonal + i], 0.0)
        update = _eliminate(plan, w, i, update)


@step
def substitute(plan: Plan, w: Work) -> None:
    """Overwrite du with the solution of K du = du."""
    K, du = w.K, w.du
    for j in range(plan.unknowns):
        multiple = du[j] * K[plan.entries + j]
        for p in range(plan.start[j], plan.start[j + 1]):
            du[plan.row[p]] -= K[p] * multiple
    for j in range(plan.unknowns - 1, -1, -1):
        rest = du[j]
        for p in range(plan.start[j], plan.start[j + 1]):
            rest -= K[p] * du[plan.row[p]]
        du[j] = rest * K[plan.entries + j]
