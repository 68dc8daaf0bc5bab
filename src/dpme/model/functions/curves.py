"""Finds the terms of a concave cost that are functions of one number, which a secant can bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpme.model.editing import some_entries
from dpme.model.fields import Array
from dpme.model.functions.graph import Function, Step
from dpme.model.functions.operations import Unary

_PARALLEL = 1e-12


@dataclass(frozen=True, eq=False)
class Curve:
    """A concave function of one number, direction'x, that is the same in every scenario."""

    direction: Array  # (n1,)
    value: Callable[[Array], Array]  # elementwise; not finite outside the function's domain
    trend: int  # 1 if it never falls, -1 if it never rises, and 0 if neither is known
    text: str


def separated(
    concave: Function, fixed: Array, prob: Array | None
) -> tuple[list[Curve], Function | None]:
    """Take out the terms that are curves, and return them with what is left.

    `fixed` holds the value of each y that no scenario can move, and NaN for the others. A term
    whose factor varies is averaged by `prob`, or left in if that is None.
    """
    costs, curves = concave.output.matrix, list[Curve]()
    means, is_movable = costs.entries.base.copy(), np.isfinite(fixed[costs.rows])
    if prob is None:
        is_movable[costs.entries.varying] = False
    elif len(costs.entries.varying):
        means[costs.entries.varying] = costs.entries.values @ prob
    is_left = np.ones(costs.nnz, dtype=bool)
    for step in concave.steps:
        if (args := _affine_arguments(step, concave.size)) is None:
            continue
        for entry, feature in enumerate(step.features):
            terms = np.flatnonzero((costs.cols == feature) & is_movable)
            factor = float(means[terms] @ fixed[costs.rows[terms]])
            curve = _curve(step, entry, args[:, entry], factor) if factor else None
            curves += [curve] if curve else []
            is_left[terms] = bool(factor) and curve is None
    return curves, concave.with_output(some_entries(costs, is_left)) if is_left.any() else None


def _affine_arguments(step: Step, size: int) -> Array | None:
    """As matrices that multiply (1, x), if they are that, and the same in all scenarios."""
    matrices = [arg.matrix for arg in step.args]
    if not step.operation.is_entrywise:
        return None
    if any(len(m.entries.varying) or (m.cols > size).any() for m in matrices):
        return None
    return np.array([matrix.at(0)[:, : 1 + size].toarray() for matrix in matrices])


def _curve(step: Step, entry: int, rows: Array, factor: float) -> Curve | None:
    """None unless all the arguments move along the same direction of x."""
    operation, direction = step.operation, rows[np.abs(rows[:, 1:]).sum(axis=1).argmax(), 1:]
    rates = rows[:, 1:] @ direction / (direction @ direction or 1)
    if np.abs(rows[:, 1:] - np.outer(rates, direction)).max() > _PARALLEL * np.abs(direction).max():
        return None

    def value(t: Array) -> Array:
        with np.errstate(all="ignore"):
            return factor * operation.linearise(list(rows[:, :1] + rates[:, None] * t))[0]

    slopes = factor * rates * (operation.trend or np.nan if isinstance(operation, Unary) else 1)
    slopes = slopes[rates != 0]
    trend = 1 if (slopes >= 0).all() else -1 if (slopes <= 0).all() else 0
    return Curve(direction, value, trend, step.text(entry))
