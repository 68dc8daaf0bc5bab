import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import dpme

SOURCE = Path(dpme.__file__).parent
LAYERS = {
    "problems": 0,
    "engines": 1,
    "scoring": 2,
    "methods": 3,
    "baselines": 3,
    "study": 4,
}
HELPERS = {"errors", "_files"}


def imported_by(folder):
    """The parts of dpme that a folder, or with "" the top level, imports, each with a file."""
    parts = {}
    for path in (SOURCE / folder).rglob("*.py") if folder else SOURCE.glob("*.py"):
        package = ".".join(path.parent.relative_to(SOURCE.parent).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                names = [f"{module}.{alias.name}" for alias in node.names]
            else:
                continue
            for top, *rest in (name.split(".") for name in names):
                if top == "dpme":
                    parts[rest[0] if rest else top] = path.name
    return parts


@pytest.mark.parametrize("layer", [name for name in LAYERS if name != "study"])
def test_a_layer_imports_only_those_below_it(layer):
    allowed = {layer, *HELPERS} | {name for name in LAYERS if LAYERS[name] < LAYERS[layer]}
    allowed |= {"protocol"} if layer in ("methods", "baselines") else set()
    imported = imported_by(layer)
    assert layer in imported
    assert {part: file for part, file in imported.items() if part not in allowed} == {}


def test_families_only_describe_problems():
    assert set(imported_by("families")) - HELPERS == {"families", "problems"}


def test_the_solver_knows_nothing_of_studies():
    assert "methods" in imported_by("")
    assert "study" not in imported_by("")
    assert "cli" not in imported_by("study")


def test_every_folder_has_its_place():
    folders = {path.parent.name for path in SOURCE.glob("*/__init__.py")}
    assert folders == {*LAYERS, "families", "cli"}


def test_importing_dpme_loads_no_heavy_package():
    script = "import sys, dpme; print(*sys.modules)"
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    heavy = {"mlflow", "hydra", "snakemake", "cvxpy", "casadi", "matplotlib", "dpme.study"}
    assert set(run.stdout.split()) & {"dpme", *heavy} == {"dpme"}
