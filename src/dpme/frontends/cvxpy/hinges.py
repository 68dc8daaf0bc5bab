"""A cost f(x, y) of the class inside `pos`, `maximum` or their like, as in a CVaR written by hand.

Such an objective is the largest of some pieces, slope * f + (affine in x). If no slope is negative,
the y that minimises f also minimises the objective. So the subproblem's cost is f alone, and the
pieces are applied to its optimal value.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np

from dpme.errors import ModelError
from dpme.frontends.cvxpy.forms import Form, stack, total
from dpme.frontends.cvxpy.separation import is_separable, own_curvature
from dpme.frontends.cvxpy.slots import MatrixTable, Table
from dpme.frontends.cvxpy.stage import Stage
from dpme.frontends.cvxpy.term import Term
from dpme.model.fields import Array
from dpme.model.hinge import Hinge
from dpme.model.matvec import Product

_ROUNDING = 1e-12
_MOST_PIECES = 1024
"""A sum of k hinges has 2^k pieces."""
_RULE = (
    "A product of x and y may stand inside cp.pos, cp.neg, cp.maximum or cp.minimum only if the "
    "objective is a convex, nondecreasing function of one scalar cost f, as in "
    "a * f + k * cp.pos(f - eta) with numbers a, k >= 0 and with eta affine in x (to maximise, a "
    "concave function of one profit). Build f once and reuse that object, and move other terms in "
    "x to the first stage. For CVaR, risk=dpme.CVaR(alpha) needs none of this."
)


class HingeTable:
    """The hinge as a function of `theta`. `inner` is f, scaled so that the steepest slope is 1."""

    def __init__(self, stage: Stage, cost: Form, terms: list[Term]) -> None:
        self.text = terms[0].text
        pieces = self._pieces(stage, cost, terms)
        is_outer = [(piece.right == 0) & (piece.left <= stage.earlier) for piece in pieces]
        inner = [piece.terms(~outer) for piece, outer in zip(pieces, is_outer, strict=True)]
        self.inner = max(inner, key=_size)
        self._slopes = np.array([_size(part) / (_size(self.inner) or 1) for part in inner])
        for part, slope in zip(inner, self._slopes, strict=True):
            if _size(part - self.inner.scaled(slope)) > _ROUNDING * _size(self.inner):
                raise self.refusal("is not a nondecreasing function of one cost")
        outer = stack([piece.terms(outer) for piece, outer in zip(pieces, is_outer, strict=True)])
        linear, shape = outer.terms(outer.left > 0), (len(pieces), stage.earlier)
        self._constants = Table(outer.terms(outer.left == 0))
        self._linear = MatrixTable(linear, linear.entry, linear.left - 1, shape)

    def hinge(self, theta: Array) -> Hinge:
        return Hinge(
            self._slopes, self._constants.vector(theta), Product(self._linear.matrix(theta))
        )

    def refusal(self, fault: str) -> ModelError:
        return ModelError(f"The second-stage objective, which holds {self.text}, {fault}. {_RULE}")

    def _pieces(self, stage: Stage, cost: Form, terms: list[Term]) -> list[Form]:
        choices = []
        for term in terms:
            is_used = term.holds(cost.left) | term.holds(cost.right)
            factor, cost = term.factor(cost.terms(is_used)).tidy(), cost.terms(~is_used)
            if not factor.is_constant or own_curvature(term.atom) * factor.value()[0] < 0:
                raise self.refusal("does not multiply it by a number of the right sign")
            # As the user's own objects, these share their symbols and slots with the rest.
            written = stage.shadows.original(term.atom).args
            args = stack([stage.polynomial(arg) for arg in written]).scaled(factor.value())
            choices.append(
                [replace(args.gather(np.array([k])), shape=()) for k in range(args.size)]
            )
        if np.prod([len(choice) for choice in choices], dtype=float) > _MOST_PIECES:
            raise self.refusal(f"has more than {_MOST_PIECES} pieces")
        return [total([cost, *chosen]) for chosen in itertools.product(*choices)]


def find(stage: Stage, cost: Form) -> HingeTable | None:
    """The hinge, if the cost has a largest or least of scalars that cvxpy's rules do not allow."""
    terms = [
        term
        for term in stage.terms
        if isinstance(term.atom, cp.maximum | cp.minimum | cp.max | cp.min)
        and term.atom.size == 1
        and not term.is_dcp
        and (term.holds(cost.left) | term.holds(cost.right)).any()
    ]
    try:
        return HingeTable(stage, cost, terms) if terms else None
    except ModelError:
        if all(is_separable(stage, term.atom) for term in terms):
            return None
        raise


def _size(form: Form) -> float:
    return float(np.abs(form.coef).max(initial=0))
