"""A table, and its text as CSV, Markdown and LaTeX."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dpme.study.report.results import show

_SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\N{GREEK SMALL LETTER SIGMA}": r"$\sigma$",
    "η": r"$\eta$",
}


@dataclass(frozen=True)
class Column:
    key: str
    title: str
    style: str = ""
    """A format for numbers. Text has none."""
    spread: bool = False
    """Whether the rows hold a standard deviation too, under `<key>_sd`."""

    def text(self, row: Mapping[str, Any]) -> str:
        value = row.get(self.key)
        if value is None:
            return ""
        if not self.style:
            return " ".join(show(value).split())
        deviation = row.get(f"{self.key}_sd") if self.spread else None
        mean = _number(value, self.style)
        return mean if deviation is None else f"{mean} ({_number(deviation, self.style)})"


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


def to_latex(table: Table) -> str:
    def line(cells: Iterable[str]) -> str:
        return " & ".join(map(_latex, cells)) + r" \\"

    alignment = "".join("r" if column.style else "l" for column in table.columns)
    caption = _latex(" ".join([f"{table.title}.", table.caption, *table.notes]))
    lines = [r"% Needs \usepackage{booktabs,graphicx}", r"\begin{table}", r"\centering"]
    lines += [rf"\caption{{{caption}}}", _SHRINK_TO_FIT]
    lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    lines.append(line(column.title for column in table.columns))
    for block in table.texts():
        lines += [r"\midrule", *map(line, block)]
    lines += [r"\bottomrule", r"\end{tabular}}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def _number(value: float, style: str) -> str:
    """The style `digits` keeps three digits, and never needs an exponent."""
    if not math.isfinite(value):
        return str(value)
    if style == "digits":
        return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2 if value >= 1 else 3}f}"
    if style.endswith("e"):
        return re.sub(r"e\+?(-?)0?", r"e\1", format(value, style)) if value else "0"
    return format(value, style)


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


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in " ".join(text.split()))
