"""The process's memory: refuse work that cannot fit before it starts."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

import numpy as np

from dpme.errors import ModelError

# Below this size, reading the limits would take longer than the work that they guard.
_ALWAYS_FITS = 2**26
_KEPT_BYTES = 2**25
_PROCESS = Path("/proc/self")
# For each version of cgroups: the limit, the use, and the prefix of the totals in memory.stat.
_CGROUP_FILES = {
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    "cgroup2": ("memory.max", "memory.current", ""),
}


class OutOfMemoryError(ModelError, MemoryError):
    """An allocation failed, although the estimates had passed."""


def keep_freed_memory() -> None:
    """Have glibc reuse the memory of short-lived arrays, where it would return it to the system.

    It keeps twice the largest block that was ever freed, up to 64 MB. Without that, page faults
    take an eighth of a small solve. No page of this block is touched.
    """
    np.empty(_KEPT_BYTES // 2, np.uint8)


def available_bytes() -> int:
    """What this process can still allocate, under the tightest limit that applies to it."""
    return _tightest()[0]


def capacity_bytes() -> int:
    """What all processes together may hold: the machine's memory, or a job's or container's."""
    import psutil

    limits = [*_under_slurm(0), *_under_cgroups(less_use=False)]
    return min([int(psutil.virtual_memory().total), *(size for size, _ in limits)])


def fits(size: float) -> bool:
    return size <= _ALWAYS_FITS or size <= available_bytes()


def require_memory(size: float, what: str) -> None:
    if not fits(size):
        raise ModelError(f"{what} would need about {_gigabytes(size)} of memory, and {_shortage()}")


@contextmanager
def watching_memory(what: str) -> Iterator[None]:
    """Say what ran out of memory, and under which limit."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except MemoryError as error:
        raise OutOfMemoryError(f"{what} ran out of memory: only {_shortage()}") from error


def _shortage() -> str:
    limit = _tightest()[1]
    return f"{_gigabytes(available_bytes())} is available" + (
        f" under {limit}. Raise that limit, or use fewer scenarios or a sampler."
        if limit
        else ". Use fewer scenarios, or a sampler."
    )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"


def _tightest() -> tuple[int, str]:
    """The bytes left, and the limit that leaves so few, which is "" for the machine's size."""
    import psutil

    used = psutil.Process().memory_info()
    left, limit = min(
        [
            (int(psutil.virtual_memory().available), ""),
            *_under_ulimit(used.vms, getattr(used, "data", 0)),
            *_under_slurm(used.rss),
            *_under_cgroups(),
        ]
    )
    return max(left, 0), limit


def _under_ulimit(address_space: int, data: int) -> Iterator[tuple[int, str]]:
    try:
        import resource
    except ImportError:  # Windows
        return
    for kind, used, flag in (
        (resource.RLIMIT_AS, address_space, "v"),
        (resource.RLIMIT_DATA, data, "d"),
    ):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - used, f"ulimit -{flag}"


def _under_slurm(resident: int) -> Iterator[tuple[int, str]]:
    """SLURM may enforce a job's memory by polling, which no cgroup shows."""

    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    per_cpu = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    # A job that asks for 0 gets the whole node.
    if mebibytes := number("SLURM_MEM_PER_NODE") or per_cpu:
        yield mebibytes * 2**20 - resident, "the SLURM job's memory limit"


def _under_cgroups(less_use: bool = True) -> Iterator[tuple[int, str]]:
    for version, folder in _cgroups():
        limit_file, use_file, prefix = _CGROUP_FILES[version]
        try:
            left = int((folder / limit_file).read_text())
        except (OSError, ValueError):  # no limit at this level
            continue
        left -= _held(folder, use_file, prefix) if less_use else 0
        yield left, "the memory limit of the container or job (its cgroup)"


def _held(folder: Path, use_file: str, prefix: str) -> int:
    """A cgroup's use, less its cached files, which the kernel drops to make room."""
    try:
        stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        cached = sum(int(stat[f"{prefix}{kind}_file"]) for kind in ("active", "inactive"))
        return int((folder / use_file).read_text()) - cached
    except (OSError, ValueError, KeyError):
        return 0


def _cgroups() -> Iterator[tuple[str, Path]]:
    """The version and folder of this process's memory cgroup, and of each visible one above."""
    try:
        groups, mounts = (
            os.fsdecode((_PROCESS / name).read_bytes()).splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:  # not Linux
        return
    own = {}
    for _, controllers, path in (line.split(":", 2) for line in groups):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in mounts:
        place, _, system = (part.split() for part in line.partition(" - "))
        version = system[0] if system else ""
        if version not in own or (version == "cgroup" and "memory" not in system[-1].split(",")):
            continue
        root, mount = map(_unescaped, place[3:5])
        # A container may see its own group as the top of the mount, whatever its path.
        below = own[version].relative_to(root) if own[version].is_relative_to(root) else Path()
        for level in below, *below.parents:
            yield version, Path(mount, level)


def _unescaped(field: str) -> str:
    """mountinfo writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)
