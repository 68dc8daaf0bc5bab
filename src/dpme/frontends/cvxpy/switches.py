"""A boolean of x times a bounded y in a constraint, as a variable z of its own.

For y in [a, b], the rows a x <= z <= b x and a (1 - x) <= y - z <= b (1 - x) make z equal to x y
wherever x is 0 or 1.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dpme.errors import ModelError
from dpme.frontends.cvxpy import affine, text
from dpme.frontends.cvxpy.forms import Form
from dpme.frontends.cvxpy.rows import gathered
from dpme.frontends.cvxpy.stage import Stage
from dpme.model.fields import Index, Mask


class Switches:
    def __init__(self, stage: Stage, is_boolean: Mask) -> None:
        self._stage, self._booleans = stage, 1 + np.flatnonzero(is_boolean)
        self._products: dict[tuple[int, int], tuple[int, str]] = {}
        """From the symbols of x and y to that of z, and the first term that held them."""

    def product(self, atom: Any) -> Form | None:
        """An affine form that equals a product of two affine factors, if it is of this kind."""
        stage = self._stage
        if isinstance(atom, affine.DivExpression) or not all(a.is_affine() for a in atom.args):
            return None
        form = stage.polynomial(atom)
        pairs = np.flatnonzero((form.left > 0) & (form.right > 0))
        x, y = form.left[pairs], form.right[pairs]
        if not (np.isin(x, self._booleans).all() and np.isin(y, list(stage.columns)).all()):
            return None
        label, keys = stage.shadows.show(atom), list(zip(x.tolist(), y.tolist(), strict=True))
        new = [key for key in dict.fromkeys(keys) if key not in self._products]
        for key, z in zip(new, stage.auxiliary((len(new),), label).right, strict=True):
            self._products[key] = int(z), label
        left, right = form.left.copy(), form.right.copy()
        left[pairs], right[pairs] = 0, [self._products[key][0] for key in keys]
        return replace(form, left=left, right=right)

    def link(self) -> None:
        """Add the rows, once all constraints are in, since any of them may bound a y."""
        if not self._products:
            return
        stage, (of_x, of_y) = self._stage, np.array(list(self._products)).T
        of_z = np.array([z for z, _ in self._products.values()])
        x, y = Form.of(of_x.shape, left=of_x), Form.of(of_y.shape, right=of_y)
        z, off = Form.of(of_z.shape, right=of_z), Form.constant(1.0) - x
        for side, bound in ((side, self._bound(of_y, side)) for side in (1, -1)):
            for part, share in (z, x), (y - z, off):
                room = affine.elementwise(bound, share, stage.slots) - part
                stage.require(room.scaled(side), ">=", "the product of a boolean and a variable")

    def _bound(self, symbols: Index, side: int) -> Form:
        """Upper bounds if `side` is 1, or lower: the first that a constraint puts on each alone."""
        rows = gathered(self._stage.rows)
        form = rows.form
        body, limit = form.terms(form.symbol > 0), form.terms(form.symbol == 0)
        is_usable = np.bincount(body.entry, minlength=form.size) == 1
        is_usable[limit.entry[np.isinf(limit.coef)]] = False
        is_held = np.where(side * body.coef > 0, rows.upper[body.entry], rows.lower[body.entry])
        body = body.terms(is_usable[body.entry] & is_held & (body.slot == 0))
        found, first = np.unique(body.right, return_index=True)
        if not (is_found := np.isin(symbols, found)).all():
            k = int(is_found.argmin())
            raise ModelError(
                f"The second-stage term {text.as_written([*self._products.values()][k][1])} needs "
                f"{'an upper' if side > 0 else 'a lower'} bound on "
                f"{self._stage.columns[symbols[k]]}. Give it bounds, or a constraint that limits "
                "it alone by numbers or Parameters."
            )
        chosen = first[np.searchsorted(found, symbols)]
        return limit.gather(body.entry[chosen]).scaled(-1 / body.coef[chosen])
