"""Run a task in a child process, and end it when it takes too much time or memory.

A solver can crash, or spend an hour in one factorisation, where no Python code can stop it.
"""

import ctypes
import multiprocessing
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from dpme.errors import DPMEError, SolverUnavailableError
from dpme.support.memory import capacity_bytes

OWNER_VARIABLE = "DPME_OWNER_PID"
"""Names Snakemake's process and any client's. A job that outlives one stops, with no record."""
BUILD_SECONDS = 1800
"""The time that a task has before it starts its own clock."""

StartClock = Callable[[Any, float], None]
"""Leaves a note with the parent, and sets the seconds after which it kills the task."""
Task = Callable[[StartClock], Any]

_POLL_SECONDS = 0.1
_PR_SET_PDEATHSIG = 1


@dataclass
class Ending:
    """`status` is `finished`, `failed`, `unavailable` or `time_limit`."""

    status: str = ""
    reason: str = ""
    value: Any = None
    note: Any = None
    seconds: float = 0.0
    peak_mb: float = 0.0


def supervise(task: Task, log: Path, memory_gb: float | None) -> Ending:
    # Forking saves a second of imports, but is safe only on Linux.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_work, args=(task, log, sender))
    child.start()
    sender.close()
    process = psutil.Process(child.pid)
    try:
        ending = _watch(process, receiver, memory_gb)
    finally:
        for member in _family(process):
            with suppress(psutil.Error):
                member.kill()
        child.join()
    if not ending.status:
        # When a whole study is killed the child may go first, through no fault of its own.
        time.sleep(0.5)
        _exit_if_orphaned()
        ending.status, ending.reason = "failed", _describe_exit(child.exitcode)
    return ending


def _watch(process: psutil.Process, receiver: Connection, memory_gb: float | None) -> Ending:
    """Wait for the child's answer or a limit. The status stays empty if the child dies."""
    most_mb = 1000 * memory_gb if memory_gb else 0.9 * capacity_bytes() / 1e6
    ending, clock, limit = Ending(), time.monotonic(), float(BUILD_SECONDS)
    while not ending.status:
        _exit_if_orphaned()
        ending.peak_mb = max(ending.peak_mb, _memory_mb(process))
        ending.seconds = time.monotonic() - clock
        if receiver.poll(_POLL_SECONDS):
            try:
                kind, content = receiver.recv()
            except (EOFError, OSError):
                break
            ending.peak_mb = max(ending.peak_mb, _memory_mb(process))
            if kind == "note":
                (ending.note, limit), clock = content, time.monotonic()
            elif kind == "finished":
                ending.status, ending.value = kind, content
            else:
                ending.status, ending.reason = kind, content
        elif not _is_alive(process.pid) and not receiver.poll():
            break
        elif ending.peak_mb > most_mb:
            ending.status = "failed"
            ending.reason = f"Out of memory: killed at the limit of {most_mb / 1000:.3g} GB."
        elif ending.seconds > limit:
            ending.status = "time_limit"
            ending.reason = f"Killed after {limit:.3g} s, as it did not stop at its time limit."
    return ending


def _work(task: Task, log: Path, sender: Connection) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    with log.open("wb") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.stdout = sys.stderr = os.fdopen(1, "w", buffering=1, encoding="utf-8", errors="replace")
    try:
        message = "finished", task(lambda *note: sender.send(("note", note)))
    except SolverUnavailableError as error:
        message = "unavailable", str(error)
    except Exception as error:
        traceback.print_exc()
        message = "failed", _describe_error(error)
    sys.stdout.flush()
    sender.send(message)


def _describe_error(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return f"Out of memory. {error}".strip()
    return str(error) if isinstance(error, DPMEError) else f"{type(error).__name__}: {error}"


def _describe_exit(code: int) -> str:
    if code >= 0:
        return f"The process exited with code {code} and no result."
    if sys.platform != "win32" and code == -signal.SIGKILL:
        return "The process was killed (SIGKILL), most likely for want of memory."
    return f"The process crashed: {signal.strsignal(-code)} (signal {-code})."


def _family(process: psutil.Process) -> list[psutil.Process]:
    try:
        return [*process.children(recursive=True), process]
    except psutil.Error:
        return []


def _memory_mb(process: psutil.Process) -> float:
    try:
        return float(process.memory_info().rss) / 1e6
    except psutil.Error:
        return 0.0


def _is_alive(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def _exit_if_orphaned() -> None:
    if not all(_is_alive(int(owner)) for owner in os.environ.get(OWNER_VARIABLE, "").split()):
        sys.exit(1)
