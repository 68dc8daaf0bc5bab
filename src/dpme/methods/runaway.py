"""Tell an unbounded problem by the length of the steps that it allows."""

import numpy as np

from dpme.errors import UnboundedError
from dpme.problems.fields import Array
from dpme.protocol import Run

_RUNAWAY = 1e9
"""A step outwards of so many natural units, past every bound, is taken as unbounded."""


def require_bounded(run: Run, before: Array, x: Array) -> None:
    master = run._judge.master
    is_open = np.isinf(np.where(x > 0, master.first.x_hi, master.first.x_lo))
    size = ((np.abs(x) - np.abs(before)) / master.units.x * is_open)[: master.size]
    curving = x @ (master.first.P @ x) > 1e-9 * np.abs(master.first.c) @ np.abs(x)
    if size.max() > max(_RUNAWAY, 100 * master.units.farthest) and not curving:
        moving = int(size.argmax())
        raise UnboundedError(
            "The problem is unbounded: the objective was still improving at "
            f"{run.problem._names.of('x', moving)} = {x[moving]:.3g}. Bound that variable, "
            "or check the sign of its cost."
        )
