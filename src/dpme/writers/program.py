"""One linear, quadratic or integer program as the lines of an MPS file."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dpme.model.canonical import First, Second
from dpme.model.editing import some_entries
from dpme.model.fields import Array, Mask
from dpme.writers.names import OBJECTIVE

_INFINITE = "1e30"


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise offset + g'v + v'Hv/2. With a sign of -1, the file maximises its negative."""

    columns: Sequence[str]
    rows: Sequence[str]
    sign: int
    offset: float
    g: Array
    H: sp.sparray  # the upper triangle
    A: sp.sparray
    row_lo: Array
    row_hi: Array
    lo: Array
    hi: Array
    integer: Mask

    def lines(self, title: str) -> Iterator[str]:
        """Rows with no finite bound are left out."""
        kept = np.flatnonzero(np.isfinite(self.row_lo) | np.isfinite(self.row_hi)).tolist()
        rows, lo, hi = [self.rows[k] for k in kept], self.row_lo[kept], self.row_hi[kept]
        # A range is added to the smaller bound, since the other way round could round that away.
        from_below = np.abs(lo) <= np.abs(hi)
        kinds = np.where(lo == hi, "E", np.where(from_below, "G", "L"))
        yield f"NAME          {title}\n"
        if self.sign < 0:
            yield "OBJSENSE\n    MAX\n"
        yield f"ROWS\n N  {OBJECTIVE}\n"
        yield from (f" {kind}  {row}\n" for kind, row in zip(kinds, rows, strict=True))
        yield from self._columns(rows, sp.csc_array(sp.csr_array(self.A)[kept]))
        yield "RHS\n"
        yield from _by_row("RHS", [OBJECTIVE], np.array([-self.sign * self.offset]))
        yield from _by_row("RHS", rows, np.where(from_below, lo, hi))
        if (ranges := np.where(np.isfinite(hi - lo), hi - lo, 0.0)).any():
            yield "RANGES\n"
            yield from _by_row("RNG", rows, ranges)
        yield from self._bounds()
        if (H := sp.coo_array(sp.csr_array(self.H))).nnz:
            yield "QUADOBJ\n"
            for i, j, value in zip(H.row, H.col, self.sign * H.data, strict=True):
                yield entry(self.columns[i], self.columns[j], value)
        yield "ENDATA\n"

    def _columns(self, rows: Sequence[str], A: sp.csc_array) -> Iterator[str]:
        yield "COLUMNS\n"
        is_marked = False
        for j, name in enumerate(self.columns):
            if self.integer[j] != is_marked:
                yield _marker(is_marked := not is_marked)
            span = slice(A.indptr[j], A.indptr[j + 1])
            if self.g[j] or span.start == span.stop:
                yield entry(name, OBJECTIVE, self.sign * self.g[j])
            for i, value in zip(A.indices[span].tolist(), A.data[span].tolist(), strict=True):
                yield entry(name, rows[i], value)
        if is_marked:
            yield _marker(False)

    def _bounds(self) -> Iterator[str]:
        """Readers differ on the default bounds of an integer, so both are always written."""
        yield "BOUNDS\n"
        limits = zip(self.columns, self.lo.tolist(), self.hi.tolist(), self.integer, strict=True)
        for name, lo, hi, is_integer in limits:
            if lo == hi:
                yield entry("BND", name, lo, "FX")
            elif lo == -math.inf and hi == math.inf:
                yield _open("FR", name)
            else:
                if lo or is_integer:
                    yield entry("BND", name, lo, "LO") if lo > -math.inf else _open("MI", name)
                if hi < math.inf or is_integer:
                    yield entry("BND", name, hi, "UP") if hi < math.inf else _open("PL", name)


def entry(first: str, second: str, value: float, code: str = "") -> str:
    """With every digit. Short names keep the fixed columns, from which SCIP guesses the format."""
    number = repr(float(value) + 0.0).removesuffix(".0").replace("inf", _INFINITE)
    return f" {code:<2} {first:<8}  {second:<8}  {number}\n"


def without_fixed_products(first: First, second: Second) -> tuple[First, Second]:
    """A product with a fixed y is a linear cost of x, which other solvers would call nonconvex."""
    D, is_product = second.D, second.products()
    if is_product.all():
        return first, second
    mean = np.broadcast_to(D.entries.columns(), (D.nnz, len(second))) @ second.prob
    cost = np.bincount(D.rows, mean * np.nan_to_num(second.fixed_values())[D.cols], len(first.c))
    return replace(first, c=first.c + cost), replace(second, D=some_entries(D, is_product))


def _by_row(name: str, rows: Sequence[str], values: Array) -> Iterator[str]:
    return (entry(name, rows[k], values[k]) for k in np.flatnonzero(values).tolist())


def _open(code: str, column: str) -> str:
    return f" {code} BND       {column}\n"


def _marker(starts: bool) -> str:
    return f"    MARKER    'MARKER'                 '{'INTORG' if starts else 'INTEND'}'\n"
