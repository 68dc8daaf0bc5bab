"""A method's own time, which stands still while its answer is scored."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dpme.model.fields import Array

_SPACING = 1.1
"""The trail keeps a point each time that the clock has grown by this factor, so it stays short."""


class Stopwatch:
    """Opening the scenarios for sweeps counts only for a method that needs them itself."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._opening = self._finished = self._began = 0.0
        self._is_opening_needed = False
        self._trail: list[tuple[float, Array]] = []

    @property
    def seconds(self) -> float:
        return self._opening * self._is_opening_needed + self._finished

    def opened(self, is_needed: bool) -> None:
        self._opening, self._is_opening_needed = self._now(), is_needed

    @contextmanager
    def running(self, sweeps: Callable[[], int]) -> Iterator[None]:
        self._began, before = self._now(), sweeps()
        try:
            yield
        finally:
            self._finished += self._now() - self._began
            self._is_opening_needed |= sweeps() > before

    def mark(self, x: Array) -> None:
        """Note the point that the method would return if it were stopped now."""
        trail = self._trail
        if len(trail) > 1 and trail[-1][0] < _SPACING * trail[-2][0]:
            trail.pop()
        trail.append((self._finished + self._now() - self._began, x))

    def trail(self) -> tuple[tuple[float, Array], ...]:
        """The noted points, each with its time on the scale of `seconds`."""
        shift = self._opening * self._is_opening_needed
        return tuple((shift + seconds, x) for seconds, x in self._trail)
