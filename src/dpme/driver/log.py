"""The log that `solve(verbose=True)` prints."""

import math
import time

import numpy as np

from dpme.driver.result import Result
from dpme.model.canonical import Second
from dpme.model.fields import Array, Vector
from dpme.recourse.local import Setup
from dpme.recourse.sweep import Facts
from dpme.support.clock import Clock

_RULE = "-" * 78
_COLUMNS = (  # name, width, format
    ("iteration", 9, ".0f"),
    ("objective", 18, ".9e"),
    ("gamma", 11, ".2e"),
    ("step", 11, ".2e"),
    ("scenarios", 13, ",.0f"),
    ("seconds", 10, ".2f"),
)
_TREE_COLUMNS = (
    ("iteration", 9, ".0f"),
    ("objective", 18, ".9e"),
    ("bound", 18, ".9e"),
    ("gap", 10, ".1e"),
    ("nodes", 10, ",.0f"),
    ("seconds", 10, ".2f"),
)
_QUIET_SECONDS = 5.0
_ROWS_IN_FULL = 30
"""Later rows are printed once a second."""


class Log:
    def __init__(self, verbose: bool) -> None:
        self._verbose = verbose
        self._spoke = time.perf_counter()
        self._columns: tuple[tuple[str, int, str], ...] = ()
        self._rows = 0  # under the present heading

    def say(self, text: str) -> None:
        if self._verbose:
            print(text, flush=True)
            self._spoke = time.perf_counter()

    def open(self, setup: Setup, facts: Facts, method: object, tol: float) -> None:
        if not self._verbose:
            return
        model, first, units = setup.model, setup.model.first, facts.units
        count = "from a sampler" if model.scenario_count is None else f"{facts.count:,}"
        shape = "convex" if facts.structure.has_convex_recourse else "may be nonconvex"
        lines = {
            "problem": f"{'minimise' if model.sign > 0 else 'maximise'}, {shape}",
            "model": model.description,
            "first stage": f"{len(first.c):,} variables, {len(first.a_lo):,} rows",
            "second stage": f"{len(units.y):,} variables, {len(units.second_rows):,} rows",
            "scenarios": count,
            **_ranges(setup),
            "method": f"{method!r}, tol={tol:g}",
            "engine": f"{facts.engine} ({facts.reason}), threads={setup.threads}",
        }
        self.say(_RULE)
        self._table(lines)
        self.say(_RULE)

    def row(self, row: dict[str, float]) -> None:
        columns = _TREE_COLUMNS if "nodes" in row else _COLUMNS
        if columns != self._columns:
            self._columns, self._rows = columns, 0
            names = {"objective": "incumbent"} if "nodes" in row else {}
            self.say("".join(f"{names.get(name, name):>{width}}" for name, width, _ in columns))
        self._rows += 1
        if self._rows <= _ROWS_IN_FULL or time.perf_counter() - self._spoke > 1:
            cells = ((format(row[n], form) if n in row else "", w) for n, w, form in columns)
            self.say("".join(cell.rjust(width) for cell, width in cells))

    def progress(self, done: float) -> None:
        if done and time.perf_counter() - self._spoke > _QUIET_SECONDS:
            self.say(f"{'':9}  {done:.0%} of this sweep is done")

    def close(self, result: Result, clock: Clock) -> None:
        phases = ", ".join(f"{name} {seconds:.2f}" for name, seconds in clock.seconds.items())
        self.say(_RULE)
        self._table(
            {
                "status": f"{result.status}. {result.message}",
                "objective": f"{result.objective:.10g}",
                "bound": f"{result.bound:.10g} (gap {result.gap:.1e})"
                if math.isfinite(result.bound)
                else "",
                "95% interval": "{:.8g} to {:.8g}".format(*result.interval)
                if result.interval
                else "",
                "KKT error": f"{result.kkt_abs:.1e} absolute, {result.kkt_rel:.1e} relative",
                "iterations": f"{result.iterations:,}",
                "seconds": f"{result.seconds:.2f}",
                "by phase": phases,
            }
        )
        self.say(_RULE)

    def _table(self, lines: dict[str, str]) -> None:
        self.say("\n".join(f"{name:<14}{text}" for name, text in lines.items() if text))


def _ranges(setup: Setup) -> dict[str, str]:
    first, s = setup.model.first, setup.model.second
    groups = {
        "matrix range": [first.A.data],
        "cost range": [first.c, first.P.data],
        "bound range": [first.a_lo, first.a_hi, first.x_lo, first.x_hi],
    }
    if isinstance(s, Second):
        groups["matrix range"] += _arrays(s.W.entries, s.T.entries)
        groups["cost range"] += _arrays(s.q, s.D.entries, s.Q.entries)
        groups["bound range"] += _arrays(s.h_lo, s.h_hi, s.y_lo, s.y_hi)
    return {name: _range(arrays) for name, arrays in groups.items()}


def _arrays(*fields: Vector) -> list[Array]:
    return [part for field in fields for part in (field.base, *field.values)]


def _range(arrays: list[Array]) -> str:
    sizes = (np.abs(array[np.isfinite(array) & (array != 0)]) for array in arrays)
    ends = [end for size in sizes if len(size) for end in (size.min(), size.max())]
    return f"{min(ends):.0e} to {max(ends):.0e}" if ends else ""
