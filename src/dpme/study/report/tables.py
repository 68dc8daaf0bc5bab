"""Each experiment's tables of sizes and results."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dpme.study import records
from dpme.study.plan import SCENARIOS, Experiment, shapes_instance
from dpme.study.report import results
from dpme.study.report.formats import Column, Table
from dpme.study.report.results import Row

_MEASURES = (
    Column("objective", "Objective", ",.4f", spread=True),
    Column("gap", "Gap", ".1e"),
    Column("seconds", "Time (s)", "digits", spread=True),
    Column("repeat_spread", "Slowest / quickest", ".2f", stays_beside=True),
    Column("bound", "Bound", ",.4f"),
    Column("proved_gap", "Proved gap", ".1e", stays_beside=True),
    Column("claimed_bound", "Claimed bound", ",.4f"),
    Column("sampling_gap", "Sampling gap", ".3g"),
    Column("outer", "Outer", ".1f", spread=True),
    Column("iterations", "Iterations", ".1f", spread=True),
    Column("kkt_abs", "KKT abs", ".1e", spread=True),
    Column("kkt_rel", "KKT rel", ".1e", spread=True, stays_beside=True),
)
_ONLY_IF_ALL = ("objective", "bound", "proved_gap", "claimed_bound", "sampling_gap")
"""A mean of these over some of the seeds would not compare with its neighbours."""
_CAPTION = (
    "Means, with standard deviations in parentheses. The solvers between two rules ran on the same "
    "seeds. A failed or timed-out run is charged its time limit. The gap is (objective - best) / "
    "max(1, |best|), to the best objective known on that instance. Time is the solver's own, "
    "without the scoring of its answer. A claimed bound is the solver's word, and is not proved."
)


def sizes(experiment: Experiment, rows: Sequence[Row]) -> Table | None:
    lines = []
    for same in results.by_instance(rows):
        if known := next((row for row in same if row.record.rows), None):
            lines.append(
                labels(known) | {"rows": known.record.rows, "columns": known.record.columns}
            )
    if not lines:
        return None
    return Table(
        f"{experiment.name}-sizes",
        f"{experiment.title}: problem sizes",
        "The deterministic equivalent. As in the paper, each finite bound counts as a row.",
        [*_instance_columns(rows), Column("rows", "Rows", ","), Column("columns", "Columns", ",")],
        [lines],
    )


def summary(experiment: Experiment, rows: Sequence[Row]) -> Table | None:
    reasons: dict[str, int] = {}
    rows = results.attempted(rows)
    blocks = [
        [labels(runs[0]) | means(runs) | _outcomes(runs, reasons) for runs in block]
        for same in results.by_instance(rows)
        for block in _on_equal_seeds(same)
    ]
    if not blocks:
        return None
    present = {key for block in blocks for line in block for key in line if line[key] is not None}
    heads = [*_instance_columns(rows), Column("seeds", "Seeds")]
    columns = [*(replace(column, heads_block=True) for column in heads), *solver_columns(rows)]
    columns += [Column("outcomes", "Runs"), *(c for c in _MEASURES if c.key in present)]
    notes = [f"[{number}] {reason}" for reason, number in reasons.items()]
    return Table(experiment.name, experiment.title, _CAPTION, columns, blocks, notes)


def not_run(rows: Sequence[Row]) -> list[str]:
    """One sentence for each reason why solvers were left out."""
    left_out = results.group((r for r in rows if not r.attempted), lambda row: row.record.reason)

    def where(same: Sequence[Row]) -> str:
        names = dict.fromkeys(row.cell.problem for row in same if not row.cell.excuse)
        return f", on {', '.join(filter(None, names))}" if any(names) else ""

    return [
        f"{results.listed(list(dict.fromkeys(row.cell.solver for row in same)))} "
        f"({len(same):,} run{'s' * (len(same) != 1)} {same[0].record.status}{where(same)}): "
        f"{reason.rstrip('.')}."
        for reason, same in left_out.items()
    ]


def solver_columns(rows: Sequence[Row], *more: str) -> list[Column]:
    keys = dict.fromkeys(key for key in [*results.axes(rows), *more] if not shapes_instance(key))
    settings = (Column(key, results.symbol(key), labels_row=True) for key in keys)
    return [Column("solver", "Solver", labels_row=True), *settings]


def labels(row: Row) -> dict[str, Any]:
    names = {"family": row.cell.family, "solver": row.cell.solver}
    return {**row.cell.axes, **names, SCENARIOS: row.scenarios}


def means(runs: Sequence[Row]) -> dict[str, Any]:
    """The mean and standard deviation of each measure, over the runs that have it."""
    samples = {name: [getattr(row.record, name) for row in runs] for name in records.METRICS}
    samples |= {"gap": [r.gap for r in runs], "seconds": [r.charged_seconds for r in runs]}
    samples["repeat_spread"] = [row.spread for row in runs]
    samples = {k: s for k, s in samples.items() if k not in _ONLY_IF_ALL or None not in s}
    line: dict[str, Any] = {}
    for name, sample in samples.items():
        values = np.array([value for value in sample if value is not None], dtype=float)
        if len(values):
            line[name] = float(values.mean())
        if len(values) > 1 and np.isfinite(values).all():
            line[f"{name}_sd"] = float(values.std(ddof=1))
    return line


def _instance_columns(rows: Sequence[Row]) -> list[Column]:
    keys = (
        [SCENARIOS] if any(row.scenarios and "samples" not in row.cell.axes for row in rows) else []
    )
    keys += [key for key in results.axes(rows) if shapes_instance(key) and key != SCENARIOS]
    return [Column(key, results.symbol(key)) for key in keys]


def _on_equal_seeds(rows: Sequence[Row]) -> Iterator[list[list[Row]]]:
    """For each set of seeds that some solver has, every solver's runs on just those seeds."""
    variants = results.by_variant(rows).values()
    seed_sets = dict.fromkeys(frozenset(row.seed for row in runs) for runs in variants)
    for seeds in sorted(seed_sets, key=len, reverse=True):
        chosen = ([row for row in runs if row.seed in seeds] for runs in variants)
        yield [runs for runs in chosen if len(runs) == len(seeds)]


def _outcomes(runs: Sequence[Row], reasons: dict[str, int]) -> dict[str, Any]:
    """The seeds, and a count of each status. A stall or a failure refers to a note."""
    parts = []
    for status, count in sorted(Counter(row.record.status for row in runs).items()):
        why = [r.record.reason for r in runs if r.record.status == status and r.record.retryable]
        why += [f"Stalled: {r.why_stalled}." for r in runs if status == "stalled" and r.why_stalled]
        numbers = sorted({reasons.setdefault(reason, len(reasons) + 1) for reason in why})
        parts.append(" ".join([str(count), status, *([str(numbers)] if numbers else [])]))
    seeds = [row.seed for row in runs]
    is_range = len(seeds) > 1 and seeds[-1] - seeds[0] == len(seeds) - 1
    listing = f"{seeds[0]} to {seeds[-1]}" if is_range else ", ".join(map(str, seeds))
    return {"outcomes": ", ".join(parts), "seeds": listing}
