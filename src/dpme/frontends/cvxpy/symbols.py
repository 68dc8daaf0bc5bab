"""The symbols of one stage, and the nonlinear terms that some of them stand for.

Symbol 0 is the number 1. Then come the earlier decisions (x in the second stage, none in the
first), and then, as they arise, the stage's own variables and the entries of nonlinear terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.power import Power

from dpme.errors import ModelError
from dpme.frontends.cvxpy import affine, text
from dpme.frontends.cvxpy.forms import Form, group, slices
from dpme.frontends.cvxpy.shadows import Shadows
from dpme.frontends.cvxpy.slots import Slots
from dpme.frontends.cvxpy.term import PIECEWISE_LINEAR, Term
from dpme.model.fields import Array, Index, Mask


class Symbols:
    def __init__(self, shadows: Shadows, slots: Slots) -> None:
        self.shadows, self.slots = shadows, slots
        self.earlier, self.symbol_count = 0, 1
        self.terms: list[Term] = []
        self._leaves: dict[int, Form] = {}
        """The form of each variable, under its id."""
        self._earlier_ids: set[int] = set()
        self._earlier_variables: list[Any] = []
        self._in_functions: set[int] = set()
        self._stand_ins: dict[int, tuple[Any, Any]] = {}

    def inherit(self, variables: Sequence[cp.Variable], lo: Array, hi: Array) -> None:
        """Declare the earlier decisions, which are the leading entries of a bounded vector."""
        self.earlier = len(lo)
        symbols = self._symbols(self.earlier)
        for variable, span in zip(variables, slices(variables), strict=True):
            copy = self.shadows.variable(variable, (lo[span], hi[span]))
            self._leaves[copy.id] = Form.of(variable.shape, left=symbols[span])
            self._earlier_ids |= {variable.id, copy.id}
            self._earlier_variables.append(copy)

    def term(self, atom: Any, label: str) -> Form:
        """New symbols for the entries of a nonlinear atom."""
        term = Term(atom, self._symbols(atom.size), self.depends_on(atom), label)
        self.terms.append(term)
        side = "left" if term.depends_on == "earlier" else "right"
        return Form.of(atom.shape, **{side: term.symbols})

    def function(self, expr: Any) -> Form:
        """New symbols for an expression of x and data that the solver is to compute."""
        form = self.term(expr, self.shadows.show(expr))
        self.terms[-1].written = expr
        self._in_functions |= {self.shadows.of(variable).id for variable in expr.variables()}
        return form

    def stand_in(self, expr: Any, form: Form | None = None) -> Any:
        """A variable that equals `expr`: as that affine form, or else as a function of x."""
        if form is None and id(expr) in self._stand_ins:
            return self._stand_ins[id(expr)][1]
        sure = with_sure_sign(expr)
        signs = {"nonneg": sure.is_nonneg(), "nonpos": sure.is_nonpos() and not sure.is_nonneg()}
        variable = cp.Variable(expr.shape, name=self.shadows.show(expr), **signs)
        self._leaves[variable.id] = form or self.function(expr)
        if form is None:
            self._earlier_ids.add(variable.id)
            self._stand_ins[id(expr)] = expr, variable
        return variable

    def spares_cone(self, atom: Any) -> bool:
        """Whether a convex atom had better be computed too, as its variables are in functions."""
        if not self._in_functions or isinstance(atom, PIECEWISE_LINEAR):
            return False
        return {variable.id for variable in atom.variables()} <= self._in_functions

    def needed_domain(self, atom: Any) -> list[Any]:
        """Its domain, if its curvature rests on a sign that a computed argument could lose."""
        if not self._in_functions:
            return []
        sure = with_sure_sign(atom)
        domain = [] if sure.is_convex() or sure.is_concave() else list(atom.domain)
        if not all(limit.is_dcp() for limit in domain):
            raise ModelError(
                f"{text.as_written(self.shadows.show(atom))} is convex or concave only while the "
                "base of a power in it is at least 0. Write cp.pos(base), or bound x so that it is."
            )
        return domain

    def multiplied(self, first: Index, second: Index) -> Index:
        """Symbols for the products of pairs of symbols that are 1 or depend on x alone."""
        symbols, both = first + second, np.flatnonzero((first > 0) & (second > 0))
        if not len(both):
            return symbols
        distinct, which = group(first[both], second[both])
        pairs = np.array([first[both[distinct]], second[both[distinct]]])
        ends = np.cumsum([1, *(variable.size for variable in self._earlier_variables)])
        owners = [*zip(self._earlier_variables, map(np.arange, ends, ends[1:]), strict=True)]
        owners += [(term.expression, term.symbols) for term in self.terms]
        exprs, known = zip(*(each for each in owners if np.isin(pairs, each[1]).any()), strict=True)
        pool = cp.hstack([cp.vec(expr, order="C") for expr in exprs])
        factors = (pool[place] for place in np.searchsorted(np.concatenate(known), pairs))
        symbols[both] = self.function(cp.multiply(*factors)).left[which]
        self.terms[-1].text = f"a product of {' and '.join(map(self.shadows.show, exprs[:2]))}"
        return symbols

    def is_term(self, symbols: Index, depends_on: str | None = None) -> Mask:
        found = [term.symbols for term in self.terms if depends_on in (None, term.depends_on)]
        return np.isin(symbols, np.concatenate([np.empty(0, np.intp), *found]))

    def depends_on(self, expr: Any) -> Literal["earlier", "own", "both"]:
        earlier = {variable.id in self._earlier_ids for variable in expr.variables()}
        return "both" if len(earlier) == 2 else "earlier" if True in earlier else "own"

    def _times_function(self, atom: Any, k: int, other: Form) -> Form:
        """A product whose factor k is in x alone, and whose other factor is linear in y."""
        factor = atom.args[k]
        factor = self.function(1 / factor if isinstance(atom, DivExpression) else factor)
        is_in_x = (other.right <= self.earlier) | self.is_term(other.right, "earlier")
        left, right = self.multiplied(other.left, other.right * is_in_x), other.right * ~is_in_x
        # Number the other factor's terms from 1, and see where the atom puts them.
        numbered = replace(other, left=0 * left, right=1 + np.arange(len(left)))
        form = affine.bilinear(atom, *((numbered, factor) if k else (factor, numbered)), self.slots)
        left, right = self.multiplied(form.left, left[form.right - 1]), right[form.right - 1]
        return replace(form, left=left, right=right).tidy()

    def _symbols(self, count: int) -> Index:
        self.symbol_count += count
        return np.arange(self.symbol_count - count, self.symbol_count)


def with_sure_sign(expr: Any) -> Any:
    """cvxpy finds u ** 3 nonnegative, since it forbids a negative u. A function of x allows one."""
    if expr.is_affine():
        return expr
    args = [with_sure_sign(arg) for arg in expr.args]
    is_odd = isinstance(expr, Power) and not expr.p.parameters() and expr.p.value % 2 == 1
    if (is_odd or isinstance(expr, cp.quad_over_lin)) and not args[-1].is_nonneg():
        # cvxpy's interval rules do not cover every atom.
        with suppress(ValueError, TypeError, NotImplementedError), np.errstate(all="ignore"):
            if np.min(args[-1].get_bounds()[0]) >= 0:
                return expr
        return cp.Variable(expr.shape)
    return expr.copy(args)
