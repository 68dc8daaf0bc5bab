"""What the baselines share: the history, Ctrl-C and the outcome of a solve inside a library."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from dpme.baselines.repair import nearest_feasible, satisfies_rows
from dpme.errors import InfeasibleError, SolverUnavailableError, UnboundedError
from dpme.problems.fields import Array
from dpme.protocol import Outcome, Run, Stop


class Progress:
    """Follows one solve. Exceptions cannot cross a solver's compiled code, so they wait here."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._error: BaseException | None = None

    @property
    def is_interrupted(self) -> bool:
        return self._error is not None

    @property
    def should_stop(self) -> bool:
        return self.is_interrupted or self._run.seconds_left() <= 0

    @contextmanager
    def holding_errors(self) -> Iterator[None]:
        """Wrap the body of a callback."""
        try:
            yield
        except BaseException as error:
            self._error = self._error or error

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Wrap the call to the solver. Ctrl-C then only sets `should_stop`."""
        previous = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(previous):
            yield
        else:
            signal.signal(signal.SIGINT, self.holding_errors()(previous))
            try:
                yield
            finally:
                signal.signal(signal.SIGINT, previous)
        if self._error is not None and not isinstance(self._error, KeyboardInterrupt):
            raise self._error

    def record(self, v: Array, objective: float, **columns: float) -> None:
        """Add an iterate to the history, with its x only if that is feasible."""
        first = self._run.problem.first
        x = np.clip(v[: len(first.c)], first.x_lo, first.x_hi)
        objective -= self._run.problem.offset  # the history adds it back
        self._run.record(x if satisfies_rows(first, x) else None, objective, **columns)

    def outcome(self, v: Array | None, iterations: int, stop: Stop, message: str) -> Outcome:
        """End at the solver's point, or at the start if it has none, made feasible."""
        x = self._run.x0
        if v is not None and np.isfinite(v[: len(x)]).all():
            x = v[: len(x)]
        if self.is_interrupted:
            stop = "interrupted"
        return Outcome(nearest_feasible(self._run.problem.first, x), iterations, stop, message)


def refusal(prepare: Callable[[], None]) -> str | None:
    """Why `prepare` fails, if it does."""
    try:
        prepare()
    except SolverUnavailableError as error:
        return str(error)
    return None


def infeasible(solver: str) -> InfeasibleError:
    return InfeasibleError(
        f"{solver} found the deterministic equivalent infeasible: no x in the first stage's set "
        "has a feasible second stage in every scenario. Check the rows and bounds of both stages."
    )


def unbounded(solver: str) -> UnboundedError:
    return UnboundedError(
        f"{solver} found the deterministic equivalent unbounded. "
        "Check the signs of the costs, and give the variables finite bounds."
    )
