"""What all figures share: panels, a look for each solver, the legend and the output formats."""

import io
import math
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colors, figure, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from dpme.study.report import results
from dpme.study.report.results import ETA, Row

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
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,
    "text.usetex": False,
}

_WIDTH = 6.5
_LINE = 88
"""The characters of a legend that fit across a figure."""
_MOST_PANELS = 12
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C6D31", "#555555")
_FIXED_COLOURS = ("accelerated", "dpme", "sampled", "ipopt")
_MARKERS = "os^DvP<X>hp"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)))


@dataclass(frozen=True)
class Figure:
    name: str
    caption: str
    png: bytes
    pdf: bytes


class Canvas:
    """One figure of titled panels. A solver looks the same in each figure of an experiment."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._looks = _looks([row for row in rows if row.attempted])
        self._figure = figure.Figure(layout="constrained")

    def look(self, variant: str, **changes: Any) -> dict[str, Any]:
        return {"label": plain(variant), **self._looks[variant], **changes}

    def ordered(self, variants: Container[str]) -> list[str]:
        return [variant for variant in self._looks if variant in variants]

    def panels(
        self, titles: Sequence[str], across: int = 3, height: float = 2.5, sharey: Any = True
    ) -> list[Axes]:
        """Axes for the first twelve titles."""
        titles = titles[:_MOST_PANELS]
        across = 2 if len(titles) == 4 else min(across, len(titles))
        down = math.ceil(len(titles) / across)
        self._figure.set_size_inches(_WIDTH, down * height + (0.9 if len(titles) == 1 else 0.3))
        grid = self._figure.subplots(down, across, sharey=sharey, squeeze=False)
        axes = list(grid.flat)
        for spare in axes[len(titles) :]:
            spare.remove()
        for panel, title in zip(axes, titles, strict=False):
            panel.set_title(plain(title), wrap=True)
        return axes[: len(titles)]

    def label(self, x: str, y: str) -> None:
        """Name the horizontal axis once, and the vertical one on the left of each row."""
        panels = self._figure.axes
        for panel in panels:
            spec = panel.get_subplotspec()
            if spec is not None and spec.is_first_col():
                panel.set_ylabel(y)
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
            lengths = [len(label) + 6 for label in labels]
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


def value_ticks(axis: Axis, values: Sequence[float], most: int) -> None:
    """Put the ticks of a logarithmic axis at the swept values, and label those that fit."""
    ticks = sorted(set(values))
    room = math.log(ticks[-1] / ticks[0]) / most
    labels, last = [], -math.inf
    for tick in ticks:
        fits = math.log(tick) - last >= room
        labels.append(results.show(tick) if fits else "")
        last = math.log(tick) if fits else last
    axis.set_ticks(ticks, labels)
    axis.set_minor_locator(ticker.NullLocator())


def _looks(rows: Sequence[Row]) -> dict[str, dict[str, Any]]:
    """One colour for each solver, in shades for its swept settings."""
    solvers = results.group(rows, lambda row: row.cell.solver)
    order = list(dict.fromkeys([*_FIXED_COLOURS, *solvers]))
    looks: dict[str, dict[str, Any]] = {}
    for solver, runs in solvers.items():
        place = order.index(solver)
        base = np.array(colors.to_rgb(_COLOURS[place % len(_COLOURS)]))
        variants = results.by_variant(sorted(runs, key=lambda row: row.cell.axes.get(ETA, 0)))
        # Where eta is an axis, one line stands for the variants that differ only in it.
        for names in variants, results.group(runs, lambda row: row.variant_without(ETA)):
            shades = np.linspace(0.4, -0.55, len(names)) if len(names) > 1 else np.zeros(1)
            for index, (name, shade) in enumerate(zip(names, shades, strict=True)):
                looks[name] = {
                    "color": tuple(base + shade * (1 - base if shade > 0 else base)),
                    "marker": _MARKERS[(place + index) % len(_MARKERS)],
                    "linestyle": _DASHES[index % len(_DASHES)],
                }
    return looks
