"""Mehrotra's predictor-corrector method, with one program in each lane.

Slacks are variables of their own, so v need not be inside its bounds until the end. Fixed
variables and empty interiors then need no special case. A finished lane stops moving, so no
program's answer depends on its neighbours.
"""

import os
from typing import Any

from dpme.engines.kernel.factor import factor, substitute
from dpme.engines.kernel.lanes import any_positive, full, if_less, larger, magnitude, smaller
from dpme.engines.kernel.symbolic import Plan
from dpme.engines.kernel.workspace import FAR, Work, step

TOLERANCE = 1e-9
_MOST_ITERATIONS = 80
_SEPARATE_STEPS = 30
"""Separate primal and dual steps are faster, but can cycle on a QP; so they end here."""
_DIVERGED = 1e-3 * FAR
# Both regularise the Newton matrix only, not the residuals, so neither moves the solution.
_RHO = float(os.environ.get("RHO", 1e-9))
_DELTA = float(os.environ.get("DELTA", 1e-11))
MU0 = float(os.environ.get("MU0", 0.3))
FR = float(os.environ.get("FR", 0.99))


@step
def _sign(plan: Plan, k: int) -> float:
    return 1.0 if k < plan.lower_bounds else -1.0


@step
def _start(plan: Plan, w: Work) -> None:
    """A point near zero whose products s * z are all equal, however far a bound may be."""
    reach, price = full(1.0), full(1.0)
    for i in range(plan.variables, plan.unknowns):
        w.u[i] = full(0.0)
        reach = larger(reach, magnitude(w.cost[i]))
    for k in range(plan.bounds):
        reach = larger(reach, w.limit[k])
    for j in range(plan.variables):
        margin = smaller(0.5 * (w.hi[j] - w.lo[j]), reach)
        w.u[j] = smaller(larger(w.lo[j] + margin, 0.0), w.hi[j] - margin)
        price = larger(price, magnitude(w.cost[j]))
    for k in range(plan.bounds):
        w.s[k] = larger(_sign(plan, k) * w.u[plan.bounded[k]] - w.limit[k], 0.1 * reach)
        w.z[k] = MU0 * reach * price / w.s[k]


@step
def _residuals(plan: Plan, w: Work) -> Any:
    """Put minus the residual, less the bound multipliers, in rhs. Return the objective's size."""
    objective = full(0.0)
    for j in range(plan.unknowns):
        w.rhs[j] = -1.0 * w.cost[j]
        w.size[j] = 1.0 + magnitude(w.cost[j])
    for j in range(plan.variables):
        v = w.u[j]
        curved = w.K0[plan.entries + j] * v
        rhs, size = w.rhs[j] - curved, w.size[j] + magnitude(curved)
        objective += magnitude((w.cost[j] + 0.5 * curved) * v)
        for p in range(plan.start[j], plan.start[j + 1]):
            i = plan.row[p]
            across, down = w.K0[p] * w.u[i], w.K0[p] * v
            rhs -= across
            size += magnitude(across)
            w.rhs[i] -= down
            w.size[i] += magnitude(down)
        w.rhs[j], w.size[j] = rhs, size
    return objective


@step
def _measure(plan: Plan, w: Work) -> tuple[Any, Any, Any]:
    """The duality gap; the most by which any error exceeds the tolerance; the iterate's size."""
    objective = _residuals(plan, w)
    gap, excess, extent = full(0.0), full(-1.0), full(0.0)
    for j in range(plan.unknowns):
        w.du[j] = w.rhs[j]
    for k in range(plan.bounds):
        j, sign = plan.bounded[k], _sign(plan, k)
        w.du[j] += sign * w.z[k]
        gap += w.s[k] * w.z[k]
        violation = magnitude(sign * w.u[j] - w.limit[k] - w.s[k])
        excess = larger(excess, violation - TOLERANCE * (1.0 + w.s[k] + magnitude(w.limit[k])))
    drift = full(0.0)
    for j in range(plan.unknowns):
        excess = larger(excess, magnitude(w.du[j]) - TOLERANCE * w.size[j])
        drift += w.du[j] * w.u[j]
    for j in range(plan.variables):
        extent += magnitude(w.u[j])
    excess = larger(excess, gap + magnitude(drift) - TOLERANCE * (0.01 + objective))
    return gap, excess, extent


