"""Scales in which a conic program's solution and its objective are of size 1.

The units of the data cannot foresee the size of exp(-x) or x^-9, and a solver's tolerances are
absolute below 1. So a program is scaled again around a rough answer, by maps that keep each cone:

    second-order, semidefinite   one factor for all rows
    x^a y^(1-a) >= |z|           any factors for x and y, and the same mean of them for z
    y exp(x/y) <= z              one factor for x and y, and k times that for z, with x + y log k
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpme.engines.conic_form import Columns, ConicForm, Iterates, Programs
from dpme.model.fields import Array, Mask

_SMALLEST = 1e-10
"""In an answer of size 1, less than this is noise. So no scale shrinks by more at once."""
_FAINT = 1e-6
"""In a proof of infeasibility, a multiplier this small beside the others may be a solver's zero."""
_GROWTH = 1e9
"""The solver reaches about this far from 1, so a row beyond its reach is at least this large."""


@dataclass(frozen=True)
class Scales(Columns):
    """The scaled program has the variables v / unit, rows / size, and the objective / cost."""

    unit: Array  # (n, B)
    size: Array  # (height, B)
    cost: Array  # (1, B)

    def then(self, other: Scales) -> Scales:
        return Scales(self.unit * other.unit, self.size * other.size, self.cost * other.cost)

    def where(self, chosen: Mask, other: Scales) -> Scales:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Scales(*(np.where(chosen, mine, theirs) for mine, theirs in pairs))

    def apply(self, form: ConicForm, programs: Programs) -> Programs:
        unit, size, cost = self.unit, self.size, self.cost
        g, b = programs.g * (unit[form.cols] / size[form.rows]), programs.b / size
        if len(form.exp):
            shear, entries = self._shear(form), form.exp_entries
            g[entries] += shear[np.searchsorted(form.exp, form.rows[entries])] * g[entries + 1]
            b[form.exp] += shear * b[form.exp + 1]
        p = programs.p * (unit[form.p_rows] * unit[form.p_cols] / cost)
        return Programs(programs.q * (unit / cost), p, g, b)

    def undo(self, form: ConicForm, found: Iterates) -> tuple[Array, Array]:
        """The variables and the multipliers of the original program."""
        z = found.z.copy()
        z[form.exp + 1] += self._shear(form) * z[form.exp]
        return found.v * self.unit, z * (self.cost / self.size)

    def _shear(self, form: ConicForm) -> Array:
        return np.log(self.size[form.exp + 1] / self.size[form.exp + 2])


def from_data(form: ConicForm, programs: Programs) -> Scales:
    """Only the last row of an exponential cone lacks a unit of its own, so give it one."""
    size = np.ones((form.height, 1))
    if len(form.exp):
        terms = (form.by_row(np.abs(programs.g)) + np.abs(programs.b))[form.exp + 2]
        size = np.ones((form.height, terms.shape[1]))
        size[form.exp + 2] = np.where(terms > 0, terms, 1)
    return Scales(np.ones((form.pattern.n, 1)), size, np.ones((1, 1)))


def from_answer(form: ConicForm, programs: Programs, rough: Iterates, cost: Array) -> Scales:
    """`cost` is the size of the objective's terms.

    A row is as large as its terms. Where they vanish, it is as large as the change in it that would
    move the objective by `cost`, so that a row which is zero and costs nothing keeps its scale.
    """
    cost = np.maximum(cost, _SMALLEST)[None]
    linear = form.equalities + form.inequalities
    terms = form.by_row(np.abs(programs.g * rough.v[form.cols])) + np.abs(programs.b)
    terms[linear:] = np.abs(rough.s[linear:])
    size = np.maximum(terms, np.clip(cost / np.maximum(np.abs(rough.z), cost), _SMALLEST, 1))
    size = _keeping_cones(form, size)

    # Likewise a variable is as large as its value, or as the change that moves a row by its size.
    steepest = np.abs(programs.q) / cost
    np.maximum.at(steepest, form.cols, np.abs(programs.g) / size[form.rows])
    is_diagonal = form.p_rows == form.p_cols
    np.maximum.at(steepest, form.p_rows[is_diagonal], np.sqrt(programs.p[is_diagonal] / cost))
    unit = np.maximum(np.abs(rough.v), 1 / np.where(steepest > 0, steepest, 1))
    return Scales(unit, size, cost)


def from_certificate(form: ConicForm, programs: Programs, z: Array) -> Scales:
    """For a feasible program that seemed infeasible, as t >= exp(30) does while t is of size 1.

    The false proof `z` holds but for a faint multiplier, on the row that must be far larger.
    """
    size = np.ones(z.shape)
    strongest = _largest_in_cone(form, np.abs(z))
    rows = np.concatenate([form.exp + 2, form.pow, form.pow + 1])
    is_faint = np.abs(z[rows]) < _FAINT * strongest[rows]
    is_faint &= strongest[rows] > _FAINT * np.abs(z).max(axis=0)
    size[rows] = np.where(is_faint & (form.by_row(np.abs(programs.g))[rows] > 0), _GROWTH, 1)

    unit = np.ones((form.pattern.n, z.shape[1]))
    np.maximum.at(unit, form.cols, np.where(programs.g != 0, size[form.rows], 1))
    is_linear = form.rows < form.equalities + form.inequalities
    np.maximum.at(size, form.rows[is_linear], unit[form.cols[is_linear]])
    cost = np.abs(programs.q * unit).max(axis=0, initial=1, keepdims=True)
    return Scales(unit, _keeping_cones(form, size), cost)


def _largest_in_cone(form: ConicForm, values: Array) -> Array:
    largest = values.copy()
    if len(form.starts):
        lengths = np.diff(form.starts, append=form.height)
        largest[form.starts[0] :] = np.maximum.reduceat(values, form.starts).repeat(lengths, axis=0)
    return largest


def _keeping_cones(form: ConicForm, wanted: Array) -> Array:
    """The sizes nearest to those wanted by which the rows of each cone may be divided."""
    size = _largest_in_cone(form, wanted)
    x, y = wanted[form.pow], wanted[form.pow + 1]
    size[form.pow], size[form.pow + 1] = x, y
    size[form.pow + 2] = x**form.power * y ** (1 - form.power)
    size[form.exp] = size[form.exp + 1] = wanted[form.exp + 1]
    size[form.exp + 2] = wanted[form.exp + 2]
    return size
