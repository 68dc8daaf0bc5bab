"""Sequences for gamma, epsilon and the sample size, indexed by the outer round from 0."""

from collections.abc import Callable
from dataclasses import dataclass

from dpme.errors import ModelError
from dpme.support.settings import require_positive

Schedule = Callable[[int], float]


@dataclass(frozen=True)
class Geometric:
    """The schedule `start * factor**k`, for the rounds k = 0, 1, ..."""

    start: float
    factor: float

    def __post_init__(self) -> None:
        require_positive("start", self.start)
        require_positive("factor", self.factor)

    def __call__(self, k: int) -> float:
        return self.start * self.factor**k


@dataclass(frozen=True)
class Polynomial:
    """The schedule `start / (k + 1)**power`, for the rounds k = 0, 1, ..."""

    start: float
    power: float

    def __post_init__(self) -> None:
        require_positive("start", self.start)
        require_positive("power", self.power, zero=True)

    def __call__(self, k: int) -> float:
        return float(self.start / (k + 1) ** self.power)


@dataclass(frozen=True)
class Linear:
    """The schedule `rate * (k + 1)`. As a sample size, `rate` is the paper's eta."""

    rate: float

    def __post_init__(self) -> None:
        require_positive("rate", self.rate)

    def __call__(self, k: int) -> float:
        return self.rate * (k + 1)


def require_schedule(name: str, schedule: object, grows: bool) -> None:
    if not callable(schedule):
        raise ModelError(f"{name} is {schedule!r}, but must be a schedule, such as Geometric.")
    require_positive(f"{name}(0)", schedule(0))
    if schedule(1) < schedule(0) if grows else schedule(1) > schedule(0):
        raise ModelError(f"{name} must not {'shrink' if grows else 'grow'}, as {schedule!r} does.")
