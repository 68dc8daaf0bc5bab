"""Lower the nonlinear terms of an objective that is to be minimised.

A convex term becomes a quadratic cost or an epigraph. Any other term in the earlier decisions
alone stays a symbol, to be computed in each sweep (see `graphs.py`). In a quadratic cost, `left`
too is one of the stage's own variables.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from dpme.errors import ModelError
from dpme.frontends.cvxpy import affine
from dpme.frontends.cvxpy.forms import Form, total
from dpme.frontends.cvxpy.quadratics import Quadratics, is_square, squared
from dpme.frontends.cvxpy.separation import Inseparable, Separator, can_stay, own_curvature
from dpme.frontends.cvxpy.signs import Signs
from dpme.frontends.cvxpy.stage import SIGN_HINT, Stage
from dpme.frontends.cvxpy.term import Term
from dpme.model.fields import Array, Mask

_RULE = (
    "A second-stage objective to minimise must be convex in the second-stage variables, and one to "
    "maximise concave. The sign of a factor is judged from the data and the variables' simple "
    "bounds."
)


class Objective:
    """Rewrites a stage's cost, and notes why it is not linear."""

    def __init__(
        self, stage: Stage, signs: Signs, theta: Callable[[], Array], x: list[cp.Variable]
    ) -> None:
        self._stage, self._signs, self._theta = stage, signs, theta
        self.quadratics = Quadratics(stage, signs, theta, x)
        self.quadratic: list[str] = []
        self.concave: list[Term] = []
        """The terms in x that are concave costs wherever the preferred signs hold."""

    def lowered(self, cost: Form) -> Form:
        """The same cost in terms of variables and of terms in x alone."""
        return self.without_atoms(self.quadratics.sorted_out(cost))

    def without_atoms(self, cost: Form) -> Form:
        """Likewise, for a cost whose quadratics are sorted out."""
        used = np.union1d(cost.left, cost.right)
        terms = [term for term in self._stage.terms if term.holds(used).any()]
        for term in terms:
            self._settle(term)
        if np.isin(cost.left, list(self._stage.columns)).any():
            self.quadratic.append("products of variables")
        earlier = [term for term in terms if term.depends_on == "earlier"]
        theta = self._theta() if earlier else np.empty(0)
        for term in earlier:
            cost = self._times_x(term, cost, theta)
        is_kept = np.ones(len(cost.coef), dtype=bool)
        parts = []
        for term in terms:
            if term.is_function:
                continue
            if term.depends_on == "earlier":
                is_convex = self._split(term, cost, theta)
            else:
                is_convex = term.holds(cost.right)
            if is_convex.any():
                parts.append(self._convex(term, term.factor(cost.terms(is_convex))))
                is_kept &= ~is_convex
        return total([cost.terms(is_kept), *parts])

    def _times_x(self, term: Term, cost: Form, theta: Array) -> Form:
        """Lower the entries of a term in x alone that an affine function of x multiplies.

        With the sign of a convex cost, the entry becomes an epigraph. With the other sign, the
        factor becomes a variable of this stage, which a concave function may multiply. With
        neither, the product is a function of x.
        """
        if not (is_used := term.holds(cost.right)).any():
            return cost
        stage, is_product = self._stage, is_used.copy()
        is_used |= np.isin(cost.left, cost.right[is_used]) & (cost.right == 0)
        factor, parts = term.factor(cost.terms(is_used)), [cost.terms(~is_used)]
        is_convex, is_concave = (
            self._signs.holds(factor.scaled(sign * term.curvature), theta) for sign in (1, -1)
        )
        if term.is_function or not (is_convex | (is_concave & (term.written is None))).all():
            right = cost.right * is_product
            return replace(cost, left=stage.multiplied(cost.left, right), right=cost.right - right)
        if is_convex[factor.entry].any():
            parts.append(self._convex(term, factor.terms(is_convex[factor.entry])))
        if len(concave := np.flatnonzero(~is_convex)):
            self._require(term, factor.gather(concave), -term.curvature)
            size = stage.auxiliary(concave.shape, term.text)
            stage.require(size + factor.gather(concave).scaled(term.curvature), "==", term.text)
            stage.require(size, ">=", term.text)
            entries = Form.of(concave.shape, left=term.symbols[concave])
            parts.append(affine.dot(entries, size, stage.slots).scaled(-term.curvature))
        return total(parts)

    def _split(self, term: Term, cost: Form, theta: Array) -> Mask:
        """Find where a term in x alone adds a convex cost. Elsewhere it is computed."""
        is_used = term.holds(cost.left)
        is_alone = is_used & (cost.right == 0)
        if is_alone.any():
            factor = term.factor(cost.terms(is_alone)).scaled(term.curvature)
            is_alone &= np.isin(cost.left, term.symbols[self._signs.holds(factor, theta)])
        if (is_computed := is_used & ~is_alone).any() and term.written is None:
            self._signs.prefer(term.factor(cost.terms(is_computed)).scaled(-term.curvature))
            self.concave.append(term)
        return is_alone

    def _convex(self, term: Term, factor: Form) -> Form:
        self._require(term, factor, term.curvature)
        value = self._quadratic(term) if factor.is_data else None
        if value is not None:
            self._stage.constrain(self._stage.needed_domain(term.atom), term.text)
            self.quadratic.append(term.text)
        elif factor.is_data:
            value = self._stage.graph(term.atom, term.text)
        else:
            value = self._stage.epigraph(term.atom, is_factor=True)
            value = self._stage.copied(value, value.entry[value.right == 0], term.text)
        return affine.dot(factor, value, self._stage.slots)

    def _settle(self, term: Term) -> None:
        """Make a term convex or concave by cvxpy's rules, or else a function of x."""
        atom, is_in_x = term.atom, term.depends_on == "earlier"
        if term.written is not None:
            return
        if is_in_x and not can_stay(atom) and (not term.is_dcp or self._stage.spares_cone(atom)):
            term.written = atom
        elif not term.is_dcp:
            try:
                term.atom = Separator(self._stage).separated(atom, own_curvature(atom))
            except Inseparable:
                raise ModelError(
                    f"The {self._stage.name} term {term.text} is neither convex nor concave by "
                    "cvxpy's rules, even for a fixed x. Inside a function, write a square with "
                    "cp.square or cp.sum_squares. A product of x and y must stand outside any "
                    "function but a scalar cp.pos, cp.neg, cp.maximum or cp.minimum of the whole "
                    f"cost. {SIGN_HINT}"
                ) from None
            term.written = atom

    def _require(self, term: Term, factor: Form, sign: int) -> None:
        shape = "convex" if term.curvature > 0 else "concave"
        self._signs.require(
            factor.scaled(sign),
            f"The {self._stage.name} term {term.text} is {shape}, and its factor can have the "
            f"wrong sign{{where}}. {_RULE}",
        )

    def _quadratic(self, term: Term) -> Form | None:
        """The term as a quadratic form, if it is one."""
        atom, stage = term.atom, self._stage
        if is_square(atom):
            return squared(stage, atom, self._simple(term))
        if isinstance(atom, cp.huber):
            inner = stage.auxiliary(atom.shape, term.text)
            up, down = (stage.auxiliary(atom.shape, term.text) for _ in range(2))
            stage.require(up, ">=", term.text)
            stage.require(down, ">=", term.text)
            stage.require(inner + up - down - stage.graph(atom.args[0], term.text), "==", term.text)
            tails = affine.elementwise(up + down, stage.polynomial(atom.M), stage.slots)
            return affine.elementwise(inner, inner, stage.slots) + tails.scaled(2)
        return None

    def _simple(self, term: Term) -> Form:
        """The first argument, with one variable an entry, so that its square is diagonal."""
        form = self._stage.graph(term.atom.args[0], term.text).tidy()
        distinct = np.unique(np.stack([form.entry, form.right])[:, form.right > 0], axis=1)[0]
        several = np.flatnonzero(np.bincount(distinct) > 1)
        return self._stage.copied(form, np.append(several, form.entry[form.left > 0]), term.text)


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
