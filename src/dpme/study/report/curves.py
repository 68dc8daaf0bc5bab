"""Figures of how runs went over time: the true gap, and the proved one."""

from collections.abc import Sequence
from statistics import fmean

import numpy as np

from dpme.model.fields import Array
from dpme.study import records
from dpme.study.report import results
from dpme.study.report.canvas import GAP_TITLE, Canvas, Figure, plain_log_ticks
from dpme.study.report.formats import GAP_FLOOR
from dpme.study.report.results import LEAST_GAP, LEAST_SECONDS, Row

_Points = list[tuple[float, float]]

_PANELS = 3
_MOST_SEEDS = 10


def convergence(name: str, rows: Sequence[Row]) -> Figure | None:
    chosen = _hardest([row for row in rows if row.has_objective])
    if not chosen:
        return None
    canvas = Canvas(rows)
    panels = canvas.panels([same[0].setting() for same in chosen])
    for panel, same in zip(panels, chosen, strict=True):
        panel.set(xscale="log", yscale="log")
        for variant, runs in results.by_variant(same).items():
            trails = [progress(row) for row in runs]
            times, (low, middle, high) = quantiles(trails)
            look = canvas.look(variant, markevery=[len(times) - 1])
            panel.step(times, middle, where="post", **look)
            band = {"color": look["color"], "alpha": 0.15, "linewidth": 0}
            panel.fill_between(times, low, high, step="post", **band)
        plain_log_ticks(panel.xaxis, sparse=len(chosen) > 1)
    canvas.label("Time (s)", GAP_TITLE)
    return canvas.finish(
        name,
        "The true gap of the point that a solver held at each time, scored after its run. A line "
        "is the median over all seeds, from when most of them have a feasible point until the last "
        "has ended, and a band spans the 10% to the 90% quantile. Long runs are scored at some of "
        f"their points. {GAP_FLOOR}",
    )


def proofs(name: str, rows: Sequence[Row]) -> Figure | None:
    chosen = _hardest([row for row in rows if row.record.proved_gap is not None])
    curves = [
        [
            (row, _proved_gaps(row))
            for runs in results.by_variant(same).values()
            for row in runs[:_MOST_SEEDS]
        ]
        for same in chosen
    ]
    if not any(len({gap for _, gap in points}) > 1 for same in curves for _, points in same):
        return None
    canvas = Canvas(rows)
    panels = canvas.panels([same[0].setting() for same in chosen])
    for panel, same in zip(panels, curves, strict=True):
        panel.set(xscale="log", yscale="log")
        for row, points in same:
            look = canvas.look(row.variant, markevery=[len(points) - 1], linewidth=1.1)
            panel.step(*zip(*points, strict=True), where="post", **look)
        plain_log_ticks(panel.xaxis, sparse=len(chosen) > 1)
    canvas.label("Time (s)", "Proved gap")
    return canvas.finish(
        name,
        "The relative gap between the best point and the proved bound, with a line for each of "
        f"up to {_MOST_SEEDS} seeds. {GAP_FLOOR}",
    )


def progress(row: Row) -> _Points:
    """Time and true gap, up to the point that the run returned."""
    record, end = row.record, row.record.own_seconds
    # The trail is of the first repeat, which may have been slower than the median.
    pace = end / record.timings[0] if record.timings and record.timings[0] else 1.0
    points = [_point(pace * seconds, row.gap_of(value) or 0.0) for seconds, value in record.trail]
    return [*points, _point(end, row.floored_gap)]


def quantiles(trails: Sequence[_Points]) -> tuple[Array, Array]:
    """Every time at which a run moves, and the 10%, 50% and 90% quantiles of the gaps then.

    A run's gap is infinite before its first point, and stays at its last one.
    """
    times = np.unique([seconds for trail in trails for seconds, _ in trail])
    gaps = [
        np.append(np.inf, values)[np.searchsorted(seconds, times, side="right")]
        for seconds, values in (np.transpose(trail) for trail in trails)
    ]
    low, high = np.quantile(gaps, [0.1, 0.9], axis=0, method="inverted_cdf")
    return times, np.array([low, np.median(gaps, axis=0), high])


def _proved_gaps(row: Row) -> _Points:
    lines = (line for line in records.history(row.cell.key, row.seed) if "gap" in line)
    end = _point(row.record.seconds or 0.0, row.record.proved_gap or 0.0)
    return [*(_point(line["seconds"], line["gap"]) for line in lines), end]


def _hardest(rows: Sequence[Row]) -> list[list[Row]]:
    """Of the instance settings that have the most solvers, those that took longest."""
    settings = results.by_instance(rows)

    def rank(index: int) -> tuple[int, float]:
        same = settings[index]
        return len({row.cell.solver for row in same}), fmean(row.charged_seconds for row in same)

    order = sorted(range(len(settings)), key=rank)[-_PANELS:]
    return [settings[index] for index in sorted(order) if rank(index)[0] == rank(order[-1])[0]]


def _point(seconds: float, gap: float) -> tuple[float, float]:
    return max(seconds, LEAST_SECONDS), max(gap, LEAST_GAP)
