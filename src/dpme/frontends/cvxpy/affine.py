"""cvxpy's linear and bilinear atoms, as operations on forms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.conj import conj
from cvxpy.atoms.affine.conv import conv, convolve
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.kron import kron
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.reshape import reshape
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.upper_tri import upper_tri
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap

from dpme.frontends.cvxpy.forms import Form, Shape, join, positions, reduction, slices, stack, total
from dpme.frontends.cvxpy.slots import Slots

PRODUCTS = (MulExpression, DivExpression, kron, conv, convolve)
REARRANGEMENTS = (
    *(index, special_index, transpose, reshape, Promote, broadcast_to, Wrap, conj),
    *(Hstack, Vstack, Concatenate, diag_mat, diag_vec, upper_tri),
)
_FEW_PAIRS = 2000
"""Up to so many pairs of terms, listing them is faster than setting up a sparse product."""


class Cubic(Exception):
    """A product has more than two factors that are not data."""


def covers(atom: Any) -> bool:
    """Whether `linear` or `bilinear` applies. cvxpy's class alone would let `cumprod` in."""
    if isinstance(atom, PRODUCTS):
        return True
    return isinstance(atom, AffAtom) and atom.is_atom_convex() and atom.is_atom_concave()


def linear(atom: Any, args: Sequence[Form]) -> Form:
    """Apply an atom that is linear in all of its arguments together."""
    if isinstance(atom, AddExpression):
        return total(args)
    if isinstance(atom, NegExpression):
        return -args[0]
    if isinstance(atom, Sum):
        return args[0].scatter(reduction(args[0].shape, atom.axis), atom.shape)
    joined = stack(args) if len(args) > 1 else args[0]
    parts = list(zip(slices(args), args, strict=True))

    def at(point: Any) -> Any:
        value = atom.numeric([point[span].reshape(arg.shape) for span, arg in parts])
        return np.reshape(value.toarray() if sp.issparse(value) else value, atom.shape)

    if isinstance(atom, REARRANGEMENTS):
        # Number the entries from 1, and see where the atom puts them.
        return joined.gather(at(np.arange(1.0, joined.size + 1)).astype(np.intp) - 1)
    units = (np.eye(1, joined.size, k)[0] for k in range(joined.size))
    return joined.mapped(sp.csr_array(np.array([at(unit).ravel() for unit in units]).T), atom.shape)


def bilinear(atom: Any, first: Form, second: Form, slots: Slots) -> Form:
    """Apply one of the `PRODUCTS`. For a division, `second` is the reciprocal."""
    if isinstance(atom, multiply | DivExpression) or () in (first.shape, second.shape):
        return elementwise(first, second, slots).broadcast(atom.shape)
    if isinstance(atom, MulExpression):
        return matmul(first, second, slots).broadcast(atom.shape)
    first, second = _pairs(first, second, 0 * first.entry, 0 * second.entry)
    entry = first.entry + second.entry
    if isinstance(atom, kron):
        (i, j), (k, m) = (np.divmod(form.entry, form.shape[1]) for form in (first, second))
        entry = (i * second.shape[0] + k) * atom.shape[1] + j * second.shape[1] + m
    return _multiplied(first, second, entry, atom.shape, slots)


def elementwise(first: Form, second: Form, slots: Slots) -> Form:
    shape = np.broadcast_shapes(first.shape, second.shape)
    first, second = (slots.condensed(form).broadcast(shape) for form in (first, second))
    first, second = _pairs(first, second, first.entry, second.entry)
    return _multiplied(first, second, first.entry, shape, slots)


def dot(first: Form, second: Form, slots: Slots) -> Form:
    """The sum of the products of their entries, whatever their shapes."""
    flat = (first.size,)
    product = elementwise(first.broadcast(flat), second.broadcast(flat), slots)
    return product.scatter(np.zeros(first.size, np.intp), ())


def matmul(first: Form, second: Form, slots: Slots) -> Form:
    """`first @ second`, flat. Any leading axes of the two are equal."""
    inner = first.shape[-1]
    height = first.shape[-2] if len(first.shape) > 1 else 1
    width = second.shape[-1] if len(second.shape) > 1 else 1
    batches = math.prod(first.shape[:-2])
    shape = (batches * height * width,)
    is_large = batches == 1 and len(first.coef) * len(second.coef) > _FEW_PAIRS * inner
    if is_large and first.is_constant:
        return second.mapped(sp.kron(_sparse(first, height), sp.eye_array(width), "csr"), shape)
    if is_large and second.is_constant:
        return first.mapped(sp.kron(sp.eye_array(height), _sparse(second, inner).T, "csr"), shape)
    first, second = slots.condensed(first), slots.condensed(second)
    keys = np.broadcast_to(positions((batches, 1, inner)), (batches, height, inner)).ravel()
    first, second = _pairs(first, second, keys[first.entry], second.entry // width)
    entry = first.entry // inner * width + second.entry % width
    return _multiplied(first, second, entry, shape, slots)


def _sparse(form: Form, height: int) -> sp.csr_array:
    width = form.size // max(height, 1)
    matrix = sp.csr_array((form.coef, np.divmod(form.entry, width)), shape=(height, width))
    matrix.eliminate_zeros()
    return matrix


def _pairs(first: Form, second: Form, first_keys: Any, second_keys: Any) -> tuple[Form, Form]:
    i, j = join(first_keys, second_keys)
    return first.terms(i), second.terms(j)


def _multiplied(first: Form, second: Form, entry: Any, shape: Shape, slots: Slots) -> Form:
    if (np.count_nonzero([first.left, first.right, second.left, second.right], axis=0) > 2).any():
        raise Cubic
    return replace(slots.product(first, second), shape=shape, entry=entry).tidy()
