"""How the command ends: an exit code, and one line for each error."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

from dpme.errors import (
    DPMEError,
    InfeasibleError,
    ModelError,
    SolverUnavailableError,
    UnboundedError,
)


class Exit(IntEnum):
    CONVERGED = 0
    INTERNAL_ERROR = 1
    BAD_INPUT = 2  # as in argparse
    NOT_CONVERGED = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    UNAVAILABLE = 6
    INTERRUPTED = 130  # a shell's code for SIGINT
    OUTPUT_CLOSED = 141  # and for SIGPIPE


@contextmanager
def needing_extra(name: str, use: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise SolverUnavailableError(
            f"{use} needs {error.name}, which is not installed. Install the extra: dpme[{name}]."
        ) from None


def diagnosis(error: BaseException) -> tuple[Exit, str]:
    for kind, code in (
        (InfeasibleError, Exit.INFEASIBLE),
        (UnboundedError, Exit.UNBOUNDED),
        (ModelError, Exit.BAD_INPUT),
        (SolverUnavailableError, Exit.UNAVAILABLE),
        (DPMEError, Exit.INTERNAL_ERROR),
        (OSError, Exit.BAD_INPUT),
    ):
        if isinstance(error, kind):
            return code, str(error)
    if isinstance(error, KeyboardInterrupt):
        return Exit.INTERRUPTED, "Interrupted."
    if isinstance(error, MemoryError):
        return Exit.BAD_INPUT, "Out of memory. Use fewer scenarios, or a larger machine."
    return Exit.INTERNAL_ERROR, (
        f"Unexpected {type(error).__name__}: {error}. This is a bug in dpme; "
        "set PYTHONDEVMODE=1 for the traceback."
    )


def complain(error: BaseException) -> Exit:
    if isinstance(error, BrokenPipeError):
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.OUTPUT_CLOSED
    if sys.flags.dev_mode:
        sys.excepthook(type(error), error, error.__traceback__)
    code, message = diagnosis(error)
    print(f"dpme: error: {message}", file=sys.stderr)
    return code
