"""Pictures of a solve and of an evaluation. matplotlib is imported only to draw one."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dpme.errors import SolverUnavailableError
from dpme.frontends.summary import number
from dpme.model.canonical import Model
from dpme.model.fields import Array
from dpme.model.measures.cvar import CVaR
from dpme.model.risk import risk_terms

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_BLUE, _ORANGE, _DARK = "#0072B2", "#D55E00", "#222222"
"""From Okabe and Ito's palette, which colour-blind readers can tell apart."""
_SIZE = (7.0, 3.8)
_BELOW_LEGEND = 0.88
_MOST_BINS = 60
_MOST_STEMS = 12
"""With no more distinct outcomes, each is drawn at its own value and not in a bin."""
_EARLY = 0.25
"""This share of a history may run off the plot, since first points are often far out."""
_FAR_OUT = 10.0
"""They do so if the whole range is this many times that of the rest."""
_RESOLVED = 1e-2
"""Of the objective. The plot never zooms in on less, where it would show only the last digits."""


def progress(
    history: pd.DataFrame, seconds: float, objective: float, bound: float, ax: Axes | None
) -> Axes:
    """The history's objective and bound over time, each ending at the result's own."""
    ax, shown, late = _axes(ax), [], []
    for name, end, colour in ("objective", objective, _BLUE), ("bound", bound, _ORANGE):
        values = np.append(history.get(name, np.full(len(history), np.nan)), end).astype(float)
        times = np.append(history["seconds"], seconds)[np.isfinite(values)]
        if len(values := values[np.isfinite(values)]):
            label = f"{name} {number(end)}"
            line = "o-" if colour == _BLUE else "o--"
            ax.step(times, values, line, where="post", color=colour, label=label, markevery=[-1])
            shown.append(values)
            late.append(values[int(_EARLY * len(values)) :])
    if shown:
        rest = np.concatenate(late)
        reach = max(np.ptp(rest), _RESOLVED * np.abs(rest).max())
        if np.ptp(whole := np.concatenate(shown)) > _FAR_OUT * reach > 0:
            low, high = max(whole.min(), rest.min() - reach), min(whole.max(), rest.max() + reach)
            ax.set_ylim(low - reach / 10, high + reach / 10)
        _legend_on_top(ax)
    ax.set(xlabel="seconds", ylabel="objective", xlim=(0, None))
    return ax


def outcomes(values: Array, prob: Array, model: Model, ax: Axes | None) -> Axes:
    ax = _axes(ax)
    values, prob = values[prob > 0], prob[prob > 0] / prob.sum()
    # Equal outcomes differ in their last digits, as the engines stop at a tolerance.
    step = 1e-7 * (np.abs(values).max() or 1)
    distinct, which = np.unique(np.round(values / step), return_inverse=True)
    if len(distinct) <= _MOST_STEMS:
        ax.vlines(distinct * step, 0, np.bincount(which, prob), color=_BLUE, linewidth=6, alpha=0.6)
    else:
        bins = int(min(2 * len(values) ** (1 / 3) + 5, _MOST_BINS))
        heights, edges = np.histogram(values, bins, weights=prob)
        ax.stairs(heights, edges, fill=True, color=_BLUE, alpha=0.6)
    mean = float(prob @ values)
    ax.axvline(mean, ymax=_BELOW_LEGEND, color=_DARK, label=f"mean {number(mean, 5)}")
    if (risk := model.risk) is not None:
        name = repr(risk)
        if isinstance(risk, CVaR):  # The mean has its own line already.
            risk, name = CVaR(risk.alpha), f"CVaR (worst {100 * (1 - risk.alpha):.6g}%)"
        tail = model.sign * float(prob @ risk_terms(risk, model.sign * values, prob))
        label = f"{name} {number(tail, 5)}"
        ax.axvline(tail, ymax=_BELOW_LEGEND, color=_ORANGE, linestyle="--", label=label)
    better = "lower" if model.sign > 0 else "higher"
    ax.set(xlabel=f"second-stage objective ({better} is better)", ylabel="probability")
    ax.set_ylim(bottom=0)
    _legend_on_top(ax)
    return ax


def _legend_on_top(ax: Axes) -> None:
    """In a band of its own, which leaves the place of a title free."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, low + (high - low) / _BELOW_LEGEND)
    ax.legend(loc="upper center", ncols=2, framealpha=1, edgecolor="none", borderaxespad=0.2)


def _axes(given: Axes | None) -> Axes:
    if given is not None:
        return given
    try:
        from matplotlib import pyplot
    except ModuleNotFoundError:
        raise SolverUnavailableError(
            "A plot needs matplotlib, which is not installed. Install the extra: dpme[plot]."
        ) from None
    ax = pyplot.subplots(figsize=_SIZE, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax
