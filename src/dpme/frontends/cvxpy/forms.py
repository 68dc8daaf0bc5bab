"""Arrays of sparse polynomials, into which expressions are compiled.

Each entry of a form is a sum of terms `coef * slot * left * right`. A slot is a number that
depends on the scenario (see `slots.py`). `left` is a symbol for an earlier decision, and `right`
one for the stage's own (see `stage.py`); in a product within one stage, `left` is the lower symbol.
Slot 0 and symbol 0 both stand for the number 1. Entries are numbered row by row, as NumPy does.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from dpme.model.fields import Array, Index, Mask

Shape: TypeAlias = tuple[int, ...]
_COLUMNS = ("entry", "left", "right", "slot", "coef")


@dataclass(frozen=True, eq=False)
class Form:
    """Each array has one element a term."""

    shape: Shape
    entry: Index
    left: Index
    right: Index
    slot: Index
    coef: Array

    @classmethod
    def constant(cls, value: Any) -> Form:
        if sp.issparse(value):
            value = sp.coo_array(value)
            entry, coef = np.ravel_multi_index(value.coords, value.shape), value.data
        else:
            value = np.asarray(value)
            entry = np.flatnonzero(value)
            coef = value.ravel()[entry]
        one = np.zeros(len(entry), np.intp)
        return cls(value.shape, np.asarray(entry), one, one, one, coef.astype(float))

    @classmethod
    def of(cls, shape: Shape, **factor: Index) -> Form:
        """One symbol or slot an entry, as in `Form.of((3,), right=symbols)`."""
        factors: dict[str, Any] = factor
        return replace(cls.constant(np.ones(shape)), **factors)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def symbol(self) -> Index:
        """Each term's symbol, where no term has two."""
        return self.left + self.right

    @property
    def is_data(self) -> bool:
        return not (self.left.any() or self.right.any())

    @property
    def is_constant(self) -> bool:
        return self.is_data and not self.slot.any()

    def value(self) -> Array:
        """The entries of a constant form, flat."""
        return np.bincount(self.entry, self.coef, self.size).astype(float)

    def terms(self, which: Mask | Index) -> Form:
        factors = self.left[which], self.right[which], self.slot[which], self.coef[which]
        return Form(self.shape, self.entry[which], *factors)

    def gather(self, source: Index) -> Form:
        """The form whose entries are our entries `source`, and zero where that is -1."""
        source = np.asarray(source)
        entry, term = join(source.ravel(), self.entry)
        return replace(self.terms(term), shape=source.shape, entry=entry)

    def scatter(self, target: Index, shape: Shape) -> Form:
        """The form in which each of our entries is added to the entry `target`."""
        return replace(self, shape=shape, entry=target[self.entry]).tidy()

    def broadcast(self, shape: Shape) -> Form:
        if self.shape == shape:
            return self
        if self.size == math.prod(shape):
            return replace(self, shape=shape)
        return self.gather(np.broadcast_to(positions(self.shape), shape))

    def mapped(self, matrix: sp.sparray, shape: Shape) -> Form:
        """A constant matrix times our entries."""
        first, monomial = group(self.left, self.right, self.slot)
        table = sp.csr_array((self.coef, (self.entry, monomial)), shape=(self.size, len(first)))
        product = sp.coo_array(matrix @ table)
        terms = self.terms(first[product.col])
        return replace(terms, shape=shape, entry=product.row.astype(np.intp), coef=product.data)

    def scaled(self, factor: float | Array) -> Form:
        """The product with a number, or with one number an entry."""
        by_term = np.broadcast_to(factor, self.size)[self.entry] if np.ndim(factor) else factor
        return Form(self.shape, self.entry, self.left, self.right, self.slot, self.coef * by_term)

    def tidy(self) -> Form:
        """Like terms added up and zeros dropped, sorted by entry."""
        first, which = group(self.entry, self.left, self.right, self.slot)
        coef = np.bincount(which, self.coef, len(first)).astype(float)
        kept = self.terms(first[coef != 0])
        return Form(self.shape, kept.entry, kept.left, kept.right, kept.slot, coef[coef != 0])

    def __neg__(self) -> Form:
        return self.scaled(-1.0)

    def __add__(self, other: Form) -> Form:
        return total([self, other])

    def __sub__(self, other: Form) -> Form:
        return total([self, -other])


def total(forms: Sequence[Form]) -> Form:
    shape = np.broadcast_shapes(*{form.shape for form in forms})
    return _together([form.broadcast(shape) for form in forms], shape).tidy()


def stack(forms: Sequence[Form]) -> Form:
    """All the entries of the forms, as one vector."""
    forms = [Form.constant(np.empty(0)), *forms]
    starts = np.cumsum([0, *(form.size for form in forms)])
    joined = _together(forms, (int(starts[-1]),))
    offsets = np.repeat(starts[:-1], [len(form.coef) for form in forms])
    return replace(joined, entry=joined.entry + offsets)


def slices(parts: Iterable[Any]) -> list[slice]:
    """Where the entries of each form, expression or constraint lie once all are joined."""
    ends = accumulate((part.size for part in parts), initial=0)
    return [slice(start, stop) for start, stop in pairwise(ends)]


def positions(shape: Shape) -> Index:
    return np.arange(math.prod(shape)).reshape(shape)


def reduction(shape: Shape, axis: int | tuple[int, ...] | None) -> Index:
    """For each entry of an array, the entry that it goes into in a sum over `axis`."""
    axes = np.arange(len(shape)) if axis is None else np.atleast_1d(axis) % max(len(shape), 1)
    kept = tuple(1 if k in axes else length for k, length in enumerate(shape))
    return np.broadcast_to(positions(kept), shape).ravel()


def join(first: Index, second: Index) -> tuple[Index, Index]:
    """All pairs (i, j) with first[i] == second[j]."""
    order = np.argsort(second, kind="stable")
    keys = second[order]
    start = np.searchsorted(keys, first)
    count = np.searchsorted(keys, first, side="right") - start
    i = np.repeat(np.arange(len(first)), count)
    return i, order[np.arange(len(i)) + (start + count - np.cumsum(count))[i]]


def group(*keys: Index) -> tuple[Index, Index]:
    """Number the distinct tuples of keys in order: one member of each, and each member's number."""
    order = np.lexsort(keys[::-1])
    is_new = np.arange(len(order)) == 0
    for key in keys:
        key = key[order]
        is_new[1:] |= key[1:] != key[:-1]
    number = np.empty(len(order), np.intp)
    number[order] = np.cumsum(is_new) - 1
    return order[is_new], number


def _together(forms: Sequence[Form], shape: Shape) -> Form:
    columns = (np.concatenate([getattr(form, name) for form in forms]) for name in _COLUMNS)
    return Form(shape, *columns)
