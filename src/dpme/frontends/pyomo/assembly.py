"""Divide the scenarios' whole models into the two stages of the array form.

What involves x alone, and is the same in every scenario, goes to the first stage. The second stage
has no cost of x alone. So a constant or a linear cost of x that varies multiplies a y that is fixed
at 1, and a square falls on a copy of x: one more y, which a row holds at x less an origin.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dpme.errors import ModelError
from dpme.frontends import naming
from dpme.frontends.arrays import validation
from dpme.frontends.arrays.arguments import SCENARIOS
from dpme.frontends.arrays.problem import BilinearProblem
from dpme.frontends.arrays.stages import FirstStage, Scenarios
from dpme.frontends.pyomo.table import INTEGER, Table, Tables
from dpme.model.canonical import Names
from dpme.model.connected import components
from dpme.model.editing import appended, stacked, with_entries
from dpme.model.fields import Array, Index, Mask, Matrix, Vector

Pair = tuple[str, str]


def assemble(
    tables: Tables, scenarios: Sequence[Hashable], prob: Array
) -> tuple[BilinearProblem, int]:
    """The problem, and how many leading entries of y are the user's."""
    x = list(tables.is_first.base)
    y = [name for name in tables.lower.base if name not in tables.is_first.base]
    hessian = _divided_hessian(tables.hessian, x, y, scenarios)
    first_rows, second_rows = _divided_rows(tables)
    wanted = {column for _, column in (*hessian.Q, *hessian.D, *hessian.halved)}
    x_lo, x_hi = tables.lower.vector(x).extremes()[1], tables.upper.vector(x).extremes()[0]
    nearest = dict(zip(x, np.clip(0.0, x_lo, x_hi).tolist(), strict=True))
    origins = {name: nearest[name] for name in x if name in wanted}
    _expand_about(origins, hessian, tables)
    is_random = tables.facts.varies("constant") or any(map(tables.cost.varies, x))
    has_constant = is_random or not (y or origins)
    first = FirstStage(
        c=[0.0 if tables.cost.varies(name) else tables.cost.base.get(name, 0.0) for name in x],
        A=_matrix(tables.entries, first_rows, x),
        a_lo=tables.row_lower.vector(first_rows),
        a_hi=tables.row_upper.vector(first_rows),
        x_lo=x_lo,
        x_hi=x_hi,
        P=_matrix(tables.hessian, x, x, hessian.P),
        integer=_are_integers(tables, x),
    )
    stage = _SecondStage(tables, x, y, origins, has_constant, second_rows)
    names = Names(tuple(x), stage.column_names(), tuple(first_rows), stage.row_names())
    offset = 0.0 if has_constant else tables.facts.base["constant"]
    sign, second = int(tables.facts.base["sense"]), stage.arrays(hessian, prob, scenarios)
    return BilinearProblem(first, second, offset=offset, sign=sign, _names=names), len(y)


@dataclass(frozen=True)
class _Hessian:
    """Where each entry goes. An x stands for its copy wherever the matrix takes a y."""

    P: list[Pair]
    Q: list[Pair]
    D: list[Pair]
    halved: list[Pair]
    """A form x'H x/2 that is not convex, which D holds as the products x'(H/2) copy."""


def _divided_hessian(
    table: Table, x: list[str], y: list[str], scenarios: Sequence[Hashable]
) -> _Hessian:
    """A block that is convex in x and y together stays whole, so that the problem stays convex."""
    for scenario, rows in validation.indefinite_blocks(_matrix(table, y, y)):
        listing = naming.listed([y[k] for k in rows])
        raise ModelError(
            f"In scenario {scenarios[scenario or 0]}, the objective is not convex (or, to "
            f"maximise, concave) in {listing}, of the second stage. Only terms with a first-stage "
            "variable may be nonconvex."
        )
    both, of_x = _matrix(table, x + y, x + y), _matrix(table, x, x)
    is_y = np.arange(both.height) >= len(x)
    is_joint = _blocks_with(both, np.flatnonzero(is_y)) & ~_in_indefinite_block(both)
    is_nonconvex = _in_indefinite_block(of_x)
    varies = _blocks_with(of_x, of_x.rows[of_x.entries.varying])
    divided, names = _Hessian([], [], [], []), x + y
    for i, j in zip(both.rows.tolist(), both.cols.tolist(), strict=True):
        if is_joint[i] or (is_y[i] and is_y[j]):
            part = divided.Q
        elif is_y[i]:
            continue  # D holds each product once
        elif is_y[j]:
            part = divided.D
        else:
            part = divided.halved if is_nonconvex[i] else divided.Q if varies[i] else divided.P
        part.append((names[i], names[j]))
    return divided


def _expand_about(origins: Mapping[str, float], hessian: _Hessian, tables: Tables) -> None:
    """Add the linear terms of an expansion about o. A copy of a far x itself would lose digits.

    With z = u + o, z'H z/2 is u'H u/2 + z'H o - o'H o/2, and also z'H u/2 + z'H o/2.
    """
    for pairs, share in (hessian.Q, 1.0), (hessian.halved, 0.5):
        for i, j in (pair for pair in pairs if origins.get(pair[1])):
            slope = share * tables.hessian.series((i, j)) * origins[j]
            tables.cost.increase(i, slope)
            if pairs is hessian.Q:
                tables.facts.increase("constant", -slope * origins.get(i, 0.0) / 2)


