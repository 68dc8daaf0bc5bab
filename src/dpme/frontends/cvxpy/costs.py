"""Lay out a lowered cost as the arrays q, Q and D, and the weight as w0 and w."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpme.frontends.cvxpy.forms import Form
from dpme.frontends.cvxpy.slots import MatrixTable, Table
from dpme.frontends.cvxpy.stage import Stage
from dpme.model.fields import Index, Mask


class Costs:
    """The arrays as functions of `theta`. Every term of `cost` holds one of the stage's columns."""

    def __init__(self, stage: Stage, cost: Form, column: Index) -> None:
        n1, n2 = stage.earlier, len(stage.columns)
        linear, bilinear = cost.terms(cost.left == 0), cost.terms(_is_earlier(stage, cost))
        quadratic = cost.terms(column[cost.left] >= 0).scaled(2)
        self.q = Table(replace(linear, shape=(n2,), entry=column[linear.right]))
        self.D = MatrixTable(bilinear, bilinear.left - 1, column[bilinear.right], (n1, n2))
        self.Q = MatrixTable(quadratic, column[quadratic.left], column[quadratic.right], (n2, n2))
        rest = cost.terms((cost.left > n1) & (column[cost.left] < 0))
        self.nonlinear = replace(rest, shape=(n2,), entry=column[rest.right], right=0 * rest.right)
        """The part of each column's cost that is nonlinear in the earlier decisions."""


def with_columns(stage: Stage, cost: Form, without_D: bool) -> Form:
    """Give each term of the second stage's cost a column, as the array form needs."""
    is_bare = cost.right == 0
    if without_D and (is_linear := is_bare & _is_earlier(stage, cost)).any():
        # A weight, or a risk measure's row, holds only q'y. So a cost in x must pass through a row.
        label = "the cost's terms in x"
        copy = stage.auxiliary((), label)
        stage.require(cost.terms(is_linear) - copy, "==", label)
        return with_columns(stage, cost.terms(~is_linear) + copy, without_D)
    if not is_bare.any() and stage.columns:
        return cost
    one = stage.new_variable((), ["the constant 1"])
    stage.require(one - Form.constant(1.0), "==", "the constant 1")
    return replace(cost, right=np.where(is_bare, one.right[0], cost.right))


def weight_tables(weight: Form, n1: int) -> tuple[Table, Table]:
    """w0 and w, from a scalar that is affine in x."""
    slope = weight.terms(weight.left > 0)
    w0 = weight.terms(weight.left == 0).broadcast((1,))
    return Table(w0), Table(replace(slope, shape=(n1,), entry=slope.left - 1))


def _is_earlier(stage: Stage, cost: Form) -> Mask:
    return (cost.left > 0) & (cost.left <= stage.earlier)
