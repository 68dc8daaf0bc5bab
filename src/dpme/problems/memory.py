"""Refuse work that cannot fit in memory before it starts."""

from contextlib import suppress
from pathlib import Path

from dpme.errors import ModelError

_ALWAYS_FITS = 2**26
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_bytes() -> int:
    import psutil

    available = int(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):
        available = min(available, int(_CONTAINER_LIMIT.read_text()))
    return available


def fits(size: float) -> bool:
    return size <= _ALWAYS_FITS or size <= available_bytes()


def require_memory(size: float, what: str) -> None:
    if not fits(size):
        raise ModelError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and "
            f"{available_bytes() / 1e9:,.1f} GB is available. Use fewer scenarios, or a sampler."
        )