def _blocks_with(matrix: Matrix, members: Index) -> Mask:
    """The rows of a symmetric matrix that share a diagonal block with one of these."""
    block = components(matrix.rows, matrix.cols, matrix.height)
    return np.isin(block, block[members])


def _in_indefinite_block(matrix: Matrix) -> Mask:
    found = np.zeros(matrix.height, dtype=bool)
    for _, rows in validation.indefinite_blocks(matrix):
        found[rows] = True
    return found


def _divided_rows(tables: Tables) -> tuple[list[str], list[str]]:
    rows, entries = tables.row_lower.base, tables.entries
    later = {
        at[0] for at in entries.base if at[1] not in tables.is_first.base or entries.varies(at)
    }
    later |= {row for row in rows if tables.row_lower.varies(row) or tables.row_upper.varies(row)}
    return [row for row in rows if row not in later], [row for row in rows if row in later]


@dataclass(frozen=True)
class _SecondStage:
    """Its columns are y, the copies and any constant; its rows are the user's, then the copies'."""

    tables: Tables
    x: list[str]
    y: list[str]
    copies: dict[str, float]
    """The origin of each."""
    has_constant: bool
    rows: list[str]

    def column_names(self) -> tuple[str, ...]:
        copies = (f"copy({name})" for name in self.copies)
        return (*self.y, *copies, *["constant()"] * self.has_constant)

    def row_names(self) -> tuple[str, ...]:
        return (*self.rows, *(f"copying({name})" for name in self.copies))

    def arrays(self, hessian: _Hessian, prob: Array, scenarios: Sequence[Hashable]) -> Scenarios:
        import pandas as pd

        tables, x, columns, k = self.tables, self.x, [*self.y, *self.copies], len(self.copies)
        n2, m2 = len(columns) + self.has_constant, len(self.rows) + k
        W, T = (_matrix(tables.entries, self.rows, stage) for stage in (self.y, x))
        copying, ones = np.arange(len(self.rows), m2), np.ones(k)
        copied = np.flatnonzero([name in self.copies for name in x])
        origins = np.fromiter(self.copies.values(), float)
        y_lo, y_hi = self._bounds()
        constant = tables.facts.vector(["constant"] * self.has_constant)
        return Scenarios(
            q=stacked(appended(tables.cost.vector(self.y), np.zeros(k)), constant),
            W=with_entries(W, (m2, n2), copying, len(self.y) + np.arange(k), Vector.shared(ones)),
            T=with_entries(T, (m2, len(x)), copying, copied, Vector.shared(-ones)),
            h_lo=appended(tables.row_lower.vector(self.rows), -origins),
            h_hi=appended(tables.row_upper.vector(self.rows), -origins),
            y_lo=appended(y_lo, np.append(-np.inf * ones, np.ones(n2 - len(columns)))),
            y_hi=appended(y_hi, np.append(np.inf * ones, np.ones(n2 - len(columns)))),
            D=self._products(hessian, n2),
            Q=replace(_matrix(tables.hessian, columns, columns, hessian.Q), height=n2, width=n2),
            prob=prob,
            integer=np.append(_are_integers(tables, self.y), np.zeros(n2 - len(self.y), bool)),
            _labels={SCENARIOS: pd.Index(scenarios, name="scenario", tupleize_cols=False)},
        )

    def _products(self, hessian: _Hessian, n2: int) -> Matrix:
        tables, x, columns = self.tables, self.x, [*self.y, *self.copies]
        D, whole = (_matrix(tables.hessian, x, columns, at) for at in (hessian.D, hessian.halved))
        half = replace(whole.entries, base=whole.entries.base / 2, values=whole.entries.values / 2)
        D = with_entries(D, (len(x), n2), whole.rows, whole.cols, half)
        random = np.flatnonzero([tables.cost.varies(name) for name in x])
        costs = tables.cost.vector([x[k] for k in random])
        return with_entries(D, (len(x), n2), random, np.full(len(random), n2 - 1), costs)

    def _bounds(self) -> tuple[Vector, Vector]:
        """A variable that nothing uses is fixed, or the optimal y would be an unbounded set."""
        tables = self.tables
        lo, hi = tables.lower.vector(self.y), tables.upper.vector(self.y)
        used = {*tables.cost.base, *(at[1] for at in (*tables.entries.base, *tables.hessian.base))}
        is_idle = np.array([name not in used for name in self.y], dtype=bool)
        is_idle[lo.varying] = is_idle[hi.varying] = False
        value = np.clip(0.0, lo.base, hi.base)
        is_idle &= (value == np.round(value)) | ~_are_integers(tables, self.y)
        lo.base[is_idle] = hi.base[is_idle] = value[is_idle]
        return lo, hi


def _matrix(
    table: Table, rows: Sequence[str], columns: Sequence[str], pairs: Sequence[Pair] | None = None
) -> Matrix:
    """The table's entries in these rows and columns, or only the given ones."""
    row_at, column_at = _positions(rows), _positions(columns)
    if pairs is None:
        pairs = [pair for pair in table.base if pair[0] in row_at and pair[1] in column_at]
    i = np.array([row_at[row] for row, _ in pairs], dtype=np.intp)
    j = np.array([column_at[column] for _, column in pairs], dtype=np.intp)
    return Matrix(len(rows), len(columns), i, j, table.vector(pairs))


def _positions(names: Sequence[str]) -> Mapping[str, int]:
    return {name: position for position, name in enumerate(names)}


def _are_integers(tables: Tables, names: Sequence[str]) -> Mask:
    return np.asarray(tables.kind.vector(names).extremes()[1] == INTEGER)
