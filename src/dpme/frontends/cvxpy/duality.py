"""Turn the linear inner problem of a min-max model into its dual.

The adversary minimises c(x)'v subject to A v + b(x) >= 0, and the leader pays minus that value:

    minimise  b(x)'u   subject to  A'u = c(x),  u >= 0.

An equation has a free multiplier. A bound v_j >= 0 has none, and relaxes row j to <= instead.
The derivative of the optimal value by the bound of row j is -v_j.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dpme.frontends.cvxpy.forms import Form
from dpme.frontends.cvxpy.rows import gathered
from dpme.frontends.cvxpy.stage import Rows, Stage
from dpme.model.fields import Index, Mask


def dualise(stage: Stage, cost: Form) -> Form:
    """Replace the stage's variables and rows by the dual's, and return its cost b(x)'u.

    Every term of `cost` holds one of the stage's variables.
    """
    blocks, v = stage.rows, stage.columns
    primal = _Primal(gathered(blocks))
    stage.start_over()
    stage.rows.append(primal.leaders_rows())

    u = _multipliers(stage, primal)
    times_u = primal.form.terms(primal.is_priced[primal.form.entry])
    symbol_of_v, row_of_u = times_u.right, np.searchsorted(u.entry, times_u.entry)
    times_u = replace(times_u, right=u.right[row_of_u])  # u_i takes the place of v_j

    # A'u - c(x), with one entry for each v_j.
    columns, in_A = np.array(list(v), dtype=np.intp), symbol_of_v > 0
    transposed = _by_variable(times_u.terms(in_A), symbol_of_v[in_A], columns)
    optimality = transposed - _by_variable(replace(cost, right=0 * cost.right), cost.right, columns)
    signs = primal.form.terms(primal.is_sign[primal.form.entry])
    is_nonneg, is_nonpos = (np.isin(columns, signs.right[s * signs.coef > 0]) for s in (1, -1))
    names = [f"(the optimality of {name})" for name in v.values()]
    stage.pinned.append(Rows(optimality, ~is_nonneg, ~is_nonpos, names))

    stage.adversary = blocks, u + _sign_multipliers(signs, optimality, columns)
    return times_u.terms(~in_A).scatter(np.zeros(u.size, np.intp), ())


class _Primal:
    """The adversary's rows as A v + b(x) >= 0 or == 0, and which kind each is."""

    def __init__(self, rows: Rows) -> None:
        self.form = form = rows.form.scaled(np.where(rows.lower, 1.0, -1.0))
        self.names, self.is_equation = rows.names, rows.lower & rows.upper
        self._holds_v = self._rows_with(form.right > 0)

        is_single = np.bincount(form.entry, minlength=form.size) == 1
        is_fixed = self._rows_with(form.slot == 0)
        self.is_sign = self._holds_v & is_single & is_fixed & ~self.is_equation
        """v_j >= 0 or v_j <= 0, in every scenario."""

        is_infinite = self._rows_with((form.coef == np.inf) & (form.symbol == 0) & (form.slot == 0))
        self.is_priced = self._holds_v & ~self.is_sign & (self.is_equation | ~is_infinite)
        """These get a multiplier. An infinite bound would make its cost infinite."""

    def leaders_rows(self) -> Rows:
        """Those that hold no v. They restrict x, and stay as they are."""
        kept = np.flatnonzero(~self._holds_v)
        names = [self.names[k] for k in kept]
        return Rows(self.form.gather(kept), np.ones(len(kept), bool), self.is_equation[kept], names)

    def _rows_with(self, terms: Mask) -> Mask:
        return np.bincount(self.form.entry[terms], minlength=self.form.size) > 0


def _multipliers(stage: Stage, primal: _Primal) -> Form:
    """New variables u, in the entries of their rows."""
    rows = np.flatnonzero(primal.is_priced)
    u = stage.new_variable(rows.shape, [f"the multiplier of {primal.names[k]}" for k in rows])
    stage.require(u.gather(np.flatnonzero(~primal.is_equation[rows])), ">=", "multipliers >= 0")
    return u.scatter(rows, primal.form.shape)


def _by_variable(terms: Form, symbols: Index, columns: Index) -> Form:
    """Put each term into the entry of the variable whose symbol it goes with."""
    return replace(terms, shape=columns.shape, entry=np.searchsorted(columns, symbols))


def _sign_multipliers(signs: Form, optimality: Form, columns: Index) -> Form:
    """A sign's multiplier is its row's slack. Of equal signs the last takes it: the user's own."""
    keys = (signs.right * np.sign(signs.coef))[::-1]
    signs = signs.terms(len(keys) - 1 - np.unique(keys, return_index=True)[1])
    slack = optimality.gather(np.searchsorted(columns, signs.right))
    return slack.scaled(-1 / signs.coef).scatter(signs.entry, signs.shape)
