"""Stands typical numbers in for functions of x, so that units can be fitted to them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dpme.model.canonical import First, Second
from dpme.model.fields import Array, Index, Vector
from dpme.model.functions.graph import Function, Undefined

_POINTS = 8
_GOLDEN = 0.6180339887
"""Its multiples spread evenly, so that no two entries of x rise together."""


def with_typical_values(first: First, second: Second, sample: Index) -> Second:
    """Some of the scenarios, with their nonlinear rows and costs as data."""
    s = second.take(sample, np.ones(len(sample)))
    if s.nonlinear_rows:
        shift = _typical(s.nonlinear_rows, first)
        h_lo, h_hi = (Vector.from_columns(end.columns() - shift) for end in (s.h_lo, s.h_hi))
        s = replace(s, h_lo=h_lo, h_hi=h_hi)
    if s.nonlinear_costs:
        s = replace(s, q=Vector.from_columns(s.q.columns() + _typical(s.nonlinear_costs, first)))
    return s


def _typical(function: Function, first: First) -> Array:
    """Each entry's largest value at a few points, since a demand curve is near 0 at most others."""
    nearest = np.clip(0, first.x_lo, first.x_hi)
    lo = np.where(np.isfinite(first.x_lo), first.x_lo, nearest - 1)
    hi = np.where(np.isfinite(first.x_hi), first.x_hi, nearest + np.maximum(1, abs(nearest)))
    largest = np.zeros((function.output.matrix.height, 1))
    for k in range(_POINTS):
        share = ((k + np.floor(_POINTS * _GOLDEN * np.arange(len(lo)))) % _POINTS + 0.5) / _POINTS
        with suppress(Undefined):
            value = function.value(lo + share * (hi - lo))
            largest = np.where(np.abs(value) > np.abs(largest), value, largest)
    return largest
