"""The time file: which rows and columns belong to which stage."""

from dataclasses import dataclass
from pathlib import Path

from dpme.errors import ModelError
from dpme.frontends.smps.catalogue import Catalogue
from dpme.frontends.smps.core import Core
from dpme.frontends.smps.lines import Line, Section, parse_file

_SECTIONS = ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")


@dataclass(frozen=True)
class Periods:
    """The stage, 0 or 1, of each row and column of the core. That of a free row means nothing."""

    names: Catalogue
    of_row: list[int]
    of_column: list[int]


def read_periods(path: Path, core: Core) -> Periods:
    periods = parse_file(path, _SECTIONS, lambda sections: _parse(path, sections, core))
    for stage, ordinal in enumerate(("first", "second")):
        if stage not in periods.of_column:
            raise ModelError(f"{path}: the {ordinal} stage has no columns. It needs at least one.")
    return periods


def _parse(path: Path, sections: list[Section], core: Core) -> Periods:
    def lines_of(name: str) -> list[Line]:
        return [line for section in sections if section.name == name for line in section.lines]

    listed = lines_of("PERIODS")
    if len(listed) > 2:
        raise listed[2].error(
            f"the problem has {len(listed)} stages (periods), and dpme solves two-stage problems."
        )
    if len(listed) < 2:
        message = f"PERIODS must list two stages, but lists {len(listed)}."
        raise listed[0].error(message) if listed else ModelError(f"{path}: {message}")
    if not lines_of("ROWS") and not lines_of("COLUMNS"):
        return _implicit(listed, core)
    names = Catalogue("period")
    used = {_period(line, 1).casefold() for line in lines_of("ROWS") + lines_of("COLUMNS")}
    for line in listed:
        # The name ends the line, and may follow a column and a row as in the implicit form.
        endings = (_period(line, start) for start in range(len(line.words)))
        names.add(next((name for name in endings if name.casefold() in used), line.words[-1]))
    free = {row for row, kind in enumerate(core.row_types) if kind == "N"}
    return Periods(
        names,
        _explicit(path, lines_of("ROWS"), core.rows, names, free),
        _explicit(path, lines_of("COLUMNS"), core.columns, names, set()),
    )


def _period(line: Line, start: int) -> str:
    """A period's name ends its line, so it may hold spaces even in free columns."""
    return " ".join(" ".join(line.words[start:]).split())


def _splits_a_name(line: Line, start: int, names: Catalogue) -> bool:
    """Whether the word at `start` only begins a name with spaces, which needs fixed columns."""
    stops = range(start + 2, len(line.words) + 1)
    spaced = {" ".join(name.casefold().split()) for name in names.names if " " in name}
    return any(" ".join(line.words[start:stop]).casefold() in spaced for stop in stops)


def _implicit(listed: list[Line], core: Core) -> Periods:
    """Each line gives a stage's first column and row, and the core is in stage order."""
    names, columns, rows = Catalogue("period"), [], []
    for line in listed:
        is_split = _splits_a_name(line, 0, core.columns) or _splits_a_name(line, 1, core.rows)
        if len(line.words) < 2 or (is_split and len(line.words) > 3):
            raise line.malformed("a stage's first column, its first row and its name")
        columns.append(core.columns.index(line.words[0], line))
        rows.append(core.rows.index(line.words[1], line))
        if len(line.words) > 2:
            names.add(_period(line, 2))
    # A stage with no rows names the objective, wherever that stands, or the other stage's row.
    rows_in_order = rows[0] <= rows[1] or core.row_types[rows[0]] == "N"
    if columns[0] >= columns[1] or not rows_in_order:
        raise listed[1].error(
            "the second stage must start after the first, in the order of the core file's "
            "columns and rows, and the first stage needs at least one column."
        )
    if rows[0] == rows[1] == core.objective:
        rows[1] = 0
    return Periods(
        names,
        [int(row >= rows[1]) for row in range(len(core.rows))],
        [int(column >= columns[1]) for column in range(len(core.columns))],
    )


def _explicit(
    path: Path, lines: list[Line], items: Catalogue, periods: Catalogue, optional: set[int]
) -> list[int]:
    stages: dict[int, int] = {}
    for line in lines:
        if len(line.words) < 2:
            raise line.malformed("a name and its period")
        stage = periods.index(_period(line, 1), line)
        if stages.setdefault(items.index(line.words[0], line), stage) != stage:
            raise line.error(f"{line.words[0]} is put in both periods. Choose one.")
    for index, name in enumerate(items.names):
        if index not in stages and index not in optional:
            raise ModelError(f"{path} gives no period for {name}. List every row and column.")
    return [stages.get(index, 0) for index in range(len(items))]
