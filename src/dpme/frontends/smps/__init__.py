"""Two-stage problems in SMPS, the field's exchange format, as docs/formats.md describes it."""

import os
import warnings
from pathlib import Path

from dpme.frontends.arrays.problem import BilinearProblem
from dpme.frontends.smps.assembly import assemble
from dpme.frontends.smps.core import read_core
from dpme.frontends.smps.files import locate
from dpme.frontends.smps.periods import read_periods
from dpme.frontends.smps.stoch import read_stoch
from dpme.support.memory import watching_memory

__all__ = ["read_smps"]


def read_smps(path: str | os.PathLike[str], relax_integers: bool = False) -> BilinearProblem:
    """Read a two-stage problem in SMPS form, as docs/formats.md describes it.

    Up to 1,000,000 scenarios are enumerated where they fit in memory. Larger and continuous
    distributions become a sampler, from which `problem.sample` draws fixed scenarios.

    Args:
        path: A folder, one of its three files, or a .smps list of them.
        relax_integers: Make every variable continuous, in both stages.
    """
    files = locate(Path(path))
    # A wrong choice of files explains the errors that follow, so it is told first.
    for note in files.notes:
        warnings.warn(note, stacklevel=2)
    with watching_memory("Reading the SMPS files"):
        core = read_core(files.core, relax_integers)
        periods = read_periods(files.time, core)
        stoch = read_stoch(files.stoch, core, periods)
        problem = assemble(core, periods, stoch)
    for note in core.notes + stoch.notes:
        warnings.warn(note, stacklevel=2)
    return problem
