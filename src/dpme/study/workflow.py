"""What the Snakefile asks of a study: its files, and each job's inputs and resources."""

from __future__ import annotations

import math
import os
import sys
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from snakemake.io import ancient
from snakemake.settings.enums import Quietness
from snakemake.utils import available_cpu_count

from dpme.errors import DPMEError
from dpme.study import client, command_line, console, local_store, records, server, store, targets
from dpme.study.plan import Cell, Plan
from dpme.study.running.supervisor import BUILD_SECONDS, OWNER_VARIABLE
from dpme.support.memory import capacity_bytes

_PLAN_VARIABLE = "DPME_PLAN"
_SPARE_MINUTES = 10
_CAN_FORK = sys.platform == "linux"
_DEFAULT_RATE = (100, 1)
"""Snakemake's limit on jobs, and the seconds that it applies to."""


class Study:
    """Methods that take `wildcards` are Snakemake's input and resource functions."""

    instance_pattern = str(store.instance_file("{key}", "{seed}"))
    record_pattern = str(store.record_file("{key}", "{seed}"))
    log_pattern = str(store.log_file("{key}", "{seed}"))
    tracking_pattern = str(store.tracking_receipt("{key}"))
    kernel_receipt = str(store.STORE / "kernel")
    generate_minutes = BUILD_SECONDS // 60 + _SPARE_MINUTES

    def __init__(self, plan: Plan, path: Path, retry: bool, lock: FileLock | None) -> None:
        self._plan, self._lock = plan, lock
        self._cells = {cell.key: cell for cell in plan.cells if not cell.excuse}
        self._batches = plan.batches()
        runs = {(cell.key, seed): records.find(cell.key, seed) for cell, seed in plan.runs()}
        self.pending = {
            run for run, record in runs.items() if record is None or (retry and record.retryable)
        }
        self._instance_mb: dict[str, int] = {}
        for cell in sorted(self._cells.values(), key=lambda cell: cell.memory_mb):
            self._instance_mb.setdefault(cell.instance_key, cell.memory_mb)

        self._users = Counter((self._cells[key].instance_key, seed) for key, seed in self.pending)

        # Forking is safe only on Linux, so only there is there a server to send jobs to.
        program = ["-I", "-S", client.__file__] if _CAN_FORK else ["-m", "dpme.study.jobs"]
        self.job = [sys.executable, *program, str(path)]
        self.records = [str(store.record_file(*run)) for run in runs]
        self.tracking_receipts = [str(store.tracking_receipt(key)) for key in self._batches]
        self.report_files = [
            str(store.RESULTS / plan.name / "report.html"),
            str(store.RESULTS / plan.name / "runs.csv"),
            str(store.report_receipt(plan.name, path.stem)),
        ]

    def stale_files(self) -> list[Path]:
        """Files that exist but must be made again: bad records, and receipts for lost runs."""
        stale = {store.record_file(*run) for run in self.pending}
        if not store.tracking_uri():
            logged = local_store.logged_runs()
            for key, cells in self._batches.items():
                wanted = (local_store.run_tag(self._plan, c, s) for c in cells for s in c.seeds)
                if not logged.issuperset(wanted):
                    stale.add(store.tracking_receipt(key))
        return [path for path in stale if path.exists()]

    def run_inputs(self, wildcards: Any) -> list[str]:
        # A finished run has no inputs, or a new solver on its instance would start it again.
        if (wildcards.key, int(wildcards.seed)) not in self.pending:
            return []
        cell, seed, files = self._cell(wildcards), int(wildcards.seed), [self.kernel_receipt]
        # dpme's own families are as quick to build as to load.
        if self._users[cell.instance_key, seed] > 1 and not targets.is_ours(cell.instance):
            files.append(str(store.instance_file(cell.instance_key, seed)))
        return [ancient(file) for file in files]

    def batch_records(self, wildcards: Any) -> list[str]:
        cells = self._batches[wildcards.key]
        return [str(store.record_file(cell.key, seed)) for cell in cells for seed in cell.seeds]

    def run_label(self, wildcards: Any) -> str:
        cell = self._cell(wildcards)
        return f"{cell.experiment}: {cell.run_name(wildcards.seed)}"

    def run_threads(self, wildcards: Any) -> int:
        return int(self._cell(wildcards).options["threads"])

    def run_memory_mb(self, wildcards: Any) -> int:
        return self._cell(wildcards).memory_mb

    def run_minutes(self, wildcards: Any) -> int:
        cell = self._cell(wildcards)
        return (
            math.ceil((cell.repeats + 1 + bool(cell.interval)) * cell.kill_after / 60)
            + _SPARE_MINUTES
        )

    def instance_memory_mb(self, wildcards: Any) -> int:
        return self._instance_mb[wildcards.key]

    def start(self, workflow: Any) -> None:
        _lift_rate_limit(workflow.scheduler)
        self._remove_leftovers()
        if _CAN_FORK and self.pending and workflow.local_exec:
            self._server = server.start()

    def _remove_leftovers(self) -> None:
        """Delete the instance files of a killed study that this one has no use for."""
        wanted = {
            store.instance_file(self._cells[key].instance_key, seed) for key, seed in self.pending
        }
        for path in store.INSTANCES.glob("*"):
            if path not in wanted:
                path.unlink(missing_ok=True)

    def _cell(self, wildcards: Any) -> Cell:
        return self._cells[wildcards.key]


