"""Concave curves of x in a node's program: on its argument's range, each is above its secant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dpme.methods.tree.node import Node, NoProof
from dpme.methods.tree.program import Program, Relaxed
from dpme.model.fields import Array, Index
from dpme.model.functions.curves import Curve

_LEAST_PART = 0.1
"""Each child gets at least this share of the range, so that ranges shrink."""
_BEYOND = 2.0
"""An open range is split this many times as far out as the relaxation's point."""
_ROUNDING = 1e-9


class Secants:
    def __init__(self, curves: Sequence[Curve], size: int) -> None:
        self._curves, self._columns = curves, np.arange(size)
        self.directions = np.zeros((len(curves), size))
        for row, curve in zip(self.directions, curves, strict=True):
            row[: len(curve.direction)] = curve.direction

    def __len__(self) -> int:
        return len(self._curves)

    def values(self, arguments: Array) -> Array:
        """Each curve's values at its column of arguments."""
        columns = [curve.value(t) for curve, t in zip(self._curves, arguments.T, strict=True)]
        return np.array(columns).reshape(arguments.T.shape).T

    def narrowed(self, program: Program, ranges: Array) -> Array:
        """The ranges of the arguments over a program's feasible points."""
        least = [program.least(self._columns, direction) for direction in self.directions]
        most = [-program.least(self._columns, -direction) for direction in self.directions]
        lo = np.minimum(np.maximum(ranges[0], least), ranges[1])
        return np.array([lo, np.maximum(np.minimum(ranges[1], most), lo)])

    def usable(self, ranges: Array) -> Array:
        """The root's ranges, with ends that rounding left just outside a domain moved into it."""
        ranges, size = ranges.copy(), np.abs(np.where(np.isinf(ranges), 0, ranges)).max(axis=0)
        for k, curve in enumerate(self._curves):
            for side, inwards in (0, 1), (1, -1):
                if np.isinf(ranges[side, k]):
                    if curve.trend != -inwards:
                        raise NoProof(f"a bound on the variables in {curve.text}")
                    continue
                tries = ranges[side, k] + inwards * _ROUNDING * size[k] * np.array([0.0, 1.0])
                if not (is_finite := np.isfinite(curve.value(tries))).any():
                    raise NoProof(f"constraints that keep {curve.text} finite")
                ranges[side, k] = tries[is_finite.argmax()]
        return ranges

    def within(self, node: Node) -> Array:
        """The node's ranges, narrowed by its box."""
        D = self.directions
        least = (D * np.where(D > 0, node.lo, np.where(D < 0, node.hi, 0))).sum(axis=1)
        most = (D * np.where(D > 0, node.hi, np.where(D < 0, node.lo, 0))).sum(axis=1)
        return np.clip([least, most], *node.ranges)

    def model(self, node: Node, program: Program) -> "SecantModel":
        ranges = self.within(node)
        # On an open side the curve never falls, so it stays above its value at the other end.
        ends = np.where(np.isinf(ranges), ranges[::-1], ranges)
        values, width = self.values(ends), ends[1] - ends[0]
        slope = (values[1] - values[0]) / np.where(width > 0, width, np.inf)
        height = values[0] - slope * ends[0]
        program.add_cost(slope @ self.directions, float(height.sum()))
        rows = program.add_rows(self._columns, self.directions, *ranges)
        return SecantModel(self, ranges, height, slope, rows)


class SecantModel:
    def __init__(
        self, secants: Secants, ranges: Array, height: Array, slope: Array, rows: Index
    ) -> None:
        self._secants, self.ranges, self._rows = secants, ranges, rows
        self._height, self._slope = height, slope

    def errors(self, x: Array) -> Array:
        """How far each curve is above its secant."""
        t = np.clip(self._secants.directions @ x, *self.ranges)
        return np.maximum(self._secants.values(t[None])[0] - self._height - self._slope * t, 0)

    def holds(self, x: Array) -> bool:
        t = self._secants.directions @ x
        return bool(((self.ranges[0] <= t) & (t <= self.ranges[1])).all())

    def tightened(self, relaxed: Relaxed, room: float) -> Array:
        """The ranges, less the parts where their multipliers alone would use up the room."""
        return by_multipliers(self.ranges[0], self.ranges[1], relaxed.dual[self._rows], room)

    def branch(self, node: Node, x: Array, incumbent: Array | None) -> list[Node]:
        """Split the worst curve: at the incumbent if that is inside, which makes it exact there."""
        k = int(self.errors(x).argmax())
        direction, (lo, hi) = self._secants.directions[k], node.ranges[:, k]
        at = float(direction @ x)
        if np.isinf(hi - lo):
            end = lo if np.isfinite(lo) else hi
            at = end + _BEYOND * (at - end)
        else:
            inner = lo + _LEAST_PART * (hi - lo), hi - _LEAST_PART * (hi - lo)
            if incumbent is not None and inner[0] < direction @ incumbent < inner[1]:
                at = float(direction @ incumbent)
            at = float(np.clip(at, *inner))
        below, above = node.ranges.copy(), node.ranges.copy()
        below[1, k] = above[0, k] = at
        return [replace(node, ranges=below), replace(node, ranges=above)]


def by_multipliers(lo: Array, hi: Array, multiplier: Array, room: float) -> Array:
    """Reduced-cost tightening: a step from a bound costs its multiplier times its length."""
    with np.errstate(all="ignore"):
        reach = room / np.abs(multiplier)
        new_lo = np.where((multiplier < 0) & np.isfinite(hi), np.fmax(lo, hi - reach), lo)
        new_hi = np.where((multiplier > 0) & np.isfinite(lo), np.fmin(hi, lo + reach), hi)
    return np.array([new_lo, new_hi])
