"""A problem in SMPS, within the part of the format that other solvers read.

Only costs, coefficients and the right-hand sides of unranged rows are random there. So a random
bound is written as a row, and a random row with two different sides as two rows.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.frontends import naming, storing
from dpme.frontends.lowered import Solvable, lower
from dpme.model.canonical import First, Model, Second
from dpme.model.editing import appended, picked, stacked, with_entries
from dpme.model.fields import Array, Index, Mask, Matrix, Vector
from dpme.model.structure import INTEGERS, QUADRATIC, Feature
from dpme.support.memory import watching_memory
from dpme.writers.names import OBJECTIVE, scenario_words, words
from dpme.writers.program import Program, entry, without_fixed_products

_ACCEPTED = QUADRATIC | INTEGERS | {Feature.PRODUCTS}
_VERB = "written as SMPS"
_ENDINGS = (".smps", ".cor", ".tim", ".sto")


@watching_memory("Writing the SMPS files")
def write_smps(problem: Solvable, path: str | os.PathLike[str]) -> Path:
    """Write a core, a time and a stoch file, and a `.smps` list of them, whose path is returned.

    Args:
        problem: Any problem of fixed scenarios that docs/formats.md says SMPS can hold.
        path: A folder, which is made if need be, and gives the files its name. Or the list's own
            path, which ends in `.smps`.
    """
    lowered = lower(problem)
    model = lowered.model
    first, second = without_fixed_products(model.first, storing.storable(model, _VERB, _ACCEPTED))
    second = _unweighted(second)
    if len(second.Q.entries.varying) or len(second.D.entries.varying):
        raise storing.refusal(_VERB, "squares or products whose cost differs between scenarios")
    files = _Files(model, first, second)
    scenarios = scenario_words(lowered.index, len(second))
    paths = _paths(Path(path))
    title = paths[1].stem
    listing = (f"{each.name}\n" for each in paths[1:])
    texts = listing, files.core.lines(title), files.time(title), files.stoch(title, scenarios)
    with storing.writing(*paths) as opened:
        for file, lines in zip(opened, texts, strict=True):
            file.writelines(map(str.encode, lines))
    return paths[0]


def _paths(path: Path) -> list[Path]:
    if path.suffix.lower() not in _ENDINGS:
        try:
            path.mkdir(exist_ok=True)
        except OSError as error:
            raise ModelError(f"Cannot make the folder {path}: {error.strerror}.") from None
        path = path / f"{path.resolve().name}.smps"
    # The list holds the other names as single words.
    stem = re.sub(r"[^\w.-]|^\.", "_", path.stem)
    return [path.with_suffix(".smps"), *(path.with_name(stem + end) for end in _ENDINGS[1:])]


def _unweighted(second: Second) -> Second:
    """With the factor w0 taken into the costs."""
    q, Q = (costs.times(second.w0.columns()) for costs in (second.q, second.Q.entries))
    return replace(second, q=q, Q=replace(second.Q, entries=Q))


@dataclass(frozen=True, eq=False)
class _Rows:
    """The second stage's, over x and y together."""

    names: list[str]
    matrix: Matrix
    lo: Vector
    hi: Vector

    @classmethod
    def of(cls, second: Second, names: list[str], y: Sequence[str]) -> _Rows:
        """With a further row for each y whose bounds are random."""
        T, W, n1 = second.T, second.W, second.T.width
        bounded = np.union1d(second.y_lo.varying, second.y_hi.varying)
        shape = W.height + len(bounded), n1 + W.width
        rows = np.append(W.rows, np.arange(W.height, shape[0]))
        entries = appended(W.entries, np.ones(len(bounded)))
        matrix = with_entries(T, shape, rows, n1 + np.append(W.cols, bounded), entries)
        lo, hi = (
            stacked(own, _taken(bound, bounded, np.isin(bounded, bound.varying), absent))
            for own, bound, absent in (
                (second.h_lo, second.y_lo, -np.inf),
                (second.h_hi, second.y_hi, np.inf),
            )
        )
        return cls([*names, *(f"bound({y[k]})" for k in bounded)], matrix, lo, hi)

    def unranged(self) -> _Rows:
        """Each random row is an equality, or has one side. Rows that never bind are left out."""
        lo, hi, matrix = self.lo, self.hi, self.matrix
        is_random = np.isin(np.arange(lo.size), np.union1d(lo.varying, hi.varying))
        is_split = is_random & lo.ever_finite() & hi.ever_finite() & ~lo.equals(hi)
        kept = np.flatnonzero(lo.ever_finite() | hi.ever_finite())
        source = np.append(kept, np.flatnonzero(is_split))
        is_added = np.arange(len(source)) >= len(kept)
        numbered = (np.arange(1, matrix.nnz + 1), (matrix.rows, matrix.cols))
        places = sp.csr_array(numbered, (matrix.height, matrix.width))[source].tocoo()
        entries = picked(matrix.entries, places.data - 1)
        return _Rows(
            [self.names[k] for k in kept] + [f"upper({self.names[k]})" for k in source[is_added]],
            Matrix(len(source), matrix.width, places.row, places.col, entries),
            _taken(lo, source, ~is_added, -np.inf),
            _taken(hi, source, is_added | ~is_split[source], np.inf),
        )

    def at_least_one(self) -> _Rows:
        """The time file marks a stage by its first row, so one without gets 0 <= 0."""
        if self.names:
            return self
        lo, hi = appended(self.lo, -np.inf), appended(self.hi, 0.0)
        return _Rows(["empty()"], replace(self.matrix, height=1), lo, hi)


