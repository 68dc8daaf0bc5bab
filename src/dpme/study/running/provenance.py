"""The machine, versions and commit that a run was made with."""

import json
import os
import platform
import re
import subprocess
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import psutil

import dpme

_PACKAGES = (
    *("dpme", "numpy", "scipy", "numba", "piqp", "clarabel", "highspy", "cvxpy"),
    *("casadi", "gurobipy", "knitro"),
)


def describe() -> dict[str, str]:
    facts = {
        "processor": processor(),
        "machine": f"{os.cpu_count()} logical cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}",
        "commit": _commit(Path(dpme.__file__).parents[2]) or _installed_commit() or "unknown",
    }
    study = _commit(Path.cwd())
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


def _commit(folder: Path) -> str | None:
    """The commit of the repository whose root this folder is."""
    if not (folder / ".git").exists():
        return None
    command = ["git", "--no-optional-locks", "status", "--porcelain=2", "--branch", "-uno"]
    try:
        status = subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    if not (match := re.search(rb"branch\.oid ([0-9a-f]{12})", status)):
        return None
    edited = any(not line.startswith(b"#") for line in status.splitlines())
    return match[1].decode() + (" with uncommitted changes" if edited else "")


def _installed_commit() -> str | None:
    """What pip noted when it installed dpme from a git URL."""
    with suppress(metadata.PackageNotFoundError, KeyError):
        origin = json.loads(metadata.distribution("dpme").read_text("direct_url.json") or "{}")
        return str(origin["vcs_info"]["commit_id"][:12])
    return None
