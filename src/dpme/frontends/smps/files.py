"""Find the core, time and stoch files that belong together."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from dpme.errors import ModelError
from dpme.frontends.smps.lines import significant_lines

_EXTENSIONS = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
    "list": (".smps",),
}
_ROLES = ("core", "time", "stoch")
_WRAPPERS = re.compile(r"(\.(gz|bz2|xz|txt))+$", re.IGNORECASE)
_LIST = "a .smps file that lists the core, time and stoch files, one on each line"


@dataclass(frozen=True)
class Files:
    core: Path
    time: Path
    stoch: Path
    notes: tuple[str, ...] = ()


class _Several(ModelError):
    """The names leave more than one file for a role."""

    def __init__(self, role: str, found: list[Path]) -> None:
        names = ", ".join(file.name for file in found)
        super().__init__(f"{found[0].parent} has several {role} files: {names}.")
        self.found = found


def locate(path: Path) -> Files:
    """The three files, given their folder, one of them, or a list of them."""
    try:
        path.stat()
        folder = path if path.is_dir() else path.parent
        # macOS leaves hidden "._name" twins beside the files that it copies.
        files = sorted(f for f in folder.iterdir() if not f.name.startswith(".") and f.is_file())
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    if folder != path and _role(path) is None:
        known = ", ".join(ending for endings in _EXTENSIONS.values() for ending in endings)
        raise ModelError(f"{path} is not named like an SMPS file. Give a folder, or use {known}.")
    try:
        return _in_folder(folder, files) if folder == path else _from_file(path, files)
    except _Several as several:
        if any(_settles(file, path, files) for file in several.found + _having("list", files)):
            raise ModelError(f"{several} Give the path of the one to use, or of {_LIST}.") from None
        raise ModelError(
            f"{several} Their names do not say which belong together. Give a problem's three "
            f"files the same stem, or write and read {_LIST}."
        ) from None


def _settles(file: Path, asked: Path, files: list[Path]) -> bool:
    """Whether giving this file instead would lead to a problem that has the one asked for."""
    try:
        found = _from_file(file, files)
    except ModelError:
        return False
    return asked.is_dir() or asked in (found.core, found.time, found.stoch)


def _in_folder(folder: Path, files: list[Path]) -> Files:
    lists, stochs = _having("list", files), _having("stoch", files)
    if lists and not stochs:
        return _listed(_only("list", lists))
    if len(lists) == len(stochs) == 1:
        # A list that has gone stale does not spoil a folder whose names are clear.
        with suppress(ModelError):
            return _listed(lists[0])
    _candidates("core", folder, files)
    return _from_file(_only("stoch", _candidates("stoch", folder, files)), files)


def _from_file(given: Path, files: list[Path]) -> Files:
    role = _role(given)
    if role == "list":
        return _listed(given)

    def partner(wanted: str) -> Path:
        if wanted == role:
            return given
        found = _candidates(wanted, given.parent, files)
        return _only(wanted, _closest(found, given) or found)

    cores = [given] if role == "core" else _candidates("core", given.parent, files)
    time, stoch = partner("time"), partner("stoch")
    core = _core(cores, given, time, files)
    return Files(core, time, stoch, _doubts(core, time, stoch, files))


def _core(cores: list[Path], given: Path, time: Path, files: list[Path]) -> Path:
    """An .mps file may be a deterministic equivalent, so it counts only where no .cor fits."""
    plain = [file for file in cores if not _is_mps(file)]
    return _only(
        "core",
        _closest(plain, given, time)
        or _closest(cores, time)
        or _unclaimed(plain, files)
        or _closest(cores, given)
        or plain
        or cores,
    )


def _doubts(core: Path, time: Path, stoch: Path, files: list[Path]) -> tuple[str, ...]:
    """A deterministic equivalent can read as a core without an error, so a close call warns."""
    others = [file for file in _having("core", files) if file != core]
    plain = [file for file in others if not _is_mps(file)]
    if not _is_mps(core):
        rivals = [f for f in others if _is_mps(f) and _kinship(f, time) > _kinship(core, time)]
    else:
        rivals = _closest(plain, stoch, time) or _unclaimed(plain, files)
        rivals = rivals or [f for f in others if _kinship(f, time) > _kinship(core, time)]
    if rivals:
        cause = f"not {rivals[0].name}. If that is wrong, read {_LIST}"
    elif _is_mps(core) and _kinship(core, stoch) > _kinship(core, time):
        cause = "but is named after the stoch file. Check that it is no deterministic equivalent"
    else:
        return ()
    return (f"{core} is taken as the core, {cause}.",)


def _listed(path: Path) -> Files:
    """Files are known by their extensions, and otherwise by their order."""
    entries = [(number, text.strip().strip('"')) for number, text in significant_lines(path)]
    if len(entries) != len(_ROLES):
        raise ModelError(f"{path} has {len(entries)} lines, but must be {_LIST}.")
    found: dict[str, Path] = {}
    for (number, name), in_order in zip(entries, _ROLES, strict=True):
        file = path.parent / name.replace("\\", "/")
        try:
            file.stat()
        except OSError as error:
            raise ModelError(
                f"{path}, line {number}: cannot read {file}: {error.strerror}."
            ) from None
        role = _role(file) or in_order
        if role in found or role not in _ROLES:
            raise ModelError(
                f"{path}, line {number}: {name} is a second {role} file. "
                "List one core, one time and one stoch file."
            )
        found[role] = file
    return Files(found["core"], found["time"], found["stoch"])


def _bare(path: Path) -> Path:
    return Path(_WRAPPERS.sub("", path.name).lower())


def _is_mps(path: Path) -> bool:
    return _bare(path).suffix == ".mps"


def _role(path: Path) -> str | None:
    suffix = _bare(path).suffix
    return next((role for role, endings in _EXTENSIONS.items() if suffix in endings), None)


def _having(role: str, files: list[Path]) -> list[Path]:
    return [file for file in files if _role(file) == role]


def _candidates(role: str, folder: Path, files: list[Path]) -> list[Path]:
    if found := _having(role, files):
        return found
    advice = "An SMPS problem is a core, a time and a stoch file in one folder."
    if role == "core" and (lp := [file for file in files if _bare(file).suffix == ".lp"]):
        advice = f"{lp[0].name} is in LP format. If it is the core, write it as MPS."
    raise ModelError(f"{folder} has no {role} file ({', '.join(_EXTENSIONS[role])}). {advice}")


def _kinship(file: Path, other: Path) -> int:
    """The length of the file's stem if it starts the other's, as `storm` starts `storm-8`."""
    stem, name = _bare(file).stem, _bare(other).stem
    is_related = name.startswith(stem) and not name[len(stem) : len(stem) + 1].isalnum()
    return len(stem) if is_related else 0


def _closest(found: list[Path], *others: Path) -> list[Path]:
    """The files most closely related to one of the others, if any are related."""
    kinship = {file: max(_kinship(file, other) for other in others) for file in found}
    return [file for file in found if 0 < kinship[file] == max(kinship.values())]


def _unclaimed(cores: list[Path], files: list[Path]) -> list[Path]:
    """The cores with no time file of their own, which would make them another problem's."""
    times = _having("time", files)
    return [core for core in cores if not any(_kinship(core, time) for time in times)]


def _only(role: str, found: list[Path]) -> Path:
    if len(found) > 1:
        raise _Several(role, found)
    return found[0]
