"""The signs on which an objective's curvature rests, checked against bounds and data."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.frontends.cvxpy.forms import Form
from dpme.frontends.cvxpy.slots import MatrixTable
from dpme.frontends.cvxpy.stage import Stage
from dpme.frontends.cvxpy.symbols import with_sure_sign
from dpme.model.fields import Array, Mask, Vector

_ROUNDING = 1e-12
"""Of an entry's terms. A small entry that cancels nothing keeps its sign, in any units."""


class Signs:
    """Forms that must never be negative. Each of their terms has at most one symbol."""

    def __init__(self, stage: Stage, lo: Array, hi: Array) -> None:
        self._stage, self._earlier = stage, (lo, hi)
        self._required: list[tuple[MatrixTable, str]] = []
        self._preferred: list[MatrixTable] = []
        self._ranges = np.empty((2, 0))

    def require(self, form: Form, message: str) -> None:
        """Have `check` raise the message, in which {where} stands for the scenario."""
        if len(form.coef) and not (form.is_constant and form.value().min() >= 0):
            self._required.append((self._table(form), message))

    def prefer(self, form: Form) -> None:
        """Have `check` tell whether the form is never negative."""
        if len(form.coef) and not (form.is_constant and form.value().min() >= 0):
            self._preferred.append(self._table(form))

    def holds(self, form: Form, theta: Array) -> Mask:
        """The entries that are never negative, without recourse to the stage's own bounds."""
        if form.is_constant:
            return form.value() >= -_ROUNDING * np.bincount(form.entry, abs(form.coef), form.size)
        return self._least(self._table(form), theta, None).min(axis=1) >= 0

    def check(self, theta: Array, own: tuple[Vector, Vector]) -> bool:
        """Return whether the preferred signs hold. `own` bounds the stage's columns."""
        for table, message in self._required:
            bad = self._least(table, theta, own).min(axis=0) < 0
            if bad.any():
                where = f" in scenario {bad.argmax()}" if len(bad) > 1 else ""
                raise ModelError(message.replace("{where}", where))
        return all(self._least(table, theta, own).min() >= 0 for table in self._preferred)

    def _table(self, form: Form) -> MatrixTable:
        return MatrixTable(form, form.entry, form.symbol, (form.size, self._stage.symbol_count))

    def _least(self, table: MatrixTable, theta: Array, own: tuple[Vector, Vector] | None) -> Array:
        """A lower bound on each entry and scenario, by interval arithmetic, but for rounding."""
        matrix = table.matrix(theta)
        coef = matrix.entries.columns()
        lo, hi = self._symbol_ranges()[:, matrix.cols, None]
        columns = np.array(list(self._stage.columns), dtype=np.intp)
        is_own = np.isin(matrix.cols, columns)
        if own and is_own.any():
            column = np.searchsorted(columns, matrix.cols).clip(max=len(columns) - 1)
            lo = np.where(is_own[:, None], own[0].columns()[column], lo)
            hi = np.where(is_own[:, None], own[1].columns()[column], hi)
        worst = coef * np.where(coef > 0, lo, np.where(coef < 0, hi, 0))
        worst *= 1 + _ROUNDING * np.sign(worst)
        return sp.eye_array(matrix.height, format="csc")[:, matrix.rows] @ worst

    def _symbol_ranges(self) -> Array:
        stage = self._stage
        if self._ranges.shape[1] < stage.symbol_count:
            ranges = np.repeat([[-np.inf], [np.inf]], stage.symbol_count, axis=1)
            ranges[:, 0] = 1
            ranges[:, 1 : 1 + stage.earlier] = self._earlier
            for term in stage.terms:
                atom = stage.shadows.of(term.atom)  # which knows the bounds on x
                if term.is_function or not term.is_dcp or stage.spares_cone(atom):
                    atom = with_sure_sign(atom)
                lo = np.full(atom.size, 0 if atom.is_nonneg() else -np.inf)
                hi = np.full(atom.size, 0 if atom.is_nonpos() else np.inf)
                # cvxpy's interval rules do not cover every atom, and the sign may be enough.
                with (
                    suppress(ValueError, TypeError, NotImplementedError),
                    np.errstate(all="ignore"),
                ):
                    limits = (np.broadcast_to(b, atom.shape) for b in atom.get_bounds())
                    lo, hi = np.fmax(lo, next(limits).ravel()), np.fmin(hi, next(limits).ravel())
                ranges[:, term.symbols] = lo, hi
            self._ranges = ranges
        return self._ranges
