"""What the three files share: compression, encodings, comments, sections, fields and numbers."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import math
import re
import zlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from dpme.errors import ModelError
from dpme.problems.parsing import INFINITE_BOUND

_Parsed = TypeVar("_Parsed")
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_NAME_FIELDS = ((4, 12), (14, 22), (39, 47))
_TITLES = ("NAME", "TIME", "STOCH")
# Byte-order marks, the end-of-file mark of DOS, and the padding of record-based systems.
_INVISIBLE = re.compile("[\ufeff\u200b\x1a\0]")


@dataclass(frozen=True, slots=True)
class Line:
    path: Path
    number: int
    words: list[str]

    @property
    def keyword(self) -> str:
        return self.words[0].upper()

    def says(self, message: str) -> str:
        return f"{self.path}, line {self.number}: {message}"

    def error(self, message: str) -> ModelError:
        error = ModelError(self.says(message))
        error.__dict__["line"] = self.number
        return error

    def malformed(self, layout: str) -> ModelError:
        return self.error(f"expected {layout}, but found '{' '.join(self.words)[:80]}'.")

    def value(self, word: str, infinite: bool = False) -> float:
        """Read a number. Where `infinite` is allowed, 1e20 or more counts as such."""
        if not is_number(word):
            hint = " Write decimals with a point." if "," in word else ""
            raise self.error(f"'{word}' is not a number.{hint}")
        value = float(word.lower().replace("d", "e"))
        if infinite and abs(value) >= INFINITE_BOUND:
            return math.copysign(math.inf, value)
        if math.isinf(value):
            raise self.error(f"'{word}' is infinite, and a finite number is needed here.")
        return value


@dataclass(frozen=True)
class Section:
    header: Line
    lines: list[Line] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.header.keyword

    @property
    def options(self) -> list[str]:
        return [word.upper() for word in self.header.words[1:]]


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def parse_file(
    path: Path, known: Collection[str], parse: Callable[[list[Section]], _Parsed]
) -> _Parsed:
    """Parse with free columns, and failing that with fixed ones, where names may hold spaces."""
    text = _significant_lines(path)
    try:
        return parse(_sections(path, text, known, str.split))
    except ModelError as free:
        if all(_fixed_fields(line) == line.split() for _, line in text):
            raise
        try:
            return parse(_sections(path, text, known, _fixed_fields))
        except ModelError as fixed:
            # The reading that got further is the one that the author meant.
            raise max(free, fixed, key=lambda error: getattr(error, "line", math.inf)) from None


def _decode(path: Path) -> str:
    try:
        data = path.read_bytes()
        for magic, decompress in _DECOMPRESSORS.items():
            if data.startswith(magic):
                data = decompress(data)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or f"the compressed data is damaged ({error})"
        raise ModelError(f"Cannot read {path}: {cause}.") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    # Bytes that are not UTF-8 are taken as Latin-1, which keeps different names different.
    text = data.decode("utf-8", errors="surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), text)


def _significant_lines(path: Path) -> list[tuple[int, str]]:
    """Number the lines, and drop the blank ones and the comments."""
    text = _INVISIBLE.sub("", _decode(path)).replace("\u2212", "-")
    lines = []
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        if "*" in line or "$" in line:
            line = re.sub(r"^\*.*|^\s+\*+(\s.*|$)|\s\$(\s.*|$)", "", line)
        if line.strip():
            lines.append((number, line.rstrip()))
    if not lines:
        raise ModelError(f"{path} is empty.")
    margin = min(len(line) - len(line.lstrip()) for _, line in lines)
    return [(number, line[margin:]) for number, line in lines] if margin else lines


def _fixed_fields(line: str) -> list[str]:
    if not line.startswith(" ") or "\t" in line:
        return line.split()
    for start, stop in _NAME_FIELDS:
        name = line[start:stop].strip()
        if " " in name and not (line[start - 1] + line[stop : stop + 1]).strip():
            line = (
                line[:start] + line[start:stop].replace(name, name.replace(" ", "\0")) + line[stop:]
            )
    return [word.replace("\0", " ") for word in line.split()]


def _sections(
    path: Path,
    text: list[tuple[int, str]],
    known: Collection[str],
    split: Callable[[str], list[str]],
) -> list[Section]:
    sections: list[Section] = []
    lines = _classified(path, text, known, split)
    for line, is_header in lines:
        if not is_header:
            if not sections or sections[-1].name in _TITLES:
                raise line.malformed("a section name in the first column")
            sections[-1].lines.append(line)
        elif line.keyword == "ENDATA":
            _require_no_sequel(lines, known)
            return [section for section in sections if section.name not in _TITLES]
        elif line.keyword in known:
            sections.append(Section(line))
        else:
            raise line.error(
                f"the section {line.words[0][:40]} is unknown or not supported. "
                f"This file may have {', '.join(known)}."
            )
    raise Line(path, text[-1][0], []).error("the file ends without ENDATA. Is it cut short?")


def _classified(
    path: Path,
    text: list[tuple[int, str]],
    known: Collection[str],
    split: Callable[[str], list[str]],
) -> Iterator[tuple[Line, bool]]:
    """Yield each line, and whether it is a header. Free columns need not indent their data."""
    indents_data = any(content[0].isspace() for _, content in text)
    for position, (number, content) in enumerate(text):
        line = Line(path, number, split(content))
        count = len(line.words)
        if content[0].isspace():
            yield line, count == 1 and line.keyword == "ENDATA"
        elif position and count > 2 and is_number(line.words[-1]):
            yield line, False
        elif line.keyword in known or line.keyword == "ENDATA" or not position:
            yield line, True
        else:
            is_sense = count == 1 and line.keyword.startswith(("MAX", "MIN"))
            yield line, not is_sense and (indents_data or count == 1)


def _require_no_sequel(rest: Iterator[tuple[Line, bool]], known: Collection[str]) -> None:
    """Remarks may follow ENDATA, but a further section would be lost without a word."""
    for line, is_header in rest:
        if is_header and line.keyword in known and len(line.words) <= 3:
            raise line.error(f"{line.words[0]} comes after ENDATA. Move it up, or delete it.")


class Catalogue:
    """Names in order of appearance. Letter case matters only where it tells two names apart."""

    def __init__(self, kind: str) -> None:
        self.names: list[str] = []
        self._kind = kind
        self._exact: dict[str, int] = {}
        self._folded: dict[str, int | None] = {}

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: str) -> bool:
        return self.find(name) is not None

    def add(self, name: str) -> int:
        """The position of exactly this name, which is appended if it is new."""
        if name not in self._exact:
            folded = name.casefold()
            self._folded[folded] = None if folded in self._folded else len(self)
            self._exact[name] = len(self)
            self.names.append(name)
        return self._exact[name]

    def has_exactly(self, name: str) -> bool:
        return name in self._exact

    def find(self, name: str) -> int | None:
        index = self._exact.get(name)
        return self._folded.get(name.casefold()) if index is None else index

    def index(self, name: str, line: Line) -> int:
        index = self.find(name)
        if index is None:
            raise line.error(f"there is no {self._kind} named '{name}'. Check its spelling.")
        return index
