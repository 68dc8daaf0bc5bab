"""Which engines solve a problem's subproblems, and in which order."""

from collections.abc import Callable
from functools import cache

import numpy as np

from dpme import tolerances
from dpme.engines import compile_kernel
from dpme.engines.batch import Batch, Engine, Pattern, Solution, penalties
from dpme.engines.clarabel import ClarabelEngine
from dpme.engines.guards import Checked, NearBoundsFirst
from dpme.engines.piqp import PiqpEngine
from dpme.engines.simplex import HighsEngine
from dpme.errors import ModelError

ENGINES = ("auto", "kernel", "highs", "piqp", "clarabel", "gurobi")

FEWEST_FOR_KERNEL = 9
"""With fewer scenarios most lanes are idle, and loading the kernel outweighs a whole solve."""

_FEWEST_ENTRIES_FOR_TRIAL, _TRIAL = 1000, 16
"""So many LPs are tried with the simplex method, unless they are too small for it to win."""
_SIMPLEX_WORK, _PIVOT_WORK, _PIQP_WORK = (50.0, 0.07), (3.0, 0.004), (200.0, 1.0)
"""About the microseconds for a program or a pivot, and for each of the program's entries."""
_KERNEL_WORK = (0.004, 0.035)
"""The same for each update of the kernel's factor, and for each of its entries."""
_LARGE, _FILL = 8000, 100
"""Planning the kernel's factor can take seconds for so many entries, with so many updates each."""
_CLEARLY = 0.7
"""The simplex method must need less than this share of the work. Interior points give central
multipliers, whose cuts are better."""
SIMPLEX_CHUNK = 128
"""The first of so many programs starts cold."""


def require_engine(name: object) -> None:
    if name not in ENGINES:
        raise ModelError(f"engine is {name!r}, but must be one of {', '.join(ENGINES)}.")


def choose(
    name: str, pattern: Pattern, count: int, trial: Callable[[int], Batch] | None = None
) -> tuple[str, str]:
    """The engine for `count` programs, and the reason. `trial` poses up to so many of them."""
    if pattern.cones:
        if name not in ("auto", "clarabel"):
            raise ModelError(f"engine={name!r} cannot take conic constraints. Use 'clarabel'.")
        return "clarabel", "the recourse has cones"
    if name == "highs" and len(pattern.h_rows):
        return "piqp", "the simplex method takes no quadratic costs"
    if name not in ("auto", "kernel"):
        return name, "as asked"
    is_few = name == "auto" and count < FEWEST_FOR_KERNEL and not len(pattern.h_rows)
    if is_few and trial and penalties(trial(1).c).any():
        return "highs", "only a vertex is accurate enough for costs of such different sizes"
    entries = len(pattern.a_rows) + pattern.n + pattern.m
    if name != "auto" or not trial or entries < _FEWEST_ENTRIES_FOR_TRIAL or len(pattern.h_rows):
        return _interior(name, pattern, count, entries)[:2]

    @cache
    def pivots() -> float:
        cold, *warm = HighsEngine().solve_counting(trial(_TRIAL))[1]
        return cold / min(count, SIMPLEX_CHUNK) + float(np.mean(warm or 0))

    def beats(work: float) -> bool:
        room = _CLEARLY * work - _SIMPLEX_WORK[0] - _SIMPLEX_WORK[1] * entries
        return room > 0 and pivots() * (_PIVOT_WORK[0] + _PIVOT_WORK[1] * entries) < room

    if not (_fills_in(pattern, count, entries) and beats(_KERNEL_WORK[0] * _FILL * entries)):
        engine, reason, work = _interior(name, pattern, count, entries)
        if not beats(work):
            return engine, reason
    return "highs", f"a trial took {pivots():.0f} pivots a scenario"


def _fills_in(pattern: Pattern, count: int, entries: int) -> bool:
    if entries < _LARGE or count < FEWEST_FOR_KERNEL:
        return False
    from dpme.engines.kernel.symbolic import has_factor_within

    return not has_factor_within(pattern, _FILL * entries)


def _interior(name: str, pattern: Pattern, count: int, entries: int) -> tuple[str, str, float]:
    """The better interior-point engine, the reason, and its work on one program."""
    by_piqp = _PIQP_WORK[0] + _PIQP_WORK[1] * entries
    if name == "auto" and count < FEWEST_FOR_KERNEL:
        return "piqp", "there are too few scenarios to batch", by_piqp
    from dpme.engines.kernel.symbolic import plan_for, suits_kernel

    if (plan := plan_for(pattern)) is None or (name == "auto" and not suits_kernel(pattern)):
        return "piqp", "the subproblems are too large or too dense for the kernel", by_piqp
    work = _KERNEL_WORK[0] * len(plan.left) + _KERNEL_WORK[1] * (plan.entries + plan.unknowns)
    return "kernel", "as asked" if name == "kernel" else "many LPs or QPs share one pattern", work


def chain(name: str, conic: bool, checked: bool = True) -> list[Engine]:
    """The named engine, loaded, followed by those that redo what it fails on."""
    if conic:
        tries = (
            ClarabelEngine(tolerances.ENGINE, relative=checked),
            ClarabelEngine(1e-8, True, checked),
        )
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
