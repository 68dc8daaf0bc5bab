"""Values of atoms of data, and slopes of those that have no operation in `model/functions`.

Arguments and values are flat, with the scenario axis last: (entries, B), or (entries, 1) if
shared. An elementwise atom's arguments come broadcast to its shape. At a kink the slope is a
subgradient (of a concave atom, a supergradient). Atoms without a rule here go to cvxpy, one
scenario at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.prod import Prod
from cvxpy.atoms.quad_form import QuadForm
from scipy import special

from dpme.frontends.cvxpy.forms import reduction
from dpme.model.fields import Array, Index
from dpme.model.functions.operations import EDGE, Slopes, nonnegative

_STEP = 6e-6
"""The cube root of the machine's precision, at which a central difference is most accurate."""

Rule = Callable[..., tuple[Array, Array]]


def is_elementwise(atom: Any) -> bool:
    return isinstance(atom, Elementwise)


def members(atom: Any) -> Index:
    """For a reduction, the entries of its argument, with one row for each of its own."""
    output = reduction(atom.args[0].shape, atom.axis)
    return np.argsort(output, kind="stable").reshape(atom.size, -1)


def evaluate(atom: Any, *args: Array) -> Array:
    """The value that cvxpy gives an atom of constants."""
    with np.errstate(all="ignore"):
        if is_elementwise(atom):
            return np.asarray(atom.numeric(np.broadcast_arrays(*args)), dtype=float)
        if isinstance(atom, QuadForm):
            matrix = args[1].reshape(len(args[0]), len(args[0]), -1)
            return np.asarray(np.einsum("i...,ij...,j...->...", args[0], matrix, args[0])[None])
        if isinstance(atom, cp.quad_over_lin):
            return np.asarray((args[0][members(atom)] ** 2).sum(axis=1) / nonnegative(args[1]))
        if isinstance(atom, cp.norm1 | Prod):
            u = args[0][members(atom)]
            return np.asarray(u.prod(axis=1) if isinstance(atom, Prod) else np.abs(u).sum(axis=1))
        found = _by_rule(atom, args[0])
        return found[0] if found else _values_by_cvxpy(atom, args)


def linearise(atom: Any, args: Sequence[Array]) -> tuple[Array, list[Slopes]]:
    """The value, which is not finite outside the domain, and the slopes in the leading arguments.

    Arguments for which no slopes are returned are data.
    """
    args = [arg[:, :1] if (arg == arg[:, :1]).all() else arg for arg in args]
    with np.errstate(all="ignore"):
        found = _by_rule(atom, args[0])
        return found or (_values_by_cvxpy(atom, args), _slopes_by_cvxpy(atom, args))


def _by_rule(atom: Any, arg: Array) -> tuple[Array, list[Slopes]] | None:
    if rule := next((_REDUCTIONS[k] for k in type(atom).__mro__ if k in _REDUCTIONS), None):
        entries = members(atom)
        value, slope = rule(atom, arg[entries])
        output = np.repeat(np.arange(atom.size), entries.shape[1])
        return value, [Slopes(output, entries.ravel(), slope.reshape(entries.size, -1))]
    return None


def _largest(u: Array) -> tuple[Array, Array]:
    value = u.max(axis=1)
    ties = u == value[:, None]
    return value, ties / ties.sum(axis=1, keepdims=True)


def _least(atom: Any, u: Array) -> tuple[Array, Array]:
    value, slope = _largest(-u)
    return -value, slope


def _max_norm(atom: Any, u: Array) -> tuple[Array, Array]:
    value, slope = _largest(np.abs(u))
    return value, slope * np.sign(u)


def _norm(atom: Any, u: Array) -> tuple[Array, Array]:
    p = float(atom.p)
    size = np.abs(u) if p > 1 else np.maximum(nonnegative(u), EDGE**2)
    value = (size**p).sum(axis=1) ** (1 / p)
    share = np.maximum(size / np.where(value > 0, value, 1)[:, None], EDGE)
    return value, share ** (p - 1) * (np.sign(u) if p > 1 else 1)


# These reduce (outputs, entries of each, B) over the middle axis.
_REDUCTIONS: dict[type, Rule] = {
    Pnorm: _norm,
    cp.norm_inf: _max_norm,
    cp.min: _least,
    cp.max: lambda _, u: _largest(u),
    cp.log_sum_exp: lambda _, u: (special.logsumexp(u, axis=1), special.softmax(u, axis=1)),
}


def _scenarios(atom: Any, args: Sequence[Array]) -> list[list[Array]]:
    shapes = [atom.shape if is_elementwise(atom) else arg.shape for arg in atom.args]
    return [
        [arg[:, s % arg.shape[1]].reshape(shape) for arg, shape in zip(args, shapes, strict=True)]
        for s in range(max(arg.shape[1] for arg in args))
    ]


def _values_by_cvxpy(atom: Any, args: Sequence[Array]) -> Array:
    return np.array([np.ravel(atom.numeric(point)) for point in _scenarios(atom, args)], float).T


def _slopes_by_cvxpy(atom: Any, args: Sequence[Array]) -> list[Slopes]:
    if is_elementwise(atom):
        return _elementwise_slopes(atom, np.broadcast_arrays(*args))
    points = _scenarios(atom, args)
    gradients = [_gradient(atom, point) for point in points]
    slopes = []
    for k in range(len(gradients[0])):
        # cvxpy numbers entries column by column.
        entry, output = np.meshgrid(_by_columns(points[0][k].shape), _by_columns(atom.shape))
        values = np.array([gradient[k].T.ravel() for gradient in gradients]).T
        slopes.append(Slopes(output.ravel(), entry.ravel(), values))
    return slopes


def _elementwise_slopes(atom: Any, args: Sequence[Array]) -> list[Slopes]:
    """All scenarios in one call, as the entries of one long atom."""
    shape, every, slopes = args[0].shape, np.arange(len(args[0])), []
    flat = atom.copy([cp.Variable(arg.size, nonneg=True) for arg in args])
    try:
        parts = _derivatives(flat, [arg.ravel() for arg in args])
    except NotImplementedError:  # cvxpy differentiates its smooth nonconvex atoms only in solvers.
        step, u = _STEP * np.maximum(np.abs(args[0]), 1), args[0]
        rise = atom.numeric([u + step, *args[1:]]) - atom.numeric([u - step, *args[1:]])
        return [Slopes(every, every, rise / (2 * step))]
    for part in parts:
        values = part.diagonal() if sp.issparse(part) else np.full(flat.size, part, dtype=float)
        slopes.append(Slopes(every, every, values.reshape(shape)))
    return slopes


def _derivatives(atom: Any, point: list[Array]) -> list[Any]:
    """cvxpy's, which are None outside the domain and on its edge."""
    for shift in 0, EDGE:
        parts = atom._grad([arg + shift for arg in point])
        if all(part is not None for part in parts):
            break
    return list(parts)


def _gradient(atom: Any, point: list[Array]) -> list[Array]:
    """For each argument, an array of (its entries, the atom's entries)."""
    dense = (part.toarray() if sp.issparse(part) else part for part in _derivatives(atom, point))
    return [
        np.full((arg.size, atom.size), np.nan) if part is None else np.reshape(part, (arg.size, -1))
        for arg, part in zip(point, dense, strict=False)
    ]


def _by_columns(shape: tuple[int, ...]) -> Index:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape).ravel(order="F")
