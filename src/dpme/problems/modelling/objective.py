"""Lower the nonlinear terms of an objective that is to be minimised.

A convex term becomes a quadratic cost or an epigraph. A term in the earlier decisions alone that
is concave stays a symbol, to be evaluated in each sweep (see `concave.py`). In a quadratic cost,
`left` too is one of the stage's own variables.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm

from dpme.problems.fields import Array, Index, Mask
from dpme.problems.modelling import affine
from dpme.problems.modelling.forms import Form, reduction, total
from dpme.problems.modelling.signs import Signs
from dpme.problems.modelling.stage import Stage, Term

_SHAPE = {
    "first-stage": "The first-stage objective must be convex to minimise, or concave to maximise.",
    "second-stage": (
        "A second-stage objective to minimise must be convex in the second-stage variables, and "
        "each of its terms concave in x or convex in all variables together; to maximise, the "
        "reverse. The sign of a factor is judged from the data and the variables' simple bounds."
    ),
}


class Objective:
    """Rewrites a stage's cost, and notes why it is not linear."""

    def __init__(self, stage: Stage, signs: Signs, theta: Callable[[], Array]) -> None:
        self._stage, self._signs, self._theta = stage, signs, theta
        self.quadratic: list[str] = []
        self.concave: list[Term] = []

    def lowered(self, cost: Form) -> Form:
        """The same cost in terms of variables and of the terms in `concave`."""
        terms = list(self._stage.terms)
        earlier = [term for term in terms if term.depends_on == "earlier"]
        theta = self._theta() if earlier else np.empty(0)
        is_kept = np.ones(len(cost.coef), dtype=bool)
        parts = []
        for term in terms:
            if term.depends_on == "earlier":
                is_convex = self._split(term, cost, theta)
            else:
                is_convex = _uses(term, cost.right)
            if is_convex.any():
                parts.append(self._convex(term, _factor(term, cost.terms(is_convex))))
                is_kept &= ~is_convex
        return total([cost.terms(is_kept), *parts])

    def _split(self, term: Term, cost: Form, theta: Array) -> Mask:
        """Find where a term in x alone adds a convex cost. Elsewhere it must add a concave one."""
        is_used = _uses(term, cost.left)
        is_alone = is_used & (cost.right == 0)
        if is_alone.any():
            factor = _factor(term, cost.terms(is_alone)).scaled(term.curvature)
            is_alone &= np.isin(cost.left, term.symbols[self._signs.holds(factor, theta)])
        if (is_concave := is_used & ~is_alone).any():
            self._require(term, _factor(term, cost.terms(is_concave)), -term.curvature)
            self.concave.append(term)
        return is_alone

    def _convex(self, term: Term, factor: Form) -> Form:
        self._require(term, factor, term.curvature)
        value = self._quadratic(term) if factor.is_data else None
        if value is None:
            value = self._stage.graph(term.atom, term.text)
        else:
            self.quadratic.append(term.text)
        product = affine.elementwise(factor, value.broadcast(factor.shape), self._stage.slots)
        return product.scatter(np.zeros(factor.size, np.intp), ())

    def _require(self, term: Term, factor: Form, sign: int) -> None:
        shape = "convex" if term.curvature > 0 else "concave"
        self._signs.require(
            factor.scaled(sign),
            f"The {self._stage.name} term {term.text} is {shape}, and its factor can have the "
            f"wrong sign{{where}}. {_SHAPE[self._stage.name]}",
        )

    def _quadratic(self, term: Term) -> Form | None:
        """The term as a quadratic form, if it is one."""
        atom, stage = term.atom, self._stage
        if isinstance(atom, Power) and atom.p.value == 2:
            return self._square(self._simple(term))
        if isinstance(atom, cp.quad_over_lin) and atom.args[1].is_constant():
            target = reduction(atom.args[0].shape, atom.axis)
            squares = self._square(self._simple(term)).scatter(target, (atom.size,))
            scale = stage.reciprocal(stage.polynomial(atom.args[1]), atom).broadcast(())
            return affine.elementwise(squares, scale, stage.slots)
        if isinstance(atom, QuadForm) and atom.args[1].is_constant():
            vector = self._simple(term).broadcast((atom.args[0].size,))
            matrix = stage.polynomial(atom.args[1]).broadcast(vector.shape * 2)
            image = affine.matmul(matrix, vector, stage.slots)
            return _unswapped(affine.matmul(_swapped(vector), image, stage.slots))
        if isinstance(atom, cp.huber):
            inner = stage.auxiliary(atom.shape, term.text)
            up, down = (stage.auxiliary(atom.shape, term.text) for _ in range(2))
            stage.require(up, ">=", term.text)
            stage.require(down, ">=", term.text)
            stage.require(inner + up - down - stage.graph(atom.args[0], term.text), "==", term.text)
            tails = affine.elementwise(up + down, stage.polynomial(atom.M), stage.slots)
            return self._square(inner) + tails.scaled(2)
        return None

    def _simple(self, term: Term) -> Form:
        """The first argument, with one variable an entry, so that its square is diagonal."""
        stage = self._stage
        form = stage.graph(term.atom.args[0], term.text).tidy()
        distinct = np.unique(np.stack([form.entry, form.right])[:, form.right > 0], axis=1)[0]
        is_mixed = np.bincount(distinct, minlength=form.size) > 1
        is_mixed[form.entry[form.left > 0]] = True
        mixed = np.flatnonzero(is_mixed)
        copy = stage.auxiliary(mixed.shape, term.text)
        stage.require(form.gather(mixed) - copy, "==", term.text)
        return form.terms(~is_mixed[form.entry]) + copy.scatter(mixed, form.shape)

    def _square(self, form: Form) -> Form:
        return _unswapped(affine.elementwise(_swapped(form), form, self._stage.slots))


def weighted(expr: Any, stage: Stage) -> tuple[Any, Any] | None:
    """Write a scalar as (affine in x) * (free of x), if it is such a product up to scaling."""
    if isinstance(expr, affine.NegExpression):
        found = weighted(expr.args[0], stage)
        return found and (found[0], -found[1])
    if not isinstance(expr, affine.MulExpression | affine.DivExpression):
        return None
    if any(arg.size > 1 for arg in expr.args):
        return None
    if isinstance(expr, affine.DivExpression):
        found = weighted(expr.args[0], stage) if expr.args[1].is_constant() else None
        return found and (found[0], found[1] / expr.args[1])
    for one, other in (expr.args, expr.args[::-1]):
        if one.is_constant():
            found = weighted(other, stage)
            return found and (found[0], cp.multiply(one, found[1]))
        sides = stage.depends_on(one), stage.depends_on(other)
        if sides == ("earlier", "own") and one.is_affine() and not other.is_constant():
            return one, other
    return None


def _uses(term: Term, symbols: Index) -> Mask:
    return np.isin(symbols, term.symbols)


def _factor(term: Term, cost: Form) -> Form:
    """What each entry of the term is multiplied by, in a cost whose terms all hold it."""
    side = "left" if term.depends_on == "earlier" else "right"
    symbols = getattr(cost, side)
    changes: dict[str, Any] = {side: 0 * symbols, "entry": symbols - term.symbols[0]}
    return replace(cost, shape=term.symbols.shape, **changes)


def _swapped(form: Form) -> Form:
    return replace(form, left=form.right, right=form.left)


def _unswapped(form: Form) -> Form:
    """Move lone variables back to the right."""
    is_lone = form.right == 0
    left, right = np.where(is_lone, 0, form.left), np.where(is_lone, form.left, form.right)
    return replace(form, left=left, right=right)
