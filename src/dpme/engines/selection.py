"""Which engines solve a problem's subproblems, and in which order."""

from dpme.engines import compile_kernel
from dpme.engines.batch import Batch, Engine, Pattern, Solution
from dpme.engines.clarabel import ClarabelEngine
from dpme.engines.guards import Checked, NearBoundsFirst
from dpme.engines.highs import HighsEngine
from dpme.engines.piqp import PiqpEngine
from dpme.errors import ModelError

ENGINES = ("auto", "kernel", "piqp", "clarabel", "gurobi")

FEWEST_FOR_KERNEL = 9
"""With fewer scenarios most lanes are idle, and loading the kernel outweighs a whole solve."""


def require_engine(name: object) -> None:
    if name not in ENGINES:
        raise ModelError(f"engine is {name!r}, but must be one of {', '.join(ENGINES)}.")


def choose(name: str, pattern: Pattern, count: int) -> tuple[str, str]:
    """The engine for `count` programs, and the reason."""
    if pattern.cones:
        if name not in ("auto", "clarabel"):
            raise ModelError(f"engine={name!r} cannot take conic constraints. Use 'clarabel'.")
        return "clarabel", "the recourse has cones"
    if name not in ("auto", "kernel"):
        return name, "as asked"
    if name == "auto" and count < FEWEST_FOR_KERNEL:
        return "piqp", "there are too few scenarios to batch"
    from dpme.engines.kernel.symbolic import plan_for, suits_kernel

    if plan_for(pattern) is None or (name == "auto" and not suits_kernel(pattern)):
        return "piqp", "the subproblems are too large or too dense for the kernel"
    return "kernel", "as asked" if name == "kernel" else "many LPs or QPs share one pattern"


def chain(name: str, conic: bool, checked: bool = True) -> list[Engine]:
    """The named engine, loaded, followed by those that redo what it fails on."""
    if conic:
        tries = ClarabelEngine(1e-9, relative=checked), ClarabelEngine(1e-8, True, checked)
        return [NearBoundsFirst(engine) for engine in tries]
    libraries: list[Engine] = [PiqpEngine(), HighsEngine(), ClarabelEngine()]
    if name == "gurobi":
        from dpme.engines.gurobi import GurobiEngine

        libraries.append(GurobiEngine())
    engines: list[Engine] = [NearBoundsFirst(library) for library in libraries]
    if checked:
        engines = [Checked(engine) for engine in engines]
    if name == "kernel":
        compile_kernel()
    return sorted([*engines, _KernelOnDemand()], key=lambda engine: engine.name != name)


class _KernelOnDemand:
    """Numba is slow to import, and a small solve may never need it."""

    name = "kernel"

    def solve(self, batch: Batch) -> Solution:
        from dpme.engines.kernel.engine import solve_batch

        return solve_batch(batch)
