"""Hashes of the code and data that a result depends on, so that an edit reruns what it affects."""

import ast
import hashlib
import inspect
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import dpme
from dpme.study import store, targets

_PACKAGE = Path(dpme.__file__).parent
_SELECTED = ("methods", "baselines", "families")
"""Folders from which only the files that a target imports count."""
_UNRELATED = ("study", "cli", "__main__.py")


class Fingerprints:
    """Reads each file once."""

    def __init__(self) -> None:
        self._modules: dict[Path, tuple[str, list[Path]]] = {}
        self._data: dict[str, list[str]] = {}
        self._shared = [
            path
            for path in _PACKAGE.rglob("*.py")
            if path.relative_to(_PACKAGE).parts[0] not in _SELECTED + _UNRELATED
        ]

    def of_instance(self, config: Mapping[str, Any]) -> str:
        shared = [path for path in self._shared if path.is_relative_to(_PACKAGE / "problems")]
        data = [self._of_data(value) for _, value in targets.flatten(config)]
        return store.digest(config, self._of_code(config, shared), [d for d in data if d])

    def of_method(self, config: Mapping[str, Any]) -> str:
        return store.digest(config, self._of_code(config, self._shared))

    def _of_code(self, config: Mapping[str, Any], shared: list[Path]) -> list[str]:
        seen: set[Path] = set()
        waiting = list(_sources(config))
        while waiting:
            path = waiting.pop()
            if path not in seen:
                seen.add(path)
                waiting += self._module(path)[1]
        return sorted(self._module(path)[0] for path in seen.union(shared))

    def _module(self, path: Path) -> tuple[str, list[Path]]:
        """A hash that ignores comments, docstrings and layout, and the files imported."""
        if path not in self._modules:
            source = path.read_bytes()
            try:
                tree = ast.parse(source)
            except (SyntaxError, ValueError):
                return hashlib.sha256(source).hexdigest(), []
            imports = []
            for node in ast.walk(tree):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    imports += _imported(node, path)
                elif isinstance(body := getattr(node, "body", None), list):
                    body[:] = [statement for statement in body if not _is_docstring(statement)]
            self._modules[path] = store.digest(ast.dump(tree)), imports
        return self._modules[path]

    def _of_data(self, value: Any) -> list[str]:
        """Hashes of the files that a setting names, if it is a path."""
        if isinstance(value, list):
            return [digest for item in value for digest in self._of_data(item)]
        if not isinstance(value, str) or not value:
            return []
        if value not in self._data:
            self._data[value] = [_file_digest(path) for path in _data_files(Path(value))]
        return self._data[value]


def of_report() -> str:
    files = (path for path in (_PACKAGE / "study" / "report").glob("*.*") if path.is_file())
    return store.digest(sorted(_file_digest(path) for path in files))


def _sources(config: Mapping[str, Any]) -> Iterator[Path]:
    for key, name in targets.flatten(config):
        if key.endswith(targets.TARGET):
            module = inspect.getmodule(targets.locate({targets.TARGET: name}))
            if file := getattr(module, "__file__", None):
                yield Path(file)


def _imported(node: ast.Import | ast.ImportFrom, importer: Path) -> list[Path]:
    """The imported files that lie in the study's folder, or among dpme's selected ones."""
    names: Iterable[tuple[str, ...]]
    root = Path.cwd()
    if isinstance(node, ast.Import):
        names = [(alias.name,) for alias in node.names]
    else:
        names = [(f"{node.module or ''}.{alias.name}", node.module or "") for alias in node.names]
        root = importer.parents[node.level - 1] if node.level else root
    found = []
    for candidates in names:
        home = _PACKAGE.parent if candidates[0].partition(".")[0] == "dpme" else root
        bases = (home.joinpath(*name.split(".")) for name in candidates)
        files = (file for base in bases for file in (Path(f"{base}.py"), base / "__init__.py"))
        file = next((file for file in files if file.is_file()), None)
        if file and (_is_selected(file) or (_is_users(file) and _is_users(importer))):
            found.append(file)
    return found


def _is_selected(path: Path) -> bool:
    return any(path.is_relative_to(_PACKAGE / folder) for folder in _SELECTED)


def _is_users(path: Path) -> bool:
    return not path.is_relative_to(_PACKAGE)


def _is_docstring(statement: ast.AST) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def _data_files(path: Path) -> list[Path]:
    """A folder's files, or a file and its namesakes, since SMPS files come in threes."""
    try:
        folder = path if path.is_dir() else path.parent
        files = sorted(folder.iterdir()) if path.exists() else []
    except (OSError, ValueError):
        return []
    return [
        file
        for file in files
        if file.is_file()
        and not file.name.startswith((".", store.MLFLOW_DATABASE.name))
        and (folder == path or file.stem.lower() == path.stem.lower())
    ]


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
