"""A result as JSON, as a table of the scenarios, and as a listing for the terminal."""

from __future__ import annotations

import csv
import io
import itertools
import json
import math
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dpme.driver.result import Result
from dpme.errors import ModelError
from dpme.frontends.arrays.problem import BilinearProblem
from dpme.model.fields import Array
from dpme.model.measures import CVaR
from dpme.support.files import replacing

if TYPE_CHECKING:
    import pandas as pd

STANDARD_OUTPUT = Path("-")
_RESULT_VERSION = 3
_MOST_LISTED = 20
_FORMULA = ("=", "+", "-", "@")
_CELLS_AT_ONCE = 100_000
"""The text of a table is many times its size in memory, so it is made in pieces."""


def version() -> str:
    from importlib import metadata

    return metadata.version("dpme")


def _is_stream(path: Path) -> bool:
    """Devices and pipes are written to, never replaced."""
    return path.is_char_device() or path.is_fifo() or path == Path("/dev/stdout")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ModelError(f"Cannot write {path}: {error.strerror}.") from None


def require_writable(destinations: Mapping[str, Path], sources: Sequence[Path]) -> None:
    """`destinations` are under the options that name them."""
    targets = {"/dev/stdout" if path == STANDARD_OUTPUT else path for path in destinations.values()}
    if len({os.path.realpath(target) for target in targets}) < len(destinations):
        raise ModelError(f"{' and '.join(destinations)} have one destination. Give each its own.")
    for flag, path in destinations.items():
        with _writing(path):
            if path == STANDARD_OUTPUT or _is_stream(path):
                continue
            if path.is_dir():
                raise ModelError(f"Cannot write {path}: it is a folder. Give {flag} a file's name.")
            if path.exists() and any(os.path.exists(s) and path.samefile(s) for s in sources):
                raise ModelError(
                    f"{flag} would overwrite the problem, {path}. Choose another name."
                )
            tempfile.TemporaryFile(dir=path.resolve().parent).close()


def write_json(path: Path, document: dict[str, Any]) -> None:
    _write(path, [json.dumps(document, indent=2, allow_nan=False) + "\n"])


def write_csv(path: Path, frame: pd.DataFrame) -> None:
    """Every name is quoted, and marked as text if a spreadsheet would run it as a formula."""
    index = "scenario"
    while index in frame.columns:
        index += "_"
    names = ["'" * name.lstrip().startswith(_FORMULA) + name for name in (index, *frame.columns)]
    header = io.StringIO()
    csv.writer(header, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(names)
    step = 1 + _CELLS_AT_ONCE // len(names)
    rows = (
        frame.iloc[at : at + step].to_csv(header=False, lineterminator="\n")
        for at in range(0, len(frame), step)
    )
    _write(path, itertools.chain([header.getvalue()], rows))


def _write(path: Path, parts: Iterable[str]) -> None:
    if path == STANDARD_OUTPUT:
        sys.stdout.writelines(parts)
        return
    with _writing(path), path.open("ab") if _is_stream(path) else replacing(path.resolve()) as file:
        file.writelines(part.encode() for part in parts)


def document(
    path: Path, problem: BilinearProblem, result: Result, names: list[str], is_sample: bool
) -> dict[str, Any]:
    def number(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    return {
        "format_version": _RESULT_VERSION,
        "dpme_version": version(),
        "problem": str(path),
        "scenarios": problem.scenario_count,
        "sampled": is_sample,
        "risk": None if problem.risk is None else _settings(problem.risk),
        "sense": "min" if problem.sign == 1 else "max",
        "status": result.status,
        "message": result.message,
        "objective": number(result.objective),
        "bound": number(result.bound),
        "gap": number(result.gap),
        "claimed_bound": number(result.claimed_bound),
        "gap_interval": None,
        "interval": None if result.interval is None else [*map(number, result.interval)],
        "kkt_abs": number(result.kkt_abs),
        "kkt_rel": number(result.kkt_rel),
        "iterations": int(result.iterations),
        "seconds": number(result.seconds),
        "solver_seconds": number(result.solver_seconds),
        "names": names,
        "x": [*map(number, result.x)],
    }


def _settings(risk: Any) -> dict[str, Any]:
    """A saved problem may have any of dpme's measures. An array of distances is left out."""
    numbers = {name: value for name, value in vars(risk).items() if isinstance(value, float | int)}
    return numbers if isinstance(risk, CVaR) else {"measure": type(risk).__name__, **numbers}


def listing(names: list[str], x: Array, document: Mapping[str, Any]) -> str:
    """The solution by name. Of a long one, the largest entries, in their own order."""
    shown = sorted(sorted(range(len(x)), key=lambda index: -abs(x[index]))[:_MOST_LISTED])
    width = max(len(names[index]) for index in shown)
    lines = ["", "First-stage solution"]
    lines += [f"  {names[index]:<{width}}  {x[index] + 0.0:>16.9g}" for index in shown]
    if len(shown) < len(x):
        lines.append(f"  ... and {len(x) - len(shown):,} no larger in size; --json lists them all.")
    if document["sampled"]:
        lines += [
            "",
            f"The objective and bound are those of {document['scenarios']:,} drawn scenarios.",
        ]
    if (interval := document["gap_interval"]) is not None:
        lines += [
            "",
            f"With 95% confidence, this solution is within {interval[1]:.6g} of the optimum.",
        ]
    return "\n".join(lines)
