"""The solutions of some scenarios in the canonical form, and what a user may read from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpme.model.canonical import Second
from dpme.model.fields import Array
from dpme.model.matvec import Product


@dataclass(frozen=True, eq=False)
class Solved:
    """Arrays have one column for each of the B scenarios in `span`."""

    second: Second
    span: slice
    x: Array
    value: Array  # (B,): psi, before any hinge
    y: Array  # (n2, B)
    dual: Array  # (m2, B): the derivative of the value by each row's bound
    prices: Array | float = 0.0
    """What linking rows add to the cost of y, at which those are the scenario's own multipliers."""

    @cached_property
    def outcome(self) -> tuple[Array, Array | float]:
        """The value after the hinge, and the hinge's slope, by which the duals are to be scaled."""
        hinge = self.second.hinge
        return (self.value, 1.0) if hinge is None else hinge.at(self.x, self.span, self.value)[:2]

    @cached_property
    def reduced(self) -> Array:
        """The derivative of the value by each variable's bound, as (n2, B)."""
        s, span = self.second, self.span
        marginal = s.q.columns(span) + Product(s.Q)(span, self.y)
        cost = marginal * (s.w0.columns(span)[0] + self.x @ s.w.columns(span))
        cost += Product(s.D).transposed(span, self.x[:, None])
        if s.cost_function:
            cost += s.cost_function.value(self.x, span)
        return np.asarray(cost + self.prices - Product(s.W).transposed(span, self.dual))


@dataclass(frozen=True, eq=False)
class Reading:
    """Something that has a value of this shape in each scenario."""

    shape: tuple[int, ...]
    read: Callable[[Solved], Array]
    """Gives the entries, row by row, as (size, B), or as (size, 1) if they do not vary."""


@dataclass(frozen=True, eq=False)
class FirstDuals:
    """The derivatives of the minimum by the bounds of the first stage's rows, of x, and of the
    linking rows."""

    rows: Array
    reduced: Array
    links: Array


Multiplier = Callable[[FirstDuals], list[Array]]
"""Gives one constraint's multiplier in the user's terms. A cone's has several parts."""
