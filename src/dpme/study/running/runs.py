"""One run: solve an instance, and store the config, solution, history, log and record."""

import csv
import io
import json
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import dpme
from dpme.baselines import equivalent
from dpme.engines import compile_kernel
from dpme.frontends.lowered import lower
from dpme.recourse.local import core_count
from dpme.study import records, store, targets
from dpme.study.advice import in_study_terms
from dpme.study.plan import Cell
from dpme.study.running import instances, provenance
from dpme.study.running.supervisor import supervise

_NO_INTERVAL = "No gap interval: "


@dataclass(frozen=True)
class Computed:
    fields: dict[str, Any]
    """Those of the record."""
    files: dict[str, str]
    """The text of the run's other files, by name."""


def solve(cell: Cell, seed: int, threads: int) -> None:
    folder = store.run_folder(cell.key, seed)
    threads = min(threads, core_count())
    options = cell.options | {"threads": threads, "seed": seed}
    config = {"instance": cell.instance, "method": cell.method, **options}
    store.write(folder / "config.json", _to_json(config))
    for name in "solution.json", "history.csv":
        (folder / name).unlink(missing_ok=True)

    started = time.time()
    log = store.log_file(cell.key, seed)
    ending = supervise(partial(compute, cell, options), log, cell.kill_after, cell.memory_limit_gb)
    computed = ending.value or ending.note or Computed({}, {})
    fields = computed.fields
    if ending.status != "finished":
        fields = {"status": ending.status, "seconds": ending.seconds, **fields}
        fields["reason"] = (_NO_INTERVAL if "objective" in fields else "") + ending.reason
        with log.open("a", encoding="utf-8", errors="replace") as file:
            print(f"{ending.status}: {ending.reason}", file=file)
    for name, text in computed.files.items():
        store.write(folder / name, text)
    records.Record(
        **fields | {"reason": in_study_terms(fields["reason"])},
        peak_mb=round(ending.peak_mb),
        threads=threads,
        started=started,
        environment=provenance.describe(),
    ).write(cell.key, seed)


def compute(cell: Cell, options: dict[str, Any], start_clock: Callable[[Any], None]) -> Computed:
    """In the child process. What `start_clock` was last given stands if the child is killed."""
    problem = instances.obtain(cell, options["seed"])
    method = targets.build(cell.method)
    compile_kernel()
    sizes = _sizes(problem)
    start_clock(Computed(sizes, {}))
    result = dpme.solve(problem, method=method, verbose=True, **options)
    rows, is_proved = result._rows, math.isfinite(result.bound)
    fields = {
        **sizes,
        "status": result.status,
        "reason": "" if result.status == "converged" else result.message,
        "objective": float(result.objective),
        "bound": float(result.bound) if is_proved else None,
        "proved_gap": float(result.gap) if is_proved else None,
        "kkt_abs": float(result.kkt_abs),
        "kkt_rel": float(result.kkt_rel),
        "iterations": int(result.iterations),
        "outer": len({row["outer"] for row in rows if "outer" in row}) or None,
        "seconds": float(result.seconds),
    }
    known = lower(problem).model.names
    names = [known.of("x", index) for index in range(len(result.x))]
    solution = _to_json({"names": names, "x": np.asarray(result.x).tolist()})
    computed = Computed(fields, {"solution.json": solution, "history.csv": _to_csv(rows)})
    if cell.interval and math.isfinite(result.objective):
        start_clock(computed)
        whole = instances.whole(cell, options["seed"]) if cell.samples else problem
        prover = {"method": "global" if method.name == "global" else "auto"}
        _add_interval(fields, whole, result.x, cell.interval, options | prover)
    return computed


def _add_interval(
    fields: dict[str, Any], problem: Any, x: Any, sizes: dict[str, int], options: dict[str, Any]
) -> None:
    shared = {name: options[name] for name in ("method", "seed", "threads", "engine")}
    each = options["time_limit"] / sizes["batches"]
    try:
        fields["sampling_gap"] = dpme.gap_interval(problem, x, **sizes, **shared, time_limit=each)[
            1
        ]
        print(f"At 95%, x is at most {fields['sampling_gap']:.4g} worse than the optimum.")
    except dpme.DPMEError as error:
        fields["reason"] = f"{fields['reason']} {_NO_INTERVAL}{error}".strip()
        print(f"{_NO_INTERVAL}{error}")


def _sizes(problem: Any) -> dict[str, int | None]:
    """The size of the deterministic equivalent. As in the paper, a finite bound counts as a row."""
    sizes = {"scenarios": problem.scenario_count, "sign": problem.sign}
    # A sampler, or a conic model, has no such equivalent.
    with suppress(dpme.DPMEError):
        sizes["rows"], sizes["columns"] = equivalent.size(lower(problem).model)
    return sizes


def _to_csv(rows: list[dict[str, float]]) -> str:
    """`result.history` would import pandas, which takes longer than most runs."""
    names = dict.fromkeys(["iteration", "seconds", "objective", *(k for row in rows for k in row)])
    text = io.StringIO()
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _to_json(fields: dict[str, Any]) -> str:
    return json.dumps({"format_version": records.FORMAT_VERSION, **fields}, indent=1)
