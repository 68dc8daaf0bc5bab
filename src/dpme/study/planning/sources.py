"""The Python files that a run can execute, found by following imports without running them."""

import ast
import inspect
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import dpme
from dpme.study import store, targets

PACKAGE = Path(dpme.__file__).parent
_ON_DEMAND = ("baselines", "families", "study", "cli", "__main__.py")
"""Their files count only where they are imported. Any other file, old or new, always counts."""
_CATALOGUES = ("__init__.py", "driver")
"""They import every baseline or family only to offer it by name, and a study passes objects."""


@dataclass(frozen=True)
class _Module:
    digest: str
    """Ignores comments, docstrings and layout."""
    imports: tuple[tuple[int, tuple[str, ...]], ...] = ()
    """Each import's number of leading dots, and the modules that it may mean, likeliest first."""


class Sources:
    """Reads each file once."""

    def __init__(self) -> None:
        self._read: dict[Path, tuple[str, list[Path]]] = {}
        always = [path for path in PACKAGE.rglob("*.py") if _part(path) not in _ON_DEMAND]
        self._problems = {path for path in always if _part(path) in ("frontends", "model")}
        self.always = self._reached([*always, PACKAGE / "study" / "running" / "runs.py"])

    def of_instance(self, config: Mapping[str, Any]) -> set[Path]:
        return self._problems | self._reached(_named(config))

    def of_method(self, config: Mapping[str, Any]) -> set[Path]:
        return self.always | self._reached(_named(config))

    def digests(self, files: Iterable[Path]) -> list[str]:
        return sorted(self._module(path)[0] for path in files)

    def _reached(self, starts: Iterable[Path]) -> set[Path]:
        seen: set[Path] = set()
        waiting = list(starts)
        while waiting:
            path = waiting.pop()
            if path not in seen:
                seen.add(path)
                waiting += self._module(path)[1]
        return seen

    def _module(self, path: Path) -> tuple[str, list[Path]]:
        if path not in self._read:
            module = _parse(path.read_bytes())
            found = (file for entry in module.imports for file in _imported(path, *entry))
            self._read[path] = module.digest, [file for file in found if _follows(path, file)]
        return self._read[path]


@cache
def _parse(source: bytes) -> _Module:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return _Module(store.digest(source.hex()))
    imports: list[tuple[int, tuple[str, ...]]] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports += [(0, (alias.name,)) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            owner = node.module or ""
            imports += [(node.level, (f"{owner}.{alias.name}", owner)) for alias in node.names]
        elif isinstance(node, ast.Attribute) and node.attr in ("baselines", "families"):
            imports.append((0, (f"dpme.{node.attr}",)))  # `import dpme` has loaded both.
        elif isinstance(body := getattr(node, "body", None), list):
            body[:] = [statement for statement in body if not _is_docstring(statement)]
    return _Module(store.digest(ast.dump(tree)), tuple(imports))


def _named(config: Mapping[str, Any]) -> Iterator[Path]:
    """The file that defines each `_target_`, and the user's files that lead to it."""
    for key, name in targets.flatten(config):
        if key.endswith(targets.TARGET):
            home = inspect.getmodule(targets.locate({targets.TARGET: name}))
            parts = [] if name.startswith("dpme.") else name.split(".")
            on_the_way = (sys.modules.get(".".join(parts[:end])) for end in range(1, len(parts)))
            for module in home, *on_the_way:
                if file := getattr(module, "__file__", None):
                    yield Path(file)


def _imported(importer: Path, dots: int, names: tuple[str, ...]) -> list[Path]:
    """The file that an import means, if it is dpme's or the user's, and the user's packages."""
    top = names[0].partition(".")[0]
    if dots:
        root = importer.parents[dots - 1]
    elif top == "dpme":
        root = PACKAGE.parent
    elif _part(importer):
        return []
    else:
        own = (p for p in importer.parents if p.name == top and (p / "__init__.py").is_file())
        root = next((package.parent for package in own), Path.cwd())
    for name in names:
        base = root.joinpath(*name.split("."))
        for file in Path(f"{base}.py"), base / "__init__.py":
            if file.is_file():
                packages = (p / "__init__.py" for p in file.parents if root in p.parents)
                return [file, *(path for path in packages if not _part(path) and path.is_file())]
    return []


def _follows(importer: Path, file: Path) -> bool:
    if _part(importer) in _CATALOGUES and file.name == "__init__.py":
        return False
    return _part(file) in ("", *_ON_DEMAND)


def _part(path: Path) -> str:
    """The folder or file at the top of dpme that holds a path; empty for the user's files."""
    return path.relative_to(PACKAGE).parts[0] if path.is_relative_to(PACKAGE) else ""


def _is_docstring(statement: ast.AST) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)
