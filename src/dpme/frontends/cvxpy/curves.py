"""Finds the concave terms that are functions of one number, which a secant can bound."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm

from dpme.frontends.cvxpy import calculus
from dpme.model.canonical import Curve
from dpme.model.fields import Array

_PARALLEL = 1e-12


def as_curves(
    atom: Any, args: Sequence[Array], entry: int, factor: float, text: str
) -> list[Curve] | None:
    """factor * atom[entry] as a sum of curves, if it is one.

    Each argument is a matrix, with a row for each of its entries, that multiplies (1, x).
    """
    if calculus.is_elementwise(atom):
        return _elementwise(atom, np.array([arg[entry] for arg in args]), factor, text)
    if atom.size > 1 or any(arg[:, 1:].any() for arg in args[1:]):
        return None
    if isinstance(atom, cp.quad_over_lin):
        return _squares(args[0], np.full(len(args[0]), factor / args[1][0, 0]), text)
    if isinstance(atom, QuadForm):
        matrix = args[1][:, 0].reshape(len(args[0]), -1)
        weights, axes = np.linalg.eigh((matrix + matrix.T) / 2)
        return _squares(axes.T @ args[0], factor * weights, text)
    if isinstance(atom, cp.norm1):
        return [_curve(np.abs, row, factor, 0, text) for row in args[0]]
    return None


def _squares(rows: Array, weights: Array, text: str) -> list[Curve]:
    # A weight that is positive is rounding, as the term is concave.
    pairs = zip(rows, weights, strict=True)
    return [_curve(np.square, row, weight, 0, text) for row, weight in pairs if weight < 0]


def _curve(function: Any, row: Array, factor: float, trend: int, text: str) -> Curve:
    return Curve(row[1:], lambda t: factor * function(row[0] + t), trend, text)


def _elementwise(atom: Any, rows: Array, factor: float, text: str) -> list[Curve] | None:
    """One curve, if all the arguments move along the same direction of x."""
    direction = rows[np.abs(rows[:, 1:]).sum(axis=1).argmax(), 1:]
    rates = rows[:, 1:] @ direction / (direction @ direction or 1)
    if np.abs(rows[:, 1:] - np.outer(rates, direction)).max() > _PARALLEL * np.abs(direction).max():
        return None
    if isinstance(atom, Power) and atom.p.value == 2:
        return _squares(rows, np.array([factor]), text)

    def value(t: Array) -> Array:
        arguments = [
            (height + rate * t)[:, None] for height, rate in zip(rows[:, 0], rates, strict=True)
        ]
        return np.asarray(factor * calculus.linearise(atom, arguments)[0][:, 0])

    slopes = [
        factor * rate * (1 if atom.is_incr(k) else -1 if atom.is_decr(k) else np.nan)
        for k, rate in enumerate(rates)
        if rate
    ]
    trend = 1 if all(s >= 0 for s in slopes) else -1 if all(s <= 0 for s in slopes) else 0
    return [Curve(direction, value, trend, text)]
