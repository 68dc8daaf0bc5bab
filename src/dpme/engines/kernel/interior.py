"""Mehrotra's predictor-corrector method, with one program in each lane.

Slacks are variables of their own, so v need not be inside its bounds until the end. Fixed
variables and empty interiors then need no special case. A finished lane stops moving, so no
program's answer depends on its neighbours.

Memory traffic sets the speed. So each pass over the variables does all that it can for one
variable, its bounds and its column of the factor, while they are in registers.
"""

from typing import Any

from dpme.engines.kernel.factor import backward, factor_rows, finish_column, forward, gather
from dpme.engines.kernel.lanes import (
    any_positive,
    full,
    if_less,
    larger,
    magnitude,
    run_of,
    smaller,
)
from dpme.engines.kernel.symbolic import FactorPlan
from dpme.engines.kernel.workspace import FAR, Work, step

_TOLERANCE = 1e-9
_LEAST_COST, _CANCELLATION = 0.01, 1e-3
"""A small objective is measured against the first, plus the second's share of its terms."""
FIRST_SLACK, FIRST_PRODUCT = 0.1, 0.3
"""The least s and the s * z to start from, in the sizes of the largest limit and cost."""
_ROUNDING = 1e-16
_MOST_ITERATIONS = 80
_SEPARATE_STEPS = 30
"""Separate primal and dual steps are faster, but can cycle on a QP; so they end here."""
_DIVERGED = 1e-3 * FAR
# Both regularise the Newton matrix only, not the residuals, so neither moves the solution.
# They keep in step with the sizes of v and of the multipliers.
# A smaller rho would cost the normal equations their accuracy on degenerate programs.
_RHO = 1e-6
_DELTA = 1e-11
_HELD_BACK, _EASING, _MOST_EASING = 0.03, 0.1, 1e-4
"""rho slows a variable whose cost is below it, as near a tie. So while the gap is under this share
of all errors, each iteration cuts rho by the second factor, down to the third."""
_CENTRING = 0.1
"""Of Mehrotra's choice. On programs this small, the whole of it takes more iterations."""


@step
def start_point(plan: FactorPlan, w: Work, least_price: float) -> Any:
    """A point near zero whose products s * z are all equal, however far a bound may be."""
    reach, price = full(1.0), full(least_price)
    for i in range(plan.variables, plan.unknowns):
        w.u[i] = full(0.0)
        reach = larger(reach, magnitude(w.cost[i]))
    for k in range(plan.bounds):
        reach = larger(reach, w.limit[k])
    for j in range(plan.variables):
        price = larger(price, magnitude(w.cost[j]))
    for j in range(plan.variables):
        margin = smaller(0.5 * (w.hi[j] - w.lo[j]), reach)
        w.u[j] = v = smaller(larger(w.lo[j] + margin, 0.0), w.hi[j] - margin)
        for k in run_of(plan.first_bound, j):
            w.s[k] = larger(plan.sign[k] * v - w.limit[k], FIRST_SLACK * reach)
            w.z[k] = FIRST_PRODUCT * reach * price / w.s[k]
            w.ds[k] = w.dz[k] = full(0.0)
    return reach


@step
def largest_multiplier(plan: FactorPlan, w: Work) -> Any:
    """Of the rows, and at least 1."""
    price = full(1.0)
    for i in range(plan.variables, plan.unknowns):
        price = larger(price, magnitude(w.u[i]))
    return price


@step
def gradient_entry(plan: FactorPlan, w: Work, j: int, earlier: Any) -> tuple[Any, Any, Any]:
    """Entry j of c + H v - A'dual, the size of its terms, and variable j's cost."""
    curved = w.K0[plan.entries + j] * w.u[j]
    gradient = w.cost[j] + curved + earlier
    size = 1.0 + magnitude(w.cost[j]) + magnitude(gradient)
    for p in run_of(plan.start, j):
        across = w.A[p] * w.u[plan.row[p]]
        gradient += across
        size += magnitude(across)
    return gradient, size, (w.cost[j] + 0.5 * curved + earlier) * w.u[j]


