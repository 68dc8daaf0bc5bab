"""Linear programs through HiGHS."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from dpme.baselines import equivalent
from dpme.errors import InfeasibleError, ModelError, SolverUnavailableError, UnboundedError
from dpme.problems.bilinear import BilinearProblem
from dpme.problems.fields import Array
from dpme.problems.settings import require_positive

_BYTES_PER_ENTRY = 300


def solve_with_highs(
    problem: BilinearProblem, time_limit: float | None = None
) -> tuple[Array, float] | None:
    """A linear problem's optimal x and objective, in its own sign, or None if time runs out."""
    if time_limit is not None and time_limit != math.inf:
        require_positive("time_limit", time_limit)
    model = equivalent.build(problem, "HiGHS", _BYTES_PER_ENTRY)
    if model.H.nnz or model.cubic:
        raise ModelError("HiGHS takes linear problems only, and this one has P, D, Q or w.")
    v = minimise(
        model.g,
        model.A,
        (model.lo, model.hi),
        (model.row_lo, model.row_hi),
        "the deterministic equivalent",
        time_limit=float(time_limit or math.inf),
    )
    if v is None:
        return None
    return v[: model.n1], problem.sign * float(model.offset + model.g @ v)


def minimise(
    c: Array,
    A: sp.csc_array,
    bounds: tuple[Array, Array],
    row_bounds: tuple[Array, Array],
    what: str,
    **options: Any,
) -> Array | None:
    import highspy

    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        highs.setOptionValue(name, value)
    sizes = len(c), A.shape[0], A.nnz
    form = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0
    matrix = A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data
    highs.passModel(*sizes, *form, c, *bounds, *row_bounds, *matrix, np.zeros(len(c), np.int32))
    highs.run()
    status, known = highs.getModelStatus(), highspy.HighsModelStatus
    if status == known.kOptimal:
        return np.array(highs.getSolution().col_value)
    if status == known.kTimeLimit:
        return None
    if status == known.kInfeasible:
        raise InfeasibleError(f"HiGHS found {what} infeasible. Check its rows and bounds.")
    if status == known.kUnbounded:
        raise UnboundedError(f"HiGHS found {what} unbounded. Check its costs and bounds.")
    raise SolverUnavailableError(
        f"HiGHS could not solve {what}: {highs.modelStatusToString(status)}. Check its scaling."
    )
