"""The figures of one experiment. Each is left out where the experiment lacks its axis."""

import csv
import math
from collections.abc import Callable, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from dpme.study import store
from dpme.study.report import results
from dpme.study.report.canvas import STYLE, Canvas, Figure, plain, plain_log_ticks, value_ticks
from dpme.study.report.results import ETA, SCENARIOS, Row

_LEAST_GAP = 1e-9
_LEAST_SECONDS = 1e-4
_GAP = "Gap to the best objective"
_SAME_INSTANCES = "All the solvers in a panel attempted all of its instances."


def draw_all(name: str, rows: Sequence[Row], solved_gap: float) -> list[Figure]:
    attempted, common = [row for row in rows if row.attempted], results.on_common_seeds(rows)
    if not common:
        return []
    with matplotlib.rc_context(STYLE):
        figures = [
            _time_against_size(f"{name}-time", common),
            _against_eta(f"{name}-eta", common),
            _gaps(f"{name}-gap", attempted),
            _convergence(f"{name}-convergence", common),
            _profiles(f"{name}-profile", attempted, solved_gap),
        ]
    return [figure for figure in figures if figure]


def _time_against_size(name: str, rows: Sequence[Row]) -> Figure | None:
    sized = [row for row in rows if isinstance(row.cell.axes.get(SCENARIOS), int)]
    if not sized:
        return None
    canvas = Canvas(rows)
    settings = results.group(sized, lambda row: row.setting(without=SCENARIOS))
    for panel, same in zip(canvas.panels(list(settings)), settings.values(), strict=False):
        panel.set(xscale="log", yscale="log")
        for variant, runs in results.by_variant(same).items():
            _band(panel, runs, SCENARIOS, _seconds, canvas.look(variant))
            late = [row for row in runs if not row.in_time]
            if late:
                sizes, times = [row.scenarios for row in late], [_seconds(row) for row in late]
                panel.plot(sizes, times, "kx", markersize=8, label="failed or out of time")
        value_ticks(panel.xaxis, [row.scenarios for row in same], 9 // min(3, len(settings)))
        plain_log_ticks(panel.yaxis)
    canvas.label("Scenarios S", "Time (s)")
    return canvas.finish(
        name,
        "Mean time against the number of scenarios, with bands from the 10% to the 90% quantile. "
        "At each S, only the seeds that all solvers shown there attempted are used.",
    )


def _against_eta(name: str, rows: Sequence[Row]) -> Figure | None:
    def etas(runs: Sequence[Row]) -> list[float]:
        return [r.cell.axes[ETA] for r in runs if isinstance(r.cell.axes.get(ETA), int | float)]

    settings = [same for same in results.by_instance(rows) if len(set(etas(same))) > 1][:3]
    if not settings:
        return None
    canvas = Canvas(rows)
    titles = [same[0].setting() for same in settings] + [""] * len(settings)
    panels = canvas.panels(titles, across=len(settings), height=2.0, sharey="row")
    for index, panel in enumerate(panels):
        same, is_time = settings[index % len(settings)], index < len(settings)
        measure = _seconds if is_time else _floored_gap
        panel.set(xscale="log", yscale="log")
        if not is_time:
            panel.set_ylim(_LEAST_GAP / 3, 3 * max([1e-5, *_finite(rows, _floored_gap)]))
        for label, runs in results.group(same, lambda row: row.variant_without(ETA)).items():
            if etas(runs):
                _band(panel, runs, ETA, measure, canvas.look(label))
            elif values := _finite(runs, measure):
                panel.axhline(
                    float(np.mean(values)), **canvas.look(label, marker="", linestyle="--")
                )
        value_ticks(panel.xaxis, etas(same), 12 // len(settings))
        if is_time:
            plain_log_ticks(panel.yaxis)
    canvas.label("Sample growth η (scenarios per outer round)", "Time (s)")
    panels[len(settings)].set_ylabel(_GAP)
    return canvas.finish(
        name,
        "Mean time and mean gap against the growth of the sample, with 10% to 90% bands. Dashed "
        f"lines are the solvers that use every scenario. Gaps below {_LEAST_GAP:g} count as that.",
    )


def _gaps(name: str, rows: Sequence[Row]) -> Figure | None:
    meetings = _meetings(rows)
    if not meetings:
        return None
    canvas = Canvas(rows)
    variants = canvas.ordered(results.by_variant(rows))
    height = max(1.6, 0.6 + 0.22 * len(variants))
    panels = canvas.panels([_meeting_title(instances) for instances in meetings], height=height)
    finite = _finite(rows, _floored_gap)
    right = (3 if len(finite) == len(rows) else 300) * max([1e-5, *finite])
    for panel, instances in zip(panels, meetings, strict=False):
        panel.set(xscale="log", xlim=(_LEAST_GAP / 3, right), ylim=(len(variants) - 0.5, -0.5))
        for variant, runs in results.by_variant(row for met in instances for row in met).items():
            level, gaps = variants.index(variant), _finite(runs, _floored_gap)
            if gaps:
                spread = np.linspace(-0.25, 0.25, len(gaps) + 2)[1:-1]
                look = canvas.look(variant, linestyle="", label=None, markeredgewidth=0)
                panel.plot(gaps, level + spread, alpha=0.9 if len(gaps) < 30 else 0.4, **look)
                panel.vlines(np.median(gaps), level - 0.4, level + 0.4, "black", linewidth=1)
            if missing := len(runs) - len(gaps):
                panel.text(right, level, f"no value: {missing}", ha="right", va="center", size=7)
        panel.set_yticks(range(len(variants)), [plain(variant) for variant in variants])
        panel.grid(axis="y", visible=False)
    canvas.label(_GAP, "")
    return canvas.finish(
        name,
        "Each run's relative gap to the best objective that any solver found on its instance, "
        f"with the median as a bar. Gaps below {_LEAST_GAP:g} are drawn there, and runs without "
        f"a finite objective are counted on the right. {_SAME_INSTANCES}",
    )


def _convergence(name: str, rows: Sequence[Row]) -> Figure | None:
    """On the last instance settings that have the most solvers: in a sweep, the largest."""
    settings = results.by_instance(row for row in rows if row.gap is not None)
    solvers = [len({row.cell.solver for row in same}) for same in settings]
    chosen = [same for same, n in zip(settings, solvers, strict=True) if n == max(solvers)][-3:]
    if not chosen:
        return None
    canvas = Canvas(rows)
    firsts = [[row for row in same if row.seed == same[0].seed] for same in chosen]
    titles = [", ".join(filter(None, [r[0].setting(), f"seed {r[0].seed}"])) for r in firsts]
    for panel, runs in zip(canvas.panels(titles), firsts, strict=True):
        panel.set(xscale="log", yscale="log")
        for row in runs:
            seconds, gaps = _curve(row)
            look = canvas.look(row.variant, markevery=[len(gaps) - 1], linewidth=1.1)
            panel.plot(seconds, gaps, **look)
        plain_log_ticks(panel.xaxis, sparse=len(firsts) > 1)
    canvas.label("Time (s)", "Distance from the best objective")
    return canvas.finish(
        name,
        "Each solver's own running estimate of the objective, as a relative distance from the "
        "best one. An estimate may lie below the best, as an envelope does. The marker is the "
        "true objective at the point returned.",
    )


def _profiles(name: str, rows: Sequence[Row], solved_gap: float) -> Figure | None:
    """Dolan and Moré's performance profile."""
    meetings = _meetings(rows)
    if not meetings:
        return None
    canvas = Canvas(rows)
    titles = [_meeting_title(instances) for instances in meetings]
    for panel, instances in zip(canvas.panels(titles), meetings, strict=False):
        ratios = time_ratios(instances, solved_gap)
        end = 1.5 * max([2.0, *(r for rs in ratios.values() for r in rs if math.isfinite(r))])
        for variant, values in ratios.items():
            steps = [1.0, *sorted(value for value in values if math.isfinite(value)), end]
            shares = [np.mean(np.array(values) <= step) for step in steps]
            panel.step(steps, shares, where="post", **canvas.look(variant, marker=""))
        panel.set(xscale="log", xlim=(1, end), ylim=(-0.03, 1.03))
        plain_log_ticks(panel.xaxis, sparse=len(meetings) > 2)
    canvas.label("Time, as a multiple of the fastest solver's", "Share of instances solved")
    return canvas.finish(
        name,
        "Performance profile. A run solves its instance if it ends within its time limit with a "
        f"gap of at most {solved_gap:g}. {_SAME_INSTANCES}",
    )


def time_ratios(instances: Sequence[Sequence[Row]], solved_gap: float) -> dict[str, list[float]]:
    """Each solver's time over the best on each instance, or infinity if it did not solve it."""
    ratios: dict[str, list[float]] = {}
    for runs in instances:
        solved = [r.in_time and r.gap is not None and r.gap <= solved_gap for r in runs]
        times = [_seconds(r) if done else math.inf for r, done in zip(runs, solved, strict=True)]
        for row, time, done in zip(runs, times, solved, strict=True):
            ratios.setdefault(row.variant, []).append(time / min(times) if done else math.inf)
    return ratios


def _meetings(rows: Sequence[Row]) -> list[list[list[Row]]]:
    """For each set of solvers that met, their runs on each instance where they did."""
    meetings: dict[frozenset[str], list[list[Row]]] = {}
    for runs in results.group(rows, lambda row: (row.cell.instance_key, row.seed)).values():
        if len(runs) > 1:
            meetings.setdefault(frozenset(row.variant for row in runs), []).append(runs)
    return list(meetings.values())


def _meeting_title(instances: Sequence[Sequence[Row]]) -> str:
    firsts = [runs[0] for runs in instances]
    count = f"{len(firsts):,} instance{'s' * (len(firsts) > 1)}"
    settings = {row.setting() for row in firsts}
    if len(settings) == 1:
        return "\n".join(filter(None, [settings.pop(), count]))
    sizes = sorted({row.scenarios for row in firsts if isinstance(row.scenarios, int)})
    return f"S = {sizes[0]:,} to {sizes[-1]:,}\n{count}" if len(sizes) > 1 else count


def _band(
    panel: Axes, runs: Sequence[Row], key: str, measure: Callable[[Row], float], look: dict
) -> None:
    """The mean of a measure at each value of a swept key, in its 10% to 90% band."""
    groups = sorted(results.group(runs, lambda row: row.cell.axes[key]).items())
    samples = {x: values for x, same in groups if (values := _finite(same, measure))}
    if samples:
        low, high = np.transpose([np.quantile(values, [0.1, 0.9]) for values in samples.values()])
        panel.fill_between(list(samples), low, high, color=look["color"], alpha=0.2, linewidth=0)
        panel.plot(list(samples), [np.mean(values) for values in samples.values()], **look)


def _curve(row: Row) -> tuple[list[float], list[float]]:
    assert row.best is not None
    points = []
    path = store.run_folder(row.cell.key, row.seed) / "history.csv"
    if path.exists():
        with path.open(encoding="utf-8", newline="") as file:
            for line in csv.DictReader(file):
                gap = abs(float(line["objective"] or "nan") - row.best) / max(1, abs(row.best))
                if math.isfinite(gap):
                    points.append((float(line["seconds"]), gap))
    points.append((row.record.seconds or 0.0, _floored_gap(row)))
    return [max(t, _LEAST_SECONDS) for t, _ in points], [max(g, _LEAST_GAP) for _, g in points]


def _finite(runs: Sequence[Row], measure: Callable[[Row], float]) -> list[float]:
    return [value for value in map(measure, runs) if math.isfinite(value)]


def _seconds(row: Row) -> float:
    return max(row.charged_seconds, _LEAST_SECONDS)


def _floored_gap(row: Row) -> float:
    return math.inf if row.gap is None else max(row.gap, _LEAST_GAP)
