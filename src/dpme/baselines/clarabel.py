"""Clarabel on the extensive form: any convex problem, with cones or without."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from dpme.baselines import equivalent
from dpme.baselines.library import Library
from dpme.baselines.progress import End, Progress, require_answer
from dpme.engines.clarabel import clarabel_cone
from dpme.model.fields import Array
from dpme.model.structure import CONES, QUADRATIC
from dpme.protocol import Outcome
from dpme.protocol.context import Context

_BYTES_PER_ENTRY = 300
_TOLERANCES = {"tol_feas": 1e-10, "tol_gap_rel": 1e-10, "tol_gap_abs": 1e-12}
"""They cost an iteration or two. At Clarabel's own, x often leaves a scenario with no recourse."""
_ENDS: dict[str, End] = {
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "MaxTime": "time_limit",
    "CallbackTerminated": "time_limit",
    "MaxIterations": "iteration_limit",
}


class Clarabel(Library):
    """Clarabel's interior-point method on the extensive form of a convex problem.

    Args:
        options: Clarabel's own settings, by name. They replace those in docs/baselines.md.
    """

    _title, _package = "Clarabel", "clarabel"

    def _solve(self, run: Context) -> Outcome:
        import clarabel

        program = equivalent.build(run.model, "Clarabel", CONES | QUADRATIC, _BYTES_PER_ENTRY)
        progress, scale = Progress(run), float(run.model.scenario_count or 1)
        settings = clarabel.DefaultSettings()
        ours = {"verbose": False, "max_threads": run.threads, **_TOLERANCES}
        self._configure(partial(setattr, settings), ours)

        def follow(info: Any) -> bool:
            with progress.holding_errors():
                run.record(None, info.cost_primal / scale)
            return progress.should_stop

        data = sp.csc_matrix(scale * program.H), scale * program.g, *_conic_form(program)
        solver = clarabel.DefaultSolver(*data, settings)
        solver.set_termination_callback(follow)
        with progress.solving():
            found = solver.solve()
        status = str(found.status)
        stop = require_answer("Clarabel", _ENDS.get(status, "finished"))
        bound = found.obj_val_dual / scale + program.offset if status == "Solved" else -np.inf
        return progress.outcome(
            np.array(found.x), found.iterations, stop, f"Clarabel: {status}.", bound
        )


def _conic_form(program: equivalent.Equivalent) -> tuple[sp.csc_matrix, Array, list[Any]]:
    """G, b and the cones in which b - G v must lie."""
    import clarabel

    n, A = len(program.g), program.A.tocsr()
    rows = sp.vstack([A[~program.is_conic], sp.eye_array(n)], format="csr")
    lo = np.append(program.row_lo[~program.is_conic], program.lo)
    hi = np.append(program.row_hi[~program.is_conic], program.hi)
    equal = lo == hi
    above, below = np.isfinite(hi) & ~equal, np.isfinite(lo) & ~equal
    conic, offset = program.conic_rows()
    G = sp.vstack([rows[equal], rows[above], -rows[below], -conic], format="csc")
    b = np.concatenate([hi[equal], hi[above], -lo[below], -offset])
    linear = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    return sp.csc_matrix(G), b, [*linear, *map(clarabel_cone, program.cones)]
