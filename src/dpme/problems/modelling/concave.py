"""The part of the cost of y that is nonlinear and concave in x.

It is linear in a vector of features: the number 1, then x, then the entries of nonlinear atoms,
whose arguments are in turn linear in the features before them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.problems.fields import Array, Index, Matrix, Span
from dpme.problems.modelling import calculus
from dpme.problems.modelling.forms import Form
from dpme.problems.modelling.slots import MatrixTable
from dpme.problems.modelling.stage import Stage, Term


@dataclass(frozen=True, eq=False)
class _Map:
    """A matrix with its shared entries apart, so that they are applied only once."""

    shared: sp.csr_array
    rows: Index
    cols: Index
    values: Array  # (len(rows), S)

    @classmethod
    def of(cls, matrix: Matrix) -> _Map:
        varying, base = matrix.entries.varying, matrix.entries.base.copy()
        base[varying] = 0
        shared = sp.csr_array((base, (matrix.rows, matrix.cols)), (matrix.height, matrix.width))
        return cls(shared, matrix.rows[varying], matrix.cols[varying], matrix.entries.values)

    def take(self, span: Span) -> _Map:
        return replace(self, values=self.values[:, span]) if len(self.rows) else self

    def transposed(self) -> _Map:
        return _Map(self.shared.T, self.cols, self.rows, self.values)

    def __matmul__(self, columns: Array) -> Array:
        product = self.shared @ columns
        if not len(self.rows):
            return product
        return product + _added(self.rows, self.values * columns[self.cols], len(product))


@dataclass(frozen=True, eq=False)
class _Step:
    term: Term
    features: Index
    args: tuple[_Map, ...]


@dataclass(frozen=True, eq=False)
class Concave:
    """What `Scenarios._concave` holds. Nothing in it changes, so threads can share it."""

    _steps: tuple[_Step, ...]
    _costs: _Map

    def take(self, span: Span) -> Concave:
        steps = (replace(s, args=tuple(arg.take(span) for arg in s.args)) for s in self._steps)
        return Concave(tuple(steps), self._costs.take(span))

    def cost(self, z: Array, span: Span) -> Array:
        """The addition to the cost of y, as (n2, B) or (n2, 1)."""
        part = self.take(span)
        return part._costs @ part._features(z)[0]

    def gradient(self, z: Array, span: Span, y: Array) -> Array:
        """A supergradient in z of cost(z)'y for each scenario, as (n1, B)."""
        part = self.take(span)
        slopes = part._features(z)[1]
        weights = part._costs.transposed() @ y
        for step, by_argument in zip(part._steps[::-1], slopes[::-1], strict=True):
            for arg, slope in zip(step.args, by_argument, strict=False):
                pulled = slope.values * weights[step.features[slope.output]]
                weights += arg.transposed() @ _added(slope.entry, pulled, arg.shared.shape[0])
        return weights[1 : 1 + len(z)]

    def _features(self, z: Array) -> tuple[Array, list[list[calculus.Slopes]]]:
        features = np.zeros((self._costs.shared.shape[1], 1))
        features[: 1 + len(z), 0] = 1, *z
        slopes = []
        for step in self._steps:
            value, slope = calculus.linearise(step.term.atom, [arg @ features for arg in step.args])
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
            _Step(term, features, tuple(_Map.of(arg.matrix(theta)) for arg in args))
            for term, features, args in self._steps
        )
        return Concave(tuple(steps), _Map.of(self._costs.matrix(theta)))


def _added(rows: Index, values: Array, height: int) -> Array:
    """Add row k of `values` into row `rows[k]`."""
    count = len(rows)
    return sp.csc_array((np.ones(count), rows, np.arange(count + 1)), (height, count)) @ values
