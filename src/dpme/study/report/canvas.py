"""What all figures share: panels, a look for each solver, the legend and the output formats."""

import io
import itertools
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib import figure, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from dpme.study.report import results
from dpme.study.report.results import Row

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.handlelength": 3.6,
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,
    "text.usetex": False,
}

GAP_TITLE = "Gap to the best objective"

_WIDTH = 6.5
_LINE = 88
"""The characters of a legend that fit across a figure."""
_MOST_PANELS = 12
# Mostly Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#444444",
    "#56B4E9",
    "#8C6D31",
    "#E69F00",
    "#882255",
)
_FIXED_COLOURS = (
    "accelerated",
    "dpme",
    "sampled",
    "ipopt",
    "auto",
    "global",
    "highs",
    "clarabel",
    "scip",
)
_MARKERS = "os^DvP<X>hp"
_DASHES = (
    *((0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)), (0, (9, 2)), "-"),
    *((0, (4, 1.2, 1, 1.2, 1, 1.2)), (0, (2, 2)), (0, (7, 1.5, 2.5, 1.5)), (0, (1, 2.5))),
)


@dataclass(frozen=True)
class Figure:
    name: str
    caption: str
    png: bytes
    pdf: bytes


class Canvas:
    """One figure of titled panels. A solver looks the same in each figure of an experiment."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._looks = _looks(rows)
        self._figure = figure.Figure(layout="constrained")
        self.across = 1

    def look(self, variant: str, **changes: Any) -> dict[str, Any]:
        return {"label": plain(variant), **self._looks[variant], **changes}

    def panels(self, titles: Sequence[str], height: float = 2.5) -> list[Axes]:
        """Axes for the first twelve titles, with one vertical scale."""
        titles = titles[:_MOST_PANELS]
        return self.grid(titles, 2 if len(titles) == 4 else min(3, len(titles)), height, "all")

    def grid(self, titles: Sequence[str], across: int, height: float, sharey: Any) -> list[Axes]:
        """`sharey` says which panels have one vertical scale: `all`, or those of a `row`."""
        self.across, down = across, math.ceil(len(titles) / across)
        self._figure.set_size_inches(_WIDTH, down * height + (0.9 if len(titles) == 1 else 0.3))
        axes = list(self._figure.subplots(down, across, sharey=sharey, squeeze=False).flat)
        for spare in axes[len(titles) :]:
            spare.remove()
        for panel, title in zip(axes, titles, strict=False):
            lines = (textwrap.fill(line, _LINE // across) for line in title.splitlines())
            panel.set_title(plain("\n".join(lines)))
        return axes[: len(titles)]

    def label(self, x: str, *y: str) -> None:
        """Name the horizontal axis once, and the vertical one on the left of each row."""
        panels = self._figure.axes
        lefts = [p for p in panels if (spec := p.get_subplotspec()) and spec.is_first_col()]
        for panel, title in zip(lefts, itertools.cycle(y)):
            panel.set_ylabel(title)
        if len(panels) == 1:
            panels[0].set_xlabel(x)
        else:
            self._figure.supxlabel(x, fontsize="medium")

    def finish(self, name: str, caption: str) -> Figure:
        entries: dict[str, Any] = {}
        for panel in self._figure.axes:
            handles, labels = panel.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
        if entries:
            rank = {plain(variant): index for index, variant in enumerate(self._looks)}
            labels = sorted(entries, key=lambda label: rank.get(label, len(rank)))
            lengths = [len(label) + 10 for label in labels]
            across = len(labels) if sum(lengths) <= _LINE else max(1, _LINE // max(lengths))
            width, height = self._figure.get_size_inches()
            self._figure.set_size_inches(width, height + 0.2 * math.ceil(len(labels) / across))
            handles = [entries[label] for label in labels]
            self._figure.legend(handles, labels, loc="outside upper center", ncols=across)
        png, pdf = io.BytesIO(), io.BytesIO()
        self._figure.savefig(png, format="png", dpi=200)
        self._figure.set_layout_engine("none")
        self._figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
        return Figure(name, caption, png.getvalue(), pdf.getvalue())


def plain(text: str) -> str:
    """Keep Matplotlib from reading a name as a formula, or hiding it from the legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def plain_log_ticks(axis: Axis, sparse: bool = False) -> None:
    """Label a logarithmic axis 0.1, 1, 10, with steps between if it spans few decades."""
    low, high = axis.get_view_interval()
    if high < 3 * low:
        axis.set_major_locator(ticker.MaxNLocator(3 if sparse else 5))
    else:
        steps = (1,) if high > 100 * low else (1, 3) if sparse and high > 10 * low else (1, 2, 5)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.6g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def value_ticks(axis: Axis, values: Sequence[float], most: float) -> None:
    """Put the ticks at the swept values, and label those that fit."""
    ticks = sorted(set(values))
    places = axis.get_transform().transform(ticks)
    room = (places[-1] - places[0]) / most
    labels, last = [], -math.inf
    for tick, place in zip(ticks, places, strict=True):
        fits = place - last >= room
        labels.append(results.show(tick) if fits else "")
        last = place if fits else last
    axis.set_ticks(ticks, labels)
    axis.set_minor_locator(ticker.NullLocator())


def _looks(rows: Sequence[Row]) -> dict[str, dict[str, Any]]:
    """Dashes and markers alone tell the lines apart. A solver's settings share its colour."""
    solvers = results.group(rows, lambda row: row.cell.solver)
    taken = {_FIXED_COLOURS.index(solver) for solver in solvers if solver in _FIXED_COLOURS}
    free = (place for place in itertools.count() if place not in taken)
    places = {s: _FIXED_COLOURS.index(s) if s in _FIXED_COLOURS else next(free) for s in solvers}
    looks: dict[str, dict[str, Any]] = {}
    for solver, runs in solvers.items():
        variants = enumerate(results.by_variant(runs))
        for name, place in [
            (solver, places[solver]),
            *((name, next(free) if index else places[solver]) for index, name in variants),
        ]:
            looks[name] = {
                "color": _COLOURS[(place if len(solvers) == 1 else places[solver]) % len(_COLOURS)],
                "marker": _MARKERS[place % len(_MARKERS)],
                "linestyle": _DASHES[place % len(_DASHES)],
            }
    return looks
