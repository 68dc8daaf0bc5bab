"""A risk measure as more variables and rows, for solvers that take all scenarios at once.

A measure offers them with a method `_as_rows(first, second)`, which may assume a linear cost.
"""

from dpme.model.canonical import First, Second


def can_drop_risk(second: Second) -> bool:
    """Whether `without_risk` takes it."""
    is_linear = not (second.Q.nnz or second.D.nnz or second.cones or len(second.cost_entries()))
    return second.risk is None or (is_linear and hasattr(second.risk, "_as_rows"))


def without_risk(first: First, second: Second) -> tuple[First, Second]:
    """The stages of a problem whose mean cost has the same optimum."""
    if second.risk is None:
        return first, second
    return second.risk._as_rows(first, second)  # type: ignore[attr-defined, no-any-return]
