"""A batch in the standard conic form, for all of its programs at once.

    minimise  q'v + v'Pv/2   subject to  G v + s = b,  s in K

The rows of G are signed rows of [A; I]: equalities, then inequalities, and then the cones.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import Self

import numpy as np
import scipy.sparse as sp

from dpme.engines.batch import Batch, Pattern
from dpme.model.cones import cone_rows
from dpme.model.fields import Array, Index, Mask
from dpme.model.matvec import stack, sums, symmetric_product


class ConicForm:
    """The structure that programs share if the same bounds are finite, and the same are equal."""

    def __init__(self, p: Pattern, has_lower: Mask, has_upper: Mask, is_equal: Mask) -> None:
        """The masks are over the rows, and then the variables."""
        conic = np.arange(p.m - cone_rows(p.cones), p.m)
        is_linear = np.ones(p.m + p.n, dtype=bool)
        is_linear[conic] = False
        equal = np.flatnonzero(is_linear & is_equal)
        above, below = (
            np.flatnonzero(is_linear & ~is_equal & has) for has in (has_upper, has_lower)
        )
        self.pattern, self.equalities, self.inequalities = p, len(equal), len(above) + len(below)
        self.source = np.concatenate([equal, above, below, conic])
        self.height = len(self.source)
        self.sign = np.where(np.arange(self.height) < len(equal) + len(above), 1.0, -1.0)[:, None]

        sizes = np.array([cone.size for cone in p.cones], dtype=np.intp)
        kinds = np.array([cone.kind for cone in p.cones], dtype=str)
        self.starts = self.height - len(conic) + np.cumsum(sizes) - sizes
        """The first row of each cone; `exp`, `pow` and `rotated` are some of these."""
        self.exp, self.pow = self.starts[kinds == "exp"], self.starts[kinds == "pow"]
        self.power = np.array([cone.power for cone in p.cones if cone.kind == "pow"])[:, None]
        self.rotated = self.pow[self.power[:, 0] == 0.5]

        self._lay_out_entries()
        order = np.lexsort((p.h_rows, p.h_cols))
        self._p_source, self.p_rows, self.p_cols = order, p.h_rows[order], p.h_cols[order]

    def _lay_out_entries(self) -> None:
        """By columns. Rows that get mixed both have an entry wherever either of them does."""
        p, count = self.pattern, len(self.pattern.a_rows)
        rows, cols = np.append(p.a_rows, p.m + np.arange(p.n)), np.append(p.a_cols, np.arange(p.n))
        numbers = 1 + np.minimum(np.arange(count + p.n), count)
        G = sp.csr_array((numbers, (rows, cols)), shape=(p.m + p.n, p.n))[self.source].tocoo()
        partner, mixed = np.arange(self.height), np.append(self.exp, self.rotated)
        partner[mixed], partner[mixed + 1] = mixed + 1, mixed
        column = G.col.astype(np.intp) * self.height
        places, first = np.unique(np.append(column + G.row, column + partner[G.row]), True)
        self.cols, self.rows = np.divmod(places, max(self.height, 1))
        # Entries come from those of A, followed by a 1 and a 0.
        self._g_source = np.append(G.data - 1, np.full(G.nnz, count + 1))[first]
        self.exp_entries = np.flatnonzero(np.isin(self.rows, self.exp))
        """The entries in the first rows of those cones. The second row's entry follows each."""
        self.rotated_entries = np.flatnonzero(np.isin(self.rows, self.rotated))

    def programs(self, batch: Batch) -> Programs:
        lower, upper = _limits(batch)
        a = np.vstack([batch.a, np.repeat([[1.0], [0.0]], batch.a.shape[1], axis=1)])
        b = np.where(self.sign > 0, upper[self.source], -lower[self.source])
        # A fixed variable's cost is a constant, beside which the rest would be solved too roughly.
        q, fixed = batch.c.copy(), self.source[: self.equalities] - self.pattern.m
        q[fixed[fixed >= 0]] = 0
        return Programs(q, batch.h[self._p_source], a[self._g_source] * self.sign[self.rows], b)

    def duals(self, z: Array) -> Array:
        """The multipliers of the batch's rows."""
        return sums(self.source, -self.sign * z, self.pattern.m + self.pattern.n)[: self.pattern.m]

    def by_row(self, terms: Array) -> Array:
        """The sums of one term for each entry of G."""
        return sums(self.rows, terms, self.height)

    def by_column(self, terms: Array) -> Array:
        return sums(self.cols, terms, self.pattern.n)

    def curvature(self, p: Array, v: Array) -> Array:
        """P v, from the entries of P's upper triangle."""
        return symmetric_product(self.p_rows, self.p_cols, p, v)


@dataclass(frozen=True)
class Columns:
    """Arrays with one column for each program, or a single column that all of them share."""

    def take(self, index: Index) -> Self:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        wide = {name: data[:, index] for name, data in arrays.items() if data.shape[1] > 1}
        return replace(self, **wide)


@dataclass(frozen=True)
class Programs(Columns):
    q: Array
    p: Array  # the entries of P, in the form's order
    g: Array
    b: Array


@dataclass(frozen=True)
class Iterates(Columns):
    v: Array
    s: Array
    z: Array  # the multipliers: q + P v + G'z = 0


def forms_of(batch: Batch) -> Iterator[tuple[ConicForm, Index]]:
    """Each form that the batch needs, with the programs that have it."""
    p, (lower, upper) = batch.pattern, _limits(batch)
    is_equal = lower == upper
    is_equal[: p.m] = p.is_equality[:, None]
    masks = np.vstack([np.isfinite(lower), np.isfinite(upper), is_equal])
    groups: dict[bytes, list[int]] = {}
    for program, mask in enumerate(np.broadcast_to(masks.T, (batch.count, len(masks)))):
        groups.setdefault(mask.tobytes(), []).append(program)
    for key, programs in groups.items():
        yield _form(p, key), np.array(programs)


@lru_cache(maxsize=8)
def _form(pattern: Pattern, masks: bytes) -> ConicForm:
    return ConicForm(pattern, *np.frombuffer(masks, dtype=bool).reshape(3, -1))


def _limits(batch: Batch) -> tuple[Array, Array]:
    """The bounds of the rows, and then of the variables."""
    lower, upper = np.split(stack(batch.row_lo, batch.lo, batch.row_hi, batch.hi), 2)
    return lower, upper
