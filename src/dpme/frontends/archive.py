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
from dpme.frontends import naming, storing
from dpme.frontends.arrays import parsing
from dpme.frontends.arrays.arguments import SCENARIOS
from dpme.frontends.arrays.stages import FirstStage, Scenarios
from dpme.frontends.extras import Extras
from dpme.frontends.labelled.labels import Labels, are_positions
from dpme.model.canonical import SECOND_FIELDS, Model, Names
from dpme.model.cones import Cone
from dpme.model.fields import Matrix, Vector
from dpme.model.links import Links
from dpme.model.measures import MEASURES, CVaR
from dpme.model.risk import RiskMeasure
from dpme.model.structure import ARRAY_FORM, CONES, Feature
from dpme.support.memory import require_memory, watching_memory

FORMAT_VERSION = 3
"""The newest. A file has the lowest version that can hold it, so that older releases read it."""
_ACCEPTED = ARRAY_FORM | CONES | {Feature.LINKS}
_T = TypeVar("_T")
_FIRST = ("c", "A", "a_lo", "a_hi", "x_lo", "x_hi", "P")
_NAMES = tuple(field.name for field in dataclasses.fields(Names))
_CONES = ("first_cones", "second_cones")
_CONE_TYPES = {"kind": str, "size": int, "power": float}
_Archive = Mapping[str, Any]


class Savable:
    """Every kind of problem is saved from its lowered form."""

    _lower: Callable[..., Any]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem to `path`, with its names, as a NumPy archive for `dpme.load`."""
        lowered = self._lower()
        arrays = _as_arrays(lowered.arrays, lowered.model, lowered.index)
        with storing.writing(Path(path)) as [file]:
            np.savez(file, allow_pickle=False, **arrays)


def _as_arrays(problem: Any, model: Model, index: Labels) -> dict[str, Any]:
    second = storing.storable(model, "saved", _ACCEPTED)
    extras, first, risk = Extras.of(model.first, second), problem.first, problem.risk
    # The arrays' scenarios lack what a chance constraint adds, so take the model's, less the
    # column of any threshold of the risk.
    n1, integer = len(first.c), second.integer
    T, D = dataclasses.replace(second.T, width=n1), dataclasses.replace(second.D, height=n1)
    w = dataclasses.replace(second.w, base=second.w.base[:n1])
    scenarios = dataclasses.replace(second, T=T, D=D, w=w)
    if risk is not None and type(risk) not in MEASURES:
        raise storing.refusal("saved", f"a risk measure of your own, {type(risk).__name__}")
    arrays: dict[str, Any] = {"offset": problem.offset, "sign": problem.sign}
    if extras != Extras() or integer is not None or not isinstance(risk, CVaR | None):
        arrays |= {"format_version": 3, "integer": first.integer}
        arrays |= _of_risk(risk) | _of_extras(extras)
        arrays["second_integer"] = np.zeros(second.q.size, bool) if integer is None else integer
    elif first.integer.any() or risk is not None:
        cvar = np.array(() if risk is None else (risk.alpha, risk.weight), dtype=float)
        arrays |= {"format_version": 2, "integer": first.integer, "cvar": cvar}
    else:
        arrays["format_version"] = 1
    if problem.start is not None:
        arrays["start"] = problem.start
    for name in _FIRST:
        value = getattr(first, name)
        parse = parsing.matrix(name, value, None, None) if sp.issparse(value) else None
        arrays |= _flatten(name, parse or Vector.shared(value))
    for name in SECOND_FIELDS:
        arrays |= _flatten(name, getattr(scenarios, name))
    for name in _NAMES:
        arrays[f"names.{name}"] = np.array(naming.distinct(getattr(model.names, name)), dtype=str)
    if index is not None and index.inferred_type in ("string", "integer"):
        arrays |= {} if are_positions(index) else {"names.scenarios": np.array(index.tolist())}
    return {"prob": scenarios.prob, **arrays}


def _of_risk(risk: Any) -> dict[str, Any]:
    if risk is None:
        return {"risk": ""}
    fields = (field.name for field in dataclasses.fields(risk))
    values = {f"risk.{name}": np.asarray(getattr(risk, name), dtype=float) for name in fields}
    return {"risk": type(risk).__name__, **values}


def _of_extras(extras: Extras) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        f"{name}.{key}": np.array([getattr(cone, key) for cone in getattr(extras, name)], kind)
        for name in _CONES
        for key, kind in _CONE_TYPES.items()
    }
    arrays |= {"auxiliary": extras.auxiliary, "weight_is_odds": extras.weight_is_odds}
    arrays["has_links"] = (links := extras.links) is not None
    if links is not None:
        for name in "BLr":
            arrays |= _flatten(f"links.{name}", getattr(links, name))
        arrays |= {f"links.{name}": getattr(links, name) for name in ("lo", "hi", "common")}
        arrays["links.names"] = np.array(links.names, dtype=str)
    return arrays


@watching_memory("Loading the problem")
def read(path: str | os.PathLike[str], build: Callable[..., _T]) -> _T:
    """Pass a saved problem's `extras` to `build`, with the arguments of `BilinearProblem`."""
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