def _taken(vector: Vector, index: Index, is_kept: Mask, otherwise: float) -> Vector:
    """Some entries, of which those that are not kept become one number."""
    return picked(appended(vector, otherwise), np.where(is_kept, index, vector.size))


class _Files:
    def __init__(self, model: Model, first: First, second: Second) -> None:
        names, self._second, self._n1 = model.names, second, len(first.c)
        y = words(names.y, "y", second.q.size)
        A, shape = first.A.tocoo(), (first.A.shape[0], self._n1 + len(y))
        early = _Rows(
            words(names.first_rows, "first", shape[0]),
            Matrix(*shape, A.row, A.col, Vector.shared(A.data)),
            *map(Vector.shared, (first.a_lo, first.a_hi)),
        )
        late = _Rows.of(second, words(names.second_rows, "second", second.W.height), y)
        early, late = early.unranged().at_least_one(), late.unranged().at_least_one()
        self._rows, self._m1 = late, len(early.names)
        # SCIP takes a random entry for a cost if the name of its row holds one of these words.
        rows = (re.sub("obj|OBJ|MINI", lambda m: m[0].title(), n) for n in early.names + late.names)
        H = sp.block_array([[first.P, second.D.at(0)], [None, second.Q.at(0)]])
        integer = np.zeros(len(y), bool) if second.integer is None else second.integer
        self.core = Program(
            columns=naming.distinct(words(names.x, "x", self._n1) + y),
            rows=naming.distinct(rows),
            sign=model.sign,
            offset=model.offset,
            g=np.append(first.c, second.q.at(0)),
            H=sp.triu(H),
            A=sp.vstack([early.matrix.at(0), late.matrix.at(0)]),
            row_lo=np.append(_in_core(early.lo), _in_core(late.lo)),
            row_hi=np.append(_in_core(early.hi), _in_core(late.hi)),
            lo=np.append(first.x_lo, second.y_lo.extremes()[0]),
            hi=np.append(first.x_hi, second.y_hi.extremes()[1]),
            integer=np.append(first.integer, integer),
        )

    def time(self, title: str) -> Iterator[str]:
        yield f"TIME          {title}\nPERIODS       IMPLICIT\n"
        for column, row, period in (0, 0, "FIRST"), (self._n1, self._m1, "SECOND"):
            yield f"    {self.core.columns[column]:<8}  {self.core.rows[row]:<8}  {period:>21}\n"
        yield "ENDATA\n"

    def stoch(self, title: str, scenarios: Sequence[str]) -> Iterator[str]:
        columns, rows = self.core.columns, self.core.rows[self._m1 :]
        q, matrix, lo, hi = self._second.q, self._rows.matrix, self._rows.lo, self._rows.hi
        hi = _taken(hi, np.arange(hi.size), ~lo.ever_finite(), 0)  # An equality has one line.
        places = [(columns[self._n1 + k], OBJECTIVE) for k in q.varying]
        places += [(columns[matrix.cols[k]], rows[matrix.rows[k]]) for k in matrix.entries.varying]
        places += [("RHS", rows[k]) for k in (*lo.varying, *hi.varying)]
        costs = replace(q, values=self.core.sign * q.values)
        tables = [
            vector.values for vector in (costs, matrix.entries, lo, hi) if len(vector.varying)
        ]
        yield f"STOCH         {title}\nSCENARIOS     DISCRETE\n"
        for s, (name, prob) in enumerate(zip(scenarios, self._second.prob.tolist(), strict=True)):
            yield f" SC {name:<8}  ROOT      {prob!r:<12}   SECOND\n"
            values = (value for table in tables for value in table[:, s].tolist())
            yield from (entry(*place, value) for place, value in zip(places, values, strict=True))
        yield "ENDATA\n"


def _in_core(bound: Vector) -> Array:
    """The first scenario's, but finite wherever any is, since that settles the row's type."""
    return np.where(np.isinf(bound.at(0)) & bound.ever_finite(), 0.0, bound.at(0))
