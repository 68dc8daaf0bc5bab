"""Compiles expressions of x and data into the `Function`s that the solver evaluates.

A form here is linear in the features, which take the place of symbols: 1, then x, then the results
of operations. Operations of one kind and depth become one step, so S scalar expressions in a stack
cost no more to evaluate than one vector expression.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.prod import Prod
from cvxpy.atoms.quad_form import QuadForm

from dpme.errors import ModelError
from dpme.frontends.cvxpy import affine, calculus, text
from dpme.frontends.cvxpy.forms import Form, Shape, stack
from dpme.frontends.cvxpy.quadratics import ZERO_EIGENVALUE
from dpme.frontends.cvxpy.slots import MatrixTable
from dpme.frontends.cvxpy.stage import Stage
from dpme.model.fields import Array, Index
from dpme.model.functions import operations
from dpme.model.functions.enclosure import Enclosure
from dpme.model.functions.graph import Function, Step
from dpme.model.functions.operations import Operation, Slopes
from dpme.model.matvec import Product

_JUMPS = (cp.floor, cp.ceil, cp.sign, cp.length)
_UNARY: dict[type, Operation] = {
    cp.abs: operations.ABS,
    cp.entr: operations.ENTROPY,
    cp.exp: operations.EXP,
    cp.log: operations.LOG,
    cp.logistic: operations.LOGISTIC,
}


class _Member(NamedTuple):
    """One use of an operation."""

    atom: Any
    features: Index
    args: list[Form]


class Graph:
    """`name` is what messages call it. `is_signed` lets odd powers take a negative base, and
    `quad_over_lin` a negative divisor, which cvxpy forbids so that they are convex."""

    def __init__(self, stage: Stage, name: str, is_signed: bool = True) -> None:
        self._stage, self._name, self._is_signed = stage, name, is_signed
        self._levels: list[tuple[bool, int]] = [(False, 0)] * (1 + stage.earlier)
        """For each feature, whether it varies by scenario, and its depth."""
        self._members: dict[tuple[bool, int, int, Operation], list[_Member]] = defaultdict(list)
        self._forms: dict[int, tuple[Any, Form]] = {}

    def form(self, expr: Any) -> Form:
        if id(expr) not in self._forms:
            self._forms[id(expr)] = expr, self._compiled(expr).broadcast(expr.shape)
        return self._forms[id(expr)][1]

    def of_terms(self, form: Form) -> Form:
        """A form of the stage, with features for the terms in x that are its left symbols."""
        terms = [term for term in self._stage.terms if term.holds(form.left).any()]
        symbols = np.concatenate([term.symbols for term in terms])
        features = stack([self.form(term.expression) for term in terms])
        each = np.arange(len(form.coef))
        factors = Form(each.shape, each, 0 * each, 0 * each, form.slot, form.coef)
        chosen = features.gather(np.searchsorted(symbols, form.left))
        products = affine.elementwise(factors, chosen, self._stage.slots)
        return products.scatter(form.entry, form.shape)

    def table(self, output: Form) -> Callable[[Array], Function]:
        """What gives the `Function` of these features for any `theta`."""

        def table(form: Form) -> MatrixTable:
            return MatrixTable(form, form.entry, form.left, (form.size, len(self._levels)))

        steps = []
        for (*_, operation), members in sorted(self._members.items(), key=lambda kv: kv[0][:2]):
            args = [table(stack(forms)) for forms in zip(*(m.args for m in members), strict=True)]
            features = np.concatenate([member.features for member in members])
            steps.append((Step(operation, features, (), partial(self._text, members)), args))
        return partial(_function, self._stage.earlier, steps, table(output))

    def _text(self, members: list[_Member], entry: int) -> str:
        ends = np.cumsum([len(member.features) for member in members])
        atom = members[int(np.searchsorted(ends, entry, side="right"))].atom
        return text.as_written(self._stage.shadows.show(atom))

    def _compiled(self, expr: Any) -> Form:
        if expr.is_affine():
            return self._stage.polynomial(expr)
        if not isinstance(expr, Atom) or isinstance(expr, _JUMPS):
            raise ModelError(f"{self._name} must be smooth, but holds {text.show(expr)}.")
        if (simpler := self._in_other_words(expr)) is not None:
            return self.form(simpler)
        args = [self.form(arg) for arg in expr.args]
        if isinstance(expr, affine.PRODUCTS):
            return self._product(expr, *args)
        if affine.covers(expr):
            return affine.linear(expr, args)
        if calculus.is_elementwise(expr):
            args = [arg.broadcast(expr.shape) for arg in args]
        return self._nonlinear(expr, args)

    def _in_other_words(self, atom: Any) -> Any:
        """An atom as sums and products of simpler ones, or None."""
        first = atom.args[0]
        if isinstance(atom, cp.norm1):
            return cp.sum(cp.abs(first), axis=atom.axis)
        if isinstance(atom, cp.quad_over_lin):
            squares, divisor = cp.sum(cp.square(first), axis=atom.axis), atom.args[1]
            if self._is_signed or divisor.is_constant():
                return squares / divisor
            return cp.multiply(squares, cp.inv_pos(divisor))
        if isinstance(atom, cp.xexp):
            return cp.multiply(first, cp.exp(first))
        if isinstance(atom, cp.cumprod) and atom.ndim == 1:
            return cp.hstack([cp.prod(first[: k + 1]) for k in range(atom.size)])
        if not isinstance(atom, QuadForm):
            return None
        vector, matrix = cp.vec(first, order="C"), self.form(atom.args[1])
        if not matrix.is_constant:
            return cp.sum(cp.multiply(vector, atom.args[1] @ vector))
        square = matrix.value().reshape(vector.size, -1)
        weights, axes = np.linalg.eigh((square + square.T) / 2)
        is_kept = np.abs(weights) >= ZERO_EIGENVALUE * np.abs(weights).max()
        return weights[is_kept] @ cp.square(axes.T[is_kept] @ vector)

    def _nonlinear(self, atom: Any, args: list[Form]) -> Form:
        apply, one = partial(self._apply, atom), Form.constant(1.0)
        if isinstance(atom, cp.log1p):
            return apply(operations.LOG, args[0] + one)
        if type(atom) in _UNARY:
            return apply(_UNARY[type(atom)], args[0])
        if isinstance(atom, cp.maximum):
            return apply(operations.LARGEST, *args)
        if isinstance(atom, cp.minimum):
            return -apply(operations.LARGEST, *(-arg for arg in args))
        if isinstance(atom, Power):
            return self._power(atom, args[0], self._stage.polynomial(atom.p))
        if isinstance(atom, cp.huber) and (limit := self._stage.polynomial(atom.M)).is_constant:
            return apply(operations.huber(float(limit.value()[0])), args[0])
        if isinstance(atom, Prod):
            return self._of_rows(atom, args[0].gather(calculus.members(atom)))
        self._stage.require_plain_settings(atom)
        return apply(_ByCvxpy(self._name, atom), *args, shape=atom.shape)

    def _power(self, atom: Any, base: Form, exponent: Form) -> Form:
        if not exponent.is_constant:
            logarithm = self._apply(atom, operations.LOG, base)
            scaled = affine.elementwise(exponent, logarithm, self._stage.slots)
            return self._apply(atom, operations.EXP, scaled)
        if (p := float(exponent.value()[0])) in (0, 1):
            return base if p else Form.constant(np.ones(base.shape))
        is_signed = p.is_integer() and (self._is_signed or (p > 0 and p % 2 == 0))
        return self._apply(atom, operations.power(p, is_signed), base)

    def _of_rows(self, atom: Any, factors: Form) -> Form:
        """The product of each row of a matrix, by halving."""
        while (width := factors.shape[1]) > 1:
            place, half = np.arange(factors.size).reshape(-1, width), width // 2
            pair = factors.gather(place[:, :half]), factors.gather(place[:, half : 2 * half])
            products = self._apply(atom, operations.TIMES, *pair)
            joined = (
                np.arange(products.size).reshape(-1, half),
                products.size + place[:, 2 * half :],
            )
            factors = stack([products, factors]).gather(np.hstack(joined))
        return factors

    def _product(self, atom: Any, first: Form, second: Form) -> Form:
        slots = self._stage.slots
        if isinstance(atom, affine.DivExpression) and second.is_data:
            second = self._stage.reciprocal(second, atom)
        elif isinstance(atom, affine.DivExpression):
            if isinstance(atom.args[1], affine.Promote):
                second = self.form(atom.args[1].args[0])
            second = self._apply(atom, operations.power(-1.0, True), second)
            second = second.broadcast(atom.args[1].shape)
        if first.is_data or second.is_data:
            return affine.bilinear(atom, first, second, slots)
        # Number the two factors' entries from 1, and see which pairs the atom multiplies.
        numbered = (
            Form.of(first.shape, left=np.arange(1, first.size + 1)),
            Form.of(second.shape, right=np.arange(1, second.size + 1)),
        )
        pairs = affine.bilinear(atom, *numbered, slots)
        factors = first.gather(pairs.left - 1), second.gather(pairs.right - 1)
        products = self._apply(atom, operations.TIMES, *factors)
        return products.scaled(pairs.coef).scatter(pairs.entry, atom.shape)

    def _apply(
        self, atom: Any, operation: Operation, *args: Form, shape: Shape | None = None
    ) -> Form:
        """New features for an operation's result, which by default has its arguments' shape."""
        shape = args[0].shape if shape is None else shape
        used = {feature for arg in args for feature in arg.left.tolist()}
        varies = any(arg.slot.any() for arg in args) or any(self._levels[k][0] for k in used)
        level = varies, 1 + max((self._levels[k][1] for k in used), default=0)
        features = len(self._levels) + np.arange(int(np.prod(shape)))
        self._levels += [level] * len(features)
        self._members[*level, len(args), operation].append(_Member(atom, features, list(args)))
        return Form.of(shape, left=features)


def keeps_curvature(expr: Any) -> bool:
    """Whether the curvature that cvxpy finds also holds for an unsigned graph.

    cvxpy takes u ** 6 to rise with u, since it forbids a negative u, which any graph allows.
    """
    if isinstance(expr, Power) and not expr.p.parameters() and expr.p.value % 2 == 0:
        base = expr.args[0]
        if expr.is_incr(0) and not (base.is_affine() or base.is_nonneg()):
            return False
    return all(map(keeps_curvature, expr.args))


def _function(
    size: int, steps: list[tuple[Step, list[MatrixTable]]], output: MatrixTable, theta: Array
) -> Function:
    filled = (
        replace(step, args=tuple(Product(arg.matrix(theta)) for arg in args))
        for step, args in steps
    )
    matrix = output.matrix(theta)
    return Function(size, tuple(filled), Product(matrix)).with_output(matrix)


@dataclass(eq=False)
class _ByCvxpy:
    """An atom that has no operation of its own, and so no enclosure."""

    name: str
    atom: Any
    is_entrywise: bool = False

    def linearise(self, args: Sequence[Array]) -> tuple[Array, list[Slopes]]:
        try:
            value, slopes = calculus.linearise(self.atom, args)
        except NotImplementedError:
            slopes = []
        if not slopes:
            shown = text.show(self.atom)
            raise ModelError(f"{self.name} holds {shown}, for which cvxpy has no derivative.")
        return value, slopes

    def enclose(self, args: Sequence[Enclosure]) -> None:
        return None
