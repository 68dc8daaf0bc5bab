"""The part of the cost of y that is nonlinear and concave in x.

It is linear in a vector of features: the number 1, then x, then the entries of nonlinear atoms,
whose arguments are in turn linear in the features before them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpme.errors import ModelError
from dpme.frontends.cvxpy import calculus
from dpme.frontends.cvxpy.curves import as_curves
from dpme.frontends.cvxpy.forms import Form
from dpme.frontends.cvxpy.slots import MatrixTable
from dpme.frontends.cvxpy.stage import Stage, Term
from dpme.frontends.cvxpy.text import as_written
from dpme.model.canonical import Curve
from dpme.model.editing import some_entries
from dpme.model.fields import Array, Index, Mask, Span
from dpme.model.matvec import Product, sums


@dataclass(frozen=True, eq=False)
class _Step:
    term: Term
    features: Index
    args: tuple[Product, ...]


@dataclass(frozen=True, eq=False)
class Concave:
    """What `Second.concave` holds. Threads can share it."""

    _size: int  # of x, without a risk measure's threshold
    _steps: tuple[_Step, ...]
    _costs: Product

    def take(self, span: Span) -> Concave:
        steps = (replace(s, args=tuple(arg.take(span) for arg in s.args)) for s in self._steps)
        return Concave(self._size, tuple(steps), self._costs.take(span))

    def cost(self, z: Array, span: Span) -> Array:
        """The addition to the cost of y, as (n2, B) or (n2, 1)."""
        return self._costs(span, self._features(z, span)[0])

    def gradient(self, z: Array, span: Span, y: Array) -> Array:
        """A supergradient in z of cost(z)'y for each scenario, as (n1, B)."""
        slopes = self._features(z, span)[1]
        weights = self._costs.transposed(span, y)
        for step, by_argument in zip(self._steps[::-1], slopes[::-1], strict=True):
            for arg, slope in zip(step.args, by_argument, strict=False):
                pulled = slope.values * weights[step.features[slope.output]]
                weights += arg.transposed(span, sums(slope.entry, pulled, arg.matrix.height))
        return np.pad(weights[1 : 1 + self._size], ((0, len(z) - self._size), (0, 0)))

    def entries(self) -> Index:
        used = np.concatenate([arg.matrix.cols for step in self._steps for arg in step.args])
        return np.unique(used[(used > 0) & (used <= self._size)]) - 1

    def separate(self, fixed: Array, prob: Array | None) -> tuple[list[Curve], Concave | None]:
        costs, curves = self._costs.matrix, list[Curve]()
        means, is_movable = costs.entries.base.copy(), np.isfinite(fixed[costs.rows])
        if prob is None:
            is_movable[costs.entries.varying] = False
        elif len(costs.entries.varying):
            means[costs.entries.varying] = costs.entries.values @ prob
        is_left = np.ones(costs.nnz, dtype=bool)
        for step in self._steps:
            if (args := self._affine_arguments(step)) is None:
                continue
            for entry, feature in enumerate(step.features):
                terms = np.flatnonzero((costs.cols == feature) & is_movable)
                factor = float(means[terms] @ fixed[costs.rows[terms]])
                text = as_written(step.term.text)
                found = as_curves(step.term.atom, args, entry, factor, text) if factor else []
                if found is not None:
                    curves += found
                    is_left[terms] = False
        return curves, self._with_terms(is_left)

    def _affine_arguments(self, step: _Step) -> list[Array] | None:
        """As matrices that multiply (1, x), if they are that, and the same in all scenarios."""
        matrices = [arg.matrix for arg in step.args]
        if any(len(m.entries.varying) or (m.cols > self._size).any() for m in matrices):
            return None
        return [matrix.at(0)[:, : 1 + self._size].toarray() for matrix in matrices]

    def _with_terms(self, kept: Mask) -> Concave | None:
        """Only some terms of the cost, and the atoms that they need."""
        if not kept.any():
            return None
        left = some_entries(self._costs.matrix, kept)
        needed, steps = left.cols, list[_Step]()
        for step in self._steps[::-1]:
            if np.isin(step.features, needed).any():
                steps.insert(0, step)
                needed = np.concatenate([needed, *(arg.matrix.cols for arg in step.args)])
        return Concave(self._size, tuple(steps), Product(left))

    def _features(self, z: Array, span: Span) -> tuple[Array, list[list[calculus.Slopes]]]:
        features = np.zeros((self._costs.matrix.width, 1))
        features[0], features[1 : 1 + self._size, 0] = 1, z[: self._size]
        slopes = []
        for step in self._steps:
            args = [arg(span, features) for arg in step.args]
            value, slope = calculus.linearise(step.term.atom, args)
            if not all(np.isfinite(part).all() for part in (value, *(s.values for s in slope))):
                raise ModelError(
                    f"The second-stage term {step.term.text} has no finite value or slope at "
                    f"x = {np.array2string(z, threshold=12)}. Add first-stage constraints that "
                    "keep x inside its domain."
                )
            if value.shape[1] > features.shape[1]:
                features = np.repeat(features, value.shape[1], axis=1)
            features[step.features] = value
            slopes.append(slope)
        return features, slopes


class ConcaveTable:
    """The concave cost as a function of `theta`. Each term of `cost` is feature * column."""

    def __init__(self, stage: Stage, terms: Sequence[Term], cost: Form, column: Index) -> None:
        self._size = stage.earlier
        arguments: dict[Term, list[Form]] = {}

        def visit(term: Term) -> None:
            args = stage.arguments(term.atom)
            used = np.concatenate([arg.left for arg in args])
            for inner in list(stage.terms):
                if inner not in arguments and np.isin(used, inner.symbols).any():
                    visit(inner)
            arguments[term] = args

        for term in terms:
            visit(term)
        symbols = np.concatenate([np.arange(1 + stage.earlier), *(t.symbols for t in arguments)])
        feature = np.full(stage.symbol_count, -1)
        feature[symbols] = np.arange(len(symbols))

        def table(form: Form, rows: Index, height: int) -> MatrixTable:
            return MatrixTable(form, rows, feature[form.left], (height, len(symbols)))

        self._costs = table(cost, column[cost.right], len(stage.columns))
        self._steps = [
            (term, feature[term.symbols], [table(arg, arg.entry, arg.size) for arg in args])
            for term, args in arguments.items()
        ]

    def concave(self, theta: Array) -> Concave:
        steps = (
            _Step(term, features, tuple(Product(arg.matrix(theta)) for arg in args))
            for term, features, args in self._steps
        )
        return Concave(self._size, tuple(steps), Product(self._costs.matrix(theta)))
