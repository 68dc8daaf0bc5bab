"""A table in LaTeX, set at \\footnotesize and cut into parts that fit the page of an article."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from dpme.study.report.formats import Column, Table

_Line = Mapping[str, Any]

_TEXT_WIDTH = 345
"""In points, that of the standard article class, which is narrower than most journals'."""
_DIGIT, _COMMA, _COLUMN_GAP = 4.2, 2.7, 8
"""In points at \\footnotesize: most characters, the narrow ones, and twice \\tabcolsep."""
_NARROW = frozenset(" .,()[]-ijlft")
_MOST_SHRINKING = 1.12
"""A table that is only this much too wide stays whole, and shrinks from 8 pt to 7."""
_LINES_ON_A_PAGE = 42
_SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
_NUMBER = re.compile(
    r"(?<![\w.])(?P<digits>-?(?:\d(?:,?\d)*(?:\.\d+)?|inf))(?:e\+?(?P<power>-?\d+))?(?!\w)"
)
_POWER = 11
"""In points: how much wider a typeset power of ten is than its e."""
_ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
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


def to_latex(table: Table) -> str:
    headings = [column for column in table.columns if column.heads_block]
    columns = [column for column in table.columns if not column.heads_block]
    parts = itertools.product(_side_by_side(table, columns), list(_pages(table.blocks)))
    lines = [r"% Needs \usepackage{booktabs,graphicx}"]
    for index, (shown, blocks) in enumerate(parts):
        caption = f"{table.title}, continued." if index else f"{table.title}. {table.caption}"
        label = re.sub("[^A-Za-z0-9]+", "-", table.name) + (f"-{index + 1}" if index else "")
        lines += [r"\begin{table}[htbp]", rf"\caption{{{_escape(caption)}}}"]
        lines.append(rf"\label{{tab:{label}}}")
        lines += [r"\smallskip\centering\footnotesize\setlength{\tabcolsep}{4pt}", _SHRINK_TO_FIT]
        lines += _tabular(shown, headings, blocks)
        if table.notes and not index:
            lines.append(rf"\par\smallskip\raggedright {_escape(' '.join(table.notes))}")
        lines.append(r"\end{table}")
    return "\n".join(lines) + "\n"


def _tabular(
    columns: Sequence[Column], headings: Sequence[Column], blocks: Iterable[Sequence[_Line]]
) -> Iterator[str]:
    def line(cells: Iterable[str]) -> str:
        return " & ".join(cells) + r" \\"

    alignment = "".join("r" if column.style else "l" for column in columns)
    yield from (rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\toprule")
    yield line(_escape(column.title) for column in columns)
    for block in blocks:
        yield r"\midrule"
        if text := "; ".join(
            f"{c.title} = {c.text(block[0])}" for c in headings if c.text(block[0])
        ):
            yield rf"\multicolumn{{{len(columns)}}}{{@{{}}l}}{{\itshape {_escape(text)}}} \\"
        yield from (line(_cell(column, row) for column in columns) for row in block)
    yield from (r"\bottomrule", r"\end{tabular}}")


def _cell(column: Column, row: _Line) -> str:
    text = _escape(column.text(row))
    return _NUMBER.sub(_typeset, text) if column.style else text


def _typeset(match: re.Match[str]) -> str:
    digits = match["digits"].replace(",", "{,}").replace("inf", r"\infty")
    return (
        f"${digits}$"
        if match["power"] is None
        else rf"${digits}{{\times}}10^{{{int(match['power'])}}}$"
    )


def _side_by_side(table: Table, columns: Sequence[Column]) -> list[list[Column]]:
    """As many columns as fit in each part, after those that label the rows."""

    def width(some: Iterable[Column]) -> float:
        rows = [row for block in table.blocks for row in block]
        widths = (max(_width(c.title), *(_width(c.text(row)) for row in rows)) for c in some)
        return sum(each + _COLUMN_GAP for each in widths) - _COLUMN_GAP

    if width(columns) <= _MOST_SHRINKING * _TEXT_WIDTH:
        return [list(columns)]
    labels = [column for column in columns if column.labels_row]
    groups: list[list[Column]] = []
    for column in (column for column in columns if not column.labels_row):
        groups += [] if column.stays_beside else [[]]
        groups[-1].append(column)
    parts = [list(labels)]
    for group in groups:
        if len(parts[-1]) > len(labels) and width(parts[-1] + group) > _TEXT_WIDTH:
            parts.append(list(labels))
        parts[-1] += group
    return parts


def _width(text: str) -> float:
    powers = _POWER * len(re.findall(r"\de-?\d", text))
    return powers + sum(_COMMA if character in _NARROW else _DIGIT for character in text)


def _pages(blocks: Iterable[Sequence[_Line]]) -> Iterator[list[Sequence[_Line]]]:
    """A block takes two more lines than it has, for its rule and its heading."""
    page: list[Sequence[_Line]] = []
    most = _LINES_ON_A_PAGE - 2
    for piece in (b[start : start + most] for b in blocks for start in range(0, len(b), most)):
        if sum(len(block) + 2 for block in [*page, piece]) > _LINES_ON_A_PAGE:
            yield page
            page = []
        page.append(piece)
    yield page


def _escape(text: str) -> str:
    return "".join(_ESCAPES.get(character, character) for character in " ".join(text.split()))