def _arguments(archive: _Archive) -> dict[str, Any]:
    version = int(archive["format_version"])
    if not 1 <= version <= FORMAT_VERSION:
        raise ModelError(
            f"its format version is {version}, and this dpme reads 1 to {FORMAT_VERSION}. "
            "Upgrade dpme."
        )
    arrays: dict[str, Any] = {name: _restore(archive, name) for name in _FIRST}
    fields: dict[str, Any] = {name: _restore(archive, name) for name in SECOND_FIELDS}
    integer = archive["second_integer"] if version > 2 else None
    return {
        "first": FirstStage(**arrays, integer=archive["integer"] if version > 1 else None),
        "scenarios": Scenarios(
            **fields, prob=archive["prob"], integer=integer, _labels=_labels(archive)
        ),
        "start": archive.get("start"),
        "offset": archive["offset"],
        "sign": int(archive["sign"]),
        "risk": _risk(archive) if version > 2 else _cvar(archive) if version == 2 else None,
        "extras": _extras(archive) if version > 2 else Extras(),
        "_names": Names(*(tuple(archive[f"names.{name}"].tolist()) for name in _NAMES)),
    }


def _labels(archive: _Archive) -> dict[str, Labels]:
    if "names.scenarios" not in archive:
        return {}
    import pandas as pd

    return {SCENARIOS: pd.Index(archive["names.scenarios"].tolist(), name="scenario")}


def _cvar(archive: _Archive) -> CVaR | None:
    if (cvar := archive["cvar"]).shape not in ((0,), (2,)):
        raise ValueError("cvar must hold alpha and weight, or nothing")
    return CVaR(*cvar.tolist()) if cvar.size else None


def _risk(archive: _Archive) -> RiskMeasure | None:
    if not (name := str(archive["risk"])):
        return None
    known: dict[str, Any] = {measure.__name__: measure for measure in MEASURES}
    if name not in known:
        raise ModelError(f"its risk measure, {name}, is unknown to this dpme. Upgrade dpme.")
    values = (archive[f"risk.{field.name}"] for field in dataclasses.fields(known[name]))
    risk: RiskMeasure = known[name](*(value if value.ndim else value.item() for value in values))
    return risk


def _extras(archive: _Archive) -> Extras:
    def cones(name: str) -> tuple[Cone, ...]:
        columns = (map(kind, archive[f"{name}.{key}"]) for key, kind in _CONE_TYPES.items())
        return tuple(Cone(*values) for values in zip(*columns, strict=True))

    return Extras(
        auxiliary=int(archive["auxiliary"]),
        first_cones=cones("first_cones"),
        second_cones=cones("second_cones"),
        weight_is_odds=bool(archive["weight_is_odds"]),
        links=_links(archive) if archive["has_links"] else None,
    )


def _links(archive: _Archive) -> Links:
    B, L, r = (_restore(archive, f"links.{name}") for name in "BLr")
    if not (isinstance(B, Matrix) and isinstance(L, Matrix) and isinstance(r, Vector)):
        raise ValueError("links.B and links.L must be matrices, and links.r a vector")
    lo, hi = (parsing.numbers(name, archive[name]) for name in ("links.lo", "links.hi"))
    common = _positions(archive, "links.common", len(archive["links.common"]), L.width)
    return Links(B, L, r, lo, hi, tuple(archive["links.names"].tolist()), common)


def _flatten(name: str, field: Vector | Matrix) -> dict[str, Any]:
    if isinstance(field, Matrix):
        pattern = {"shape": (field.height, field.width), "rows": field.rows, "cols": field.cols}
        return {f"{name}.{key}": a for key, a in pattern.items()} | _flatten(name, field.entries)
    return {f"{name}.{key}": getattr(field, key) for key in ("base", "varying", "values")}


def _restore(archive: _Archive, name: str) -> Vector | Matrix:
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


def _positions(archive: _Archive, key: str, count: int, limit: int) -> np.ndarray:
    """Compiled code trusts these indices, so check them."""
    index = archive[key].astype(np.intp, casting="same_kind")
    if index.shape != (count,) or ((index < 0) | (index >= limit)).any():
        raise ValueError(f"{key} does not fit its array")
    return np.asarray(index)
