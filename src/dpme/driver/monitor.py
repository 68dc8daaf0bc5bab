"""Watches a solve: keeps its clock and history, and tells the log and the callback."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from dpme.driver.log import Log
from dpme.driver.stopwatch import Stopwatch
from dpme.model.canonical import Model
from dpme.model.fields import Array
from dpme.protocol.context import Halt

Callback = Callable[[dict[str, Any]], object]
_MOST_RESERVED = 0.2


class Monitor:
    def __init__(
        self, model: Model, log: Log, callback: Callback | None, limit: float | None
    ) -> None:
        self._model, self._log, self._callback = model, log, callback
        self._began = time.perf_counter()
        self._limit = math.inf if limit is None else limit
        self.deadline = self._began + self._limit
        self.rows: list[dict[str, float]] = []
        self.latest: Array | None = None
        self.stopwatch = Stopwatch(self.seconds)

    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def discount(self, seconds: float) -> None:
        """Leave time spent on loading a solver off the clock."""
        self._began += seconds
        self.deadline += seconds

    def reserve(self, seconds: float) -> None:
        """End the method early by the time that scoring its point will take, within reason."""
        self.deadline = self._began + self._limit - min(seconds, _MOST_RESERVED * self._limit)

    def seconds_to_score(self) -> float:
        return self._limit - self.seconds()

    def watch(self, done: float) -> None:
        if time.perf_counter() > self.deadline:
            raise Halt("time_limit")
        self._log.progress(done)

    def say(self, text: str) -> None:
        self._log.say(text)

    def report(self, x: Array | None, columns: dict[str, float]) -> None:
        row = {"iteration": len(self.rows) + 1, "seconds": self.seconds(), **columns}
        for name in row.keys() & {"objective", "bound"}:
            row[name] = self._model.reported(row[name])
        self.rows.append(row)
        if x is not None:
            self.latest = x.copy()
            self.stopwatch.mark(self._model.reported_x(x))
        self._log.row(row)
        if self._callback is not None:
            answer = self._callback(row | {"x": None if x is None else self._model.reported_x(x)})
            if answer is True or answer is np.True_:
                raise Halt("interrupted")
