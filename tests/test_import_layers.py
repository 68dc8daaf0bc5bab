import ast
import graphlib
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import dpme

SOURCE = Path(dpme.__file__).parent
LAYERS = [  # lowest first
    {"errors", "tolerances"},
    {"support"},
    {"model"},
    {"frontends", "scaling"},
    {"engines", "families"},
    {"recourse"},
    {"master"},
    {"certificate"},
    {"protocol"},
    {"methods", "baselines"},
    {"driver", "writers"},
    {"__init__"},
    {"study"},
    {"cli"},
    {"__main__"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def module_name(path):
    return ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_name(path): path for path in SOURCE.rglob("*.py")}


def layer(module):
    return FILES[module].relative_to(SOURCE).with_suffix("").parts[0]


def imports(module):
    """The modules of dpme that one imports anywhere: in functions and for type checking too."""
    path, found = FILES[module], set()
    package = ".".join(path.parent.relative_to(SOURCE.parent).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            named = (f"{source}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else source for name in named}
    return found & set(FILES)


@pytest.mark.parametrize("name", sorted(LEVEL))
def test_a_layer_imports_only_those_below_it(name):
    modules = [module for module in FILES if layer(module) == name]
    assert modules
    upwards = [
        (module, other)
        for module in modules
        for other in imports(module)
        if layer(other) != name and LEVEL[layer(other)] >= LEVEL[name]
    ]
    assert upwards == []


def test_every_file_is_in_a_layer():
    assert {layer(module) for module in FILES} == set(LEVEL)


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in FILES})
    assert len(list(order.static_order())) == len(FILES)


def test_importing_dpme_loads_no_heavy_package():
    script = "import sys, dpme; print(*sys.modules)"
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120
    )
    heavy = {"mlflow", "hydra", "snakemake", "cvxpy", "casadi", "matplotlib", "pyomo", "dpme.study"}
    assert set(run.stdout.split()) & {"dpme", *heavy} == {"dpme"}