def open_study(workflow: Any, config: Mapping[str, Any]) -> Study:
    """Plan the study and prepare Snakemake for it, or exit with a short message."""
    os.environ[OWNER_VARIABLE] = str(os.getpid())
    try:
        if not workflow.is_main_process:
            # A cluster node keeps to the plan that was submitted, whatever has changed since.
            path = Path(os.environ[_PLAN_VARIABLE])
            return Study(Plan.read(path), path, retry=False, lock=None)
        command_line.refuse_report(sys.argv)
        study = _plan(command_line.overrides(config), workflow.output_settings)
    except (DPMEError, OSError) as error:
        sys.exit(f"Error: {error}")
    workflow.register_envvars(_PLAN_VARIABLE)
    _cap_resources(workflow)
    return study


def _cap_resources(workflow: Any) -> None:
    """Snakemake takes --cores on trust, but timings mean nothing on an overbooked machine."""
    host = {
        "host_cores": available_cpu_count(),
        "host_mb": int(0.8 * capacity_bytes() / 1e6),
        "trackers": 1,
    }
    for name, amount in host.items():
        if name not in workflow.global_resources:
            workflow.register_resource(name, amount)
    workflow.resource_scopes.update(dict.fromkeys(host, "local"))


def _lift_rate_limit(scheduler: Any) -> None:
    """Under a limit, each job's end adds a timer that wakes the scheduler every second for good.

    In a large study those take a core from the timed runs. A limit of the user's own is kept.
    """
    limit = getattr(scheduler, "job_rate_limiter", None)
    if limit and (limit.max_jobs, limit.timespan) == _DEFAULT_RATE:
        scheduler.job_rate_limiter = None


def _plan(overrides: list[str], output: Any) -> Study:
    from dpme.study.planning import fingerprint
    from dpme.study.planning.planner import make_plan

    plan, retry = make_plan(overrides)
    lock = None if output.dryrun else _exclude_others()
    text = plan.to_json()
    path = store.plan_file(store.digest(text, fingerprint.of_report()))
    os.environ[_PLAN_VARIABLE] = str(path)
    study = Study(plan, path, retry, lock)
    console.warn_of_replacement(plan)
    if not output.dryrun:
        store.write(path, text)
        for stale in study.stale_files():
            stale.unlink()
    elif count := len(study.stale_files()):
        print(f"A real run also redoes {count} solve or tracking jobs.", file=sys.stderr)
    wants_snakemakes_own = output.dryrun or output.verbose or output.printshellcmds
    if not wants_snakemakes_own and {Quietness.ALL, Quietness.PROGRESS}.isdisjoint(
        output.quiet or ()
    ):
        console.attach(console.Console(plan, study.pending))
    return study


def _exclude_others() -> FileLock:
    store.STORE.mkdir(parents=True, exist_ok=True)
    lock = FileLock(store.STORE / "study.lock", thread_local=False)
    try:
        lock.acquire(timeout=1)
    except Timeout:
        raise DPMEError(
            "Another snakemake is running a study in this folder. Wait for it, or stop it."
        ) from None
    return lock
