"""A study's runs, each with its gap to the best objective that any solver found."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

from dpme.study import records
from dpme.study.plan import Cell, Plan
from dpme.study.records import Record

SCENARIOS = "instance.scenarios"
ETA = "solver.eta"
_SYMBOLS = {
    "instance": "family",
    SCENARIOS: "S",
    "instance.sigma": "\N{GREEK SMALL LETTER SIGMA}",
    ETA: "η",
}

_Key = TypeVar("_Key", bound=Hashable)


@dataclass(frozen=True)
class Row:
    cell: Cell
    seed: int
    record: Record
    best: float | None
    """The best objective of any run on this instance."""

    @property
    def attempted(self) -> bool:
        return self.record.status not in ("skipped", "unavailable")

    @property
    def in_time(self) -> bool:
        return self.attempted and self.record.status not in ("failed", "time_limit")

    @property
    def charged_seconds(self) -> float:
        """The time taken. A run that failed or timed out is charged at least its limit."""
        seconds = self.record.seconds or 0.0
        return seconds if self.in_time else max(seconds, self.cell.options["time_limit"])

    @property
    def gap(self) -> float | None:
        """(objective - best) / max(1, |best|), in the direction of the optimisation."""
        if self.record.objective is None or self.best is None:
            return None
        return abs(self.record.objective - self.best) / max(1.0, abs(self.best))

    @property
    def scenarios(self) -> Any:
        return self.record.scenarios or self.cell.instance.get("scenarios")

    @property
    def variant(self) -> str:
        """The solver, with the values of its swept settings."""
        return self.variant_without("")

    def variant_without(self, key: str) -> str:
        axes = {k: v for k, v in self.cell.axes.items() if not of_instance(k) and k != key}
        return ", ".join([self.cell.solver, *_settings(axes)])

    def setting(self, without: str = "") -> str:
        """The values of the instance's swept settings."""
        axes = {k: value for k, value in self.cell.axes.items() if of_instance(k) and k != without}
        return ", ".join(_settings(axes))


def collect(plan: Plan) -> list[Row]:
    found = [
        (
            cell,
            seed,
            Record(cell.excuse, cell.reason) if cell.excuse else records.read(cell.key, seed),
        )
        for cell in plan.cells
        for seed in cell.seeds
    ]
    best: dict[tuple[str, int], float] = {}
    for cell, seed, record in found:
        if record.objective is not None and math.isfinite(record.objective):
            instance, choose = (cell.instance_key, seed), min if record.sign > 0 else max
            best[instance] = choose(best.get(instance, record.objective), record.objective)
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


def on_common_seeds(rows: Iterable[Row]) -> list[Row]:
    """For each instance setting, the runs on those seeds that every solver there attempted."""
    kept = []
    for same in by_instance(row for row in rows if row.attempted):
        seeds = [{row.seed for row in runs} for runs in by_variant(same).values()]
        common = set.intersection(*seeds)
        kept += [row for row in same if row.seed in common]
    return kept


def axes(rows: Iterable[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row.cell.axes))


def of_instance(key: str) -> bool:
    return key.partition(".")[0] == "instance"


def symbol(key: str) -> str:
    """The paper's name for a key, or else the key without its group."""
    return _SYMBOLS.get(key) or key.partition(".")[2] or key


def show(value: Any) -> str:
    if isinstance(value, bool | list | dict) or value is None:
        return json.dumps(value)
    return f"{value:,}" if isinstance(value, int) else str(value)


def _settings(axes: dict[str, Any]) -> list[str]:
    return [f"{symbol(key)} = {show(value)}" for key, value in axes.items()]
