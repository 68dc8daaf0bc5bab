"""Concave first-stage costs. Only the second stage can hold them, so every scenario pays them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from dpme.frontends.cvxpy import affine
from dpme.frontends.cvxpy.forms import Form, total
from dpme.frontends.cvxpy.shadows import Fixed
from dpme.frontends.cvxpy.stage import Stage
from dpme.frontends.cvxpy.tape import Tape
from dpme.model.fields import Array


@dataclass(frozen=True)
class Moved:
    """The cost factor'atom, in the user's own variables."""

    atom: Any
    factor: Array
    text: str


def take_out(stage: Stage, cost: Form) -> tuple[Form, list[Moved]]:
    """The first stage's cost without its concave terms, and those. Their domains stay."""
    moved = []
    for term in list(stage.terms):
        is_concave = term.holds(cost.right) & (term.curvature * cost.coef < 0)
        if term.is_dcp and is_concave.any():
            factor = term.factor(cost.terms(is_concave)).value()
            moved.append(Moved(stage.shadows.original(term.atom), factor, term.text))
            cost = cost.terms(~is_concave)
            domain = (limit for limit in term.atom.domain if limit.is_dcp())
            stage.constrain(domain, f"the domain of {term.text}")
    return cost, moved


def as_cost(stage: Stage, moved: list[Moved]) -> Form:
    """In the second stage."""
    parts = [Form.constant(0.0)]
    for each in moved:
        symbols = stage.term(stage.shadows.of(each.atom), each.text)
        parts.append(affine.dot(Form.constant(each.factor), symbols, stage.slots))
    return total(parts)


def as_function(moved: list[Moved], x: list[cp.Variable], fixed: Fixed) -> Callable[[Array], float]:
    atoms = cp.hstack([cp.vec(each.atom, order="C") for each in moved])
    tape = Tape("The first-stage objective", atoms, x, fixed)
    factor = np.concatenate([each.factor for each in moved])
    return lambda point: float(factor[factor != 0] @ tape.at(point)[0][factor != 0])
