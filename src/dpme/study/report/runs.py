"""runs.csv, with one row a run. docs/studies.md describes its columns."""

from collections.abc import Sequence
from typing import Any

from dpme.study import store
from dpme.study.plan import PATH, SCENARIOS
from dpme.study.report import results
from dpme.study.report.formats import csv_text
from dpme.study.report.results import ETA, Row

FORMAT_VERSION = 3
_NAMED_AXES = (SCENARIOS, "instance.sigma", ETA, "instance", "threads", "time_limit")
_RUN_COLUMNS = (
    *("experiment", "family", "scenarios", "sigma", "eta", "seed", "solver", "status"),
    *("objective", "kkt_abs", "kkt_rel", "iterations", "seconds", "gap", "outer", "peak_mb"),
    *("threads", "time_limit", "reason", "bound", "proved_gap", "sampling_gap"),
    *("problem", "optimum", "solver_seconds", "solver_seconds_min", "solver_seconds_max"),
    *("repeats", "claimed_bound", "tol", "local_gap", "why_stalled", "uncommitted"),
)


def runs_csv(rows: Sequence[Row]) -> str:
    swept = [key for key in results.axes(rows) if key not in _NAMED_AXES]
    keys = [*_RUN_COLUMNS, *swept, "folder", "commit", "format_version"]
    return csv_text(keys, map(_run_line, rows))


def _run_line(row: Row) -> dict[str, Any]:
    """A column that is named like a field of the cell or of the record takes its value."""
    cell, record = row.cell, row.record
    return {
        **vars(cell),
        **cell.axes,
        **vars(record),
        **record.environment,
        PATH: cell.instance.get("path"),
        "scenarios": row.scenarios,
        "sigma": cell.instance.get("sigma"),
        "eta": cell.axes.get(ETA),
        "seed": row.seed,
        "gap": row.gap,
        "solver_seconds_min": min(record.timings, default=None),
        "solver_seconds_max": max(record.timings, default=None),
        "repeats": len(record.timings) or None,
        "why_stalled": row.why_stalled,
        "time_limit": cell.options["time_limit"],
        "folder": None if cell.excuse else store.run_folder(cell.key, row.seed).as_posix(),
        "format_version": FORMAT_VERSION,
    }
