"""The data of the two stages in array form.

Shapes: x has n1 entries and y has n2; there are m1 and m2 rows, and S scenarios.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np

from dpme.errors import ModelError
from dpme.frontends.arrays import parsing, validation
from dpme.frontends.arrays.arguments import (
    FIRST_AXES,
    ROWS,
    SCENARIOS,
    SECOND_AXES,
    X,
    Y,
    without_labels,
)
from dpme.frontends.arrays.assignment import require_assignable
from dpme.frontends.labelled.labels import Axis, Labels
from dpme.model.canonical import SECOND_FIELDS, First, Second
from dpme.model.fields import Array, Mask, Matrix, Vector
from dpme.support.memory import watching_memory

if TYPE_CHECKING:
    import pandas as pd


class _Stage:
    """Arrays that may be assigned one at a time, and are checked together when next used."""

    _AXES: ClassVar[Mapping[str, tuple[str, ...]]]
    is_edited: bool
    """Whether an array has been assigned since the checks."""
    axis_labels: Mapping[str, pd.Index]
    """The labels that the user's data had on each axis."""

    def __setattr__(self, name: str, value: Any) -> None:
        require_assignable(self, name, self._AXES)
        super().__setattr__(name, value)
        if name in self._AXES:
            self.is_edited = True

    def _checked(self) -> Self:
        """The stage itself, or after an assignment a new one that has passed every check."""
        if not self.is_edited:
            return self
        arrays = {name: getattr(self, name) for name in self._AXES}
        if isinstance(arrays["integer"], np.ndarray) and not arrays["integer"].any():
            del arrays["integer"]  # a mask that marks nothing fits a variable of any size
        kind: Any = FirstStage if isinstance(self, FirstStage) else Scenarios
        return cast(Self, kind(**arrays, _labels=self.axis_labels))

    def _finish(self, labels: Mapping[str, Labels], sizes: Mapping[str, int]) -> None:
        # Labels from before an assignment are void once their axis has another length.
        self.axis_labels = {
            axis: index
            for axis, index in labels.items()
            if index is not None and len(index) == sizes.get(axis)
        }
        self.is_edited = False


class FirstStage(_Stage):
    """Minimise `c'x + x'Px/2` subject to `a_lo <= A x <= a_hi` and `x_lo <= x <= x_hi`.

    Matrices may be dense or SciPy sparse. One number serves for a whole bound.

    Args:
        c: The cost of each of the n1 entries of x.
        A: The rows, as (m1, n1). By default there are none.
        a_lo: The rows' lower bounds. By default minus infinity.
        a_hi: The rows' upper bounds. By default infinity.
        x_lo: The lower bounds on x. By default 0.
        x_hi: The upper bounds on x. By default infinity.
        P: A positive semidefinite matrix, as (n1, n1). By default zero.
        integer: A mask of the entries that must be whole numbers, or True for all of them.
    """

    _AXES = FIRST_AXES

    def __init__(
        self,
        c: Any,
        A: Any = None,
        a_lo: Any = None,
        a_hi: Any = None,
        x_lo: Any = None,
        x_hi: Any = None,
        P: Any = None,
        integer: Any = None,
        *,
        _labels: Mapping[str, Labels] | None = None,
    ) -> None:
        arguments = c, A, a_lo, a_hi, x_lo, x_hi, P, integer
        arguments, labels = without_labels(arguments, self._AXES, _labels)
        c, A, a_lo, a_hi, x_lo, x_hi, P, integer = arguments
        cost = parsing.vector("c", c, None)
        if cost.size == 0:
            raise ModelError("c is empty. The first stage needs at least one variable.")
        rows = parsing.matrix("A", A, None, cost.size)
        hessian = parsing.matrix("P", P, cost.size, cost.size)
        bounds = {
            "a_lo": parsing.bound("a_lo", a_lo, rows.height, -np.inf),
            "a_hi": parsing.bound("a_hi", a_hi, rows.height, np.inf),
            "x_lo": parsing.bound("x_lo", x_lo, cost.size, 0.0),
            "x_hi": parsing.bound("x_hi", x_hi, cost.size, np.inf),
        }
        terms: dict[str, Vector | Matrix] = {"c": cost, "A": rows, "P": hessian}
        for name, field in (terms | bounds).items():
            if field.count > 1:
                raise ModelError(
                    f"{name} has shape {field.shape}, but first-stage data has no scenario axis."
                )
        for name, field in terms.items():
            validation.require_finite(name, field)
        for lo, hi in ("a_lo", "a_hi"), ("x_lo", "x_hi"):
            validation.require_bounds((lo, hi), bounds[lo], bounds[hi])
        hessian = parsing.symmetric(hessian)
        validation.require_semidefinite("P", hessian)

        self.c, self.A, self.P = cost.base, rows.at(0), hessian.at(0)
        self.a_lo, self.a_hi, self.x_lo, self.x_hi = (field.base for field in bounds.values())
        self.integer = _integer_mask(integer, cost.size, X)
        self._finish(labels, {X: cost.size, ROWS: rows.height})

    def __repr__(self) -> str:
        return f"FirstStage({np.size(self.c)} variables, {np.size(self.a_lo)} rows)"


