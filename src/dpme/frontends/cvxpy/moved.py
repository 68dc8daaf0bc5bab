"""Nonconvex first-stage costs. Only the second stage can hold them, so every scenario pays them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpme.frontends.cvxpy import affine
from dpme.frontends.cvxpy.forms import Form, total
from dpme.frontends.cvxpy.graphs import Graph
from dpme.frontends.cvxpy.stage import Stage
from dpme.model.fields import Array


@dataclass(frozen=True)
class Moved:
    """The cost factor'atom, in the user's own variables."""

    atom: Any
    factor: Array
    text: str


def take_out(stage: Stage, cost: Form) -> tuple[Form, list[Moved]]:
    """The first stage's convex cost, and its other terms. The domains of concave ones stay."""
    moved = []
    for term in list(stage.terms):
        is_moved = term.holds(cost.right)
        if term.is_dcp:
            is_moved &= term.curvature * cost.coef < 0
        if is_moved.any():
            factor = term.factor(cost.terms(is_moved)).value()
            moved.append(Moved(stage.shadows.original(term.atom), factor, term.text))
            cost = cost.terms(~is_moved)
            domain = (limit for limit in term.atom.domain if limit.is_dcp()) if term.is_dcp else ()
            stage.constrain(domain, f"the domain of {term.text}")
    return cost, moved


def as_cost(stage: Stage, moved: list[Moved]) -> Form:
    """In the second stage."""
    parts = [Form.constant(0.0)]
    for each in moved:
        atom = stage.shadows.of(each.atom)
        symbols = stage.polynomial(atom) if affine.covers(atom) else stage.term(atom, each.text)
        parts.append(affine.dot(Form.constant(each.factor), symbols, stage.slots))
    return total(parts)


def as_function(stage: Stage, moved: list[Moved]) -> Callable[[Array], float]:
    graph = Graph(stage, "The first-stage objective")
    terms = [affine.dot(Form.constant(m.factor), graph.form(m.atom), stage.slots) for m in moved]
    function = graph.table(total(terms))(np.ones((1, 1)))
    return lambda x: float(function.value(np.pad(x, (0, function.size - len(x))))[0, 0])
