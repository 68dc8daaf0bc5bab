"""The scenarios' share of one interior-point iteration on a whole two-stage program.

The steps are those of `interior.py`, cut into passes at each place where x's step is needed. So
every scenario keeps its iterate and its factor in memory between them. A bound's product s * z
aims for `aim`, which is 0 in the predictor. Here x stands for all that `border.py` joins the
scenarios to, and so ends with minus the multipliers of any linking rows.
"""

from typing import Any, NamedTuple

from dpme.engines.kernel.border import Border
from dpme.engines.kernel.factor import backward, finish_column, forward, gather
from dpme.engines.kernel.interior import gradient_entry, largest_multiplier, slack_step
from dpme.engines.kernel.lanes import full, larger, magnitude, run_of, smaller
from dpme.engines.kernel.symbolic import FactorPlan
from dpme.engines.kernel.workspace import Work, step

_CANCELLED = 1e-14
"""A row's pivot is kept above this share of its diagonal, which is all that rounding leaves."""
LOOSENED = 2e-10
"""Bounds give way by this much. A fixed variable has no interior, and its multipliers diverge."""
TRUST = 2.0
"""A predictor that gets less than 1 / TRUST of the way has its second-order term scaled down."""


class Coupling(NamedTuple):
    """Sequences of lanes, beside those of `Work`."""

    residual: Any  # one for each unknown; a variable's is without its bounds' multipliers
    aim: Any  # one for each bound
    T: Any
    # Shared by all scenarios of a pass:
    B: Any
    scaled_B: Any
    complement: Any
    gradient: Any  # one for each entry of x
    pull: Any


@step
def loosen_bounds(plan: FactorPlan, w: Work) -> None:
    for k in range(plan.bounds):
        w.limit[k] -= LOOSENED * (1.0 + magnitude(w.limit[k]))


@step
def advance(plan: FactorPlan, w: Work, primal: Any, dual: Any) -> None:
    for j in range(plan.variables):
        w.u[j] += primal * w.du[j]
    for i in range(plan.variables, plan.unknowns):
        w.u[i] += dual * w.du[i]
    for k in range(plan.bounds):
        w.s[k] += primal * w.ds[k]
        w.z[k] += dual * w.dz[k]


@step
def _times_T(border: Border, c: Coupling, row: int, x: Any) -> Any:
    total = full(0.0)
    for e in run_of(border.t_first, row):
        total += c.T[e] * x[border.t_col[e]]
    return total


@step
def add_to_x(plan: FactorPlan, border: Border, c: Coupling, u: Any, weight: Any, sums: Any) -> None:
    """Add weight * T'u to the sums."""
    for i in range(border.first, plan.unknowns):
        weighted = weight * u[i]
        for e in run_of(border.t_first, i):
            sums[border.t_col[e]] += c.T[e] * weighted


@step
def linearise(
    plan: FactorPlan, border: Border, w: Work, c: Coupling, x: Any, rho: Any, delta: Any
) -> tuple[Any, Any, Any, Any, Any, Any]:
    """Find the residuals and factor the Newton matrix.

    Return the sum of s * z, the objective, what the residuals may be worth, the largest relative
    primal and dual residuals, and the mean size of v.
    """
    gap, objective, inexactness = full(0.0), full(0.0), full(0.0)
    primal, dual, extent = full(0.0), full(0.0), full(0.0)
    for j in range(plan.variables):
        v, pivot, earlier = w.u[j], w.K0[plan.entries + j] + rho, full(0.0)
        if plan.is_coupled:
            pivot, _, earlier = gather(plan, w, 2 * j, pivot, pivot)
            finish_column(plan, w, j)
        residual, size, cost = gradient_entry(plan, w, j, earlier)
        if j >= border.first:
            shift = _times_T(border, c, j, x)
            residual, size = residual + shift, size + magnitude(shift)
        c.residual[j] = residual
        for k in run_of(plan.first_bound, j):
            s, z = w.s[k], w.z[k]
            miss = magnitude(plan.sign[k] * v - w.limit[k] - s)
            residual -= plan.sign[k] * z
            pivot += z / s
            gap += s * z
            inexactness += miss * z
            primal = larger(primal, miss / (1.0 + s + magnitude(v)))
        dual = larger(dual, magnitude(residual) / size)
        inexactness += magnitude(residual * v)
        objective += cost
        extent += magnitude(v)
        w.K[plan.entries + j] = 1.0 / larger(pivot, 1e-30)

    # A step leaves delta times the multipliers' change in the rows' residuals.
    usual, delta = extent / plan.variables, delta / largest_multiplier(plan, w)
    for i in range(plan.variables, plan.unknowns):
        diagonal, _, activity = gather(plan, w, 2 * i, w.K0[plan.entries + i] - delta, delta)
        shift = _times_T(border, c, i, x)
        c.residual[i] = residual = activity + shift + w.cost[i]
        size = 1.0 + magnitude(w.cost[i]) + magnitude(shift) + 0.1 * usual
        primal = larger(primal, magnitude(residual) / size)
        inexactness += magnitude(residual * w.u[i])
        pivot, _, _ = gather(plan, w, 2 * i + 1, diagonal, delta)
        w.K[plan.entries + i] = 1.0 / smaller(
            -1.0 * magnitude(pivot), _CANCELLED * diagonal - delta
        )
        finish_column(plan, w, i)
    return gap, objective, inexactness, primal, dual, usual


