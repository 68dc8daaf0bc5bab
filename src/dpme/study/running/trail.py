"""The true objective at the points that a solver recorded, found after its clock has stopped."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

import dpme
from dpme import tolerances

_MOST_POINTS = 30
_LEAST_SECONDS, _SHARE = 0.3, 0.5
"""Scoring may take this long, or this share of the solve's time if that is more."""


def score(problem: Any, result: dpme.Result, options: dict[str, Any]) -> list[list[float]]:
    """The time and the objective of each feasible point that there is time to score."""
    if problem.scenario_count is None:
        return []
    points: list[tuple[float, Any]] = []
    for seconds, x in result._trail:
        if not (points and np.array_equal(x, points[-1][1])):
            points.append((seconds, x))
    scored = []
    if points and np.array_equal(points[-1][1], result.x):
        scored.append([points.pop()[0], float(result.objective)])
    deadline = time.monotonic() + max(_LEAST_SECONDS, _SHARE * result.seconds)
    for index, _ in zip(_coarse_to_fine(len(points)), range(_MOST_POINTS), strict=False):
        seconds, x = points[index]
        with suppress(dpme.DPMEError):  # A point without recourse has no place on the curve.
            at = dpme.evaluate(problem, x, engine=options["engine"], threads=options["threads"])
            if at.violation <= tolerances.FEASIBLE * max(1.0, np.abs(x).max()):
                scored.append([seconds, float(at.objective)])
        if time.monotonic() > deadline:
            break
    return sorted(pair for pair in scored if math.isfinite(pair[1]))


def _coarse_to_fine(count: int) -> Iterator[int]:
    """The first index, and then ever finer midpoints, so that any prefix spans the whole run."""
    yield from range(min(count, 1))
    spans = deque([(1, count)])
    while spans:
        low, high = spans.popleft()
        if low < high:
            yield (middle := (low + high) // 2)
            spans += [(low, middle), (middle + 1, high)]