@step
def _linearise(plan: Plan, w: Work, reach: Any) -> None:
    """Set K's diagonal, and the predictor's right-hand side."""
    price = full(1.0)
    for i in range(plan.variables, plan.unknowns):
        price = larger(price, magnitude(w.u[i]))
    rho, delta = _RHO * price / reach, -_DELTA * reach / price
    for j in range(plan.variables):
        w.K[plan.entries + j] = w.K0[plan.entries + j] + rho
    for i in range(plan.variables, plan.unknowns):
        w.K[plan.entries + i] = delta
    for k in range(plan.bounds):
        j, sign = plan.bounded[k], _sign(plan, k)
        w.inverse_s[k] = 1.0 / w.s[k]
        theta = w.z[k] * w.inverse_s[k]
        w.ds[k] = sign * w.u[j] - w.limit[k] - w.s[k]
        w.K[plan.entries + j] += theta
        w.rhs[j] -= sign * theta * w.ds[k]


@step
def _predict(plan: Plan, w: Work, gap: Any) -> Any:
    """Leave the affine step's products ds * dz in dz. Return the product s * z to aim for."""
    for j in range(plan.unknowns):
        w.du[j] = w.rhs[j]
    substitute(plan, w)
    least, most, z_ds, ds_dz = full(-1.0), full(0.0), full(0.0), full(0.0)
    for k in range(plan.bounds):
        ds = w.ds[k] + _sign(plan, k) * w.du[plan.bounded[k]]
        ratio = ds * w.inverse_s[k]  # and dz / z = -1 - ratio
        least, most = smaller(least, ratio), larger(most, ratio)
        w.dz[k] = w.z[k] * ds * (-1.0 - ratio)
        z_ds += w.z[k] * ds
        ds_dz += w.dz[k]
    primal, dual = -1.0 / least, 1.0 / (1.0 + most)
    left = (gap + primal * z_ds - dual * (gap + z_ds) + primal * dual * ds_dz) / gap
    left = smaller(larger(left, 0.0), 1.0)
    return left * left * left * gap / max(plan.bounds, 1)


@step
def _correct(plan: Plan, w: Work, target: Any) -> tuple[Any, Any]:
    """Find the direction. Return the primal and dual steps that reach the boundary."""
    for j in range(plan.unknowns):
        w.du[j] = w.rhs[j]
    for k in range(plan.bounds):
        w.dz[k] = (target - w.dz[k]) * w.inverse_s[k]
        w.du[plan.bounded[k]] += _sign(plan, k) * w.dz[k]
    substitute(plan, w)
    primal, dual = full(-0.5), full(-0.5)
    for k in range(plan.bounds):
        w.ds[k] += _sign(plan, k) * w.du[plan.bounded[k]]
        ratio = w.ds[k] * w.inverse_s[k]
        w.dz[k] -= w.z[k] * (1.0 + ratio)
        primal, dual = smaller(primal, ratio), smaller(dual, w.dz[k] / w.z[k])
    return -1.0 / primal, -1.0 / dual


@step
def _damp(length: Any) -> Any:
    """Stay further from the boundary the shorter the step is."""
    blocked = 1.0 - smaller(length, 1.0)
    return smaller(length * (0.9999 - smaller(FR * blocked, 0.1)), 1.0)


@step
def _move(plan: Plan, w: Work, primal: Any, dual: Any) -> None:
    for j in range(plan.variables):
        w.u[j] += primal * w.du[j]
    for i in range(plan.variables, plan.unknowns):
        w.u[i] += dual * w.du[i]
    for k in range(plan.bounds):
        w.s[k] += primal * w.ds[k]
        w.z[k] += dual * w.dz[k]


@step
def solve_lanes(plan: Plan, w: Work) -> Any:
    """Solve the loaded programs. Return each one's iterations, or -1 if it failed."""
    _start(plan, w)
    iterations = full(0.0)
    for iteration in range(_MOST_ITERATIONS + 1):
        gap, excess, extent = _measure(plan, w)
        running = if_less(extent + gap / _DIVERGED, _DIVERGED, excess, 0.0)
        if iteration == _MOST_ITERATIONS or not any_positive(running):
            break
        _linearise(plan, w, 1.0 + extent / plan.unknowns)
        factor(plan, w)
        primal, dual = _correct(plan, w, _predict(plan, w, gap))
        if iteration >= _SEPARATE_STEPS:
            primal = dual = smaller(primal, dual)
        moving = if_less(0.0, running, 1.0, 0.0)
        _move(plan, w, moving * _damp(primal), moving * _damp(dual))
        iterations += moving
    return if_less(running, 0.0, iterations, -1.0)