class Scenarios(_Stage):
    """The second stage, as arrays. In each scenario, psi_s(x) is the optimal value of::

        minimise    (w0 + w'x) (q'y + y'Qy/2) + x'D y
        subject to  h_lo <= T x + W y <= h_hi,   y_lo <= y <= y_hi

    Each array is shared, with the shape below, or has a leading scenario axis. Matrices may be
    SciPy sparse, or lists of sparse matrices. `numpy.asarray` gives any attribute back as dense.

    Args:
        q: The cost of each of the n2 entries of y.
        W: The coefficients of y in the rows, as (m2, n2).
        T: Those of x, as (m2, n1). By default zero.
        h_lo: The rows' lower bounds. By default minus infinity.
        h_hi: The rows' upper bounds. By default infinity.
        y_lo: The lower bounds on y. By default 0.
        y_hi: The upper bounds on y. By default infinity.
        D: The cost of products of x and y, as (n1, n2). By default zero.
        Q: A positive semidefinite matrix, as (n2, n2). By default zero.
        w0: The constant of the weight, such as a probability that depends on x. By default 1.
        w: The weight's slope, as (n1,). By default zero.
        prob: The S probabilities. By default 1/S.
        integer: A mask of the entries of y that must be whole numbers, or True for all of them.
            It is the same in every scenario.
    """

    _AXES = SECOND_AXES

    @watching_memory("Reading the scenarios")
    def __init__(
        self,
        q: Any,
        W: Any,
        T: Any = None,
        h_lo: Any = None,
        h_hi: Any = None,
        y_lo: Any = None,
        y_hi: Any = None,
        D: Any = None,
        Q: Any = None,
        w0: Any = None,
        w: Any = None,
        prob: Any = None,
        integer: Any = None,
        *,
        _labels: Mapping[str, Labels] | None = None,
    ) -> None:
        arguments = q, W, T, h_lo, h_hi, y_lo, y_hi, D, Q, w0, w, prob, integer
        arguments, labels = without_labels(arguments, self._AXES, _labels)
        q, W, T, h_lo, h_hi, y_lo, y_hi, D, Q, w0, w, prob, integer = arguments
        self.q = parsing.vector("q", q, None)
        n2 = self.q.size
        if n2 == 0:
            raise ModelError("q is empty. The second stage needs at least one variable.")
        self.W = parsing.matrix("W", W, None, n2)
        m2 = self.W.height
        self.T = parsing.matrix("T", T, m2, None)
        self.h_lo = parsing.bound("h_lo", h_lo, m2, -np.inf)
        self.h_hi = parsing.bound("h_hi", h_hi, m2, np.inf)
        self.y_lo = parsing.bound("y_lo", y_lo, n2, 0.0)
        self.y_hi = parsing.bound("y_hi", y_hi, n2, np.inf)
        self.D = parsing.matrix("D", D, None, n2)
        self.Q = parsing.matrix("Q", Q, n2, n2)
        self.w0 = parsing.scalar("w0", w0, 1.0)
        self.w = parsing.vector("w", np.empty(0) if w is None else w, None)
        self.prob = self._probabilities(prob)
        self.integer = _integer_mask(integer, n2, Y)

        for name in "q", "W", "T", "D", "Q", "w0", "w":
            validation.require_finite(name, getattr(self, name))
        validation.require_bounds(("h_lo", "h_hi"), self.h_lo, self.h_hi)
        validation.require_bounds(("y_lo", "y_hi"), self.y_lo, self.y_hi)
        self.Q = parsing.symmetric(self.Q)
        validation.require_semidefinite("Q", self.Q)
        validation.require_probabilities(self.prob)
        n1 = max(self.T.width, self.D.height, self.w.size)
        self._finish(labels, {SCENARIOS: len(self.prob), X: n1, Y: n2, ROWS: m2})

    def __len__(self) -> int:
        return len(self._checked() if self.prob is None else self.prob)

    def __repr__(self) -> str:
        if self.is_edited:
            return "Scenarios(with new data, which is checked when it is used)"
        return f"Scenarios({len(self):,} of {self.q.size} variables, {self.W.height} rows)"

    def _probabilities(self, prob: Any) -> Array:
        """Settle S, on which all arrays with a scenario axis must agree."""
        counts = {name: getattr(self, name).count for name in SECOND_FIELDS}
        counts = {name: count for name, count in counts.items() if count > 1}
        if prob is not None:
            prob = parsing.numbers("prob", prob).copy()
            if prob.ndim != 1:
                raise ModelError(f"prob has shape {prob.shape}, but (S,) is expected.")
            counts["prob"] = len(prob)
        if len(set(counts.values())) > 1:
            listing = ", ".join(f"{name} has {count}" for name, count in counts.items())
            raise ModelError(f"The arrays disagree on the number of scenarios: {listing}.")
        count = max(counts.values(), default=1)
        return np.full(count, 1 / count) if prob is None else prob


