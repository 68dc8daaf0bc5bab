"""Makes an expression convex in y, by setting apart what is nonlinear in x alone.

For a fixed x, `sold <= size * exp(-price)` is linear. So a new variable stands for exp(-price),
and the solver computes it from x. Where that is not enough, the error says what is in the way.
"""

from __future__ import annotations

from typing import Any

from dpme.errors import ModelError
from dpme.frontends.cvxpy import affine, text
from dpme.frontends.cvxpy.quadratics import is_square
from dpme.frontends.cvxpy.stage import SIGN_HINT, Stage
from dpme.frontends.cvxpy.switches import Switches
from dpme.frontends.cvxpy.term import PIECEWISE_LINEAR

_COEFFICIENT = (
    "gives a second-stage variable a coefficient that depends on the first stage. That is allowed "
    "only for a boolean first-stage variable times a bounded second-stage one. If y appears only "
    "as x * y, use a variable z in its place, and multiply y's bounds by x: z <= x * most. If the "
    "other side is data, divide by the factor. Or let booleans choose among a few values of x."
)
_ELSEWHERE = (
    "A nonconvex limit on first-stage variables that have finite ranges may instead go in the "
    "second problem."
)


class Inseparable(Exception):
    """`part` would have to be convex if `wanted` is 1, concave if -1, and affine if 0."""

    def __init__(self, part: Any, wanted: int) -> None:
        self.part, self.wanted = part, wanted


class Separator:
    """With `switches`, it also takes a boolean of x times y."""

    def __init__(self, stage: Stage, switches: Switches | None = None) -> None:
        self._stage, self._switches = stage, switches

    def of_constraint(self, side: Any, wanted: int, label: str) -> Any:
        try:
            return self.separated(side, wanted)
        except Inseparable as fault:
            part = text.as_written(self._stage.shadows.show(fault.part))
            advice = self._advice(fault) + ("" if self._stage.earlier else f" {_ELSEWHERE}")
            raise ModelError(
                f"The {self._stage.name} constraint {label} is not convex by cvxpy's rules: "
                f"{part} {advice}"
            ) from None

    def separated(self, expr: Any, wanted: int) -> Any:
        """An equal expression of that curvature. Raises `Inseparable`."""
        if _has(expr.is_convex(), expr.is_concave(), wanted):
            return expr
        is_usable = not _is_product(expr) and _has(*_curvature(expr), wanted)
        if self._stage.depends_on(expr) == "earlier" and not (is_usable and can_stay(expr)):
            return self._stage.stand_in(expr)
        if _is_product(expr) and self._switches and (form := self._switches.product(expr)):
            return self._stage.stand_in(expr, form)
        if not is_usable:
            raise Inseparable(expr, wanted)
        trends = (1 if expr.is_incr(k) else -expr.is_decr(k) for k in range(len(expr.args)))
        args = [
            self.separated(arg, (wanted if affine.covers(expr) else own_curvature(expr)) * trend)
            for arg, trend in zip(expr.args, trends, strict=True)
        ]
        copy = self._stage.shadows.with_arguments(expr, args)
        if not _has(copy.is_convex(), copy.is_concave(), wanted):
            raise Inseparable(expr, wanted)
        return copy

    def _advice(self, fault: Inseparable) -> str:
        part = fault.part
        if _is_product(part):
            return self._advice_on_product(part)
        if not any(_curvature(part)):
            return "is neither convex nor concave. Write it with cvxpy's convex atoms."
        shape, fits = ("convex", "smaller") if _curvature(part)[0] else ("concave", "larger")
        if fault.wanted:
            return (
                f"is {shape}, so it may stand only on the {fits} side of an inequality. Check the "
                "direction of the inequality, and the sign of the term's factor."
            )
        return (
            f"is {shape}, but must be affine there: in an equation, in a cone, or under a factor "
            f"or a function that has no known sign or direction. If an optimum makes the two sides "
            f"equal anyway, put it on the {fits} side of an inequality. {SIGN_HINT}"
        )

    def _advice_on_product(self, product: Any) -> str:
        first, second = product.args
        is_quotient = isinstance(product, affine.DivExpression)
        sides = {self._stage.depends_on(arg) for arg in product.args if not arg.is_constant()}
        if sides - {"own"} and not (is_quotient and self._stage.depends_on(second) != "earlier"):
            return _COEFFICIENT
        if is_quotient:
            return (
                "divides by a variable. Multiply both sides by the divisor, or use cp.inv_pos or "
                "cp.quad_over_lin."
            )
        if {v.id for v in first.variables()} == {v.id for v in second.variables()} and (
            first.size > 1 or text.show(first) == text.show(second)
        ):
            return "is a product. Write a square with cp.square, cp.sum_squares or cp.quad_form."
        return (
            "multiplies two variables. A lower limit on a product of nonnegative variables can be "
            "written with cp.geo_mean. An upper limit or an equation is not convex."
        )


def is_separable(stage: Stage, atom: Any) -> bool:
    """Whether an atom of an objective is convex or concave in y for a fixed x."""
    try:
        Separator(stage).separated(atom, own_curvature(atom))
    except Inseparable:
        return False
    return True


def can_stay(atom: Any) -> bool:
    """Whether the second stage holds an atom cheaply and exactly, with no range for x."""
    if _is_product(atom):
        return False
    return affine.covers(atom) or isinstance(atom, PIECEWISE_LINEAR) or is_square(atom)


def own_curvature(atom: Any) -> int:
    """1 for an atom that is convex in its own arguments, and otherwise -1."""
    return 1 if atom.is_atom_convex() else -1


def _curvature(atom: Any) -> tuple[bool, bool]:
    """Whether it is convex, and whether concave, in its own arguments."""
    return (True, True) if affine.covers(atom) else (atom.is_atom_convex(), atom.is_atom_concave())


def _has(is_convex: bool, is_concave: bool, wanted: int) -> bool:
    return (is_convex or wanted < 0) and (is_concave or wanted > 0)


def _is_product(atom: Any) -> bool:
    """Of two factors that are not data. A quotient's second factor is the reciprocal."""
    if isinstance(atom, affine.DivExpression):
        return not atom.args[1].is_constant()
    return isinstance(atom, affine.PRODUCTS) and not any(arg.is_constant() for arg in atom.args)
