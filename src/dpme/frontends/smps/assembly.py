"""Turn the contents of the three files into the array form."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dpme.errors import ModelError
from dpme.frontends.arrays.problem import BilinearProblem
from dpme.frontends.arrays.stages import Scenarios
from dpme.frontends.smps.core import Core, Entry
from dpme.frontends.smps.distributions import Discrete, Source, combinations
from dpme.frontends.smps.layout import Layout
from dpme.frontends.smps.periods import Periods
from dpme.frontends.smps.stoch import Stoch
from dpme.model.canonical import Names
from dpme.model.fields import Array
from dpme.support.memory import fits

_MOST_SCENARIOS = 1_000_000
# An outcome is held once as drawn and once or twice as a bound, and the checks need room too.
_BYTES_PER_VALUE = 32


@dataclass(frozen=True, eq=False)
class _Sampler:
    layout: Layout
    sources: list[Source]

    def __call__(self, rng: np.random.Generator, count: int) -> Scenarios:
        draws: list[Array] = [np.empty((0, count))]
        for source in self.sources:
            shape = (len(source.entries), count)
            draws.append(np.broadcast_to(source.draw(rng, count), shape))
        return self.layout.scenarios(np.concatenate(draws), np.full(count, 1 / count))

    def __repr__(self) -> str:
        return f"Sampler({len(self.sources):,} independent sources)"


def assemble(core: Core, periods: Periods, stoch: Stoch) -> BilinearProblem:
    """Build the problem. Entries that turn out not to vary are written into `core`."""
    _require_staircase(core, periods, stoch)
    reduced = (_varying_part(source, core, periods, stoch) for source in stoch.sources)
    sources = [source for source in reduced if source is not None]
    layout = Layout(core, periods, [entry for source in sources for entry in source.entries])
    with _naming(core.path):
        first = layout.first_stage()
        layout.require_convex_recourse()
    with _naming(stoch.path):
        scenarios = _enumerated(layout, sources) or _sampler(layout, sources, stoch)
    # MPS moves the objective's constant to the right-hand side.
    constant = -core.value(Entry("rhs", core.objective))
    names = Names(
        *(tuple(core.columns.names[column] for column in stage) for stage in layout.columns),
        *(tuple(core.rows.names[row] for row in stage) for stage in layout.rows),
    )
    offset = core.sign * constant + 0.0
    return BilinearProblem(first, scenarios, offset=offset, sign=core.sign, _names=names)


def _require_staircase(core: Core, periods: Periods, stoch: Stoch) -> None:
    for entry, line in (core.lines | stoch.lines).items():
        if (
            entry.kind == "coefficient"
            and entry.row != core.objective
            and periods.of_row[entry.row] < periods.of_column[entry.column]
            and (entry in stoch.lines or core.values[entry])
        ):
            raise line.error(
                f"the second-stage column {core.columns.names[entry.column]} appears in the "
                f"first-stage row {core.rows.names[entry.row]}. Check the time file."
            )


def _varying_part(source: Source, core: Core, periods: Periods, stoch: Stoch) -> Source | None:
    """Move into the core each entry that is constant, or of which only the mean matters."""
    varying = []
    for position, entry in enumerate(source.entries):
        if entry.row in (core.objective, -1):
            in_second_stage = entry.column >= 0 and periods.of_column[entry.column] == 1
        else:
            in_second_stage = periods.of_row[entry.row] == 1
        if source.is_constant(position):
            core.values[entry] = source.mean(position)
        elif in_second_stage:
            varying.append(position)
        elif entry.row == core.objective:
            core.values[entry] = source.mean(position)
        else:
            raise stoch.lines[entry].error(
                f"{core.describe(entry)} is random, but belongs to the first stage, "
                "whose constraints must be known. Check the time file."
            )
    if isinstance(source, Discrete):
        return source.keeping(varying)
    return source if varying else None


def _enumerated(layout: Layout, sources: list[Source]) -> Scenarios | None:
    tables = [source for source in sources if isinstance(source, Discrete)]
    count = math.prod(len(table.prob) for table in tables)
    values = 1 + sum(len(table.entries) for table in tables)
    if len(tables) < len(sources) or count > _MOST_SCENARIOS:
        return None
    if not fits(_BYTES_PER_VALUE * count * values):
        return None
    return layout.scenarios(*combinations(tables))


def _sampler(layout: Layout, sources: list[Source], stoch: Stoch) -> _Sampler:
    sums = [(s.prob.sum(), s.line) for s in sources if isinstance(s, Discrete)]
    off = [(total, line) for total, line in sums if abs(total - 1) > 1e-6]
    if off:
        total, line = max(off, key=lambda item: abs(item[0] - 1))
        stoch.notes.append(
            line.says(f"the probabilities sum to {total:.9g}, not 1; sampling rescales them.")
        )
    sampler = _Sampler(layout, sources)
    # Most faults in the data show in a few draws, and are better met now than during a solve.
    sampler(np.random.default_rng(0), 16)
    return sampler


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
