"""Quadratic costs however they are written: `p @ (d - p)`, `(d - y) @ y`, an indefinite matrix.

The products and squares are multiplied out, and the result falls into independent blocks. A block
that is convex in all its variables is a quadratic cost. In any other, the part in y must be convex,
the part in x and y is bilinear, and the part in x is split into a convex and a concave one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm

from dpme.errors import ModelError
from dpme.frontends.arrays import validation
from dpme.frontends.cvxpy import affine
from dpme.frontends.cvxpy.forms import Form, reduction, stack, total
from dpme.frontends.cvxpy.signs import Signs
from dpme.frontends.cvxpy.slots import MatrixTable, Table
from dpme.frontends.cvxpy.stage import Stage
from dpme.frontends.cvxpy.term import Term
from dpme.model.connected import components
from dpme.model.fields import Array, Index, Mask

ZERO_EIGENVALUE = 1e-12
"""Beside the largest, an eigenvalue this small is rounding."""
_MARGIN = 1e-8
"""Beside its largest eigenvalue, a random matrix is shifted this much further than it needs."""


def is_square(atom: Any) -> bool:
    """Whether the atom is quadratic in its first argument."""
    if isinstance(atom, Power):
        return bool(atom.p.value == 2)
    return isinstance(atom, cp.quad_over_lin | QuadForm) and bool(atom.args[1].is_constant())


def squared(stage: Stage, atom: Any, base: Form) -> Form:
    """Such an atom, with `base` as its first argument."""
    if isinstance(atom, QuadForm):
        vector = base.broadcast((atom.args[0].size,))
        matrix = stage.polynomial(atom.args[1]).broadcast(vector.shape * 2)
        return affine.matmul(vector, affine.matmul(matrix, vector, stage.slots), stage.slots)
    squares = affine.elementwise(base, base, stage.slots)
    if isinstance(atom, Power):
        return squares
    sums = squares.scatter(reduction(atom.args[0].shape, atom.axis), (atom.size,))
    scale = stage.reciprocal(stage.polynomial(atom.args[1]), atom).broadcast(())
    return affine.elementwise(sums, scale, stage.slots)


class Quadratics:
    """`x` is the user's first-stage variables, which are the first symbols of either stage."""

    def __init__(
        self, stage: Stage, signs: Signs, theta: Callable[[], Array], x: list[cp.Variable]
    ) -> None:
        self._stage, self._signs, self._theta, self._x = stage, signs, theta, x
        self._size = sum(variable.size for variable in x)

    def sorted_out(self, cost: Form) -> Form:
        """The same cost, in which products within a stage are convex and hold only its columns."""
        uses = {term: is_used for term, is_used in self._squares(cost) if is_used.any()}
        factors = {term: term.factor(cost.terms(is_used)) for term, is_used in uses.items()}
        is_within = self._is_product(cost) & (self._is_x(cost.left) == self._is_x(cost.right))
        if not is_within.any() and all(self._is_usable(*each) for each in factors.items()):
            return cost
        others = cost.terms(~np.any([np.zeros_like(is_within), *uses.values()], axis=0))
        cost = total([others, *(self._multiplied_out(*each) for each in factors.items())])

        products = cost.terms(is_product := self._is_product(cost))
        convex, rest = self._convex_blocks(products)
        in_x, in_y = self._is_x(rest.right), ~self._is_x(rest.left)
        self._require_convex(rest.terms(in_y))
        convex_in_x, indefinite = self._convex_blocks(rest.terms(in_x))
        shifted, concave = self._split(indefinite)
        convex = self._on_columns(total([convex, convex_in_x, shifted]))
        return total([cost.terms(~is_product), rest.terms(~in_x), convex, concave])

    def _squares(self, cost: Form) -> Iterator[tuple[Term, Mask]]:
        """The squares of affine expressions, and where only data multiplies them.

        In (x - 1) * square(y), the sign that matters is the whole factor's, so it stays whole.
        """
        is_alone = (cost.left == 0) | (cost.right == 0)
        is_alone &= ~np.isin(cost.symbol, np.union1d(cost.left[~is_alone], cost.right[~is_alone]))
        for term in self._stage.terms:
            if is_square(term.atom) and term.atom.args[0].is_affine():
                yield term, is_alone & term.holds(cost.symbol)

    def _is_usable(self, term: Term, factor: Form) -> bool:
        """Whether the atom can stay as it is written."""
        if not term.is_dcp:
            return False
        theta = self._theta() if factor.slot.any() else np.empty(0)
        is_usable = self._signs.holds(factor.scaled(term.curvature), theta)
        if term.depends_on == "earlier":
            is_usable |= self._signs.holds(factor.scaled(-term.curvature), theta)
        return bool(is_usable.all())

    def _multiplied_out(self, term: Term, factor: Form) -> Form:
        value = squared(self._stage, term.atom, self._stage.polynomial(term.atom.args[0]))
        return affine.dot(factor, value, self._stage.slots)

    def _is_x(self, symbols: Index) -> Mask:
        return symbols <= self._size

    def _is_product(self, cost: Form) -> Mask:
        """Of two variables."""
        is_atom = self._stage.is_term(cost.left) | self._stage.is_term(cost.right)
        return (cost.left > 0) & (cost.right > 0) & ~is_atom

    def _convex_blocks(self, products: Form) -> tuple[Form, Form]:
        """The blocks that are convex in every scenario, and the others."""
        is_convex = np.zeros(len(products.coef), dtype=bool)
        theta = self._theta() if products.slot.any() else np.empty(0)
        for block in _blocks(products):
            used, entries = _symmetric(part := products.terms(block))
            if not np.isin(used, part.left[part.left == part.right]).all():
                continue
            if part.slot.any() and self._is_x(used[0]) and not self._stage.shadows.is_complete:
                continue  # A later draw may not be convex, and in x it need not be.
            place = np.divmod(entries.entry, len(used))
            matrix = MatrixTable(entries, *place, (len(used), len(used))).matrix(theta)
            is_convex[block] = not any(validation.indefinite_blocks(matrix))
        return products.terms(is_convex), products.terms(~is_convex)

    def _require_convex(self, in_y: Form) -> None:
        if len((bad := self._convex_blocks(in_y)[1]).coef):
            raise ModelError(
                f"The second-stage objective is quadratic in {self._names(bad)}, with the wrong "
                "curvature. In the second-stage variables it must be convex to minimise, or "
                "concave to maximise, in every scenario. Check the signs of those terms. A "
                "first-stage variable may have either curvature."
            )

    def _split(self, products: Form) -> tuple[Form, Form]:
        """Products in x, as convex ones plus a concave atom."""
        if not len(products.coef):
            return products, products
        convex, directions, factors = [], [], []
        for block in _blocks(products):
            used, entries = _symmetric(products.terms(block))
            split = self._by_shift if entries.slot.any() else _by_eigenvalues
            matrix, rows, factor = split(entries)
            i, j = np.divmod(matrix.entry, len(used))
            left, right = used[np.minimum(i, j)], used[np.maximum(i, j)]
            convex.append(Form((), 0 * i, left, right, matrix.slot, matrix.coef))
            directions.append(sp.csr_array(rows) @ sp.eye_array(self._size, format="csr")[used - 1])
            factors.append(factor)
        x = cp.hstack([cp.vec(variable, order="C") for variable in self._x])
        atom = self._stage.shadows.of(cp.square(sp.vstack(directions, "csr") @ x))
        squares = self._stage.term(atom, f"the concave part of the cost of {self._names(products)}")
        return total(convex), -affine.dot(stack(factors), squares, self._stage.slots)

    def _by_shift(self, entries: Form) -> tuple[Form, Array, Form]:
        """A random H is (H + shift I) - shift I, so that all scenarios share the directions."""
        slots, side = self._stage.slots, entries.shape[0]
        least, greatest = Table(entries).vector(self._theta()).extremes()
        if side == 1 and greatest[0] <= 0 and self._stage.shadows.is_complete:
            return entries.scaled(0).tidy(), np.eye(1), -entries
        unit = _units(np.maximum(-least, greatest).reshape(side, side))
        scaled = entries.scaled(1 / np.outer(unit, unit).ravel())
        shift = slots.apply(partial(_least_shift, side), [scaled], (1,))
        factor = shift.broadcast((side,)).scaled(unit**2)
        diagonal = factor.scatter(np.arange(side) * (side + 1), entries.shape)
        return entries + diagonal, np.eye(side), factor

    def _on_columns(self, products: Form) -> Form:
        """In the second stage, a quadratic cost can hold x only through a copy."""
        stage = self._stage
        used = np.union1d(products.left, products.right)
        if not len(used := used[used <= stage.earlier]):
            return products
        copy = stage.auxiliary(used.shape, label := "the quadratic cost of x")
        stage.require(Form.of(used.shape, left=used) - copy, "==", label)
        symbol = np.arange(stage.symbol_count)
        symbol[used] = copy.right
        return replace(products, left=symbol[products.left], right=symbol[products.right])

    def _names(self, products: Form) -> str:
        """Of the variables that the products hold."""
        of_x = np.repeat([v.name() for v in self._x], [variable.size for variable in self._x])
        names = dict.fromkeys(
            of_x[symbol - 1] if symbol <= self._size else self._stage.columns[symbol].split("[")[0]
            for symbol in np.union1d(products.left, products.right)
        )
        return ", ".join([*names][:4]) + (" and others" if len(names) > 4 else "")


