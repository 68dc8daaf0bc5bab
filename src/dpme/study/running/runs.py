"""One run: solve an instance, and store the config, solution, history, log and record."""

import csv
import gc
import io
import json
import math
import statistics
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

import dpme
from dpme.baselines import equivalent
from dpme.frontends.lowered import lower
from dpme.protocol import Method, Outcome, Run, traits_of
from dpme.protocol.context import Traits
from dpme.recourse.local import core_count
from dpme.study import records, store, targets
from dpme.study.advice import in_study_terms
from dpme.study.plan import Cell
from dpme.study.running import instances, provenance, trail
from dpme.study.running.supervisor import BUILD_SECONDS, StartClock, supervise

_NO_INTERVAL, _AFTERWARDS = "No gap interval: ", "After the solve: "
_LIBRARIES = (
    "clarabel",
    "highspy",
    "piqp",
    "scipy.sparse.csgraph",
    "scipy.special",
    "dpme.engines.kernel.symbolic",
)
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@dataclass(frozen=True)
class Computed:
    fields: dict[str, Any]
    """Those of the record."""
    files: dict[str, str]
    """The text of the run's other files, by name."""


@dataclass(repr=False)
class _Limited:
    """A method that is killed if it overruns its limit, but not for the scoring of its answer."""

    method: Method
    allow: Callable[[float], None]
    seconds: float

    @property
    def name(self) -> str:
        return self.method.name

    def __repr__(self) -> str:
        return repr(self.method)

    def run(self, run: Run) -> Outcome:
        self.allow(self.seconds)
        try:
            return self.method.run(run)
        finally:
            self.allow(BUILD_SECONDS)

    def _traits(self) -> Traits:
        return traits_of(self.method)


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
    ending = supervise(partial(compute, cell, options), log, cell.memory_limit_gb)
    computed = ending.value or ending.note or Computed({}, {})
    fields = computed.fields
    if ending.status != "finished":
        fields = {"status": ending.status, "seconds": ending.seconds, **fields}
        stage = _NO_INTERVAL if cell.interval and "sampling_gap" not in fields else _AFTERWARDS
        reason = (stage if "objective" in fields else "") + ending.reason
        fields["reason"] = f"{fields.get('reason', '')} {reason}".strip()
        with log.open("a", encoding="utf-8", errors="replace") as file:
            print(f"{ending.status}: {ending.reason}", file=file)
    for name, text in computed.files.items():
        store.write(folder / name, text)
    records.Record(
        **fields | {"reason": in_study_terms(fields["reason"])},
        peak_mb=round(ending.peak_mb),
        threads=threads,
        started=started,
        environment=provenance.describe() | {"uncommitted": provenance.uncommitted(cell.own_files)},
    ).write(cell.key, seed)


def load_libraries() -> None:
    """dpme imports these when it first needs them, which would be on a solver's clock."""
    # Loading Numba would set off a full collection of 70 ms, which could fall on that clock too.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    for name in _LIBRARIES:
        import_module(name)


def compute(cell: Cell, options: dict[str, Any], start_clock: StartClock) -> Computed:
    """In the child process. What `start_clock` was last given stands if the child is killed."""
    problem = instances.obtain(cell, options["seed"])
    method = targets.build(cell.method)
    load_libraries()
    sizes = _sizes(problem)

    def timed(method: Method, so_far: Computed, verbose: bool) -> dpme.Result:
        start_clock(so_far, BUILD_SECONDS)
        limited = _Limited(method, partial(start_clock, so_far), cell.kill_after)
        return dpme.solve(problem, method=limited, verbose=verbose, **options)

    result = timed(method, Computed(sizes, {}), verbose=True)
    fields = sizes | _fields(result, has_proof=not traits_of(method).publishes_claim)
    known = lower(problem).model.names
    names = [known.of("x", index) for index in range(len(result.x))]
    solution = _to_json({"names": names, "x": np.asarray(result.x).tolist()})
    computed = Computed(fields, {"solution.json": solution, "history.csv": _to_csv(result._rows)})
    for _ in range(cell.repeats - 1 if result.status != "time_limit" else 0):
        again = timed(targets.build(cell.method), computed, verbose=False)
        fields["timings"].append(again.solver_seconds)
        fields["solver_seconds"] = statistics.median(fields["timings"])
    if cell.interval and math.isfinite(result.objective):
        start_clock(computed, cell.kill_after)
        whole = instances.whole(cell, options["seed"]) if cell.samples else problem
        prover = {"method": "global" if method.name == "global" else "auto"}
        _add_interval(fields, whole, result.x, cell.interval, options | prover)
    start_clock(computed, cell.kill_after)
    fields["trail"] = trail.score(problem, result, options)
    return computed


def _fields(result: dpme.Result, has_proof: bool) -> dict[str, Any]:
    is_proved = has_proof and math.isfinite(result.bound)
    return {
        "status": result.status,
        "reason": "" if result.status == "converged" else result.message,
        "objective": float(result.objective),
        "bound": float(result.bound) if is_proved else None,
        "proved_gap": float(result.gap) if is_proved else None,
        "claimed_bound": result.claimed_bound if math.isfinite(result.claimed_bound) else None,
        "kkt_abs": float(result.kkt_abs),
        "kkt_rel": float(result.kkt_rel),
        "local_gap": result._local_gap,
        "tol": result._tol,
        "iterations": int(result.iterations),
        "outer": len({row["outer"] for row in result._rows if "outer" in row}) or None,
        "seconds": float(result.seconds),
        "solver_seconds": result.solver_seconds,
        "timings": [result.solver_seconds],
    }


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


def _sizes(problem: Any) -> dict[str, Any]:
    """The size of the deterministic equivalent. As in the paper, a finite bound counts as a row."""
    sizes = {"scenarios": problem.scenario_count, "sign": problem.sign}
    with suppress(dpme.DPMEError):  # A sampler has no such equivalent.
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
