"""Which engines solve a problem's subproblems, and in which order."""

from dpme.engines.batch import Engine, Pattern
from dpme.engines.libraries import ClarabelEngine, HighsEngine, PiqpEngine
from dpme.errors import ModelError

ENGINES = ("auto", "kernel", "piqp", "clarabel", "gurobi")

_FEWEST_FOR_KERNEL = 9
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
    if name == "auto" and count < _FEWEST_FOR_KERNEL:
        return "piqp", "there are too few scenarios to batch"
    from dpme.engines.kernel.symbolic import plan_for

    if plan_for(pattern) is None:
        return "piqp", "the subproblems are too large for the kernel"
    return "kernel", "as asked" if name == "kernel" else "many LPs or QPs share one pattern"


def chain(name: str, conic: bool) -> list[Engine]:
    """The named engine, followed by those that redo what it fails on."""
    if conic:
        return [ClarabelEngine(), ClarabelEngine(1e-8, careful=True)]
    libraries: list[Engine] = [PiqpEngine(), HighsEngine(), ClarabelEngine()]
    if name == "kernel":
        from dpme.engines.kernel.engine import KernelEngine

        return [KernelEngine(), *libraries]
    if name == "gurobi":
        from dpme.engines.gurobi import GurobiEngine

        return [GurobiEngine(), *libraries]
    return sorted(libraries, key=lambda engine: engine.name != name)