@step
def add_complement(
    plan: FactorPlan, border: Border, w: Work, c: Coupling, count: int, weight: Any
) -> None:
    for i in range(border.first, plan.unknowns):
        inverse = w.K[plan.entries + i]
        for e in run_of(border.b_first, i):
            entry = c.T[border.b_of_t[e]] if border.b_of_t[e] >= 0 else full(0.0)
            for k in run_of(border.b_first_update, e):
                entry -= w.K[border.b_factor[k]] * c.scaled_B[border.b_earlier[k]]
            c.B[e], c.scaled_B[e] = entry, entry * inverse
    for place in range(count):
        total = full(0.0)
        for k in run_of(border.s_first, place):
            total += c.B[border.s_left[k]] * c.scaled_B[border.s_right[k]]
        c.complement[place] -= weight * total


@step
def aim_at_zero(plan: FactorPlan, c: Coupling) -> None:
    for k in range(plan.bounds):
        c.aim[k] = full(0.0)


@step
def aim_past_predictor(plan: FactorPlan, w: Work, c: Coupling, target: float, reached: Any) -> None:
    """Mehrotra's corrector. Each scenario trusts it as far as its own predictor reached."""
    share = smaller(TRUST * reached, 1.0)
    for k in range(plan.bounds):
        c.aim[k] = target - share * w.ds[k] * w.dz[k]


@step
def eliminate(plan: FactorPlan, border: Border, w: Work, c: Coupling) -> None:
    """Leave the eliminated right-hand side in rhs, and in du the border's step if x stays."""
    for j in range(plan.variables):
        rhs, v = -1.0 * c.residual[j], w.u[j]
        for k in run_of(plan.first_bound, j):
            miss = plan.sign[k] * v - w.limit[k] - w.s[k]
            rhs += plan.sign[k] * (c.aim[k] - w.z[k] * miss) / w.s[k]
        w.du[j] = w.rhs[j] = forward(plan, w, 2 * j, rhs) if plan.is_coupled else rhs
    for i in range(plan.variables, plan.unknowns):
        rhs = forward(plan, w, 2 * i, -1.0 * c.residual[i])
        w.du[i] = w.rhs[i] = forward(plan, w, 2 * i + 1, rhs)
    for i in range(plan.unknowns - 1, border.first - 1, -1):
        w.du[i] = backward(plan, w, i, w.rhs[i])


@step
def direction(plan: FactorPlan, border: Border, w: Work, c: Coupling, dx: Any) -> tuple[Any, Any]:
    """Complete du, ds and dz for a step of x. Return the lengths that reach the boundary."""
    is_linked = border.first < plan.variables
    for j in range(plan.variables if is_linked else 0):
        shift = -1.0 * _times_T(border, c, j, dx)
        w.du[j] = forward(plan, w, 2 * j, shift) if plan.is_coupled else shift
    for i in range(plan.variables, plan.unknowns):
        shift = -1.0 * _times_T(border, c, i, dx)
        w.du[i] = forward(
            plan, w, 2 * i + 1, forward(plan, w, 2 * i, shift) if is_linked else shift
        )
    for i in range(plan.unknowns - 1, plan.variables - 1, -1):
        w.du[i] = backward(plan, w, i, w.rhs[i] + w.du[i])
    primal, dual = full(-0.5), full(-0.5)
    for j in range(plan.variables - 1, -1, -1):
        w.du[j] = dv = backward(plan, w, j, w.rhs[j] + w.du[j] if is_linked else w.rhs[j])
        for k in run_of(plan.first_bound, j):
            s, z, ds = w.s[k], w.z[k], slack_step(plan, w, k, w.u[j], dv)
            inverse = 1.0 / (s * z)
            dz = (c.aim[k] - z * ds) * (z * inverse) - z
            w.ds[k], w.dz[k] = ds, dz
            primal, dual = smaller(primal, ds * z * inverse), smaller(dual, dz * s * inverse)
    return -1.0 / primal, -1.0 / dual
