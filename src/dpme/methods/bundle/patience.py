"""When the bundle method gives up."""

import math
from dataclasses import dataclass

from dpme.methods.bundle.proximity import Proximity

_TRIES = 20
"""Fruitless steps allowed, and one more for each variable, since a kink may need a cut for each."""
_MOST_LOOKS = 30
"""Without a sweep. The range of step lengths has about 20 decades."""
_WASTED_TRIES = 5
"""So many steps that tell nothing use up all patience."""


@dataclass
class Progress:
    """What carries over from one set of scenarios to the next."""

    most_sweeps: int
    sweeps: int = 0
    rounds: int = 0
    proximity: Proximity | None = None


class Patience:
    """Counts the tries since the objective last fell, or the predicted decrease last halved."""

    def __init__(self, size: int) -> None:
        self._limit = _TRIES + size
        self._objective = self._decrease = math.inf
        self._spent = self._looks = 0

    def note(self, objective: float, decrease: float, noise: float) -> None:
        self._spent, self._looks = self._spent + 1, 0
        if objective < self._objective - noise:
            self._objective, self._decrease, self._spent = objective, math.inf, 0
        elif noise < decrease < self._decrease / 2:
            self._decrease, self._spent = decrease, 0

    def look(self) -> None:
        """A longer step was asked for. Failed master problems may shorten it again, for ever."""
        self._looks += 1

    def waste(self) -> None:
        self._spent += self._limit // _WASTED_TRIES

    @property
    def is_fresh(self) -> bool:
        return self._spent < 2

    @property
    def is_left(self) -> bool:
        return self._spent < self._limit and self._looks < _MOST_LOOKS
