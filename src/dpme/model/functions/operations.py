"""The nonlinear operations of a graph. Arguments are (entries, B), or (entries, 1) if shared."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from dpme.model.fields import Array, Index
from dpme.model.functions.enclosure import Enclosure

EDGE = 1e-12
"""An infinite slope at the edge of a domain is replaced by the slope this far inside."""
_ROUNDING = 1e-7
"""An argument this far outside a domain counts as on its edge."""


class Slopes(NamedTuple):
    """The result's entry `output[k]` has the slope `values[k]` in an argument's `entry[k]`."""

    output: Index
    entry: Index
    values: Array


class Operation(Protocol):
    is_entrywise: bool

    def linearise(self, args: Sequence[Array]) -> tuple[Array, list[Slopes]]:
        """The value, which is not finite outside the domain, and the leading arguments' slopes.

        At a kink a slope is a subgradient, or of a concave function a supergradient.
        """

    def enclose(self, args: Sequence[Enclosure]) -> Enclosure | None:
        """None if the operation has no rule for it."""


def nonnegative(u: Array) -> Array:
    return np.where(u < -_ROUNDING, np.nan, np.maximum(u, 0))


def _entrywise(*slopes: Array) -> list[Slopes]:
    every = np.arange(len(slopes[0]))
    return [Slopes(every, every, values) for values in slopes]


class _Times:
    is_entrywise = True

    def linearise(self, args: Sequence[Array]) -> tuple[Array, list[Slopes]]:
        return args[0] * args[1], _entrywise(args[1], args[0])

    def enclose(self, args: Sequence[Enclosure]) -> Enclosure:
        return args[0].times(args[1])


class _Largest:
    is_entrywise = True

    def linearise(self, args: Sequence[Array]) -> tuple[Array, list[Slopes]]:
        pieces = np.stack(np.broadcast_arrays(*args))
        ties = pieces == (value := pieces.max(axis=0))
        return value, _entrywise(*(ties / ties.sum(axis=0)))

    def enclose(self, args: Sequence[Enclosure]) -> Enclosure:
        return reduce(Enclosure.larger, args)


class Unary(ABC):
    is_entrywise = True
    trend = 0
    """1 if it never falls, -1 if it never rises, and otherwise 0."""
    least = -np.inf
    """Of its domain."""
    has_pole = False
    """At 0, with values on both sides."""

    @abstractmethod
    def value(self, u: Array) -> Array: ...

    @abstractmethod
    def slope(self, u: Array) -> Array: ...

    @abstractmethod
    def stationary(self, slope: Array) -> Sequence[Array | float]:
        """The points at which it may have that slope, with any kinks. NaN stands for none."""

    def linearise(self, args: Sequence[Array]) -> tuple[Array, list[Slopes]]:
        return self.value(args[0]), _entrywise(self.slope(args[0]))

    def enclose(self, args: Sequence[Enclosure]) -> Enclosure:
        found = args[0].through(self.value, self.stationary, self.least)
        return found.unless((args[0].lo <= 0) & (args[0].hi >= 0)) if self.has_pole else found


class _Power(Unary):
    """`is_signed` lets a whole power take a negative base."""

    def __init__(self, p: float, is_signed: bool) -> None:
        self._p, self._is_signed, self.has_pole = p, is_signed, is_signed and p < 0
        if not is_signed:
            self.trend, self.least = 1 if p > 0 else -1, 0.0

    def value(self, u: Array) -> Array:
        return (u if self._is_signed else nonnegative(u)) ** self._p

    def slope(self, u: Array) -> Array:
        is_steep = 0 < self._p < 1
        return self._p * (np.maximum(u, EDGE * is_steep + self.least) ** (self._p - 1))

    def stationary(self, slope: Array) -> list[Array | float]:
        root = np.abs(slope / self._p) ** (1 / (self._p - 1))
        return [root, -root] if self._is_signed else [root]


class _Exp(Unary):
    trend = 1

    def value(self, u: Array) -> Array:
        return np.exp(u)

    slope = value

    def stationary(self, slope: Array) -> list[Array]:
        return [np.log(slope)]


class _Log(Unary):
    trend, least = 1, 0.0

    def value(self, u: Array) -> Array:
        return np.log(u)

    def slope(self, u: Array) -> Array:
        return 1 / u

    def stationary(self, slope: Array) -> list[Array]:
        return [1 / slope]


class _Logistic(Unary):
    trend = 1

    def value(self, u: Array) -> Array:
        return np.logaddexp(0, u)

    def slope(self, u: Array) -> Array:
        return np.asarray(special.expit(u))

    def stationary(self, slope: Array) -> list[Array]:
        return [special.logit(slope)]


class _Entropy(Unary):
    least = 0.0

    def value(self, u: Array) -> Array:
        return np.asarray(special.entr(nonnegative(u)))

    def slope(self, u: Array) -> Array:
        return -1 - np.log(np.maximum(u, EDGE))

    def stationary(self, slope: Array) -> list[Array]:
        return [np.exp(-1 - slope)]


class _Abs(Unary):
    def value(self, u: Array) -> Array:
        return np.abs(u)

    def slope(self, u: Array) -> Array:
        return np.sign(u)

    def stationary(self, slope: Array) -> list[float]:
        return [0.0]


class _Huber(Unary):
    def __init__(self, limit: float) -> None:
        self._limit = limit

    def value(self, u: Array) -> Array:
        return np.asarray(2 * special.huber(self._limit, u))

    def slope(self, u: Array) -> Array:
        return 2 * np.clip(u, -self._limit, self._limit)

    def stationary(self, slope: Array) -> list[Array]:
        return [slope / 2]


# One object for each operation, since equal ones are merged into one step.
TIMES, LARGEST = _Times(), _Largest()
ABS, ENTROPY, EXP, LOG, LOGISTIC = _Abs(), _Entropy(), _Exp(), _Log(), _Logistic()
power, huber = cache(_Power), cache(_Huber)
