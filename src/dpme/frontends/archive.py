"""Saved problems: a NumPy `.npz` archive of plain arrays, described in docs/formats.md."""

import dataclasses
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from dpme.errors import DPMEError, ModelError
from dpme.frontends.arrays import parsing
from dpme.frontends.arrays.stages import FirstStage, Scenarios
from dpme.model.canonical import SECOND_FIELDS, Names
from dpme.model.fields import Matrix, Vector
from dpme.model.measures.cvar import CVaR
from dpme.support.files import replacing
from dpme.support.memory import require_memory, watching_memory

# Version 2 adds integers and risk. Without them a file stays at 1, which every release reads.
FORMAT_VERSION = 2
_T = TypeVar("_T")
_FIRST = ("c", "A", "a_lo", "a_hi", "x_lo", "x_hi", "P")
_NAMES = tuple(field.name for field in dataclasses.fields(Names))


def save(problem: Any, names: Names, path: str | os.PathLike[str]) -> None:
    """Write a `BilinearProblem`."""
    if not isinstance(problem.scenarios, Scenarios):
        raise ModelError(
            "A problem with a sampler cannot be saved. Draw from it first: problem.sample(1000)."
        )
    if problem.scenarios.integer.any():
        raise ModelError("A problem with integers in its second stage cannot be saved.")
    if problem.share is not None:
        raise ModelError("One rank's share of a problem cannot be saved. Leave out `share`.")
    arrays: dict[str, Any] = {
        "format_version": 1,
        "offset": problem.offset,
        "sign": problem.sign,
        "prob": problem.scenarios.prob,
    }
    if problem.first.integer.any() or problem.risk is not None:
        risk = () if problem.risk is None else (problem.risk.alpha, problem.risk.weight)
        arrays["format_version"] = 2
        arrays |= {"integer": problem.first.integer, "cvar": np.array(risk, dtype=float)}
    if problem.start is not None:
        arrays["start"] = problem.start
    for name in _FIRST:
        value = getattr(problem.first, name)
        parse = parsing.matrix(name, value, None, None) if sp.issparse(value) else None
        arrays |= _flatten(name, parse or Vector.shared(value))
    for name in SECOND_FIELDS:
        arrays |= _flatten(name, getattr(problem.scenarios, name))
    for name in _NAMES:
        arrays[f"names.{name}"] = np.array(getattr(names, name), dtype=str)
    try:
        with replacing(Path(path)) as file:
            np.savez(file, allow_pickle=False, **arrays)
    except OSError as error:
        raise ModelError(f"Cannot write {path}: {error.strerror}.") from None


@watching_memory("Loading the problem")
def read(path: str | os.PathLike[str], build: Callable[..., _T]) -> _T:
    """Pass a saved problem's contents to `build`, as the arguments of `BilinearProblem`."""
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            members = archive.zip.infolist() if archive.zip else []
            require_memory(sum(member.file_size for member in members), "Loading it")
            return build(**_arguments(archive))
    except DPMEError as error:
        raise ModelError(f"{path}: {error}") from None
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError) as error:
        raise ModelError(f"{path} is damaged, or is not a saved dpme problem: {error}") from None


def _arguments(archive: Mapping[str, Any]) -> dict[str, Any]:
    version = int(archive["format_version"])
    if not 1 <= version <= FORMAT_VERSION:
        raise ModelError(
            f"its format version is {version}, and this dpme reads 1 to {FORMAT_VERSION}. "
            "Upgrade dpme."
        )
    integer, cvar = (archive["integer"], archive["cvar"]) if version > 1 else (None, np.empty(0))
    if cvar.shape not in ((0,), (2,)):
        raise ValueError("cvar must hold alpha and weight, or nothing")
    arrays: dict[str, Any] = {name: _restore(archive, name) for name in _FIRST}
    first = FirstStage(**arrays, integer=integer)
    fields: dict[str, Any] = {name: _restore(archive, name) for name in SECOND_FIELDS}
    return {
        "first": first,
        "scenarios": Scenarios(**fields, prob=archive["prob"]),
        "start": archive.get("start"),
        "offset": archive["offset"],
        "sign": int(archive["sign"]),
        "risk": CVaR(*cvar.tolist()) if cvar.size else None,
        "_names": Names(*(tuple(archive[f"names.{name}"].tolist()) for name in _NAMES)),
    }


def _flatten(name: str, field: Vector | Matrix) -> dict[str, Any]:
    if isinstance(field, Matrix):
        pattern = {"shape": (field.height, field.width), "rows": field.rows, "cols": field.cols}
        return {f"{name}.{key}": a for key, a in pattern.items()} | _flatten(name, field.entries)
    return {f"{name}.{key}": getattr(field, key) for key in ("base", "varying", "values")}


def _restore(archive: Mapping[str, Any], name: str) -> Vector | Matrix:
    base, values = (parsing.numbers(name, archive[f"{name}.{key}"]) for key in ("base", "values"))
    if base.ndim != 1 or values.ndim != 2:
        raise ValueError(f"the values of {name} have the wrong shape")
    entries = Vector(base, _positions(archive, f"{name}.varying", len(values), len(base)), values)
    if f"{name}.shape" not in archive:
        return entries
    height, width = map(int, archive[f"{name}.shape"])
    rows = _positions(archive, f"{name}.rows", len(base), height)
    cols = _positions(archive, f"{name}.cols", len(base), width)
    return Matrix(height, width, rows, cols, entries)


def _positions(archive: Mapping[str, Any], key: str, count: int, limit: int) -> np.ndarray:
    """Compiled code trusts these indices, so check them."""
    index = archive[key].astype(np.intp, casting="same_kind")
    if index.shape != (count,) or ((index < 0) | (index >= limit)).any():
        raise ValueError(f"{key} does not fit its array")
    return np.asarray(index)
