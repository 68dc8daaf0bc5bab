"""A table, and its text as CSV, as Markdown and for the terminal."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dpme.study.report.results import LEAST_GAP, show


@dataclass(frozen=True)
class Column:
    key: str
    title: str
    style: str = ""
    """A format for numbers. Text has none."""
    spread: bool = False
    """Whether the rows hold a standard deviation too, under `<key>_sd`."""
    labels_row: bool = False
    """In LaTeX, each part of a wide table repeats it."""
    heads_block: bool = False
    """It is the same throughout a block, so LaTeX says it once, above the block."""
    stays_beside: bool = False
    """LaTeX never parts it from the column before."""

    def text(self, row: Mapping[str, Any]) -> str:
        value = row.get(self.key)
        if value is None:
            return ""
        if not self.style or isinstance(value, str):
            return " ".join(show(value).split())
        deviation = row.get(f"{self.key}_sd") if self.spread else None
        mean = number(value, self.style)
        return mean if deviation is None else f"{mean} ({number(deviation, self.style)})"


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    caption: str
    columns: Sequence[Column]
    blocks: Sequence[Sequence[Mapping[str, Any]]]
    """Groups of rows, which a rule divides."""
    notes: Sequence[str] = ()

    def texts(self) -> list[list[list[str]]]:
        return [[[c.text(row) for c in self.columns] for row in block] for block in self.blocks]


def to_csv(table: Table) -> str:
    keys = [key for c in table.columns for key in [c.key, f"{c.key}_sd"][: 1 + c.spread]]
    return csv_text(keys, (row for block in table.blocks for row in block))


def csv_text(keys: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_csv_cell(key) for key in keys)
    writer.writerows([_csv_cell(row.get(key)) for key in keys] for row in rows)
    return text.getvalue()


def to_markdown(table: Table) -> str:
    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(cells) + " |"

    lines = [f"**{_markdown(table.title)}.** {_markdown(table.caption)}", ""]
    lines.append(line(_markdown(column.title) for column in table.columns))
    lines.append(line("--:" if column.style else ":--" for column in table.columns))
    lines += [line(map(_markdown, row)) for block in table.texts() for row in block]
    lines += [f"\n{_markdown(note)}" for note in table.notes]
    return "\n".join(lines) + "\n"


def to_text(table: Table) -> str:
    """For the terminal."""
    rows = [[column.title for column in table.columns], *(r for b in table.texts() for r in b)]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    aligns = [">" if column.style else "<" for column in table.columns]
    lines = (
        "  ".join(f"{cell:{a}{w}}" for cell, a, w in zip(row, aligns, widths, strict=True))
        for row in rows
    )
    return "\n".join([table.title, *(f"  {line}".rstrip() for line in lines)])


def number(value: float, style: str) -> str:
    """The styles `digits` and `ratio` keep three digits and two, and never need an exponent."""
    if not math.isfinite(value):
        return str(value)
    if style == "digits":
        return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2 if value >= 1 else 3}f}"
    if style == "ratio":
        return f"{value:,.{0 if value >= 10 else 1 if value >= 1 else 2}f}"
    if style.endswith("e"):
        return re.sub(r"e\+?(-?)0?", r"e\1", format(value, style)) if value else "0"
    return format(value, style)


GAP_FLOOR = f"Gaps below {number(LEAST_GAP, '.0e')} are drawn there."


def _csv_cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value)
    if not isinstance(value, str):
        return value
    text = " ".join(value.split())
    # A spreadsheet would run text that starts like a formula.
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", " ".join(text.split()))
