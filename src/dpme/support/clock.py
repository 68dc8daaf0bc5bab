"""Where a solve's time goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

Phase = Literal["build", "presolve", "sweeps", "master", "extensive", "judge"]


class Clock:
    """Seconds by phase. Work inside another phase counts for the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[Phase, float] = dict.fromkeys(get_args(Phase), 0.0)
        self._is_running = False

    @contextmanager
    def phase(self, name: Phase) -> Iterator[None]:
        if self._is_running:
            yield
            return
        self._is_running, began = True, time.perf_counter()
        try:
            yield
        finally:
            self._is_running = False
            self.seconds[name] += time.perf_counter() - began
