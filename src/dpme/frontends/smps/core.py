"""The core file: one scenario's whole program, in MPS."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Literal, NamedTuple

from dpme.errors import ModelError
from dpme.frontends.smps.catalogue import Catalogue
from dpme.frontends.smps.lines import Line, Section, is_number, parse_file, significant_lines
from dpme.frontends.smps.sets import Sets

Kind = Literal["coefficient", "rhs", "range", "lower", "upper"]

_SECTIONS = (
    *("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS"),
    *("QUADOBJ", "QMATRIX", "QSECTION"),
)
_SENSES = {"MIN": 1, "MINIMIZE": 1, "MINIMISE": 1, "MAX": -1, "MAXIMIZE": -1, "MAXIMISE": -1}
BOUND_SIDES: dict[str, tuple[Kind, ...]] = {
    "LO": ("lower",),
    "UP": ("upper",),
    "FX": ("lower", "upper"),
    "LI": ("lower",),
    "UI": ("upper",),
}
_IMPLIED_BOUNDS: dict[str, dict[Kind, float]] = {
    "FR": {"lower": -math.inf, "upper": math.inf},
    "MI": {"lower": -math.inf},
    "PL": {"upper": math.inf},
    "BV": {"lower": 0.0, "upper": 1.0},
}
_LP_CONSTRAINTS = re.compile(r"\s*(s\.t\.|st\.?|subject\s+to|such\s+that):?$", re.IGNORECASE)


class Entry(NamedTuple):
    """The place of one number in the program. A cost is a coefficient of the objective row."""

    kind: Kind
    row: int = -1
    column: int = -1


class Core:
    """The numbers of the core file, with the line that gave each."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rows = Catalogue("row")
        self.columns = Catalogue("column")
        self.row_types: list[str] = []
        self.objective = -1
        self.sign = 1
        self.values: dict[Entry, float] = {}
        self.lines: dict[Entry, Line] = {}
        self.hessian: dict[tuple[int, int], float] = {}  # both triangles
        self.integers: set[int] = set()
        self.sets = {name: Sets(name) for name in ("RHS", "RANGES", "BOUNDS")}
        self.notes: list[str] = []

    def value(self, entry: Entry) -> float:
        """The number in the file, or else its default."""
        unlimited = entry.kind == "upper" or (
            entry.kind == "range" and self.row_types[entry.row] != "E"
        )
        return self.values.get(entry, math.inf if unlimited else 0.0)

    def is_idle(self, entry: Entry) -> bool:
        """Free rows other than the objective constrain nothing, and no free row has a range."""
        is_free = entry.row >= 0 and self.row_types[entry.row] == "N"
        return is_free and (entry.row != self.objective or entry.kind == "range")

    def describe(self, entry: Entry) -> str:
        if entry.kind in ("lower", "upper"):
            return f"the {entry.kind} bound of {self.columns.names[entry.column]}"
        row = self.rows.names[entry.row]
        if entry.kind == "coefficient":
            return f"the coefficient of {self.columns.names[entry.column]} in row {row}"
        return f"the {'range' if entry.kind == 'range' else 'right-hand side'} of row {row}"


def read_core(path: Path, relax_integers: bool) -> Core:
    try:
        return parse_file(path, _SECTIONS, lambda found: _Reader(path, relax_integers).read(found))
    except ModelError:
        if any(_LP_CONSTRAINTS.match(text) for _, text in significant_lines(path)):
            raise ModelError(
                f"{path} is in LP format, but the core must be in MPS. Write it as MPS, "
                "with the names and the order of rows and columns that the time file expects."
            ) from None
        raise


def pairs(line: Line, start: int, layout: str) -> list[tuple[str, str]]:
    """The (name, number) pairs that fill a line from word `start` on."""
    words = line.words[start:]
    if not words or len(words) % 2:
        raise line.malformed(layout)
    return list(zip(words[::2], words[1::2], strict=True))


