"""Hashes of the code and data that a result depends on, so that an edit reruns what it affects."""

import hashlib
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from dpme.errors import ModelError
from dpme.frontends.smps.files import locate
from dpme.study import store, targets
from dpme.study.planning.sources import PACKAGE, Sources


class Fingerprints:
    """Reads each file once."""

    def __init__(self) -> None:
        self._sources = Sources()
        self._of_path = cache(_data_digests)

    def of_instance(self, config: Mapping[str, Any]) -> str:
        code = self._sources.digests(self._sources.of_instance(config))
        data = [self._of_data(value) for _, value in targets.flatten(config)]
        return store.digest(config, code, [digests for digests in data if digests])

    def of_method(self, config: Mapping[str, Any]) -> str:
        return store.digest(config, self._sources.digests(self._sources.of_method(config)))

    def own_files(self, instance: Mapping[str, Any], method: Mapping[str, Any]) -> list[str]:
        """The Python files in the study's folder that a run can execute."""
        files, here = (
            self._sources.of_instance(instance) | self._sources.of_method(method),
            Path.cwd(),
        )
        own = (file for file in files - self._sources.always if file.is_relative_to(here))
        outside = PACKAGE, Path(sys.prefix)
        return sorted(
            str(file.relative_to(here))
            for file in own
            if not any(map(file.is_relative_to, outside))
        )

    def _of_data(self, value: Any) -> list[str]:
        """Hashes of the files that a setting names, if it is a path."""
        if isinstance(value, list):
            return [digest for item in value for digest in self._of_data(item)]
        return self._of_path(Path(value)) if isinstance(value, str) and value else []


def of_report() -> str:
    files = (path for path in (PACKAGE / "study" / "report").glob("*.*") if path.is_file())
    return store.digest(sorted(_file_digest(path) for path in files))


def _data_digests(path: Path) -> list[str]:
    """Of a folder's files, or a file and its namesakes, and the SMPS files that either leads to."""
    try:
        folder = path if path.is_dir() else path.parent
        files = sorted(folder.iterdir()) if path.exists() else []
    except (OSError, ValueError):
        return []
    found = [
        file
        for file in files
        if file.is_file()
        and not file.name.startswith((".", store.MLFLOW_DATABASE.name))
        and (folder == path or file.stem.lower() == path.stem.lower())
    ]
    if found:
        with suppress(ModelError):  # not SMPS, or the reader will say what is wrong
            smps = locate(path)
            found += [file for file in (smps.core, smps.time, smps.stoch) if file not in found]
    return [_file_digest(file) for file in found]


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
