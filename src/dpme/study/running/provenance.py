"""The machine, versions and commit that a run was made with."""

import json
import os
import platform
import re
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import psutil

import dpme

_PACKAGES = (
    *("dpme", "numpy", "scipy", "numba", "piqp", "clarabel", "highspy", "cvxpy"),
    *("casadi", "gurobipy", "knitro", "pyscipopt"),
)
_EDITED = " with uncommitted changes"


@cache
def describe() -> dict[str, str]:
    facts = {
        "processor": processor(),
        "machine": f"{os.cpu_count()} logical cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}",
        "commit": _commit(Path(dpme.__file__).parents[2], "--", "src")
        or _installed_commit()
        or "unknown",
    }
    study = _commit(Path.cwd(), "-uno")
    if study and study != facts["commit"]:
        facts["study commit"] = study
    facts["python"] = platform.python_version()
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            facts[package] = metadata.version(package)
    return facts


def processor() -> str:
    with suppress(OSError):
        if match := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return match[1]
    return platform.processor() or platform.machine()


def uncommitted(own_files: Sequence[str]) -> str:
    """`true` if dpme, or one of the user's files that the run can execute, is in no commit."""
    status = _status(Path.cwd(), "--ignored", "-uall", "--", *own_files) if own_files else b""
    is_edited = status is None or _is_edited(status) or describe()["commit"].endswith(_EDITED)
    return "true" if is_edited else "false"


def _commit(folder: Path, *scope: str) -> str | None:
    """The commit of the repository whose root this folder is."""
    status = _status(folder, *scope) if (folder / ".git").exists() else None
    if not status or not (match := re.search(rb"branch\.oid ([0-9a-f]{12})", status)):
        return None
    return match[1].decode() + _EDITED * _is_edited(status)


def _status(folder: Path, *options: str) -> bytes | None:
    command = ["git", "--no-optional-locks", "--literal-pathspecs", "status", "--porcelain=2"]
    with suppress(OSError, subprocess.CalledProcessError):
        return subprocess.check_output(
            [*command, "--branch", *options], cwd=folder, stderr=subprocess.DEVNULL
        )
    return None


def _is_edited(status: bytes) -> bool:
    return any(not line.startswith(b"#") for line in status.splitlines())


def _installed_commit() -> str | None:
    """What pip noted when it installed dpme from a git URL."""
    with suppress(metadata.PackageNotFoundError, KeyError):
        origin = json.loads(metadata.distribution("dpme").read_text("direct_url.json") or "{}")
        return str(origin["vcs_info"]["commit_id"][:12])
    return None
