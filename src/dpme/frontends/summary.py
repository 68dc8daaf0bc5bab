"""Short summaries of problems and results, for a terminal and for a notebook."""

import html
import math
import textwrap
from collections.abc import Sequence

import numpy as np

from dpme.frontends.naming import listed
from dpme.model.canonical import Model, Second
from dpme.model.risk import described
from dpme.model.sampling import has_moving_odds

_WIDTH = 80
_CELL_STYLE = (
    "text-align: left; vertical-align: top; padding: 2px 8px; white-space: pre-wrap; "
    "font-family: monospace"
)
_TRIAL_DRAW = 8
"""Enough of a sampler's scenarios to see where x enters them."""


class Summarised:
    """Prints as a table of two columns, from which rows with no text are left out."""

    def _summary(self) -> dict[str, str]:
        raise NotImplementedError

    def __str__(self) -> str:
        rows, lines = self._summary(), []
        indent = max(map(len, rows)) + 2
        for name, text in rows.items():
            parts = [
                part
                for line in text.split("\n")
                for part in textwrap.wrap(line, _WIDTH - indent, break_on_hyphens=False)
            ]
            lines += [f"{'' if k else name:<{indent}}{part}" for k, part in enumerate(parts)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        style = f'style="{_CELL_STYLE}"'
        cells = (
            f"<tr><th {style}>{html.escape(name)}</th><td {style}>{html.escape(text)}</td></tr>"
            for name, text in self._summary().items()
            if text
        )
        # The classes keep MathJax from reading two dollar signs in names as a formula.
        return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(cells)}</table>'


def number(value: float, digits: int = 7) -> str:
    """With thousands marked, and in full up to a trillion."""
    return (
        f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value + 0.0:,.{digits}g}"
    )


def column(values: Sequence[float], digits: int = 7) -> list[str]:
    """Numbers of equal width, with only as many decimals as the largest has room and need for."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0) or 1
    most = max(digits - 1 - math.floor(math.log10(largest)), 0)
    rounded = [round(value, most) + 0.0 for value in values]
    places = next(k for k in range(most + 1) if all(round(v, k) == v for v in rounded))
    cells = [f"{value:,.{places}f}" for value in rounded]
    return [cell.rjust(max(map(len, cells))) for cell in cells]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some_scenarios(model: Model) -> Second:
    if isinstance(model.second, Second):
        return model.second
    return model.draw(np.random.default_rng(0), _TRIAL_DRAW)


def of_array_model(model: Model) -> dict[str, str]:
    """For a problem whose variables are those of the canonical form."""
    names, first, second = model.names, model.first, some_scenarios(model)
    return of_model(
        model,
        _stage(names.x[: first.size], first.size, len(first.a_lo)),
        _stage(names.y, second.q.size, second.W.height),
    )


def _stage(names: Sequence[str], variables: int, rows: int) -> str:
    listing = f" ({listed(names)})" if names else ""
    return f"{counted(variables, 'variable')}{listing}, {counted(rows, 'row')}"


def of_model(model: Model, first: str, second: str) -> dict[str, str]:
    """`first` and `second` list each stage's variables."""
    scenarios = some_scenarios(model)
    return {
        "sense": _sense(model),
        "first stage": first,
        "second stage": second,
        "across": listed(scenarios.links.names) if scenarios.links else "",
        "scenarios": _scenarios(model, scenarios),
        "shape": _shape(model, scenarios),
        "recourse": model.description,
        "note": model.remark,
    }


def _sense(model: Model) -> str:
    sense = "minimise" if model.sign > 0 else "maximise"
    return f"{sense} the first stage + {described(model.risk)} of the second"


def _scenarios(model: Model, scenarios: Second) -> str:
    if model.scenario_count is None:
        return "from a sampler"
    kind = "with unequal probabilities" if np.ptp(scenarios.prob) else "equally likely"
    if has_moving_odds(scenarios):
        kind = "with probabilities that depend on the first stage"
    share = "" if model.share is None else f"; this rank's share of {model.share:g}"
    return f"{len(scenarios):,}, {kind}{share}"


def _shape(model: Model, scenarios: Second) -> str:
    reasons = []
    if len(entries := scenarios.cost_entries()):
        where = "costs or probabilities" if has_moving_odds(scenarios) else "costs"
        where = where.replace("costs", "costs or limits") if scenarios.nonlinear_rows else where
        more = f" and {len(entries) - 1:,} more" if len(entries) > 1 else ""
        reasons.append(f"{where} depend on {model.names.of('x', entries[0])}{more}")
    if scenarios.integer is not None:
        integers = counted(int(scenarios.integer.sum()), "integer variable")
        reasons.append(f"each scenario has {integers}")
    if count := int(model.first.integer.sum()):
        reasons.append(f"the first stage has {counted(count, 'integer variable')}")
    return f"nonconvex: {', and '.join(reasons)}" if reasons else "convex"
