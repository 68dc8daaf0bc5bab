"""Private copies of the user's expressions.

In a copy, a Parameter with one value is a constant, and no other leaf has a value. So cvxpy
cannot build a stale value into an epigraph, and the user's objects are never written to. The
leaves also carry the signs that follow from data and bounds, which widens what cvxpy's rules allow.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.suppfunc import SuppFuncAtom

from dpme.errors import ModelError
from dpme.frontends.cvxpy import text
from dpme.frontends.cvxpy.data import Sample
from dpme.model.fields import Array


class Fixed:
    """The Parameters that were compiled in as constants, with the values that they had."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[cp.Parameter, Array]] = {}

    def read(self, parameter: cp.Parameter) -> Array:
        value = _value(parameter)
        if value is None:
            raise ModelError(
                f"Parameter {parameter.name()} has no data. Set its .value, or, if it is random "
                "and in the second stage, add it to `scenarios`."
            )
        self._seen[parameter.id] = parameter, value
        return value

    def have_changed(self) -> bool:
        now = ((_value(parameter), value) for parameter, value in self._seen.values())
        return any(new is None or not np.array_equal(new, old) for new, old in now)


class Shadows:
    """Makes the copies for one stage. A shared subexpression stays shared."""

    def __init__(self, sample: Sample, fixed: Fixed) -> None:
        self._sample, self._fixed = sample, fixed
        # Both hold on to the objects whose `id` they are keyed by.
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._originals: dict[int, Any] = {}
        self.random: dict[int, int] = {}
        """From the id of a random Parameter's copy to the id of the user's Parameter."""
        self.is_complete = sample.is_complete

    def variable(self, variable: cp.Variable, bounds: tuple[Array, Array] | None = None) -> Any:
        """Make the copy of a user's variable, which is known to lie within flat `bounds`."""
        _require_real(variable)
        lo, hi = bounds or (np.array(-np.inf), np.array(np.inf))
        nonneg = bool(variable.is_nonneg() or (lo >= 0).all())
        copy = cp.Variable(
            variable.shape,
            name=variable.name(),
            nonneg=nonneg,
            nonpos=bool(variable.is_nonpos() or (hi <= 0).all()) and not nonneg,
            symmetric=variable.ndim > 1 and variable.is_symmetric(),
            bounds=bounds and [limit.reshape(variable.shape) for limit in bounds],
        )
        return self._remember(variable, copy)

    def of(self, expr: Any) -> Any:
        known = self._copies.get(id(expr))
        return known[1] if known else self._remember(expr, self._copy(expr))

    def with_arguments(self, copy: Any, args: list[Any]) -> Any:
        """A copy of a copy, which messages show as the original."""
        other = cp.huber(args[0], copy.M) if isinstance(copy, cp.huber) else copy.copy(args)
        self._copies[id(other)], self._originals[id(other)] = (other, other), self.original(copy)
        return other

    def show(self, copy: Any) -> str:
        """The user's own words for a copy."""
        return text.show(self.original(copy))

    def original(self, copy: Any) -> Any:
        return self._originals.get(id(copy), copy)

    def _remember(self, expr: Any, copy: Any) -> Any:
        self._copies[id(expr)] = expr, copy
        self._copies[id(copy)] = copy, copy
        self._originals.setdefault(id(copy), expr)
        return copy

    def _copy(self, expr: Any) -> Any:
        if isinstance(expr, cp.Variable | cp.Constant | cp.Parameter):
            _require_real(expr)
            return self._parameter(expr) if isinstance(expr, cp.Parameter) else expr
        if not isinstance(expr, Atom) or isinstance(expr, cp.perspective | SuppFuncAtom):
            raise ModelError(
                f"{text.show(expr)} is a {type(expr).__name__}, which the cvxpy form cannot take. "
                "Write out its variables and constraints instead."
            )
        args = [self.of(arg) for arg in expr.args]
        if isinstance(expr, cp.huber):
            return cp.huber(args[0], self.of(expr.M))
        return expr.copy(args)

    def _parameter(self, parameter: cp.Parameter) -> Any:
        if parameter.id not in self._sample.values:
            constant = cp.Constant(self._fixed.read(parameter))
            return cp.psd_wrap(constant) if parameter.is_psd() else constant
        declared = {key: parameter.attributes[key] for key in ("symmetric", "PSD", "NSD", "diag")}
        nonneg, nonpos = parameter.is_nonneg(), parameter.is_nonpos()
        if self._sample.is_complete:
            least, greatest = self._sample.values[parameter.id].extremes()
            nonneg, nonpos = nonneg or least.min() >= 0, nonpos or greatest.max() <= 0
        copy = cp.Parameter(
            parameter.shape, parameter.name(), nonneg=bool(nonneg), nonpos=bool(nonpos), **declared
        )
        self.random[copy.id] = parameter.id
        return copy


def _value(parameter: cp.Parameter) -> Array | None:
    value: Any = parameter.value if parameter.sparse_idx is None else parameter.value_sparse
    if value is None:
        return None
    return np.array(value.toarray() if sp.issparse(value) else value, dtype=float)


def _require_real(leaf: Any) -> None:
    if leaf.is_complex():
        raise ModelError(f"{text.show(leaf)} is complex. Use its real and imaginary parts.")