@step
def _linearise(
    plan: FactorPlan, w: Work, primal: Any, dual: Any, reach: Any, easing: Any
) -> tuple[Any, Any, Any, Any]:
    """Finish the last move, and eliminate the variables from the predictor's Newton system.

    Return the sum of s * z, the most by which an error exceeds the tolerance, the size of v, and
    how far the objective can be above the dual value.
    """
    price = largest_multiplier(plan, w)
    rho, delta = easing * _RHO * price / reach, -_DELTA * reach / price
    gap, drift, objective, extent, excess = full(0.0), full(0.0), full(0.0), full(0.0), full(-1.0)
    outside, terms = full(0.0), full(0.0)  # what broken bounds and rounding may be worth; |c|'|v|
    unsettled = full(0.0)
    for j in range(plan.variables):
        v, pivot, rhs, earlier = w.u[j], w.K0[plan.entries + j] + rho, full(0.0), full(0.0)
        if plan.is_coupled:
            pivot, rhs, earlier = gather(plan, w, 2 * j, pivot, rhs)
            finish_column(plan, w, j)
        residual, size, cost = gradient_entry(plan, w, j, earlier)
        rhs, worst = rhs - residual, full(-1.0)
        for k in run_of(plan.first_bound, j):
            w.s[k] = s = w.s[k] + primal * w.ds[k]
            w.z[k] = z = w.z[k] + dual * w.dz[k]
            w.inverse_s[k] = inverse_s = 1.0 / s
            miss, theta = plan.sign[k] * v - w.limit[k] - s, z * inverse_s
            residual -= plan.sign[k] * z
            rhs -= plan.sign[k] * miss * theta
            pivot += theta
            gap += s * z
            outside -= smaller(miss + s, 0.0) * (z + magnitude(w.cost[j]))
            worst = larger(worst, magnitude(miss) - _TOLERANCE * (1.0 + s + magnitude(v)))
        excess = larger(excess, larger(worst, magnitude(residual) - _TOLERANCE * size))
        unsettled += magnitude(residual)
        drift += residual * v
        objective += cost
        terms += magnitude(w.cost[j] * v)
        outside += _ROUNDING * w.K0[plan.entries + j] * v * v
        extent += magnitude(v)
        w.rhs[j], w.K[plan.entries + j] = rhs, 1.0 / larger(pivot, 1e-30)

    usual = extent / plan.variables
    for i in range(plan.variables, plan.unknowns):
        w.K[plan.entries + i], rhs, activity = gather(plan, w, 2 * i, delta, full(0.0))
        residual, size = activity + w.cost[i], 1.0 + magnitude(w.cost[i]) + 0.1 * usual
        w.rhs[i] = rhs - residual
        drift += residual * w.u[i]
        excess = larger(excess, magnitude(residual) - _TOLERANCE * size)
    inexactness = gap + outside + magnitude(drift)
    allowed = _TOLERANCE * (_LEAST_COST + magnitude(objective) + _CANCELLATION * terms)
    return (
        gap,
        larger(excess, inexactness - allowed),
        usual,
        inexactness + unsettled * (1.0 + usual),
    )


@step
def slack_step(plan: FactorPlan, w: Work, k: int, v: Any, dv: Any) -> Any:
    return (plan.sign[k] * v - w.limit[k] - w.s[k]) + plan.sign[k] * dv