def canonical_first(first: FirstStage) -> First:
    arrays = first.c, first.A, first.a_lo, first.a_hi, first.x_lo, first.x_hi, first.P
    return First(*arrays, first.integer)


def canonical_second(scenarios: Scenarios, n1: int) -> Second:
    scenarios = fitted(scenarios, n1)
    fields = {name: getattr(scenarios, name) for name in (*SECOND_FIELDS, "prob")}
    return Second(**fields, integer=scenarios.integer if scenarios.integer.any() else None)


def require_one_order(first: FirstStage, scenarios: Scenarios) -> None:
    axis = Axis(X, first.axis_labels.get(X), "The first stage")
    axis.require_same_order("the scenarios' T, D or w", scenarios.axis_labels.get(X), None)


def fitted(scenarios: Scenarios, n1: int) -> Scenarios:
    """Check the arrays that multiply x against its size, and fill in the absent ones."""
    s = copy.copy(scenarios._checked())
    for name, size, unit in (
        ("T", s.T.width, "columns"),
        ("D", s.D.height, "rows"),
        ("w", s.w.size, "entries"),
    ):
        if size not in (0, n1):
            raise ModelError(f"{name} has {size} {unit}, but x has {n1} entries, as c does.")
    vars(s).update(  # which does not count as an assignment
        T=s.T if s.T.width else Matrix.zeros(s.W.height, n1),
        D=s.D if s.D.height else Matrix.zeros(n1, s.q.size),
        w=s.w if s.w.size else Vector.shared(np.zeros(n1)),
    )
    return s


def _integer_mask(integer: Any, size: int, entries: str) -> Mask:
    mask = parsing.numbers("integer", False if integer is None else integer)
    if mask.shape not in ((), (size,)) or not np.isin(mask, (0, 1)).all():
        raise ModelError(
            f"integer must be True, False, or a mask with one of them for each of the {size} "
            f"{entries}. It is not a list of positions."
        )
    return np.broadcast_to(mask, size).astype(bool)
