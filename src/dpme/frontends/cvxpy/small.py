"""Small affine expressions, compiled in plain Python.

A model that is written in loops has thousands of scalar nodes. As forms, each costs dozens of NumPy
calls. Here an entry is a dict from (left, right, slot) to a coefficient, and a whole expression
becomes a form only at the end. Anything large, unusual or faulty is left to the forms.
Without this file, a transport model of 450 routes in loops takes seven times as long to compile.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cache, lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from dpme.frontends.cvxpy import affine
from dpme.frontends.cvxpy.forms import Form, Shape, positions, reduction

_MOST_ENTRIES = 64
"""About here a node costs as much as dicts as it does as a form."""
_NUMBER = (0, 0, 0)

Entry = dict[tuple[int, int, int], float]
Entries = list[Entry]


class _Declined(Exception):
    pass


class SmallForms:
    """`leaf` gives the form of a Variable or a Parameter, or None if it has none yet."""

    def __init__(self, leaf: Callable[[Any], Form | None]) -> None:
        self._leaf = leaf
        self._known: dict[int, tuple[Any, Entries | None]] = {}

    def form(self, expr: Any, less: Any = None) -> Form | None:
        """Of `expr`, or of `expr - less`. None unless both are small and affine."""
        try:
            entries, shape = self._small(expr), expr.shape
            if less is not None:
                shape = shape if shape == less.shape else np.broadcast_shapes(shape, less.shape)
                pairs = zip(self._spread(expr, shape), self._spread(less, shape), strict=True)
                entries = [_sum([one, _scaled(other, -1.0)]) for one, other in pairs]
        except _Declined:
            return None
        keys = [(k, *key) for k, entry in enumerate(entries) for key in entry]
        columns = np.array(keys, dtype=np.intp).reshape(-1, 4).T
        coef = np.array([value for entry in entries for value in entry.values()], dtype=float)
        form = Form(shape, columns[0], columns[1], columns[2], columns[3], coef)
        return form if coef.all() else form.terms(coef != 0)

    def _small(self, expr: Any) -> Entries:
        if id(expr) not in self._known and _size(expr.shape) > _MOST_ENTRIES:
            raise _Declined
        if len(entries := self._entries(expr)) > _MOST_ENTRIES:
            raise _Declined
        return entries

    def _entries(self, expr: Any) -> Entries:
        if (known := self._known.get(id(expr))) is None:
            try:
                known = expr, _rule(expr.__class__)(self, expr)
            except _Declined:
                known = expr, None
            self._known[id(expr)] = known
        if known[1] is None:
            raise _Declined
        return known[1]

    def _spread(self, expr: Any, shape: Shape) -> Entries:
        entries, size = self._small(expr), _size(shape)
        if size > _MOST_ENTRIES:
            raise _Declined
        if len(entries) in (1, size):
            return entries * size if len(entries) == 1 else entries
        return [entries[k] for k in np.broadcast_to(positions(expr.shape), shape).flat]

    def of_constant(self, constant: Any) -> Entries:
        value = constant.value
        if not isinstance(value, np.ndarray | np.floating) or value.dtype.kind == "c":
            raise _Declined
        numbers = value.ravel().tolist()
        if any(number != number for number in numbers):
            raise _Declined
        return [{_NUMBER: number} if number else {} for number in numbers]

    def of_leaf(self, leaf: Any) -> Entries:
        if (form := self._leaf(leaf)) is None:
            raise _Declined
        entries: Entries = [{} for _ in range(form.size)]
        keys = zip(form.left.tolist(), form.right.tolist(), form.slot.tolist(), strict=True)
        for k, key, coef in zip(form.entry.tolist(), keys, form.coef.tolist(), strict=True):
            entries[k][key] = entries[k].get(key, 0.0) + coef
        return entries

    def of_index(self, atom: Any) -> Entries:
        """A loop reads a large leaf many times, so that pays for its dicts."""
        whole = atom.args[0]
        is_leaf = isinstance(whole, cp.Variable | cp.Parameter)
        entries = self._entries(whole) if is_leaf else self._small(whole)
        return [entries[k] for k in _positions(whole.shape)[atom.get_data()[1]].ravel().tolist()]

    def of_rearrangement(self, atom: Any) -> Entries:
        entries: Entries = [{}]
        numbers = []
        for arg in atom.args:
            numbers.append(len(entries) + 1.0 * _positions(arg.shape))
            entries = entries + self._small(arg)
        if not isinstance(moved := atom.numeric(numbers), np.ndarray | np.floating):
            raise _Declined
        return [entries[int(k)] for k in moved.flat]

    def of_promotion(self, atom: Any) -> Entries:
        return self._spread(atom.args[0], atom.shape)

    def of_addition(self, atom: Any) -> Entries:
        parts = [self._spread(arg, atom.shape) for arg in atom.args]
        return [_sum(addends) for addends in zip(*parts, strict=True)]

    def of_negation(self, atom: Any) -> Entries:
        return [_scaled(entry, -1.0) for entry in self._small(atom.args[0])]

    def of_sum(self, atom: Any) -> Entries:
        entries = self._small(atom.args[0])
        if atom.axis is None:
            return [_sum(entries)]
        target = reduction(atom.args[0].shape, atom.axis)
        return [_sum(entries[j] for j in np.flatnonzero(target == k)) for k in range(atom.size)]

    def of_multiply(self, atom: Any) -> Entries:
        first, second = (self._spread(arg, atom.shape) for arg in atom.args)
        return list(map(_product, first, second))

    def of_division(self, atom: Any) -> Entries:
        first, second = (self._spread(arg, atom.shape) for arg in atom.args)
        if any(list(entry) != [_NUMBER] or not entry[_NUMBER] for entry in second):
            raise _Declined
        return [_scaled(a, 1 / b[_NUMBER]) for a, b in zip(first, second, strict=True)]

    def of_matmul(self, atom: Any) -> Entries:
        if not all(arg.ndim in (1, 2) for arg in atom.args):
            raise _Declined
        first, second = (self._small(arg) for arg in atom.args)
        inner = atom.args[0].shape[-1] or 1
        width = len(second) // inner
        return [
            _sum(map(_product, first[start : start + inner], second[column::width]))
            for start in range(0, len(first), inner)
            for column in range(width)
        ]

    def declined(self, expr: Any) -> Entries:
        raise _Declined


_RULES: list[tuple[Any, Callable[[SmallForms, Any], Entries]]] = [
    (cp.Constant, SmallForms.of_constant),
    (cp.Variable | cp.Parameter, SmallForms.of_leaf),
    (affine.index, SmallForms.of_index),
    (affine.Promote, SmallForms.of_promotion),
    (affine.REARRANGEMENTS, SmallForms.of_rearrangement),
    (affine.AddExpression, SmallForms.of_addition),
    (affine.NegExpression, SmallForms.of_negation),
    (affine.Sum, SmallForms.of_sum),
    (affine.multiply, SmallForms.of_multiply),
    (affine.DivExpression, SmallForms.of_division),
    (affine.MulExpression, SmallForms.of_matmul),
]


@cache
def _rule(kind: type) -> Callable[[SmallForms, Any], Entries]:
    return next((rule for kinds, rule in _RULES if issubclass(kind, kinds)), SmallForms.declined)


_positions = lru_cache(maxsize=16)(positions)


def _size(shape: Shape) -> int:
    """An empty expression counts as large."""
    return math.prod(shape) or _MOST_ENTRIES + 1


def _scaled(entry: Entry, factor: float) -> Entry:
    return {key: coef * factor for key, coef in entry.items()}


def _sum(entries: Iterable[Entry]) -> Entry:
    total: Entry = {}
    for entry in entries:
        for key, coef in entry.items():
            total[key] = total.get(key, 0.0) + coef
    return total


def _product(first: Entry, second: Entry) -> Entry:
    """One must be a number, or else be data and the other free of random data."""
    for data, other in (first, second), (second, first):
        if not data:
            return data
        if len(data) == 1 and _NUMBER in data:
            return _scaled(other, data[_NUMBER])
        if not any(key[0] or key[1] for key in data) and not any(key[2] for key in other):
            return {
                (left, right, slot): a * b
                for (_, _, slot), a in data.items()
                for (left, right, _), b in other.items()
            }
    raise _Declined
