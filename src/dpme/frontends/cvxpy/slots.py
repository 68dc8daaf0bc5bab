"""Numbers that depend on the scenario, and the arrays that are made of them.

The first slots are the random entries of the Parameters. Later ones are functions of earlier ones,
such as products. `theta` holds every slot's value in every scenario, as (slots, S), so that each
array of the lowered problem is a fixed sparse matrix times `theta`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dpme.frontends.cvxpy.forms import Form, Shape, group
from dpme.model.fields import Array, Index, Matrix, Vector
from dpme.support.memory import require_memory


class Slots:
    """A record of how each slot is computed."""

    def __init__(self, inputs: int) -> None:
        self._count = 1 + inputs
        self._steps: list[tuple[slice, Callable[[Array], Array]]] = []

    def evaluate(self, inputs: Sequence[Array], count: int) -> Array:
        """`theta` for `count` scenarios."""
        # With the arrays that are made from it, six small models peaked at 16 to 28 bytes a slot.
        require_memory(22.0 * self._count * count, f"The data of {count:,} scenarios")
        theta = np.empty((self._count, count))
        given = [np.ones((1, count)), *(block for block in inputs if len(block))]
        np.concatenate(given, out=theta[: sum(map(len, given))])
        for block, compute in self._steps:
            theta[block] = compute(theta)
        return theta

    def apply(self, function: Callable[..., Array], args: Sequence[Form], shape: Shape) -> Form:
        """A function of forms without symbols. It takes and returns arrays of (entries, S)."""
        if all(arg.is_constant for arg in args):
            return Form.constant(function(*(arg.value()[:, None] for arg in args)).reshape(shape))
        tables = [Table(arg) for arg in args]

        def compute(theta: Array) -> Array:
            return function(*(table.vector(theta).columns() for table in tables))

        return Form.of(shape, slot=self._add(int(np.prod(shape)), compute))

    def condensed(self, form: Form) -> Form:
        """Give sums of data a slot of their own, lest the terms multiply in a product."""
        if form.is_data and form.slot.any() and np.bincount(form.entry).max() > 1:
            used = np.unique(form.entry)
            return self.apply(np.asarray, [form.gather(used)], used.shape).scatter(used, form.shape)
        return form

    def product(self, first: Form, second: Form) -> Form:
        """Multiply term k of `first` by term k of `second`, in the entries of `first`."""
        slot = first.slot + second.slot
        both = np.flatnonzero((first.slot > 0) & (second.slot > 0))
        if len(both):
            distinct, which = group(first.slot[both], second.slot[both])
            i, j = first.slot[both[distinct]], second.slot[both[distinct]]
            slot[both] = self._add(len(i), lambda theta: theta[i] * theta[j])[which]
        left, right = first.left + second.left, first.right + second.right
        if (is_within := (first.left * second.left + first.right * second.right) > 0).any():
            low, high = np.sort([first.symbol, second.symbol], axis=0)
            left, right = np.where(is_within, low, left), np.where(is_within, high, right)
        return replace(first, left=left, right=right, slot=slot, coef=first.coef * second.coef)

    def _add(self, size: int, compute: Callable[[Array], Array]) -> Index:
        self._count += size
        self._steps.append((slice(self._count - size, self._count), compute))
        return np.arange(self._count - size, self._count)


class Table:
    """A form's entries as a function of `theta`, with every symbol taken as 1."""

    def __init__(self, form: Form) -> None:
        self._shared = form.terms(form.slot == 0).value()
        self._varying = np.unique(form.entry[form.slot > 0])
        if len(self._varying):
            random = form.gather(self._varying)
            shape = (len(self._varying), random.slot.max() + 1)
            self._map = sp.csr_array((random.coef, (random.entry, random.slot)), shape=shape)

    def vector(self, theta: Array) -> Vector:
        if not len(self._varying):
            return Vector.shared(self._shared)
        values = self._map @ theta[: self._map.shape[1]]
        base = self._shared.copy()
        base[self._varying] = values[:, 0]
        return Vector(base, self._varying, values)


class MatrixTable:
    """A sparse matrix as a function of `theta`: term k of the form adds to (rows[k], cols[k])."""

    def __init__(self, form: Form, rows: Index, cols: Index, shape: tuple[int, int]) -> None:
        first, entry = group(rows, cols)
        self._shape, self._rows, self._cols = shape, rows[first], cols[first]
        self._entries = Table(replace(form, shape=first.shape, entry=entry))

    def matrix(self, theta: Array) -> Matrix:
        """Without the entries that are zero in every scenario, as a sampler's often are."""
        entries = self._entries.vector(theta)
        is_kept = entries.base != 0
        is_kept[entries.varying] = is_random = entries.values.any(axis=1)
        if not is_kept.all():
            varying = (np.cumsum(is_kept) - 1)[entries.varying[is_random]]
            entries = Vector(entries.base[is_kept], varying, entries.values[is_random])
        return Matrix(*self._shape, self._rows[is_kept], self._cols[is_kept], entries)
