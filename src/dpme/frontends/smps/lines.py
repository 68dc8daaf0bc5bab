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
from typing import TypeAlias, TypeVar

from dpme.errors import ModelError
from dpme.frontends.arrays.parsing import INFINITE_BOUND

_Parsed = TypeVar("_Parsed")
_Record: TypeAlias = tuple[int, str]
_Splitter: TypeAlias = Callable[[str], list[str]]
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.I | re.ASCII)
_NAME_FIELDS = ((4, 12), (14, 22), (39, 47))
_TITLES = ("NAME", "TIME", "STOCH")
_ENDS = ("ENDATA", "ENDDATA")
# Elsewhere on a line, a name may hold or start with * or $.
_COMMENT = re.compile(r"^\*.*|\s(\*+|\$)(\s.*|$)|(?<=\d|\.)\s+\$(?!\S*\s+[-+.\d]).*")
# Byte-order marks, the end-of-file mark of DOS, and the padding of record-based systems.
_INVISIBLE = re.compile("[\ufeff\u200b\x1a\0]")


@dataclass(slots=True)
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
        return ModelError(self.says(message))

    def malformed(self, layout: str) -> ModelError:
        return self.error(f"expected {layout}, but found {' '.join(self.words)[:80]!r}.")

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
    name: str
    split: _Splitter
    records: list[_Record] = field(default_factory=list)

    @property
    def lines(self) -> Iterator[Line]:
        """Split as they are needed, since a stoch file can have millions."""
        path = self.header.path
        return (Line(path, number, self.split(content)) for number, content in self.records)

    @property
    def options(self) -> list[str]:
        return [word.upper() for word in self.header.words[1:]]


def is_number(word: str) -> bool:
    return _NUMBER.fullmatch(word) is not None


def parse_file(
    path: Path, known: Collection[str], parse: Callable[[list[Section]], _Parsed]
) -> _Parsed:
    """Parse with free columns, and failing that with fixed ones, where names may hold spaces."""
    text = significant_lines(path)
    try:
        return parse(_sections(path, text, known, str.split))
    except ModelError as free:
        spaced = {number for number, line in text if _fixed_fields(line) != line.split()}
        if not spaced or not all(_keeps_fixed_columns(line) for _, line in text):
            raise
        try:
            return parse(_sections(path, text, known, _fixed_fields))
        except ModelError as fixed:
            # Fixed columns were meant if they got past a line that free columns could not read.
            stop = _line_reached(free)
            raise fixed if stop in spaced and _line_reached(fixed) > stop else free from None


def _line_reached(error: ModelError) -> float:
    place = re.search(r", line (\d+): ", str(error))
    return int(place[1]) if place else math.inf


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


def significant_lines(path: Path) -> list[_Record]:
    """Number the lines, and drop the blank ones and the comments."""
    text = _INVISIBLE.sub("", _decode(path)).replace("\u2212", "-")
    lines = []
    for number, line in enumerate(re.split(r"\r*\n|\r", text), 1):
        if "*" in line or "$" in line:
            line = _COMMENT.sub("", line)
        if line.strip():
            lines.append((number, line.rstrip()))
    if not lines:
        raise ModelError(f"{path} is empty.")
    margin = min(len(line) - len(line.lstrip()) for _, line in lines)
    return [(number, line[margin:]) for number, line in lines] if margin else lines


def _keeps_fixed_columns(line: str) -> bool:
    gaps = line[3:4] + line[12:14] + line[22:24]
    return not line[0].isspace() or ("\t" not in line and not gaps.strip())


def _fixed_fields(line: str) -> list[str]:
    if not line.startswith(" "):
        return line.split()
    for start, stop in _NAME_FIELDS:
        name = line[start:stop].strip()
        if " " in name and not (line[start - 1] + line[stop : stop + 1]).strip():
            line = (
                line[:start] + line[start:stop].replace(name, name.replace(" ", "\0")) + line[stop:]
            )
    return [word.replace("\0", " ") for word in line.split()]


def _sections(
    path: Path, text: list[_Record], known: Collection[str], split: _Splitter
) -> list[Section]:
    sections: list[Section] = []
    records = zip(text, _header_flags(text, known), strict=True)
    for record, is_header in records:
        if not is_header and sections and sections[-1].name not in _TITLES:
            sections[-1].records.append(record)
            continue
        line = Line(path, record[0], record[1].split())
        if not is_header:
            raise line.malformed("a section name in the first column")
        if line.keyword in _ENDS:
            _require_no_sequel(path, (later for later, flag in records if flag), known)
            return [section for section in sections if section.name not in _TITLES]
        if line.keyword not in known:
            raise line.error(
                f"the section {line.words[0][:40]!r} is unknown or not supported. "
                f"This file may have {', '.join(known)}."
            )
        sections.append(Section(line, line.keyword, split))
    raise Line(path, text[-1][0], []).error("the file ends without ENDATA. Is it cut short?")


def _header_flags(text: list[_Record], known: Collection[str]) -> Iterator[bool]:
    """Headers start in the first column, but in free columns so may the data."""
    keywords = {*known, *_ENDS}
    indents_data = any(content[0].isspace() for _, content in text[1:])
    yield True
    for _, content in text[1:]:
        if content[0].isspace():
            yield content.lstrip().upper() in keywords
            continue
        words = content.upper().split()
        if len(words) > 2 and is_number(words[-1]):
            yield False
        elif len(words) == 1:
            yield not words[0].startswith(("MAX", "MIN"))
        else:
            yield indents_data or words[0] in keywords


def _require_no_sequel(path: Path, headers: Iterator[_Record], known: Collection[str]) -> None:
    """Remarks may follow ENDATA, but a further section would be lost without a word."""
    for number, content in headers:
        line = Line(path, number, content.split())
        if line.keyword in known and len(line.words) <= 3:
            raise line.error(f"{line.words[0]} comes after ENDATA. Move it up, or delete it.")