def _blocks(products: Form) -> list[Index]:
    """The terms of each set of variables that no product joins to the others."""
    if not len(products.coef):
        return []
    side = max(products.left.max(), products.right.max()) + 1
    label = components(products.left, products.right, side)
    order = np.argsort(label := label[products.left], kind="stable")
    return np.split(order, np.flatnonzero(np.diff(label[order])) + 1)


def _symmetric(products: Form) -> tuple[Index, Form]:
    """The symbols v, and the symmetric matrix of data H for which the products add up to v'Hv."""
    used, (i, j) = np.unique([products.left, products.right], return_inverse=True)
    side, none = len(used), 0 * i
    upper = Form((side, side), i * side + j, none, none, products.slot, products.coef / 2)
    return used, upper + replace(upper, entry=j * side + i)


def _units(sizes: Array) -> Array:
    """Dividing rows and columns by these keeps a variable in small units from being rounded off."""
    largest = sizes.max(axis=1)
    return np.sqrt(np.where(largest > 0, largest, 1.0))


def _by_eigenvalues(entries: Form) -> tuple[Form, Array, Form]:
    """H as P - R' diag(f) R, with P semidefinite and f positive. Return P, R and f."""
    matrix = entries.value().reshape(entries.shape)
    unit = _units(np.abs(matrix))
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    vectors, floor = vectors.T * unit, ZERO_EIGENVALUE * np.abs(values).max()
    root, is_concave = (
        np.sqrt(values[values > floor, None]) * vectors[values > floor],
        values < -floor,
    )
    length = np.abs(vectors[is_concave]).max(axis=1)
    rows, factor = vectors[is_concave] / length[:, None], -values[is_concave] * length**2
    return Form.constant(root.T @ root), rows, Form.constant(factor)


def _least_shift(side: int, entries: Array) -> Array:
    values = np.linalg.eigvalsh(entries.T.reshape(-1, side, side))
    return (np.maximum(-values[:, 0], 0) + _MARGIN * np.abs(values).max(axis=1))[None]
