"""CVaR of a linear cost as one more variable and row, for solvers that take all scenarios at once.

With the threshold t in x, scenario s pays weight * t + (1 - weight) q'y + weight e / (1 - alpha),
where e >= 0 and e >= q'y - t (Rockafellar and Uryasev).
"""

from dataclasses import replace

import numpy as np

from dpme.model.canonical import First, Second
from dpme.model.editing import appended, stacked, with_entries
from dpme.model.fields import Vector


def has_linear_risk(second: Second) -> bool:
    """Whether `second_without_risk` can take it."""
    is_linear = not (second.Q.nnz or second.D.nnz or second.cones or len(second.cost_entries()))
    return second.risk is not None and is_linear


def first_without_risk(first: First, second: Second, total: float) -> First:
    """`total` is the probability of all scenarios."""
    assert second.risk is not None
    return replace(first, c=np.append(first.c[:-1], second.risk.weight * total))


def second_without_risk(s: Second) -> Second:
    assert s.risk is not None
    n1, n2, m2, weight = s.T.width, s.q.size, s.W.height, s.risk.weight
    cost, one = Vector.from_columns(s.q.columns() * s.w0.columns()), Vector.shared(np.ones(1))
    used = cost.support()
    in_row = stacked(Vector.from_columns(-cost.part(used)), one)
    of_mean = Vector(cost.base * (1 - weight), cost.varying, cost.values * (1 - weight))
    columns = np.append(used, n2)
    return replace(
        s,
        q=appended(of_mean, weight / (1 - s.risk.alpha)),
        W=with_entries(s.W, (m2 + 1, n2 + 1), np.full(len(columns), m2), columns, in_row),
        T=with_entries(s.T, (m2 + 1, n1), np.array([m2]), np.array([n1 - 1]), one),
        h_lo=appended(s.h_lo, 0.0),
        h_hi=appended(s.h_hi, np.inf),
        y_lo=appended(s.y_lo, 0.0),
        y_hi=appended(s.y_hi, np.inf),
        D=replace(s.D, width=n2 + 1),
        Q=replace(s.Q, height=n2 + 1, width=n2 + 1),
        w0=one,
        risk=None,
    )
