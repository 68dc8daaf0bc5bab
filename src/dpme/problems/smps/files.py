"""Find the core, time and stoch files that belong together."""

import re
from pathlib import Path

from dpme.errors import ModelError

_EXTENSIONS = {
    "core": (".cor", ".core", ".mps"),
    "time": (".tim", ".time"),
    "stoch": (".sto", ".stoch", ".stoc"),
}
_WRAPPERS = re.compile(r"(\.(gz|bz2|xz|txt))+$", re.IGNORECASE)


def locate(path: Path) -> tuple[Path, Path, Path]:
    """The core, time and stoch files, given their folder or one of them."""
    try:
        path.stat()
        folder = path if path.is_dir() else path.parent
        # macOS leaves hidden "._name" twins beside the files that it copies.
        files = sorted(f for f in folder.iterdir() if not f.name.startswith(".") and f.is_file())
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    if folder == path:
        _candidates("core", folder, files)
        path = _only("stoch", folder, _candidates("stoch", folder, files))
    elif _role(path) is None:
        known = ", ".join(ending for endings in _EXTENSIONS.values() for ending in endings)
        raise ModelError(f"{path} is not named like an SMPS file. Give a folder, or use {known}.")
    core, time, stoch = (
        path if role == _role(path) else _partner(role, path, files) for role in _EXTENSIONS
    )
    return core, time, stoch


def _bare(path: Path) -> Path:
    return Path(_WRAPPERS.sub("", path.name).lower())


def _role(path: Path) -> str | None:
    suffix = _bare(path).suffix
    return next((role for role, endings in _EXTENSIONS.items() if suffix in endings), None)


def _candidates(role: str, folder: Path, files: list[Path]) -> list[Path]:
    found = [file for file in files if _role(file) == role]
    if not found:
        raise ModelError(
            f"{folder} has no {role} file ({', '.join(_EXTENSIONS[role])}). "
            "An SMPS problem is a core, a time and a stoch file in one folder."
        )
    return found


def _partner(role: str, given: Path, files: list[Path]) -> Path:
    """Collections pair one `storm.cor` with `storm-8.sto`, `storm-27.sto` and so on."""
    name = _bare(given).stem

    def kinship(file: Path) -> tuple[int, bool]:
        stem = _bare(file).stem
        related = name.startswith(stem) and not name[len(stem) : len(stem) + 1].isalnum()
        # An .mps file beside a .cor file is usually the deterministic equivalent.
        return len(stem) if related else 0, _bare(file).suffix != ".mps"

    found = _candidates(role, given.parent, files)
    closest = max(map(kinship, found))
    return _only(role, given.parent, [file for file in found if kinship(file) == closest])


def _only(role: str, folder: Path, found: list[Path]) -> Path:
    if len(found) > 1:
        raise ModelError(
            f"{folder} has several {role} files: {', '.join(file.name for file in found)}. "
            "Give the path of the one to use, or move the others away."
        )
    return found[0]
