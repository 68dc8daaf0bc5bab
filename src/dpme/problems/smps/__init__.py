"""Two-stage problems in SMPS, the field's exchange format, as docs/formats.md describes it."""

import os
import warnings
from pathlib import Path

from dpme.problems.bilinear import BilinearProblem
from dpme.problems.smps.assembly import assemble
from dpme.problems.smps.core import read_core
from dpme.problems.smps.files import locate
from dpme.problems.smps.periods import read_periods
from dpme.problems.smps.stoch import read_stoch

__all__ = ["read_smps"]


def read_smps(path: str | os.PathLike[str], relax_integers: bool = False) -> BilinearProblem:
    """Read a two-stage problem from a folder, or from any one of its core, time and stoch files.

    Up to 1,000,000 scenarios are enumerated where they fit in memory. Larger and continuous
    distributions become a sampler. Integer variables are refused unless `relax_integers` is set.
    """
    core_file, time_file, stoch_file = locate(Path(path))
    core = read_core(core_file, relax_integers)
    periods = read_periods(time_file, core)
    stoch = read_stoch(stoch_file, core, periods)
    problem = assemble(core, periods, stoch)
    for note in core.notes + stoch.notes:
        warnings.warn(note, stacklevel=2)
    return problem
