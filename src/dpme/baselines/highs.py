"""HiGHS on the extensive form: linear and integer programs, and convex quadratic ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from dpme.baselines import equivalent
from dpme.baselines.library import Library
from dpme.baselines.progress import End, Progress, require_answer
from dpme.model.structure import INTEGERS, QUADRATIC
from dpme.protocol import Outcome
from dpme.protocol.context import Context

_BYTES_PER_ENTRY = 300
_ENDS: dict[str, End] = {
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kTimeLimit": "time_limit",
    "kInterrupt": "time_limit",
    "kIterationLimit": "iteration_limit",
    "kSolutionLimit": "iteration_limit",
}


class Highs(Library):
    """HiGHS on the extensive form. It takes integers or quadratic costs, but not both.

    Args:
        options: HiGHS's own, by name. They replace those in docs/baselines.md.
    """

    _title, _package = "HiGHS", "highspy"

    def _solve(self, run: Context) -> Outcome:
        import highspy

        accepted = INTEGERS if run.structure.has(*INTEGERS) else QUADRATIC
        program = equivalent.build(run.model, "HiGHS", accepted, _BYTES_PER_ENTRY)
        highs = highspy.Highs()
        settings = {"output_flag": False, "threads": run.threads, "mip_abs_gap": 0.0}
        settings |= {"mip_rel_gap": run.tol / 2, "mip_feasibility_tolerance": 1e-8}
        refused = highspy.HighsStatus.kError
        self._configure(lambda name, value: highs.setOptionValue(name, value) != refused, settings)
        # HiGHS keeps its first run's threads for later runs, and refuses another number.
        highspy.Highs.resetGlobalScheduler(True)
        try:
            return _optimise(highs, program, run)
        finally:
            highspy.Highs.resetGlobalScheduler(True)


def _load(highs: Any, program: equivalent.Equivalent, scale: float) -> None:
    import highspy

    A, H = program.A, program.H.T.tocsc()
    sizes = len(program.g), A.shape[0], A.nnz, H.nnz
    forms = highspy.MatrixFormat.kColwise, highspy.HessianFormat.kTriangular
    highs.passModel(
        *sizes,
        *(int(forms[0]), int(forms[1]), int(highspy.ObjSense.kMinimize)),
        *(scale * program.offset, scale * program.g),
        *(program.lo, program.hi, program.row_lo, program.row_hi),
        *(A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data),
        *(H.indptr.astype(np.int32), H.indices.astype(np.int32), scale * H.data),
        program.integer.astype(np.int32),
    )


def _optimise(highs: Any, program: equivalent.Equivalent, run: Context) -> Outcome:
    # Its method for quadratic programs can cycle when their objective is scaled up.
    progress, scale = Progress(run), 1.0 if program.H.nnz else float(run.model.scenario_count or 1)

    def follow(event: Any) -> None:
        with progress.holding_errors():
            found = event.data_out
            progress.record(np.asarray(found.mip_solution), found.objective_function_value / scale)

    def poll(event: Any) -> None:
        event.interrupt(progress.should_stop)

    def solve() -> str:
        highs.setOptionValue("time_limit", max(run.seconds_left(), 0.0))
        with progress.solving():
            highs.run()
        return str(highs.getModelStatus().name)

    _load(highs, program, scale)
    highs.cbMipImprovingSolution.subscribe(follow)
    for interrupt in highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt:
        interrupt.subscribe(poll)
    status = solve()
    has_no_optimum = status == "kUnboundedOrInfeasible"
    if has_no_optimum:  # Only feasibility tells the two apart.
        _load(highs, program, 0.0)
        if (status := solve()) == "kOptimal":
            status = "kUnbounded"
    stop = require_answer("HiGHS", _ENDS.get(status, "finished"))

    info, solution = highs.getInfo(), highs.getSolution()
    v = np.array(solution.col_value) if solution.value_valid else None
    if v is not None:
        progress.record(v, info.objective_function_value / scale)
    bound = info.objective_function_value if status == "kOptimal" else -np.inf
    if program.integer.any() and info.valid and not has_no_optimum:
        bound = info.mip_dual_bound
    counts = info.simplex_iteration_count, info.ipm_iteration_count, info.qp_iteration_count
    message = f"HiGHS: {highs.modelStatusToString(highs.getModelStatus())}."
    return progress.outcome(v, sum(max(n, 0) for n in counts), stop, message, bound / scale)