@step
def _predict(plan: FactorPlan, w: Work, gap: Any) -> Any:
    """Leave the affine step's products ds * dz in dz. Return the product s * z to aim for."""
    for i in range(plan.unknowns - 1, plan.variables - 1, -1):
        w.du[i] = backward(plan, w, i, w.rhs[i])
    least, most, z_ds, ds_dz = full(-1.0), full(0.0), full(0.0), full(0.0)
    for j in range(plan.variables - 1, -1, -1):
        dv = backward(plan, w, j, w.rhs[j])
        if plan.is_coupled:
            w.du[j] = dv
        for k in run_of(plan.first_bound, j):
            ds = slack_step(plan, w, k, w.u[j], dv)
            ratio = ds * w.inverse_s[k]  # and dz / z = -1 - ratio
            least, most = smaller(least, ratio), larger(most, ratio)
            w.dz[k] = product = w.z[k] * ds * (-1.0 - ratio)
            z_ds += w.z[k] * ds
            ds_dz += product
    primal, dual = -1.0 / least, 1.0 / (1.0 + most)
    left = (gap + primal * z_ds - dual * (gap + z_ds) + primal * dual * ds_dz) / gap
    left = smaller(larger(left, 0.0), 1.0)
    return _CENTRING * left * left * left * gap / max(plan.bounds, 1)


@step
def _correct(plan: FactorPlan, w: Work, target: Any) -> None:
    """Put the centring and second-order terms of the right-hand side in du, eliminated."""
    for j in range(plan.variables):
        added = forward(plan, w, 2 * j, full(0.0)) if plan.is_coupled else full(0.0)
        for k in run_of(plan.first_bound, j):
            added += plan.sign[k] * ((target - w.dz[k]) * w.inverse_s[k])
        w.du[j] = added
    for i in range(plan.variables, plan.unknowns):
        w.du[i] = forward(plan, w, 2 * i + 1, forward(plan, w, 2 * i, full(0.0)))


@step
def _direction(plan: FactorPlan, w: Work, target: Any) -> tuple[Any, Any]:
    """Complete du, ds and dz. Return the primal and dual steps that reach the boundary."""
    for i in range(plan.unknowns - 1, plan.variables - 1, -1):
        w.du[i] = backward(plan, w, i, w.rhs[i] + w.du[i])
    primal, dual = full(-0.5), full(-0.5)
    for j in range(plan.variables - 1, -1, -1):
        w.du[j] = dv = backward(plan, w, j, w.rhs[j] + w.du[j])
        for k in run_of(plan.first_bound, j):
            ds = slack_step(plan, w, k, w.u[j], dv)
            ratio = ds * w.inverse_s[k]
            dz = (target - w.dz[k]) * w.inverse_s[k] - w.z[k] * (1.0 + ratio)
            w.ds[k], w.dz[k] = ds, dz
            primal, dual = smaller(primal, ratio), smaller(dual, dz / w.z[k])
    return -1.0 / primal, -1.0 / dual


@step
def _damp(length: Any) -> Any:
    """Stay further from the boundary the shorter the step is."""
    blocked = 1.0 - smaller(length, 1.0)
    return smaller(length * (0.99999 - 0.05 * blocked), 1.0)


@step
def solve_lanes(plan: FactorPlan, w: Work) -> Any:
    """Solve the loaded programs. Return each one's duality gap, or -1 if it failed."""
    reach = start_point(plan, w, 1.0)
    primal, dual, easing = full(0.0), full(0.0), full(1.0)
    for iteration in range(_MOST_ITERATIONS + 1):
        gap, excess, usual, inexactness = _linearise(plan, w, primal, dual, reach, easing)
        running = if_less(usual + gap / _DIVERGED, _DIVERGED, excess, 0.0)
        if iteration == _MOST_ITERATIONS or not any_positive(running):
            break
        factor_rows(plan, w)
        target = _predict(plan, w, gap)
        _correct(plan, w, target)
        primal, dual = _direction(plan, w, target)
        if iteration >= _SEPARATE_STEPS:
            primal = dual = smaller(primal, dual)
        moving = if_less(0.0, running, 1.0, 0.0)
        primal, dual = moving * _damp(primal), moving * _damp(dual)
        for j in range(plan.unknowns):
            w.u[j] += (primal if j < plan.variables else dual) * w.du[j]
        reach = 1.0 + usual
        easing = if_less(
            gap, _HELD_BACK * inexactness, larger(_EASING * easing, _MOST_EASING), easing
        )
    return if_less(running, 0.0, inexactness, -1.0)
