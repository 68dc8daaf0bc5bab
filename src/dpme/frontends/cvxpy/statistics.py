"""`mean`, `cvar` and `chance`: statistics over the scenarios, as atoms of cvxpy expressions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import Equality, Inequality

from dpme.errors import ModelError
from dpme.frontends.cvxpy import text
from dpme.model.risk import is_share


def mean(expression: Any) -> cp.Expression:
    """The expected value of each entry, for a constraint in `across`.

    Args:
        expression: Of the variables of both stages and of the random Parameters. It must be convex
            under an upper limit, and concave over a lower one.
    """
    return Mean(_expression("mean", expression))


def cvar(loss: Any, alpha: float) -> cp.Expression:
    """The mean of the largest 1 - alpha share of a loss, for an upper limit in `across`.

    Args:
        loss: A convex scalar expression. For a floor under the worst profits, limit `-profit`.
        alpha: From 0 up to, but not including, 1. With 0.9, the largest tenth counts.
    """
    loss = _expression("cvar", loss)
    if loss.size != 1:
        raise ModelError(
            f"cvar takes a scalar, but {text.show(loss)} has shape {loss.shape}. Give its sum, or "
            "write one constraint for each entry."
        )
    if not is_share(alpha) or alpha == 1:
        raise ModelError(
            f"alpha is {alpha!r}, but must be a number that is at least 0 and below 1. "
            "For the largest 5% of the losses, give 0.95."
        )
    return TailMean(loss, float(alpha))


def chance(constraints: Any) -> cp.Expression:
    """The probability that a constraint holds in all its entries, for a lower limit in `across`.

    Args:
        constraints: A convex constraint written with `<=`, `>=` or `==`, or a list of them that
            must hold together.
    """
    given = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    if not given or not all(isinstance(each, Inequality | Equality) for each in given):
        raise ModelError(
            f"chance takes a constraint such as short <= 5, or a list of them, and not "
            f"{text.show(constraints)}."
        )
    return Chance(given)


class Statistic(Atom):
    """It stands only in `across`, which replaces it before anything is compiled."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        if any(map(has_statistic, self.args)):
            raise ModelError(f"{self.name()} holds a statistic of a statistic. Keep one of them.")

    def copy(self, args: Any = None, id_objects: Any = None) -> Any:
        raise ModelError(
            f"{self.name()} is a statistic of all the scenarios, so no stage can hold it. "
            "Put its constraint in across=[...]. For risk in the objective, use risk=."
        )

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return not isinstance(self, Chance)

    def is_atom_concave(self) -> bool:
        return not isinstance(self, TailMean)

    def is_incr(self, idx: int) -> bool:
        return not isinstance(self, Chance)

    def is_decr(self, idx: int) -> bool:
        return isinstance(self, Chance)

    def numeric(self, values: Any) -> None:
        """The variables' `.value` is that of one scenario at most, so a statistic has none."""

    def _grad(self, values: Any) -> list[None]:
        return [None] * len(values)


class Mean(Statistic):
    def shape_from_args(self) -> tuple[int, ...]:
        return tuple(self.args[0].shape)

    def name(self) -> str:
        return f"mean({self.args[0].name()})"


class TailMean(Statistic):
    def __init__(self, loss: Any, alpha: float) -> None:
        self.alpha = alpha
        super().__init__(loss)

    def name(self) -> str:
        return f"cvar({self.args[0].name()}, {self.alpha:g})"


class Chance(Statistic):
    def __init__(self, constraints: Sequence[Any]) -> None:
        self.event = constraints
        super().__init__(*(each.expr for each in constraints))

    def name(self) -> str:
        return f"chance({', '.join(map(str, self.event))})"


def has_statistic(expr: Any) -> bool:
    return isinstance(expr, Statistic) or any(map(has_statistic, expr.args))


def _expression(function: str, given: Any) -> cp.Expression:
    if not isinstance(given, cp.Expression):
        raise ModelError(
            f"{function} takes a cvxpy expression, and not {text.show(given)}. Write the limit "
            f"outside, as in dpme.{function}(...) <= 5."
        )
    return given
