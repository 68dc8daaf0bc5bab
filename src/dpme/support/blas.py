"""Keeps BLAS to one thread during a solve.

Our dense matrices are too small to gain from threads. BLAS's own would spin against the sweeps',
and would make the rounding depend on the number of cores.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock, _undo, _users = threading.Lock(), ExitStack(), 0


@cache
def controller() -> Any:
    """It knows only the libraries that are loaded by then, and SciPy has a BLAS of its own."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last of several solves lifts it."""
    global _users
    with _lock:
        if not _users:
            _undo.enter_context(controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _undo.close()
