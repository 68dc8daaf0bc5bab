"""Figures of a sweep: one swept key on the axis, the others as panels, and a line a solver."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dpme.study.plan import PATH, SCENARIOS, shapes_instance
from dpme.study.report import results
from dpme.study.report.canvas import GAP_TITLE, Canvas, Figure, plain, plain_log_ticks, value_ticks
from dpme.study.report.formats import GAP_FLOOR
from dpme.study.report.results import ETA, LEAST_GAP, Row

_TITLES = {SCENARIOS: "Scenarios S", ETA: "Sample growth η (scenarios per outer round)"}
_ACROSS = 3
_MARGIN = 1.3
"""The room around the times, as a ratio."""
_STEMS = {SCENARIOS: "time", ETA: "eta", PATH: "problems"}
_QUANTILES, _MOST_NAMES = (0.1, 0.5, 0.9), 60
_LATE = "failed or out of time"
_WIDE_RANGE = 5
"""Values that span this ratio get a logarithmic axis."""


@dataclass(frozen=True)
class _Measure:
    name: str
    title: str
    of: Callable[[Row], float]
    scale: str = "log"


_TIME = _Measure("time", "Time (s)", lambda row: row.charged_seconds)
_GAP = _Measure("gap", GAP_TITLE, lambda row: row.floored_gap)
_OBJECTIVE = _Measure(
    "objective",
    "Objective",
    lambda row: math.inf if row.record.objective is None else row.record.objective,
    "linear",
)


def draw(name: str, rows: Sequence[Row], contenders: Sequence[Row]) -> Iterator[Figure]:
    """A figure for each swept key.

    Against a key of the instance, each contender has a line. Against a key of a solver, each
    solver has one, and its other keys become panels, as those of the instance always do.
    """
    swept = {key: values for key in results.axes(rows) if len(values := _values(rows, key)) > 1}
    of_instance = [key for key in swept if shapes_instance(key)]
    has_optima = any(row.cell.optimum is not None for row in rows)
    gap = [_GAP] if has_optima or len(results.by_variant(rows)) > 1 else []
    for key, values in swept.items():
        # Keeps clear of the other figures' names, and of characters that a file's name cannot have.
        stem = f"{name}-{_STEMS.get(key) or 'by-' + re.sub(r'[^A-Za-z0-9_]', '_', key)}"
        runs, keys = (contenders, of_instance) if key in of_instance else (rows, list(swept))
        measures = [_TIME, *gap, *([_OBJECTIVE] if key in of_instance else [])]
        if not _is_numeric(values):
            yield _by_name(stem, runs, key, [_TIME, *gap])
        elif key == SCENARIOS:
            yield _figure(stem, runs, key, keys, [_TIME])
        elif len(_panels(runs, key, keys)) <= _ACROSS:
            yield _figure(stem, runs, key, keys, measures)
        else:
            yield from (_figure(f"{stem}-{m.name}", runs, key, keys, [m]) for m in measures)


def _by_name(name: str, rows: Sequence[Row], key: str, measures: Sequence[_Measure]) -> Figure:
    """Names have no order, so each gets a row of markers that no line joins."""
    canvas, having = Canvas(rows), [row for row in rows if key in row.cell.axes]
    names = [results.show(value) for value in _values(rows, key)][:_MOST_NAMES]
    lines = _lines(having, key)
    height = 0.8 + len(names) * max(0.2, 0.06 * len(lines))
    panels = canvas.grid([""] * len(measures), len(measures), height, "all")
    for panel, measure in zip(panels, measures, strict=True):
        panel.set(xscale="log", ylim=(len(names) - 0.5, -0.5), xlabel=measure.title)
        for index, (label, runs) in enumerate(lines.items()):
            shift, look = 0.6 * ((index + 0.5) / len(lines) - 0.5), canvas.look(label, linestyle="")
            for text, same in results.group(runs, lambda r: results.show(r.cell.axes[key])).items():
                if text in names and (values := results.finite(same, measure.of)):
                    level = names.index(text) + shift
                    low, median, high = np.quantile(values, _QUANTILES)
                    panel.hlines(level, low, high, color=look["color"], alpha=0.3, linewidth=3)
                    panel.plot(median, level, **look)
                    late = [row.charged_seconds for row in same if not row.in_time]
                    if late and measure is _TIME:
                        panel.plot(late, [level] * len(late), "kx", markersize=7, label=_LATE)
        panel.set_yticks(range(len(names)), map(plain, names))
        panel.set_yticks(np.arange(1, len(names)) - 0.5, minor=True)
        panel.tick_params(axis="y", which="both", length=0)
        panel.grid(axis="y", visible=False)
        panel.grid(axis="y", which="minor")
    plain_log_ticks(panels[0].xaxis, sparse=True)
    caption = (
        f"Medians over the runs with each {results.symbol(key)}, with a bar from the 10% to the "
        f"90% quantile. A solver that refused has no marker. {GAP_FLOOR * (_GAP in measures)}"
    )
    is_cut = len(names) < len(_values(rows, key))
    return canvas.finish(name, caption + f" The first {_MOST_NAMES} are shown." * is_cut)


def _lines(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    if shapes_instance(key):
        return results.by_variant(rows)
    return results.group(rows, lambda row: row.cell.solver)


def _figure(
    name: str, rows: Sequence[Row], key: str, swept: list[str], measures: Sequence[_Measure]
) -> Figure:
    canvas, panels = Canvas(rows), _panels(rows, key, swept)
    titles = [*panels, *[""] * len(panels) * (len(measures) - 1)]
    if len(measures) == 1:
        grid = canvas.panels(titles, height=2.5 if len(panels) <= _ACROSS else 1.9)
    else:
        grid = canvas.grid(titles, len(panels), 1.9, "row")
    notes: dict[str, None] = {}
    for panel, (measure, same) in zip(
        grid, itertools.product(measures, panels.values()), strict=False
    ):
        values = _values(same, key)
        panel.set_yscale(measure.scale)
        if measure is _GAP:
            panel.set_ylim(LEAST_GAP / 3, 3 * max([1e-5, *results.finite(rows, measure.of)]))
        elif measure is _TIME:
            times = results.finite(rows, measure.of)
            panel.set_ylim(min(times) / _MARGIN, max(times) * _MARGIN)
            plain_log_ticks(panel.yaxis)
        else:
            panel.ticklabel_format(axis="y", useOffset=False)
        if min(values) > 0 and max(values) >= _WIDE_RANGE * min(values):
            panel.set_xscale("log")
        value_ticks(panel.xaxis, values, 13 / canvas.across)
        for label, runs in _lines(same, key).items():
            notes |= dict.fromkeys(_line(panel, runs, key, measure, canvas.look(label)))
    canvas.label(_TITLES.get(key, plain(key)), *(measure.title for measure in measures))
    caption = [
        f"Median {results.listed([measure.name for measure in measures])} over the seeds, "
        "with a band from the 10% to the 90% quantile.",
        *notes,
        *([GAP_FLOOR] if _GAP in measures else []),
        *([f"The first {len(grid)} of {len(panels)} panels."] if len(grid) < len(panels) else []),
    ]
    return canvas.finish(name, " ".join(caption))


def _panels(rows: Sequence[Row], key: str, swept: list[str]) -> dict[str, list[Row]]:
    """The runs at each setting of the other keys. A solver without one of them is in all."""

    def setting(row: Row) -> frozenset[tuple[str, str]]:
        axes = row.cell.axes
        return frozenset((k, results.show(axes[k])) for k in swept if k != key and k in axes)

    groups = results.group(rows, setting)
    panels = {}
    for own in (own for own in groups if not any(own < other for other in groups)):
        title = ", ".join(f"{results.symbol(k)} = {dict(own)[k]}" for k in swept if k in dict(own))
        panels[title] = [row for other, runs in groups.items() if other <= own for row in runs]
    return {title: same for title, same in panels.items() if _values(same, key)}


def _line(
    panel: Axes, runs: Sequence[Row], key: str, measure: _Measure, look: dict[str, Any]
) -> Iterator[str]:
    """Draw one solver, and yield what the caption has to explain."""
    if key not in runs[0].cell.axes:
        if values := results.finite(runs, measure.of):
            level: dict[str, Any] = look | {"marker": ""}
            panel.axhline(float(np.median(values)), **level)
            yield "A level line without markers is a solver that has no such setting."
        return
    groups = results.group(runs, lambda row: row.cell.axes[key])
    samples = {x: v for x in sorted(groups) if (v := results.finite(groups[x], measure.of))}
    if not samples:
        return
    x = np.array(list(samples))
    low, median, high = np.transpose([np.quantile(v, _QUANTILES) for v in samples.values()])
    counts = np.array([len(values) for values in samples.values()])
    is_full = counts == counts.max()
    has_band = is_full.sum() > 1
    if has_band:
        band = {"color": look["color"], "alpha": 0.18, "linewidth": 0}
        panel.fill_between(x, low, high, where=is_full.tolist(), **band)
    alone = ~is_full if has_band else np.ones_like(is_full)
    panel.vlines(x[alone], low[alone], high[alone], color=look["color"], alpha=0.3, linewidth=3)
    panel.plot(x, np.where(is_full, median, np.nan), **look)
    if not is_full.all():
        hollow: dict[str, Any] = {"label": None, "markerfacecolor": "white", "alpha": 0.6}
        panel.plot(x, median, zorder=1.9, **look | hollow)
        yield "A hollow marker rests on fewer seeds than the rest of its line."
    late = [(place, row) for place, same in groups.items() for row in same if not row.in_time]
    if late and measure is _TIME:
        crosses = [place for place, _ in late], [row.charged_seconds for _, row in late]
        panel.plot(*crosses, "kx", markersize=7, label=_LATE)


def _values(rows: Sequence[Row], key: str) -> list[Any]:
    present = (row.cell.axes[key] for row in rows if key in row.cell.axes)
    return list({results.show(value): value for value in present}.values())


def _is_numeric(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) and math.isfinite(value) for value in values)
