"""A study on the terminal: one line a run, in place of the seven that Snakemake prints for a job.

Snakemake's own log, in .snakemake/log/, keeps all of its lines, and its option -p shows them.
"""

import json
import logging
import sys
import time
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from snakemake.common import NOTHING_TO_BE_DONE_MSG
from snakemake_interface_logger_plugins.common import LogEvent

from dpme.study import records, store
from dpme.study.plan import Cell, Plan
from dpme.study.terminal import say
from dpme.study.time_left import TimeLeft

_SOLVE_RULE = "solve_instance"
_OWN_RULES = (
    "all",
    "compile_kernel",
    "generate_instance",
    _SOLVE_RULE,
    "track_runs",
    "build_report",
)
_PREAMBLE = "Assuming unrestricted shared filesystem"
_WINDING_DOWN = "Will exit after"
_WIDEST_COLUMN = 48
_LONGEST_REASON = 300


class Console(logging.Filter):
    """A filter for Snakemake's terminal handler, which sees every job start and end."""

    def __init__(self, plan: Plan, pending: Collection[tuple[str, int]]) -> None:
        super().__init__()
        self._plan = plan
        self._cells = {cell.key: cell for cell in reversed(plan.cells) if not cell.excuse}
        self._time_left = TimeLeft(self._cells, pending)
        self._running: dict[int, tuple[Cell, int, float]] = {}
        self._done, self._total = 0, len(pending)
        self._has_started = self._is_interrupted = False
        names = [_names(cell, cell.seeds[-1]) for cell in self._cells.values()]
        self._widths = [min(_WIDEST_COLUMN, max(map(len, c))) for c in zip(*names, strict=True)]

    def filter(self, record: logging.LogRecord) -> bool:
        details, text = vars(record), str(record.msg)
        event = details.get("event")
        self._has_started |= event == LogEvent.WORKFLOW_STARTED
        if not self._has_started:  # Commands such as --lint answer through the log.
            return not text.startswith(_PREAMBLE)
        if isinstance(sys.exception(), KeyboardInterrupt) and not self._is_interrupted:
            self._is_interrupted = True
            say("Stopping. Finished runs are kept, and the same command goes on from here.")
        if self._is_interrupted:  # The jobs that Ctrl-C ends are no errors.
            return False
        if event == LogEvent.JOB_INFO and details["rule_name"] not in _OWN_RULES:
            return True
        if event == LogEvent.RUN_INFO and "stats" in details:
            self._open(details["stats"].get(_SOLVE_RULE, 0))
        elif event == LogEvent.JOB_INFO and details["rule_name"] == _SOLVE_RULE:
            key, seed = details["wildcards"]["key"], int(details["wildcards"]["seed"])
            self._running[details["jobid"]] = self._cells[key], seed, time.monotonic()
        elif event == LogEvent.JOB_FINISHED and details["job_id"] in self._running:
            self._finish(*self._running.pop(details["job_id"]))
        elif event == LogEvent.JOB_ERROR:
            return self._fail(details)
        elif text.startswith(NOTHING_TO_BE_DONE_MSG):
            self._repeat_findings()
        return record.levelno >= logging.WARNING or text.startswith(_WINDING_DOWN)

    def _open(self, to_solve: int) -> None:
        self._total = to_solve  # More than were pending, if --forcerun asks for them.
        kept = len({(cell.key, seed) for cell, seed in self._plan.runs()}) - to_solve
        say(f"Study {self._plan.name}. Runs to do: {to_solve:,}. Finished before: {kept:,}.")
        unavailable = {c.solver: None for c in self._plan.cells if c.excuse == "unavailable"}
        if unavailable:
            say(f"Not available here: {', '.join(unavailable)}. The report says why.")

    def _finish(self, cell: Cell, seed: int, began: float) -> None:
        record = records.find(cell.key, seed)
        if record is None:
            return
        self._done += 1
        self._time_left.note(cell, began, record.seconds or 0.0)
        count = f"{self._done:>{len(str(self._total))}}/{self._total}"
        names = (name.ljust(n) for name, n in zip(_names(cell, seed), self._widths, strict=True))
        objective = "" if record.objective is None else f"{record.objective:.7g}"
        outcome = f"{record.status:<10} {objective:>10} {record.own_seconds:7.2f} s"
        left = self._time_left.text() if self._done < self._total else ""
        say(f"{count}  {'  '.join(names)}  {outcome}  {left}".rstrip())
        if record.retryable or (cell.interval and record.sampling_gap is None):
            say(f"  ! {' '.join(record.reason.split())[:_LONGEST_REASON]}")
            say(f"  ! Log: {store.log_file(cell.key, seed)}")

    def _fail(self, details: dict[str, Any]) -> bool:
        """A job itself broke. Snakemake would list its inputs, which can be thousands."""
        if details["jobid"] not in self._running and not details["log"]:
            say(f"The job {details['rule_name']} failed.")
            return False
        return True

    def _repeat_findings(self) -> None:
        folder = store.RESULTS / self._plan.name
        say(f"Nothing to be done: the study {self._plan.name} is up to date.")
        with suppress(OSError):
            say((folder / "findings.txt").read_text(encoding="utf-8"))
            say(f"Open {folder / 'report.html'}, or browse the runs with `dpme ui`.")


def attach(console: Console) -> None:
    """A logger plugin of the user's choice has no such handler, and so is left alone."""
    from snakemake.logging import logger

    for handler in logger.handlers:
        if handler.name == "DefaultStreamHandler":
            handler.filters.insert(0, console)


def warn_of_replacement(plan: Plan) -> None:
    """Say so if the report in this study's folder is of other runs than the plan's."""

    def runs(fields: dict[str, Any]) -> set[str]:
        names = ("experiment", "solver", "instance", "method", "options", "seeds")
        return {store.digest([cell[name] for name in names]) for cell in fields["cells"]}

    pattern = store.report_receipt(plan.name, "*")
    for receipt in pattern.parent.glob(pattern.name):
        with suppress(OSError, ValueError, KeyError):
            key = receipt.name.removeprefix(pattern.name[:-1])
            earlier = json.loads(store.plan_file(key).read_bytes())
            if runs(earlier) != runs(json.loads(plan.to_json())):
                print(
                    f"This will replace the report in {pattern.parent}, which is of other "
                    f"settings ({earlier['overrides'] or 'no overrides'}). To keep it, stop and "
                    "add name=...",
                    file=sys.stderr,
                )


def _names(cell: Cell, seed: int) -> tuple[str, str, str]:
    instance = " ".join([cell.family, *cell.settings(of_instance=True), f"seed={seed}"])
    return cell.experiment, instance, " ".join([cell.solver, *cell.settings(of_instance=False)])
