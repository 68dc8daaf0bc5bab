"""`instance.path` as a folder of problems: its members, their short names and known optima."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dpme.errors import ModelError
from dpme.frontends.smps.files import locate
from dpme.study.plan import PATH
from dpme.study.planning.sweep import Point
from dpme.study.records import finite
from dpme.study.targets import TARGET

OPTIMA = "optima.csv"
_ENDING = re.compile(r"\.(npz|smps|sto|stoc|stoch|cor|core|tim|time)(\.(gz|bz2|xz|txt))*$", re.I)
_DEEPEST = 5
"""A link to a folder above would otherwise lead on for ever."""


def expand(point: Point) -> Iterator[Point]:
    """One point for each problem in the folder that this one names, if it names such a folder."""
    instance = point.config["instance"]
    if instance.get(TARGET) != "dpme.read_smps" or not isinstance(instance.get("path"), str):
        yield point
        return
    root = Path(instance["path"])
    members = (_members(root, _DEEPEST) if root.is_dir() else []) or [root]
    for member in members:
        own = instance if member == root else instance | {"path": member.as_posix()}
        if _kind(member) == "npz":
            own = own | {TARGET: "dpme.study.running.instances.load"}
        config, applied = point.config | {"instance": own}, point.applied | {PATH: own["path"]}
        yield replace(point, config=config, applied=applied, in_set=member != root)


def _members(folder: Path, depth: int) -> list[Path]:
    if _stoch_file(folder):
        return [folder]
    entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    files = {path: _kind(path) for path in entries if path.is_file()}
    lists = [path for path, kind in files.items() if kind == "smps"]
    listed = set(map(_stoch_file, lists))
    found = lists + [p for p, kind in files.items() if kind.startswith("sto") and p not in listed]
    if not found and {"cor", "core", "tim", "time"} & set(files.values()):
        found = [folder]  # It is broken, and its runs will say how.
    found += [path for path, kind in files.items() if kind == "npz"]
    inner = (_members(path, depth - 1) for path in entries if depth and path.is_dir())
    return sorted(found + [member for members in inner for member in members])


def _stoch_file(path: Path) -> Path | None:
    with suppress(ModelError):
        return locate(path).stoch
    return None


def _kind(path: Path) -> str:
    return match[1].lower() if (match := _ENDING.search(path.name)) else ""


def short_names(paths: Iterable[str]) -> dict[str, str]:
    """Each file's name without its ending, after as many of its folders as tell it from others."""
    parts = {path: Path(_ENDING.sub("", path)).absolute().parts for path in paths}
    names = {path: path for path in parts}
    for count in range(max(map(len, parts.values()), default=0), 0, -1):
        tails = {path: "/".join(own[-count:]) for path, own in parts.items()}
        uses = Counter(tails.values())
        names |= {path: tail for path, tail in tails.items() if uses[tail] == 1}
    return names


def known_optimum(path: str) -> float | None:
    """From the optima.csv beside the problem, or else in the folder above that."""
    problem = Path(_ENDING.sub("", path)).absolute()
    for folder in problem.parents[:2]:
        if (folder / OPTIMA).is_file():
            optima, name = _read_optima(folder / OPTIMA), problem.relative_to(folder).as_posix()
            return optima.get(name, optima.get(problem.name))
    return None


def _read_optima(file: Path) -> dict[str, float]:
    optima: dict[str, float] = {}
    with file.open(encoding="utf-8-sig", errors="replace", newline="") as text:
        reader = csv.DictReader(text, restval="")
        try:
            reader.fieldnames = [name.strip().lower() for name in reader.fieldnames or ()]
            if not {"name", "optimum"} <= set(reader.fieldnames):
                raise ValueError("it needs the columns name and optimum, with commas between")
            for line in (line for line in reader if line["optimum"].strip()):
                if None in line:
                    raise ValueError("it has more fields than the first line has names")
                name, given = _ENDING.sub("", line["name"].strip()), line["optimum"].strip()
                if (value := finite(given)) is None:
                    raise ValueError(f"the optimum {given!r} is not a finite number")
                if optima.setdefault(name, value) != value:
                    raise ValueError(f"{name} has another optimum above")
        except (ValueError, csv.Error) as error:
            raise ModelError(f"{file}, line {max(reader.line_num, 1)}: {error}.") from None
    return optima
