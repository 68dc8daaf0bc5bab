"""Instance files, which spare each solver the building of the same problem.

An empty file says that there is none: the problem cannot be saved, its family failed, or the disk
allowance is used up. The run then builds the problem itself, and reports any failure as its own.
"""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dpme
from dpme.frontends.saved import SavedProblem
from dpme.study import store, targets
from dpme.study.plan import Cell
from dpme.study.running.supervisor import StartClock, supervise


def generate(cell: Cell, seed: int, allowance_gb: float) -> None:
    path = store.instance_file(cell.instance_key, seed)
    path.parent.mkdir(parents=True, exist_ok=True)
    if _stored_bytes() < 1e9 * allowance_gb:
        supervise(partial(_save, cell, seed), Path(os.devnull), cell.memory_limit_gb)
    path.touch()


def obtain(cell: Cell, seed: int) -> Any:
    path = store.instance_file(cell.instance_key, seed)
    if path.exists() and path.stat().st_size:
        with suppress(dpme.ModelError):
            return dpme.load(path)
    return _build(cell, seed)


def load(path: str | Path, relax_integers: bool = False) -> Any:
    """A saved problem, with the settings of `dpme.read_smps`."""
    problem = dpme.load(path)
    if relax_integers:
        arrays: Any = problem._arrays if isinstance(problem, SavedProblem) else problem
        for stage in arrays.first, arrays.scenarios:
            stage.integer = np.zeros_like(stage.integer)
    return problem


def _build(cell: Cell, seed: int) -> Any:
    problem = whole(cell, seed)
    return problem.sample(cell.samples, seed) if cell.samples else problem


def whole(cell: Cell, seed: int) -> Any:
    """The family's problem, before any scenarios are drawn from it."""
    problem = targets.build(targets.seeded(cell.instance, seed))
    if not hasattr(problem, "scenario_count"):
        raise dpme.ModelError(
            f"{cell.instance[targets.TARGET]} returned {type(problem).__name__}, "
            "not a dpme.BilinearProblem or a dpme.TwoStageProblem."
        )
    return problem


def _save(cell: Cell, seed: int, _start_clock: StartClock) -> None:
    problem = _build(cell, seed)
    if isinstance(problem, dpme.BilinearProblem) and problem.scenario_count:
        problem.save(store.instance_file(cell.instance_key, seed))


def _stored_bytes() -> int:
    total = 0
    for path in store.INSTANCES.iterdir():
        with suppress(FileNotFoundError):
            total += path.stat().st_size
    return total
