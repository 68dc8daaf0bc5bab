"""Compile the kernel's entry points, into Numba's disk cache where there is one."""

import functools
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

_CACHED = "dpme: compiling the kernel; this happens once."
_IN_MEMORY = (
    "dpme: compiling the kernel in memory, since Numba cannot write its cache. "
    "Set NUMBA_CACHE_DIR to a writable folder, or every process will compile it again."
)


@functools.cache
def source_version() -> str:
    """A hash of the kernel's files, which each entry point must capture in a closure.

    Numba's cache watches only the entry point's own file, but its key includes what is captured.
    """
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def compile_entry_point(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """The function for these argument types, which runs without Python's lock."""
    return _compile(functools.partial(numba.njit, signature, nogil=True), function)


def compile_callback(function: Callable[..., Any], signature: Any) -> Any:
    """The same as a C function, which has an `address`."""
    return _compile(functools.partial(numba.cfunc, signature, error_model="numpy"), function)


def _compile(compiler: Callable[..., Any], function: Callable[..., Any]) -> Any:
    try:
        with event.install_listener("numba:compile", _Announce()):
            return compiler(cache=True)(function)
    except (RuntimeError, OSError):  # Numba found no writable folder, or the disk refused a file.
        _say_once(_IN_MEMORY)
        return compiler()(function)


@functools.cache
def _say_once(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class _Announce(event.Listener):
    """Hears of a compilation, and so stays silent when the cache serves."""

    def on_start(self, _: Any) -> None:
        _say_once(_CACHED)

    def on_end(self, _: Any) -> None:
        pass
