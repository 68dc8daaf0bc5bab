"""A study's runs, each with its gap to the best objective that any solver found."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean, geometric_mean
from typing import Any, TypeVar

from dpme.study import records
from dpme.study.plan import PATH, SCENARIOS, Cell, shapes_instance
from dpme.study.records import Record

LEAST_GAP, LEAST_SECONDS = 1e-9, 1e-4
"""Where zero goes on a logarithmic axis, and in a ratio of times."""
ETA = "solver.eta"
_SYMBOLS = {
    "instance": "family",
    SCENARIOS: "S",
    PATH: "problem",
    "instance.sigma": "\N{GREEK SMALL LETTER SIGMA}",
    ETA: "η",
}

BEST_SETTING = (
    "of those that ran on the most instances, it solved the most, and then had the least mean gap"
)
_MOST_OF_ONE_SOLVER = 6
"""More lines than this cannot be told apart in a figure."""

_Key = TypeVar("_Key", bound=Hashable)


@dataclass(frozen=True)
class Row:
    cell: Cell
    seed: int
    record: Record
    best: float | None
    """The best objective of any run on this instance, or its known optimum if that is better."""

    @property
    def attempted(self) -> bool:
        return self.record.status not in ("skipped", "unavailable")

    @property
    def in_time(self) -> bool:
        return self.attempted and self.record.status not in ("failed", "time_limit")

    @property
    def charged_seconds(self) -> float:
        """The solver's own time. A run that failed or timed out is charged at least its limit."""
        seconds = max(self.record.own_seconds, LEAST_SECONDS)
        return seconds if self.in_time else max(seconds, self.cell.options["time_limit"])

    @property
    def gap(self) -> float | None:
        """(objective - best) / max(1, |best|), in the direction of the optimisation."""
        return self.gap_of(self.record.objective)

    def gap_of(self, objective: float | None) -> float | None:
        if objective is None or self.best is None:
            return None
        return max(0.0, self.record.sign * (objective - self.best)) / max(1.0, abs(self.best))

    @property
    def claimed_gap(self) -> float | None:
        """Between the objective and the solver's own bound."""
        objective, bound = self.record.objective, self.record.claimed_bound
        if objective is None or bound is None or not self.has_objective:
            return None
        return max(0.0, self.record.sign * (objective - bound)) / (abs(objective) or 1.0)

    @property
    def spread(self) -> float | None:
        """The slowest of a run's repeated timings over the quickest."""
        timings = self.record.timings
        return max(timings) / max(min(timings), LEAST_SECONDS) if len(timings) > 1 else None

    @property
    def why_stalled(self) -> str:
        """The first of the tests for `converged` that a stalled run failed."""
        record = self.record
        if record.status != "stalled" or record.tol is None:
            return ""
        if not self.has_objective:
            return "x is infeasible"
        if (record.kkt_rel or 0) > record.tol:
            return "KKT error above tol"
        if (record.local_gap or 0) > record.tol / 2:
            return "a better point nearby is not ruled out"
        return "no bound closes the gap"

    @property
    def floored_gap(self) -> float:
        return math.inf if self.gap is None else max(self.gap, LEAST_GAP)

    def is_near(self, solved_gap: float) -> bool:
        return self.gap is not None and self.gap <= solved_gap

    def is_solved(self, solved_gap: float) -> bool:
        return self.in_time and self.is_near(solved_gap)

    @property
    def has_objective(self) -> bool:
        return self.record.objective is not None and math.isfinite(self.record.objective)

    @property
    def instance(self) -> tuple[str, int]:
        return self.cell.instance_key, self.seed

    @property
    def scenarios(self) -> Any:
        return self.record.scenarios or self.cell.scenarios

    @cached_property
    def variant(self) -> str:
        """The solver, with the values of its swept settings."""
        axes = {key: value for key, value in self.cell.axes.items() if not shapes_instance(key)}
        return self.cell.solver + (f" ({', '.join(_settings(axes))})" if axes else "")

    def setting(self) -> str:
        """The values of the instance's swept settings."""
        return ", ".join(_settings({k: v for k, v in self.cell.axes.items() if shapes_instance(k)}))


def collect(cells: Iterable[Cell]) -> list[Row]:
    found = [
        (
            cell,
            seed,
            Record(cell.excuse, cell.reason) if cell.excuse else records.read(cell.key, seed),
        )
        for cell in cells
        for seed in cell.seeds
    ]
    best: dict[tuple[str, int], float] = {}
    for cell, seed, record in found:
        if record.objective is not None and math.isfinite(record.objective):
            instance, choose = (cell.instance_key, seed), min if record.sign > 0 else max
            rivals = best.get(instance), cell.optimum, record.objective
            best[instance] = choose(value for value in rivals if value is not None)
    return [Row(c, seed, record, best.get((c.instance_key, seed))) for c, seed, record in found]


def group(rows: Iterable[Row], key: Callable[[Row], _Key]) -> dict[_Key, list[Row]]:
    """Rows by key, in the order of first appearance."""
    groups: dict[_Key, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def by_instance(rows: Iterable[Row]) -> list[list[Row]]:
    return list(group(rows, lambda row: (row.cell.family, row.cell.instance_key)).values())


def by_variant(rows: Iterable[Row]) -> dict[str, list[Row]]:
    return group(rows, lambda row: row.variant)


def attempted(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row.attempted]


def entrants(rows: Iterable[Row]) -> dict[str, list[Row]]:
    """Each variant that ran at all, with its runs and the problems that it refused."""
    variants = by_variant(row for row in rows if not row.cell.excuse)
    return {name: runs for name, runs in variants.items() if attempted(runs)}


def contenders(rows: Iterable[Row], solved_gap: float) -> dict[str, list[Row]]:
    """The entrants that figures show. `BEST_SETTING` says which of a solver's many that is."""
    everyone = entrants(rows)
    solvers = group((runs[0] for runs in everyone.values()), lambda row: row.cell.solver)

    def rank(name: str) -> tuple[int, int, float]:
        runs = everyone[name]
        solved = sum(row.is_solved(solved_gap) for row in runs)
        return -len(runs), -solved, fmean(row.floored_gap for row in runs)

    shown: list[str] = []
    for firsts in solvers.values():
        count = _MOST_OF_ONE_SOLVER if len(solvers) == 1 else 2 if len(firsts) == 2 else 1
        shown += sorted((row.variant for row in firsts), key=rank)[:count]
    return {name: runs for name, runs in everyone.items() if name in shown}


def slowdown(runs: Iterable[Row], others: Iterable[Row]) -> float | None:
    """The geometric mean of a solver's time over the least of the others', where both ran."""
    rivals = group(attempted(others), lambda row: row.instance)
    ratios = [
        row.charged_seconds / min(rival.charged_seconds for rival in rivals[row.instance])
        for row in attempted(runs)
        if row.instance in rivals
    ]
    return geometric_mean(ratios) if ratios else None


def finite(runs: Iterable[Row], measure: Callable[[Row], float]) -> list[float]:
    return [value for value in map(measure, runs) if math.isfinite(value)]


def axes(rows: Iterable[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row.cell.axes))


def listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def symbol(key: str) -> str:
    """The paper's name for a key, or else the key without its group."""
    return _SYMBOLS.get(key) or key.partition(".")[2] or key


def show(value: Any) -> str:
    if isinstance(value, bool | list | dict) or value is None:
        return json.dumps(value)
    return f"{value:,}" if isinstance(value, int) else str(value)


def _settings(axes: dict[str, Any]) -> list[str]:
    return [f"{symbol(key)} = {show(value)}" for key, value in axes.items()]
