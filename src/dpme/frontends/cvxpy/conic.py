"""Epigraphs of cvxpy's atoms, and its cones in Clarabel's conventions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import PSD, SOC, ExpCone, PowCone3D, PowConeND
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS

from dpme.errors import ModelError
from dpme.frontends.cvxpy.calculus import members
from dpme.frontends.cvxpy.forms import Form, Shape, positions, stack
from dpme.model.cones import Cone
from dpme.model.fields import Array


def is_identity(atom: Any) -> bool:
    return isinstance(atom, Power) and not atom.p.parameters() and atom.p.value == 1


def epigraph(atom: Any, args: list[Any], label: str) -> tuple[Any, list[Any]]:
    """An affine expression and constraints that stand for the atom at affine arguments."""
    if isinstance(atom, cp.abs | cp.norm1):
        # One row an entry, where cvxpy's epigraph has two.
        up, down = (cp.Variable(args[0].shape, nonneg=True) for _ in range(2))
        size = up + down if isinstance(atom, cp.abs) else cp.sum(up + down, axis=atom.axis)
        return size, [up - down == args[0]]
    if isinstance(atom, QuadForm) and args[1].parameters():
        raise ModelError(
            f"{label} has a random matrix, which is allowed only for a term that is added to the "
            "objective. Give a square root R of the matrix as the data, and use sum_squares(R @ y)."
        )
    if isinstance(atom, Power) and not atom.p.parameters() and atom.p.value not in (0, 1):
        return _power(args[0], float(atom.p.value))
    if isinstance(atom, cp.quad_over_lin):
        return _quad_over_lin(atom, *args)
    # cvxpy's default is a tower of second-order cones, whose rows cannot take units of their own.
    kind: Any = next((exact for exact in (GeoMean, Pnorm) if isinstance(atom, exact)), type(atom))
    if kind not in CANON_METHODS:
        raise ModelError(f"{label} has no conic form in cvxpy. Write it with other atoms.")
    value, constraints = CANON_METHODS[kind](atom, args)
    return cp.Expression.cast_to_const(value), constraints


def _power(base: Any, p: float) -> tuple[Any, list[Any]]:
    """One power cone an entry."""
    value = cp.Variable(base.shape)
    x, t, one = cp.vec(base, "C"), cp.vec(value, "C"), np.ones(base.size)
    if p < 0:
        return value, [PowCone3D(x, t, one, p / (p - 1))]
    if p < 1:
        return value, [PowCone3D(x, one, t, p)]
    # As in cvxpy, only the powers 2, 4, 8, ... take a negative base.
    return value, [PowCone3D(t, one, x, 1 / p), *([] if math.log2(p).is_integer() else [x >= 0])]


def _quad_over_lin(atom: Any, above: Any, below: Any) -> tuple[Any, list[Any]]:
    """|above| <= sqrt(value * below), so that the square and its divisor may differ in units."""
    value = cp.Variable(atom.shape)
    entries, norms = cp.vec(above, "C")[members(atom).ravel()], []
    if above.size > atom.size:
        by_cone, entries = cp.reshape(entries, (atom.size, -1), "C"), cp.Variable(atom.size)
        norms = [SOC(entries, by_cone, axis=1)]
    divisor = cp.vec(below, "C")[np.zeros(atom.size, np.intp)]
    return value, [*norms, PowCone3D(cp.vec(value, "C"), divisor, entries, 0.5)]


def rows(
    constraint: Any, args: Sequence[Form], fresh: Callable[[Shape], Form], label: str
) -> tuple[Form, list[Cone]]:
    """The rows of a conic constraint whose arguments are `args`. `fresh` makes new variables."""
    if isinstance(constraint, SOC):
        return _second_order(args[0], _by_cone(args[1], constraint.axis))
    if isinstance(constraint, ExpCone):
        return _interleaved(args), [Cone("exp", 3)] * args[0].size
    if isinstance(constraint, PSD):
        return _semidefinite(args[0])
    if isinstance(constraint, PowCone3D | PowConeND) and not constraint.alpha.parameters():
        alpha = np.asarray(constraint.alpha.value)
        if isinstance(constraint, PowCone3D):
            powers = np.broadcast_to(alpha.ravel(), args[0].size)
            return _interleaved(args), [Cone("pow", 3, float(power)) for power in powers]
        bases = _by_cone(args[0], constraint.axis)
        alpha = (alpha.T if constraint.axis == 0 else alpha).reshape(bases.shape)
        return _power_chain(bases, args[1], alpha, fresh)
    raise ModelError(
        f"{label} needs a {type(constraint).__name__} constraint, which the cvxpy form cannot "
        "take. Allowed are linear constraints, and second-order, exponential, semidefinite and "
        "power cones, the last with numbers as exponents."
    )


def _by_cone(form: Form, axis: int) -> Form:
    """A matrix with one row a cone."""
    place = positions(form.shape)
    return form.gather(np.atleast_2d(place.T if axis == 0 else place))


def _interleaved(args: Sequence[Form]) -> Form:
    return stack(args).gather(positions((len(args), args[0].size)).T.ravel())


def _second_order(heads: Form, tails: Form) -> tuple[Form, list[Cone]]:
    count, length = tails.shape
    order = np.column_stack([np.arange(count), count + positions(tails.shape)])
    return stack([heads, tails]).gather(order.ravel()), [Cone("soc", 1 + length)] * count


def _semidefinite(matrices: Form) -> tuple[Form, list[Cone]]:
    """The upper triangle of the symmetric part, by columns, with sqrt(2) off the diagonal."""
    side = matrices.shape[-1]
    place = positions(matrices.shape).reshape(-1, side, side)
    j, i = np.tril_indices(side)
    scale = np.tile(np.where(i == j, 0.5, np.sqrt(0.5)), len(place))
    doubled = matrices.gather(place[:, i, j].ravel()) + matrices.gather(place[:, j, i].ravel())
    return doubled.scaled(scale), [Cone("psd", len(i))] * len(place)


def _power_chain(
    bases: Form, bound: Form, alpha: Array, fresh: Callable[[Shape], Form]
) -> tuple[Form, list[Cone]]:
    """|bound| <= prod(bases ** alpha), taking off one factor at a time."""
    count, length = bases.shape
    factors = [bases.gather(column) for column in positions(bases.shape).T]
    parts, cones = [], []
    for k in range(length - 1):
        rest = factors[-1] if k == length - 2 else fresh((count,))
        parts.append(_interleaved([factors[k], rest, bound]))
        cones += [Cone("pow", 3, float(a)) for a in alpha[:, k] / alpha[:, k:].sum(axis=1)]
        bound = rest
    return stack(parts), cones
