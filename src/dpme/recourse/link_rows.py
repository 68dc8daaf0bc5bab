"""The linking rows of an extensive form: their units, their scaled entries, and what they prove."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dpme.model.canonical import First, Second
from dpme.model.editing import stacked, with_entries
from dpme.model.fields import Array, Index, Matrix, Vector
from dpme.model.links import Links
from dpme.model.matvec import Product
from dpme.scaling.units import Units, find_units
from dpme.tolerances import ENGINE_FEASIBLE

_MISSED = 5 * ENGINE_FEASIBLE
"""Of a row's terms. An x from one solve must pass in the next, whose y has errors of its own."""


def fit_units(first: First, second: Second, known: Units) -> tuple[Units, Units, Array]:
    """Units for all rows, unless the known ones have their shape; then those without the linking
    rows, and those of the linking rows."""
    k = 0 if second.links is None else len(second.links.lo)
    shape = len(first.c), second.q.size, k + second.W.height
    if shape != (len(known.x), len(known.y), len(known.second_rows)):
        known = find_units(first, _as_own_rows(second))
    return known, replace(known, second_rows=known.second_rows[k:]), known.second_rows[:k]


def _as_own_rows(s: Second) -> Second:
    """A linking row has the unit that it would have in each scenario."""
    if (links := s.links) is None:
        return s

    def under(top: Matrix, own: Matrix) -> Matrix:
        shape = top.height + own.height, own.width
        return with_entries(top, shape, own.rows + top.height, own.cols, own.entries)

    lo, hi = (Vector.shared(end) for end in links.averaged(s.prob, s.T.width)[1:])
    W, T = under(links.L, s.W), under(links.B, s.T)
    return replace(s, W=W, T=T, h_lo=stacked(lo, s.h_lo), h_hi=stacked(hi, s.h_hi), links=None)


def of_groups(second: Second, shares: sp.csr_array) -> tuple[sp.coo_array, Array, Array]:
    """The linking rows and their bounds over (x, each group's mean y in turn).

    `shares` has each scenario's share of its group, as (groups, S). They hold if L is the same in
    all of a group's scenarios. The last rows make the common entries of y equal.
    """
    n1, n2, count = second.T.width, second.q.size, shares.shape[0]
    links = second.links or Links.none(n1, n2)
    (B, lo, hi), L = links.averaged(second.prob, n1), links.L
    mass = (shares > 0) @ second.prob / second.prob.sum()
    entries = shares @ np.broadcast_to(L.entries.columns(), (L.nnz, len(second))).T * mass[:, None]
    places = np.tile(L.rows, count), (n2 * np.arange(count)[:, None] + L.cols).ravel()
    means = sp.coo_array((entries.ravel(), places), shape=(L.height, count * n2))
    steps = sp.eye_array(count - 1, count) - sp.eye_array(count - 1, count, k=1)
    ties = sp.kron(steps, sp.eye_array(n2, format="csr")[links.common])
    rows = sp.block_array([[B, means], [sp.coo_array((ties.shape[0], n1)), ties]], format="coo")
    return rows, np.pad(lo, (0, ties.shape[0])), np.pad(hi, (0, ties.shape[0]))


class LinkRows:
    """lo <= B x + mean(L y) <= hi, in the user's units. There may be none."""

    def __init__(self, second: Second, units: Array) -> None:
        self._links = second.links or Links.none(second.T.width, second.q.size)
        self._prob, self.units = second.prob, units
        self.B, self.lo, self.hi = np.zeros((0, second.T.width)), np.empty(0), np.empty(0)
        if second.links is not None:
            self.B, self.lo, self.hi = second.links.averaged(second.prob, second.T.width)

    def entries(self, y_unit: Array, weight: Array) -> tuple[Index, Index, Array]:
        """Those of `TwoStage`, whose scenarios have these weights."""
        L, ratio = self._links.L, self._prob / (self._prob.sum() * weight)
        entries = L.entries.columns() * (y_unit[L.cols] / self.units[L.rows])[:, None]
        return L.rows, L.cols, entries * (ratio[:1] if (ratio == ratio[0]).all() else ratio)

    def multipliers(self, scaled: Array) -> Array:
        """One that points to a missing bound is rounding noise."""
        return np.where(np.isfinite(np.where(scaled > 0, self.lo, self.hi)), scaled / self.units, 0)

    def prices(self, dual: Array) -> Array:
        """What the rows add to each scenario's cost of y."""
        return Product(self._links.L).transposed(slice(None), -dual[:, None] / self._prob.sum())

    def slackness(self, dual: Array, x: Array, y: Array) -> tuple[float, Array]:
        """The rows' part of the duality gap, and by how much each is missed, if it is."""
        own, size = self._links.of_y(self._prob, y)
        activity = self.B @ x + own
        excess = np.maximum(self.lo - activity, activity - self.hi)
        is_missed = excess > _MISSED * (self.units + size + abs(self.B) @ np.abs(x))
        bound = np.where(dual > 0, self.lo, np.where(dual < 0, self.hi, 0))
        return float(dual @ (activity - bound)), np.where(is_missed, excess, 0)