class _Reader:
    def __init__(self, path: Path, relax_integers: bool) -> None:
        self.core = Core(path)
        self.relax_integers = relax_integers
        self.marked: dict[int, Line] = {}
        self.offered: list[tuple[str, list[str], Entry, float, Line]] = []

    def read(self, sections: list[Section]) -> Core:
        steps = {
            "ROWS": self._rows,
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective_name,
            "COLUMNS": self._columns,
            "RHS": self._row_values,
            "RANGES": self._row_values,
            "BOUNDS": self._bounds,
            "QUADOBJ": self._quadratic,
            "QMATRIX": self._quadratic,
            "QSECTION": self._quadratic,
        }
        for section in sorted(sections, key=lambda section: list(steps).index(section.name)):
            steps[section.name](section)
        if not len(self.core.columns):
            raise ModelError(f"{self.core.path} has no variables: COLUMNS is missing or empty.")
        if self.core.objective < 0:
            raise ModelError(f"{self.core.path} has no objective. Add a row of type N to ROWS.")
        self._settle_sets()
        self._settle_bounds()
        if self.relax_integers:
            self.core.integers.clear()
        return self.core

    def _rows(self, section: Section) -> None:
        core = self.core
        for line in section.lines:
            if len(line.words) != 2 or line.keyword not in ("N", "L", "G", "E"):
                raise line.malformed("a row type (N, L, G or E) and a name")
            if core.rows.has_exactly(line.words[1]):
                raise line.error(f"row {line.words[1]} is declared twice. Rename one.")
            row = core.rows.add(line.words[1])
            core.row_types.append(line.keyword)
            if line.keyword == "N" and core.objective < 0:
                core.objective = row

    def _sense(self, section: Section) -> None:
        line, word = _only_word(section)
        if word.upper() not in _SENSES:
            raise line.malformed("MIN or MAX")
        self.core.sign = _SENSES[word.upper()]

    def _objective_name(self, section: Section) -> None:
        line, word = _only_word(section)
        self.core.objective = self.core.rows.index(word, line)
        if self.core.row_types[self.core.objective] != "N":
            raise line.error(f"the objective {word} must be a row of type N.")

    def _columns(self, section: Section) -> None:
        core, is_integer = self.core, False
        for line in section.lines:
            marker = [word.strip("'\"").upper() for word in line.words[-2:]]
            if marker[0] == "MARKER" and not is_number(marker[-1]):
                if marker[-1] not in ("INTORG", "INTEND"):
                    raise line.error(f"the marker {marker[-1]} is not supported.")
                is_integer = marker[-1] == "INTORG"
                continue
            column = core.columns.add(line.words[0])
            if is_integer:
                core.integers.add(column)
                self.marked.setdefault(column, line)
            for row, number in pairs(line, 1, "a column, then pairs of a row and a number"):
                entry = Entry("coefficient", core.rows.index(row, line), column)
                self._store_once(entry, line.value(number), line)

    def _row_values(self, section: Section) -> None:
        kind: Kind = "rhs" if section.name == "RHS" else "range"
        for line in section.lines:
            names = line.words[: len(line.words) % 2]
            for name, number in pairs(
                line, len(names), "a set name, then pairs of a row and a number"
            ):
                row = self.core.rows.index(name, line)
                value = line.value(number, infinite=row != self.core.objective)
                self._offer(section, names, Entry(kind, row), value, line)

    def _bounds(self, section: Section) -> None:
        for line in section.lines:
            names, bounds = self._bound_fields(line)
            column = self.core.columns.index(names[-1], line)
            for side, value in bounds.items():
                self._offer(section, names[:-1], Entry(side, column=column), value, line)

    def _offer(
        self, section: Section, names: list[str], entry: Entry, value: float, line: Line
    ) -> None:
        """Hold a value back until it is known whether its set, if it names one, is used."""
        for name in names:
            self.core.sets[section.name].record(name, entry, line)
        self.offered.append((section.name, names, entry, value, line))

    def _settle_sets(self) -> None:
        for sets in self.core.sets.values():
            self.core.notes += sets.settle()
        for section, names, entry, value, line in self.offered:
            if not all(map(self.core.sets[section].is_used, names)):
                continue
            if section != "BOUNDS":
                self._store_once(entry, value, line)
                continue
            self._store(entry, value, line)
            if line.keyword in ("BV", "LI", "UI"):
                self.core.integers.add(entry.column)

    def _bound_fields(self, line: Line) -> tuple[list[str], dict[Kind, float]]:
        """The names on a line ([set,] column), and the bounds that it gives."""
        words = line.words[1:]
        if line.keyword in BOUND_SIDES and len(words) in (2, 3):
            value = line.value(words[-1], infinite=True)
            return words[:-1], dict.fromkeys(BOUND_SIDES[line.keyword], value)
        if line.keyword in _IMPLIED_BOUNDS and len(words) in (1, 2, 3):
            # These types need no number, yet many files give one.
            padded = is_number(words[-1]) and (
                len(words) == 3 or (len(words) == 2 and words[-1] not in self.core.columns)
            )
            if len(words) - padded <= 2:
                return words[: len(words) - padded], _IMPLIED_BOUNDS[line.keyword]
        if line.keyword in ("SC", "SI"):
            raise line.error("semi-continuous variables are not supported.")
        raise line.malformed("a bound type (UP, LO, FX, FR, MI, PL), a set, a column and a number")

    def _quadratic(self, section: Section) -> None:
        """QUADOBJ lists one triangle, QMATRIX both, and QSECTION either."""
        core = self.core
        if section.options and core.rows.find(section.header.words[1]) != core.objective:
            raise section.header.error("quadratic constraints are not supported.")
        if core.hessian:
            raise section.header.error("the objective has two quadratic sections. Merge them.")
        given: dict[tuple[int, int], tuple[float, Line]] = {}
        for line in section.lines:
            i = core.columns.index(line.words[0], line)
            for name, number in pairs(line, 1, "two columns and a number"):
                j = core.columns.index(name, line)
                if (i, j) in given or (section.name == "QUADOBJ" and (j, i) in given):
                    raise line.error(f"{section.name} gives this pair of columns twice.")
                given[i, j] = line.value(number), line
        for (i, j), (value, line) in given.items():
            mirror = given.get((j, i), (0.0 if section.name == "QMATRIX" else value,))[0]
            if mirror != value:
                raise line.error(
                    f"{section.name} is not symmetric here. Use QUADOBJ to give one triangle."
                )
            core.hessian[i, j] = core.hessian[j, i] = value

    def _settle_bounds(self) -> None:
        core = self.core
        unbounded, freed = [], []
        for column, name in enumerate(core.columns.names):
            lower, upper = Entry("lower", column=column), Entry("upper", column=column)
            if column in self.marked and lower not in core.values and upper not in core.values:
                unbounded.append((self.marked[column], name))
                if not self.relax_integers:
                    self._store(upper, 1.0, self.marked[column])
            if lower not in core.values and core.value(upper) < 0:
                self._store(lower, -math.inf, core.lines[upper])
                freed.append((core.lines[upper], name))
            low, high = core.value(lower), core.value(upper)
            if low > high or low == math.inf or high == -math.inf:
                raise core.lines[upper if upper in core.lines else lower].error(
                    f"the bounds of {name} cross: no number lies from {low:g} to {high:g}."
                )
        default = "is taken as binary. For more, give it an UP or PL bound"
        if self.relax_integers:
            default = "is relaxed to [0, inf), not to [0, 1]"
        for cases, message in (
            (freed, "has a negative upper bound and no lower one, which is taken as -inf."),
            (unbounded, f"is integer with no bounds, and {default}."),
        ):
            if cases:
                line, name = cases[0]
                more = f" So for {len(cases) - 1} more." if len(cases) > 1 else ""
                core.notes.append(line.says(f"{name} {message}{more}"))

    def _store_once(self, entry: Entry, value: float, line: Line) -> None:
        # Readers differ on a repeated coefficient: some add, and some keep the first or the last.
        before = self.core.values.get(entry)
        if before is not None and (before != value or (entry.kind == "coefficient" and value)):
            raise line.error(
                f"{self.core.describe(entry)} was already given on line "
                f"{self.core.lines[entry].number}. Keep one of them."
            )
        self._store(entry, value, line)

    def _store(self, entry: Entry, value: float, line: Line) -> None:
        if not self.core.is_idle(entry):
            self.core.values[entry], self.core.lines[entry] = value, line


def _only_word(section: Section) -> tuple[Line, str]:
    """The setting of a section, which stands on its header or on the next line."""
    words = section.header.words[1:] + [word for line in section.lines for word in line.words]
    if len(words) != 1:
        raise section.header.error(f"{section.name} takes one word, but has {len(words)}.")
    return next(section.lines, section.header), words[0]
