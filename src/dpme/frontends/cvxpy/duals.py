"""The multipliers of the user's constraints, with cvxpy's signs and shapes.

A constraint was lowered to blocks of rows. The multiplier m of such a row is the derivative of the
minimised value by its bound, so that the Lagrangian holds -m * row. cvxpy's holds +dual * (left -
right) for `<=` and `==`, and -dual'argument for a cone, also where it maximises.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.frontends.cvxpy import conic, text
from dpme.frontends.cvxpy.data import Sample
from dpme.frontends.cvxpy.forms import Form
from dpme.frontends.cvxpy.rows import RowLayout, spans
from dpme.frontends.cvxpy.stage import ConicRows, Rows, Stage
from dpme.model.fields import Array, Index, Mask
from dpme.model.solved import FirstDuals, Multiplier, Reading, Solved


class Duals:
    def __init__(self, stage: Stage, layout: RowLayout, constraints: Sequence[Any]) -> None:
        self._stage, self._layout = stage, layout
        self._blocks = {each.id: stage.lowered_to[each.id] for each in constraints}

    def readings(self, constraint: Any, sample: Sample) -> list[Reading]:
        """One for each argument of a cone, as in cvxpy's `dual_value`, and otherwise one."""
        blocks = self._blocks.get(getattr(constraint, "id", None))
        if blocks is None:
            raise ModelError(
                f"{text.show(constraint)} is not a constraint of the second stage. Keep the "
                "constraint in a Python variable, and pass that same object to the cvxpy Problem "
                "and to `dual`."
            )
        signs, readers = list(map(_sign, blocks)), list(map(self._reader, blocks))

        def read(onto: sp.sparray, solved: Solved) -> Array:
            inputs = [block[:, solved.span] for block in sample.inputs()]
            theta = self._stage.slots.evaluate(inputs, len(solved.value))
            parts = (sign * each(solved, theta) for sign, each in zip(signs, readers, strict=True))
            return np.asarray(onto @ sum(parts) * solved.outcome[1])

        return [Reading(shape, partial(read, onto)) for shape, onto in _onto(constraint, blocks[0])]

    def multiplier(self, constraint: Any) -> Multiplier | None:
        """In the first stage. None if that does not have the constraint."""
        if (blocks := self._blocks.get(getattr(constraint, "id", None))) is None:
            return None

        def read(duals: FirstDuals) -> list[Array]:
            layout, own = self._layout, self._own()
            known = np.ones((1, 1)), duals.reduced[: layout.width, None], duals.rows[:, None]
            rows = sum(_sign(b) * layout.multipliers(layout.places[b], own, *known) for b in blocks)
            parts = _onto(constraint, blocks[0])
            return [(onto @ rows).reshape(shape)[()] for shape, onto in parts]

        return read

    def _own(self) -> Index:
        """The places of the user's own constraints."""
        places = self._layout.places
        own = [places[b] for blocks in self._blocks.values() for b in blocks if b in places]
        return np.concatenate(own)

    def _reader(self, block: Rows | ConicRows) -> Callable[[Solved, Array], Array]:
        """What gives m for each row of the block, from the solutions and `theta`."""
        inner, multipliers = self._stage.adversary or ([], None)
        if multipliers is not None and isinstance(block, Rows) and block in inner:
            return partial(self._of_adversary, block, multipliers.gather(spans(inner)[block]))
        of_layout = partial(self._layout.multipliers, self._layout.places[block], self._own())
        return lambda solved, theta: of_layout(theta, solved.reduced, solved.dual)

    def _of_adversary(self, block: Rows, form: Form, solved: Solved, theta: Array) -> Array:
        """In a game, the multipliers are the variables of the problem that was solved."""
        y = np.vstack([solved.y, np.ones(len(solved.value))])  # symbol 0 is in column -1
        terms = theta[form.slot] * y[self._layout.column[form.right]]
        factors = form.coef * np.append(1.0, solved.x)[form.left]
        place = form.entry, np.arange(len(factors))
        u = sp.csr_array((factors, place), shape=(form.size, len(factors))) @ terms
        is_equation: Mask = (block.lower & block.upper)[:, None]
        return np.where(is_equation, u, np.maximum(u, 0) * np.where(block.lower, 1, -1)[:, None])


def _sign(block: Rows | ConicRows) -> int:
    return -1 if isinstance(block, Rows) and block.upper.all() else 1


def _onto(constraint: Any, block: Rows | ConicRows) -> list[tuple[tuple[int, ...], sp.sparray]]:
    """The shape of each part of the multiplier, and the map to it from the block's rows."""
    if isinstance(block, Rows):
        # A bound on a largest entry was lowered to one row for each, whose multipliers add up.
        rows = block.form.size
        onto = sp.eye_array(rows) if rows == constraint.size else np.ones((1, rows))
        return [(constraint.shape, sp.csr_array(onto))]
    # A cone's rows are linear in its arguments, so their multipliers map back by the transpose.
    ends = np.cumsum([1, *(arg.size for arg in constraint.args)])
    spaces = list(zip(constraint.args, ends, ends[1:], strict=False))
    symbols = [Form.of(arg.shape, right=np.arange(start, stop)) for arg, start, stop in spaces]
    form = conic.rows(constraint, symbols, lambda shape: Form.constant(np.zeros(shape)), "")[0]
    transpose = sp.csr_array((form.coef, (form.right, form.entry)), shape=(ends[-1], form.size))
    return [(arg.shape, transpose[start:stop]) for arg, start, stop in spaces]
