"""What the baselines share: the history, Ctrl-C and the outcome of a solve inside a library."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal

import numpy as np

from dpme.errors import InfeasibleError, UnboundedError
from dpme.master.region import Region
from dpme.model.fields import Array
from dpme.protocol import Outcome
from dpme.protocol.context import Context, Stop

End = Stop | Literal["infeasible", "unbounded"]
"""What a solver's status means."""

_ROW_TOLERANCE = 1e-9
"""As near as a projection would come."""
_UNCHECKED = 'That is its own claim, which method="auto" can check.'


class Progress:
    """Follows one solve. Exceptions cannot cross a solver's compiled code, so they wait here."""

    def __init__(self, run: Context) -> None:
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
        x = _rounded(self._run.region, v[: len(self._run.x0)])
        is_feasible = self._run.region.violation(x)[0] <= _ROW_TOLERANCE
        objective -= self._run.model.offset  # the history adds it back
        self._run.record(x if is_feasible else None, objective, **columns)

    def outcome(
        self, v: Array | None, iterations: int, stop: Stop, message: str, bound: float = -np.inf
    ) -> Outcome:
        """End at the solver's point, or at the start if it has none, made feasible."""
        x = self._run.x0
        if v is not None and np.isfinite(v[: len(x)]).all():
            x = v[: len(x)]
        else:
            message += " It has no point, so this is the start."
        if self.is_interrupted:
            stop = "interrupted"
        bound -= self._run.model.offset
        return Outcome(inside(self._run.region, x), iterations, stop, message, bound=bound)


def inside(region: Region, x: Array) -> Array:
    """Bring a solver's x, which meets the first stage's rows only roughly, into X."""
    x = _rounded(region, x)
    if region.violation(x)[0] <= _ROW_TOLERANCE:
        return x
    with suppress(InfeasibleError):  # Rounding may leave no feasible point, which the judge sees.
        return region.fixing_integers(x).project(x)
    return x if region.first.integer.any() else region.project(x)


def _rounded(region: Region, x: Array) -> Array:
    first = region.first
    return np.asarray(np.clip(np.where(first.integer, np.round(x), x), first.x_lo, first.x_hi))


def require_answer(solver: str, end: End) -> Stop:
    if end == "infeasible":
        raise InfeasibleError(
            f"{solver} found the deterministic equivalent infeasible: no x in the first stage's "
            "set has a feasible second stage in every scenario. Check the rows and bounds of both "
            f"stages. {_UNCHECKED}"
        )
    if end == "unbounded":
        raise UnboundedError(
            f"{solver} found the deterministic equivalent unbounded. "
            f"Check the signs of the costs, and give the variables finite bounds. {_UNCHECKED}"
        )
    return end
