"""The figures of one experiment, and the two that compare solvers over all of its instances."""

import math
from collections.abc import Sequence

import matplotlib
import numpy as np

from dpme.study.report import curves, results, sweeps
from dpme.study.report.canvas import GAP_TITLE, STYLE, Canvas, Figure, plain, plain_log_ticks
from dpme.study.report.formats import number
from dpme.study.report.results import LEAST_GAP, Row

_Meetings = list[list[list[Row]]]

_SAME_INSTANCES = "All the solvers in a panel were given all of its instances."


def draw_all(name: str, rows: Sequence[Row], solved_gap: float) -> list[Figure]:
    """A figure is left out where the experiment has nothing to show in it."""
    attempted = results.attempted(rows)
    field = [row for runs in results.contenders(rows, solved_gap).values() for row in runs]
    with matplotlib.rc_context(STYLE):
        figures: list[Figure | None] = [*sweeps.draw(name, attempted, results.attempted(field))]
        if meetings := _meetings(field):
            figures.append(_gaps(f"{name}-gap", field, meetings))
            figures.append(_profiles(f"{name}-profile", field, meetings, solved_gap))
        figures.append(curves.convergence(f"{name}-convergence", field))
        figures.append(curves.proofs(f"{name}-proof", field))
    return [figure for figure in figures if figure]


def _gaps(name: str, rows: Sequence[Row], meetings: _Meetings) -> Figure:
    canvas = Canvas(rows)
    variants = list(results.by_variant(rows))
    height = max(1.6, 0.6 + 0.22 * len(variants))
    panels = canvas.panels([_meeting_title(instances) for instances in meetings], height=height)
    finite = results.finite(rows, lambda row: row.floored_gap)
    right = (3 if len(finite) == len(rows) else 300) * max([1e-5, *finite])
    for panel, instances in zip(panels, meetings, strict=False):
        panel.set(xscale="log", xlim=(LEAST_GAP / 3, right), ylim=(len(variants) - 0.5, -0.5))
        for variant, runs in results.by_variant(row for met in instances for row in met).items():
            level, gaps = variants.index(variant), results.finite(runs, lambda row: row.floored_gap)
            if gaps:
                spread = np.linspace(-0.25, 0.25, len(gaps) + 2)[1:-1]
                look = canvas.look(variant, linestyle="", label=None, markeredgewidth=0)
                panel.plot(gaps, level + spread, alpha=0.9 if len(gaps) < 30 else 0.4, **look)
                panel.vlines(np.median(gaps), level - 0.4, level + 0.4, "black", linewidth=1)
            if missing := len(runs) - len(gaps):
                panel.text(right, level, f"no value: {missing}", ha="right", va="center", size=7)
        panel.set_yticks(range(len(variants)), [plain(variant) for variant in variants])
        panel.grid(axis="y", visible=False)
    canvas.label(GAP_TITLE, "")
    return canvas.finish(
        name,
        "Each run's relative gap to the best objective known on its instance, "
        f"with the median as a bar. Gaps below {number(LEAST_GAP, '.0e')} are drawn there, and "
        f"runs without a finite objective are counted on the right. {_SAME_INSTANCES}",
    )


def _profiles(name: str, rows: Sequence[Row], meetings: _Meetings, solved_gap: float) -> Figure:
    """Dolan and Moré's performance profile."""
    canvas = Canvas(rows)
    titles = [_meeting_title(instances) for instances in meetings]
    for panel, instances in zip(canvas.panels(titles), meetings, strict=False):
        ratios = time_ratios(instances, solved_gap)
        end = 1.5 * max([2.0, *(r for rs in ratios.values() for r in rs if math.isfinite(r))])
        for place, (variant, values) in enumerate(ratios.items()):
            steps = [1.0, *sorted(value for value in values if math.isfinite(value)), end]
            # Markers at different places tell apart the lines that coincide.
            marks = np.geomspace(1, end, 4 * len(ratios) + 1)[1 + place :: len(ratios)]
            steps = sorted([*steps, *marks])
            shares = [np.mean(np.array(values) <= step) for step in steps]
            look = canvas.look(variant, markevery=[steps.index(mark) for mark in marks])
            panel.step(steps, shares, where="post", clip_on=False, **look)
        panel.set(xscale="log", xlim=(1, end), ylim=(-0.03, 1.03))
        plain_log_ticks(panel.xaxis, sparse=len(meetings) > 2)
    canvas.label("Time, as a multiple of the fastest solver's", "Share of instances solved")
    return canvas.finish(
        name,
        "Performance profile. A run solves its instance if it ends within its time limit with a "
        f"gap of at most {solved_gap:g}. A problem that a solver refuses counts as unsolved. "
        + _SAME_INSTANCES,
    )


def time_ratios(instances: Sequence[Sequence[Row]], solved_gap: float) -> dict[str, list[float]]:
    """Each solver's time over the best on each instance, or infinity if it did not solve it."""
    ratios: dict[str, list[float]] = {}
    for runs in instances:
        least = min((row.charged_seconds for row in runs if row.is_solved(solved_gap)), default=1)
        for row in runs:
            ratio = row.charged_seconds / least if row.is_solved(solved_gap) else math.inf
            ratios.setdefault(row.variant, []).append(ratio)
    return ratios


def _meetings(rows: Sequence[Row]) -> _Meetings:
    """For each set of solvers that met, their runs on each instance where they did."""
    meetings: dict[frozenset[str], list[list[Row]]] = {}
    for runs in results.group(rows, lambda row: row.instance).values():
        if len(runs) > 1:
            meetings.setdefault(frozenset(row.variant for row in runs), []).append(runs)
    return list(meetings.values())


def _meeting_title(instances: Sequence[Sequence[Row]]) -> str:
    firsts = [runs[0] for runs in instances]
    count = f"{len(firsts):,} instance{'s' * (len(firsts) > 1)}"
    settings = {row.setting() for row in firsts}
    if len(settings) == 1:
        return "\n".join(filter(None, [settings.pop(), count]))
    if all(row.cell.problem for row in firsts):
        return count
    sizes = sorted({row.scenarios for row in firsts if isinstance(row.scenarios, int)})
    return f"S = {sizes[0]:,} to {sizes[-1]:,}\n{count}" if len(sizes) > 1 else count
