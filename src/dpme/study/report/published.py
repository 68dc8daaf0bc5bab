"""The paper's figures beside ours, where the instances and the seeds are the same.

published.csv holds the means in the two result tables of Li and Cui, arXiv 2204.01269. An empty
line of results means that the solver ran out of time there.
"""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dpme.study import targets
from dpme.study.plan import Experiment
from dpme.study.report import results, tables
from dpme.study.report.formats import Column, Table
from dpme.study.report.results import ETA, SCENARIOS, Row

_SIZES = {"plants": 5, "locations": 8, "distributions": 5}
_RANGES = {
    "fixed": {"cost_range": [2, 4], "price_range": [3, 5]},
    "sampling": {"cost_range": [2, 13], "price_range": [3, 10]},
}
_MEASURES = (
    ("objective", "Objective", ".4f", ".3f"),
    ("iterations", "Iterations", ".1f", ".0f"),
    ("kkt_abs", "KKT abs", ".1e", ".1e"),
    ("kkt_rel", "KKT rel", ".1e", ".1e"),
    ("seconds", "Time (s)", "digits", ",.0f"),
)
_CAPTION = (
    "Means over the paper's seeds: 1 to 100, or 1 to 10 at S = 500,000. Our side is empty where a "
    "solver did not run on all of them. The paper's times are from MATLAB on 16 other cores, so "
    "they give no ratio of speeds."
)


def comparison(experiment: Experiment, rows: Sequence[Row]) -> Table | None:
    with Path(__file__).with_name("published.csv").open(newline="") as file:
        published = list(csv.DictReader(file))
    blocks = []
    for same in results.by_instance(rows):
        entries = [entry for entry in published if _describes(entry, same[0].cell.instance)]
        if entries and (block := _block(same, entries)):
            blocks.append(block)
    if not blocks:
        return None
    axes = [key for key in results.axes(rows) if key != SCENARIOS]
    columns = [Column(SCENARIOS, "S")]
    columns += [Column(key, results.symbol(key)) for key in axes if results.of_instance(key)]
    columns.append(Column("solver", "Solver"))
    if any(ETA in line for block in blocks for line in block) and ETA not in axes:
        axes.append(ETA)
    columns += [Column(key, results.symbol(key)) for key in axes if not results.of_instance(key)]
    for key, title, ours, theirs in _MEASURES:
        columns += [Column(key, title, ours), Column(f"paper_{key}", "paper", theirs)]
    columns.append(Column("note", ""))
    title = f"{experiment.title}: beside the paper"
    return Table(f"{experiment.name}-published", title, _CAPTION, columns, blocks)


def _describes(entry: Mapping[str, str], instance: Mapping[str, Any]) -> bool:
    drawn = {"scenarios": int(entry["scenarios"]), "sigma": float(entry["sigma"])}
    family = {targets.TARGET: "dpme.families.power_planning"}
    return {**_SIZES, **instance} == {**family, **drawn, **_SIZES, **_RANGES[entry["table"]]}


def _block(rows: Sequence[Row], entries: Sequence[Mapping[str, str]]) -> list[dict[str, Any]]:
    seeds = set(range(1, int(entries[0]["replications"]) + 1))
    lines = []
    for runs in results.by_variant(r for r in rows if r.attempted and r.seed in seeds).values():
        if len(runs) == len(seeds):
            late = sum(not row.in_time for row in runs)
            note = {"note": f"{late} failed or out of time here"} if late else {}
            lines.append(tables.labels(runs[0]) | tables.means(runs) | note)
    if not lines:
        return []
    shared = {k: value for k, value in tables.labels(rows[0]).items() if results.of_instance(k)}
    for entry in entries:
        name = {"solver": entry["solver"]} | ({ETA: int(entry["eta"])} if entry["eta"] else {})
        matches = [line for line in lines if name.items() <= line.items()]
        if not matches:
            matches.append(shared | name)
            lines += matches
        for line in matches:
            line |= {f"paper_{key}": float(entry[key]) for key, *_ in _MEASURES if entry[key]}
            if not entry["seconds"]:
                line.setdefault("note", "out of time in the paper")
    return lines
