"""What one run leaves behind. Its record is written last, and so marks the run as finished."""

from __future__ import annotations

import csv
import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

from dpme.errors import ModelError
from dpme.study import store

FORMAT_VERSION = 3
"""Version 2 added `bound`, `proved_gap` and `sampling_gap`, and the names in solution.json.
Version 3 added the fields from `solver_seconds` on."""
METRICS = (
    *("objective", "kkt_abs", "kkt_rel", "iterations", "outer", "seconds", "peak_mb"),
    *("bound", "proved_gap", "sampling_gap", "solver_seconds", "claimed_bound", "local_gap"),
)


@dataclass(frozen=True)
class Record:
    status: str
    reason: str = ""
    objective: float | None = None
    kkt_abs: float | None = None
    kkt_rel: float | None = None
    iterations: int | None = None
    outer: int | None = None
    seconds: float | None = None
    peak_mb: float | None = None
    scenarios: int | None = None
    rows: int | None = None
    columns: int | None = None
    sign: int = 1
    threads: int | None = None
    started: float = 0.0
    """In seconds since 1970. It also tells one attempt at a run from another."""
    environment: dict[str, str] = field(default_factory=dict)
    bound: float | None = None
    proved_gap: float | None = None
    """`Result.bound` and `Result.gap`, or None where nothing is proved."""
    sampling_gap: float | None = None
    """For a sampler: at 95%, x is at most this much worse than the optimum."""
    solver_seconds: float | None = None
    """The median of `timings`, which has the solver's own time in each repeat of the solve."""
    timings: list[float] = field(default_factory=list)
    claimed_bound: float | None = None
    tol: float | None = None
    local_gap: float | None = None
    """The relative gain near x that the judge has not ruled out."""
    trail: list[list[float]] = field(default_factory=list)
    """The solver's own time, and the true objective, at points that it recorded."""

    @property
    def own_seconds(self) -> float:
        """A killed run, and one of an earlier version, has only the time of the whole solve."""
        return (self.seconds or 0.0) if self.solver_seconds is None else self.solver_seconds

    @property
    def retryable(self) -> bool:
        """Whether the run ended without a point: it failed, lacked a licence or was killed."""
        return self.objective is None

    def write(self, key: str, seed: int) -> None:
        fields = {name: _to_json(value) for name, value in asdict(self).items()}
        text = json.dumps({"format_version": FORMAT_VERSION, **fields}, indent=1)
        store.write(store.record_file(key, seed), text)


def find(key: str, seed: int) -> Record | None:
    """The record of a run, or None if it is missing, damaged or of a later version."""
    try:
        fields = json.loads(store.record_file(key, seed).read_bytes())
        if fields.pop("format_version") not in range(1, FORMAT_VERSION + 1):
            return None
        fields |= {
            name: float(fields[name]) for name in METRICS if isinstance(fields.get(name), str)
        }
        return Record(**fields)
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return None


def read(key: str, seed: int) -> Record:
    record = find(key, seed)
    if record is None:
        path = store.record_file(key, seed)
        raise ModelError(f"{path} is missing or damaged. Run snakemake again to redo that run.")
    return record


def history(key: str, seed: int) -> list[dict[str, float]]:
    """Each row's finite numbers. A solver of the user's may also have recorded text."""
    path = store.run_folder(key, seed) / "history.csv"
    if not path.exists():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        return [
            {name: value for name, text in row.items() if (value := finite(text)) is not None}
            for row in csv.DictReader(file)
        ]


def finite(value: float | str | None) -> float | None:
    try:
        number = math.nan if value is None else float(value)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _to_json(value: Any) -> Any:
    """JSON has no infinity or NaN, so those are stored as text."""
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
