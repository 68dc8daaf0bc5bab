"""The first-stage decisions that an experiment reached, as a table."""

import json
from collections.abc import Sequence
from typing import Any

from dpme.study import store
from dpme.study.plan import Experiment
from dpme.study.report import results
from dpme.study.report.formats import Column, Table
from dpme.study.report.results import Row

_MOST_COLUMNS = 8
_MOST_VARIABLES = 20
_ROUNDING = 1e-6
"""An entry this small beside the largest is an interior-point solver's way of saying 0."""


def table(experiment: Experiment, rows: Sequence[Row], solved_gap: float) -> Table | None:
    """With one instance setting, each solver's x; with several of one model, the best of each."""
    settings = results.by_instance(row for row in rows if row.has_objective)
    if len(settings) == 1:
        firsts = _on_first_seed(settings[0])
        shown = {
            r.variant: r for r in firsts if r.variant in results.contenders(firsts, solved_gap)
        }
        whose = "Each solver's x"
    else:
        best = (min(_on_first_seed(same), key=lambda row: row.gap or 0) for same in settings)
        shown = {row.setting(): row for row in best}
        whose = "The best x of each setting"
    found = {title: (row, x) for title, row in shown.items() if (x := _solution(row))}
    found = dict(list(found.items())[:_MOST_COLUMNS])
    widest: set[str] = max((set(x) for _, x in found.values()), key=len, default=set())
    is_one_model = all(x.keys() <= widest for _, x in found.values())
    if not (found and is_one_model) or len({row.cell.problem for row in rows}) > 1:
        return None

    facts: list[dict[str, Any]] = [
        {"variable": "seed"} | {title: str(row.seed) for title, (row, _) in found.items()},
        {"variable": "objective"} | {t: row.record.objective for t, (row, _) in found.items()},
    ]
    if len(settings) > 1:
        facts.insert(0, {"variable": "solver"} | {t: r.cell.solver for t, (r, _) in found.items()})
    sizes: dict[str, float] = {}
    for _, x in found.values():
        sizes |= {name: max(abs(value), sizes.get(name, 0)) for name, value in x.items()}
    kept = set(sorted(sizes, key=lambda name: -sizes[name])[:_MOST_VARIABLES])
    if len(sizes) > _MOST_VARIABLES:
        kept = {name for name in kept if sizes[name]}
    values = [
        {"variable": name} | {title: x.get(name) for title, (_, x) in found.items()}
        for name in sizes
        if name in kept
    ]
    caption = f"{whose}, on the first seed."
    if left := [size for name, size in sizes.items() if name not in kept]:
        caption += f" The other {len(left):,} variables are {'no larger' if any(left) else '0'}."
    caption += " Every run's whole x is in its solution.json."
    columns = [Column("variable", "", labels_row=True), *(Column(t, t, ",.6g") for t in found)]
    title = f"{experiment.title}: decisions"
    blocks = [block for block in (facts, values) if block]
    return Table(f"{experiment.name}-decisions", title, caption, columns, blocks)


def _on_first_seed(rows: Sequence[Row]) -> list[Row]:
    first = min(row.seed for row in rows)
    return [row for row in rows if row.seed == first]


def _solution(row: Row) -> dict[str, float]:
    """Version 1 of solution.json has no names."""
    try:
        stored = json.loads(
            (store.run_folder(row.cell.key, row.seed) / "solution.json").read_bytes()
        )
    except (OSError, ValueError):
        return {}
    x = stored["x"]
    names = stored.get("names") or [f"x[{index}]" for index in range(len(x))]
    if len(set(names)) < len(names):
        names = [f"{name} ({index})" for index, name in enumerate(names)]
    least = _ROUNDING * max(map(abs, x), default=0)
    return {n: value if abs(value) > least else 0.0 for n, value in zip(names, x, strict=True)}
