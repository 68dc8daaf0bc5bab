"""HiGHS on the deterministic equivalent of a linear problem, for benchmarks and tests."""

import math

from dpme.baselines import equivalent
from dpme.baselines.progress import infeasible, unbounded
from dpme.engines.highs import Highs
from dpme.errors import ModelError, SolverUnavailableError
from dpme.frontends.lowered import Problem, lower
from dpme.model.fields import Array
from dpme.support.settings import require_positive

_BYTES_PER_ENTRY = 300


def solve_with_highs(
    problem: Problem, time_limit: float | None = None
) -> tuple[Array, float] | None:
    """A linear problem's optimal x and objective, in its own sign, or None if time runs out."""
    if time_limit is not None and time_limit != math.inf:
        require_positive("time_limit", time_limit)
    model = lower(problem).model
    whole = equivalent.build(model, "HiGHS", _BYTES_PER_ENTRY)
    if whole.H.nnz or whole.cubic:
        raise ModelError("HiGHS takes linear problems only, and this one has P, D, Q or w.")
    highs = Highs(time_limit=float(time_limit or math.inf))
    highs.load(whole.g, whole.A, (whole.lo, whole.hi), (whole.row_lo, whole.row_hi), whole.integer)
    match highs.solve():
        case "optimal":
            v = highs.solution()[0]
            return v[: model.first.size], model.reported(float(whole.g @ v))
        case "stopped":
            return None
        case "infeasible":
            raise infeasible("HiGHS")
        case "unbounded":
            raise unbounded("HiGHS")
    raise SolverUnavailableError(
        f"HiGHS could not solve the deterministic equivalent: {highs.reason}. Check its scaling."
    )
