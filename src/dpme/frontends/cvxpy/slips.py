"""Warns of a model that is valid, but most likely not what its author meant."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator
from typing import Any

import cvxpy as cp

from dpme.frontends.cvxpy import affine, text


def warn_of_misplaced_recourse(
    stages: tuple[cp.Problem, cp.Problem], listed: Collection[int], random: Collection[int]
) -> None:
    """A limit on a recourse variable, written in the first problem, makes it first-stage.

    Such a variable has no first-stage cost, and shares a constraint with random data. Prices and
    budgeted capacities do too, so the warning needs a further sign: the first problem takes the
    variable's mean, or the second pays for it in a constraint that is left with no recourse.
    `listed` and `random` are the ids of `first_variables` and of the random Parameters.
    """
    first, second = stages
    earlier = _ids(first) | set(listed)
    if not (suspects := _ids(first) - _ids(first.objective) - set(listed)):
        return
    averaged = {key for limit in first.constraints for key in _averaged(limit)}
    paid = _ids(second.objective)
    for constraint in second.constraints if suspects & (averaged | paid) else ():
        if not any(parameter.id in random for parameter in constraint.parameters()):
            continue
        held = _ids(constraint)
        has_no_recourse = held <= earlier and bool(held - suspects)
        likely = suspects & (averaged | paid if has_no_recourse else averaged)
        if names := [
            variable.name() for variable in constraint.variables() if variable.id in likely
        ]:
            warnings.warn(
                f"{names[0]} is in the first problem, so it takes one value for all scenarios. But "
                "it looks like a second-stage variable: it has no first-stage cost, and it meets "
                f"random data in {text.as_written(text.show(constraint))}. To limit its mean over "
                f"the scenarios, write across=[dpme.mean({names[0]}) <= ...]. To limit it in each, "
                "move that constraint to the second problem. If it is decided beforehand, list it "
                "in first_variables, which ends this warning.",
                stacklevel=3,
            )
            return


def _ids(item: Any) -> set[int]:
    return {variable.id for variable in item.variables()}


def _averaged(item: Any) -> Iterator[int]:
    """The variables under a `cp.mean`, which cvxpy writes as a sum over the number of entries."""
    if isinstance(item, affine.DivExpression) and isinstance(total := item.args[0], affine.Sum):
        count = item.args[1]
        if isinstance(count, cp.Constant) and (count.value == total.args[0].size).all():
            yield from _ids(total)
    for arg in item.args:
        yield from _averaged(arg)
