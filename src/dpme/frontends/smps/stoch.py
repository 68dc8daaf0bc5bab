"""The stoch file: the distribution of the entries that are random."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dpme.frontends.smps.catalogue import Catalogue
from dpme.frontends.smps.core import BOUND_SIDES, Core, Entry, pairs
from dpme.frontends.smps.distributions import Continuous, Discrete, Source
from dpme.frontends.smps.lines import Line, Section, is_number, parse_file
from dpme.frontends.smps.periods import Periods
from dpme.support.memory import require_memory

_SECTIONS = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS")
_MODES = ("REPLACE", "ADD", "MULTIPLY")
# What files call a set that the core leaves unnamed, or names otherwise.
_USUAL_NAMES = {
    "RHS": re.compile(r"RHS_?\d*|RIGHT", re.IGNORECASE),
    "RANGES": re.compile(r"(RANGES?|RNG)_?\d*", re.IGNORECASE),
}


@dataclass(frozen=True)
class Stoch:
    path: Path
    sources: list[Source]
    lines: dict[Entry, Line]
    """Where each random entry first appears."""
    notes: list[str]


def read_stoch(path: Path, core: Core, periods: Periods) -> Stoch:
    return parse_file(path, _SECTIONS, lambda found: _Reader(core, periods).read(path, found))


@dataclass(slots=True)
class _Outcome:
    prob: float
    parent: int | None
    """The earlier outcome that gives the values left out here. With None, the core does."""
    values: dict[Entry, float] = field(default_factory=dict)


@dataclass(eq=False)
class _Table:
    """A discrete source while it is being read."""

    line: Line
    title: str
    positions: dict[Entry, int] = field(default_factory=dict)
    outcomes: list[_Outcome] = field(default_factory=list)

    def open(self, line: Line, word: str, parent: int | None) -> None:
        prob = line.value(word)
        if not 0 <= prob <= 1.05:
            raise line.error(f"the probability is {word}, but must lie between 0 and 1.")
        self.outcomes.append(_Outcome(prob, parent))

    def finished(self, core: Core) -> Discrete:
        prob = np.array([outcome.prob for outcome in self.outcomes])
        if abs(prob.sum() - 1) > 0.05:
            raise self.line.error(
                f"the probabilities of {self.title} sum to {prob.sum():.9g}, not 1. "
                "Correct them, or add the missing outcomes."
            )
        require_memory(16.0 * len(prob) * len(self.positions), self.line.says(self.title))
        defaults = np.array([core.value(entry) for entry in self.positions])
        rows = np.empty((len(prob), len(defaults)))
        for row, outcome in zip(rows, self.outcomes, strict=True):
            row[:] = defaults if outcome.parent is None else rows[outcome.parent]
            row[[self.positions[entry] for entry in outcome.values]] = [*outcome.values.values()]
        return Discrete(self.line, list(self.positions), rows.T, prob)


class _Reader:
    def __init__(self, core: Core, periods: Periods) -> None:
        self.core, self.periods = core, periods
        self.sources: list[_Table | Continuous] = []
        self.tables: dict[object, _Table] = {}
        self.owners: dict[Entry, _Table | Continuous] = {}
        self.lines: dict[Entry, Line] = {}
        self.resolved: dict[tuple[str, str], Entry] = {}
        self.scenarios = Catalogue("earlier scenario")
        self.labels: dict[str, Line] = {}
        self.mode = "REPLACE"

    def read(self, path: Path, sections: list[Section]) -> Stoch:
        for section in sections:
            distribution = self._start(section)
            if section.name != "INDEP":
                self._joint(section)
                continue
            for line in section.lines:
                self._independent(line, distribution)
        notes = self._check_periods()
        if not self.sources:
            notes.append(f"{path} has no random data, so the core is the only scenario.")
        sources = [s.finished(self.core) if isinstance(s, _Table) else s for s in self.sources]
        return Stoch(path, sources, self.lines, notes)

    def _start(self, section: Section) -> str:
        """Take the mode from a header, and return its distribution."""
        options = section.options
        self.mode = options.pop() if options and options[-1] in _MODES else "REPLACE"
        distribution = " ".join(options) or "DISCRETE"
        supported = ("DISCRETE", "NORMAL", "UNIFORM") if section.name == "INDEP" else ("DISCRETE",)
        if distribution not in supported:
            raise section.header.error(
                f"{section.name} {distribution} is not supported. Use {' or '.join(supported)}, "
                "or give dpme.BilinearProblem a sampler."
            )
        return distribution

    def _independent(self, line: Line, distribution: str) -> None:
        entries, start = self._target(line)
        words = self._with_period_joined(line.words, start + 1)[start:]
        if len(words) not in (2, 3):
            last = {"DISCRETE": "a probability", "NORMAL": "a variance", "UNIFORM": "a number"}
            raise line.malformed(f"two names, a number, a period and {last[distribution]}")
        if len(words) == 3:
            self._period(line, words[1])
        if distribution == "DISCRETE":
            table = self._table(tuple(entries), line, self.core.describe(entries[0]))
            table.open(line, words[-1], None)
            for entry in entries:
                self._set(table, entry, words[0], line)
        elif not self.core.is_idle(entries[0]):
            source = self._continuous(line, entries, distribution, words[0], words[-1])
            self.sources.append(source)
            for entry in entries:
                self._claim(entry, source, line)

    def _continuous(
        self, line: Line, entries: list[Entry], distribution: str, first: str, second: str
    ) -> Continuous:
        a, b = line.value(first), line.value(second)
        shift, scale = self._transform(entries[0], line)
        if any(self._transform(entry, line) != (shift, scale) for entry in entries):
            raise line.error(f"{self.mode} on an FX bound needs a column that the core fixes.")
        if distribution == "NORMAL":
            if b < 0:
                raise line.error(f"the variance is {second}, but cannot be negative.")
            return Continuous(entries, "normal", shift + scale * a, scale * math.sqrt(b))
        if a > b:
            raise line.error(f"the interval from {first} to {second} is empty. Swap its ends.")
        return Continuous(entries, "uniform", shift + scale * (a + b) / 2, scale * (b - a) / 2)

    def _joint(self, section: Section) -> None:
        """BLOCKS and SCENARIOS: a BL or SC line opens an outcome, and its values follow."""
        code, begin = ("BL", self._block) if section.name == "BLOCKS" else ("SC", self._scenario)
        table = None
        for line in section.lines:
            if line.keyword == code and not self._names_a_coefficient(line):
                table = begin(line)
            elif table is None:
                raise line.malformed(f"a line that starts with {code}")
            elif self._names_a_bound(line):
                entries, start = self._target(line)
                if len(line.words) != start + 1:
                    raise line.malformed("a bound type, a set, a column and a number")
                for entry in entries:
                    self._set(table, entry, line.words[start], line)
            else:
                for row, number in pairs(line, 1, "a name, then pairs of a row and a number"):
                    self._set(table, self._entry(line.words[0], row, line), number, line)

    def _block(self, line: Line) -> _Table:
        words = self._with_period_joined(line.words, 2)
        if len(words) not in (3, 4):
            raise line.malformed("BL, a block's name, a period and a probability")
        if len(words) == 4:
            self._period(line, words[2])
        table = self._table(("BL", line.words[1]), line, f"block {line.words[1]}")
        table.open(line, words[-1], 0 if table.outcomes else None)
        return table

    def _scenario(self, line: Line) -> _Table:
        words = self._with_period_joined(line.words, 4)
        if len(words) == 6 and is_number(words[5]):
            words = words[:5]  # SCIP's lower bound on the scenario's cost, a hint to its solver
        if len(words) not in (4, 5):
            raise line.malformed("SC, a scenario's name, its parent, a probability and a period")
        if len(words) == 5:
            self._period(line, words[4])
        name, parent = (word.strip("'\"") for word in line.words[1:3])
        if self.scenarios.has_exactly(name):
            raise line.error(f"scenario {name} is declared twice. Rename one.")
        from_core = parent.upper() == "ROOT" and not self.scenarios.has_exactly(parent)
        table = self._table("SC", line, "the scenarios")
        table.open(line, line.words[3], None if from_core else self.scenarios.index(parent, line))
        self.scenarios.add(name)
        return table

    def _table(self, key: object, line: Line, title: str) -> _Table:
        if key not in self.tables:
            self.tables[key] = _Table(line, title)
            self.sources.append(self.tables[key])
        return self.tables[key]

    def _set(self, table: _Table, entry: Entry, word: str, line: Line) -> None:
        """Give an entry its value in the table's newest outcome."""
        if self.core.is_idle(entry):
            return
        is_limit = entry.kind != "coefficient" and entry.row != self.core.objective
        shift, scale = self._transform(entry, line)
        value = shift + scale * line.value(word, infinite=is_limit and self.mode == "REPLACE")
        if entry not in table.positions:
            self._claim(entry, table, line)
            table.positions[entry] = len(table.positions)
        values = table.outcomes[-1].values
        if entry in values and (values[entry] != value or self.mode != "REPLACE"):
            raise line.error(f"this outcome gives {self.core.describe(entry)} twice. Keep one.")
        values[entry] = value

    def _transform(self, entry: Entry, line: Line) -> tuple[float, float]:
        """The shift and the scale that turn a number in this section into the entry's value."""
        if self.mode == "REPLACE":
            return 0.0, 1.0
        base = self.core.value(entry)
        if math.isinf(base):
            raise line.error(
                f"{self.mode} needs a finite value in the core for {self.core.describe(entry)}."
            )
        return (base, 1.0) if self.mode == "ADD" else (0.0, base)

    def _claim(self, entry: Entry, source: _Table | Continuous, line: Line) -> None:
        if self.owners.setdefault(entry, source) is not source:
            raise line.error(
                f"{self.core.describe(entry)} already has a distribution, from line "
                f"{self.lines[entry].number}. Keep one of them."
            )
        self.lines.setdefault(entry, line)

    def _names_a_coefficient(self, line: Line) -> bool:
        """A column may be called UP, BL or SC."""
        words, core = line.words, self.core
        return len(words) > 1 and words[0] in core.columns and words[1] in core.rows

    def _names_a_bound(self, line: Line) -> bool:
        return line.keyword in BOUND_SIDES and not self._names_a_coefficient(line)

    def _target(self, line: Line) -> tuple[list[Entry], int]:
        """The entries that a line starts by naming, and the position of the next word."""
        if len(line.words) < 3:
            raise line.malformed("two names and a number")
        if not self._names_a_bound(line):
            return [self._entry(line.words[0], line.words[1], line)], 2
        name, core = line.words[1], self.core
        named = name in core.sets["BOUNDS"] or name not in core.columns
        if named:
            core.sets["BOUNDS"].require_used(name, line)
        column = core.columns.index(line.words[1 + named], line)
        return [Entry(side, column=column) for side in BOUND_SIDES[line.keyword]], 2 + named

    def _entry(self, name: str, row_name: str, line: Line) -> Entry:
        if (name, row_name) not in self.resolved:
            self.resolved[name, row_name] = self._resolve(name, row_name, line)
        return self.resolved[name, row_name]

    def _resolve(self, name: str, row_name: str, line: Line) -> Entry:
        section = self._set_called(name, line)
        is_reversed = row_name in self.core.sets["BOUNDS"] and row_name not in self.core.rows
        if section == "BOUNDS" or (section is None and is_reversed):
            names = f"{name} {row_name}" if section else f"{row_name} {name}"
            raise line.error(
                "a random bound needs its type, UP, LO or FX, then its set and its column. "
                f"For an upper bound, start the line with 'UP {names}'."
            )
        row = self.core.rows.index(row_name, line)
        if section is None:
            return Entry("coefficient", row, self.core.columns.index(name, line))
        self.core.sets[section].require_used(name, line)
        return Entry("rhs" if section == "RHS" else "range", row)

    def _set_called(self, name: str, line: Line) -> str | None:
        """The core section with a set of this name, or None for a column."""
        meanings: dict[str | None, Catalogue] = {None: self.core.columns}
        meanings |= {key: self.core.sets[key] for key in _USUAL_NAMES}
        found = [key for key, names in meanings.items() if names.has_exactly(name)] or [
            key for key, names in meanings.items() if name in names
        ]
        if len(found) > 1:
            both = " and ".join(f"the {key} set" if key else "a column" for key in found)
            raise line.error(f"{name} is the name of {both}. Rename one in the core file.")
        found = found or [key for key, usual in _USUAL_NAMES.items() if usual.fullmatch(name)]
        if not found and name not in self.core.sets["BOUNDS"]:
            rhs = (*self.core.sets["RHS"].names, "RHS")[0]
            raise line.error(
                f"'{name}' is neither a column of the core nor its right-hand side, {rhs}. "
                "Check its spelling."
            )
        return found[0] if found else "BOUNDS"

    def _with_period_joined(self, words: list[str], start: int) -> list[str]:
        """Make one word of a period's name with spaces, if one begins at `start`."""
        for stop in range(len(words), start + 1, -1):
            if (name := " ".join(words[start:stop])) in self.periods.names:
                return [*words[:start], name, *words[stop:]]
        return words

    def _period(self, line: Line, label: str) -> None:
        label = " ".join(label.split())
        if is_number(label) and label not in self.periods.names and label not in ("1", "2"):
            raise line.error(f"there is a number, {label}, where the period's name belongs.")
        if self.periods.names.find(label) != 0 or len(self.periods.names) < 2:
            self.labels.setdefault(label.casefold(), line)

    def _check_periods(self) -> list[str]:
        """Rows and columns settle an entry's stage, so a period's name is only a cross-check."""
        names = self.periods.names
        strangers = [line for label, line in self.labels.items() if label not in names]
        if len(names) < 2 or not strangers:
            return []
        cause = f"its period is neither {' nor '.join(names.names)}, which the time file lists"
        if len(self.labels) > 1:
            raise strangers[0].error(f"{cause}. dpme solves two-stage problems.")
        return [strangers[0].says(f"{cause}; it is taken as the second.")]
