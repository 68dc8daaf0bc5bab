"""The scenarios' share of one interior-point iteration on a whole two-stage program.

The steps are those of `interior.py`, cut into three passes at the places where x's step is needed.
Here x stands for all that `border.py` joins the scenarios to, and so ends with minus the
multipliers of any linking rows.

Memory traffic sets the speed, so a scenario keeps little between passes. Its `rhs` holds the
eliminated right-hand side, and then the step. Its `dz` holds the product s * z that a bound aims
for, and then the step of z. The rest of a step lives in memory that all scenarios share.
"""

from typing import Any, NamedTuple

from dpme.engines.kernel.border import Border
from dpme.engines.kernel.factor import backward, columns_at, finish_column, forward, gather
from dpme.engines.kernel.interior import gradient_entry, largest_multiplier, slack_step
from dpme.engines.kernel.lanes import full, larger, magnitude, root, run_of, smaller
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

    T: Any
    cones: Any  # the state of `cones.py`
    # Shared by all scenarios of a chunk:
    of_cones: Any  # one for each unknown: a conic row's slack, and then its correction
    B: Any
    scaled_B: Any
    gradient: Any  # one for each entry of x
    pull: Any
    complement: Any


@step
def loosen_bounds(plan: FactorPlan, w: Work) -> None:
    for k in range(plan.bounds):
        w.limit[k] -= LOOSENED * (1.0 + magnitude(w.limit[k]))


@step
def advance(plan: FactorPlan, w: Work, primal: Any, dual: Any) -> None:
    for j in range(plan.variables):
        v, dv = w.u[j], w.rhs[j]
        w.u[j] = v + primal * dv
        for k in run_of(plan.first_bound, j):
            w.s[k] += primal * slack_step(plan, w, k, v, dv)
            w.z[k] += dual * w.dz[k]
    for i in range(plan.variables, plan.unknowns):
        w.u[i] += dual * w.rhs[i]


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
def factor_variables(
    plan: FactorPlan, border: Border, w: Work, c: Coupling, x: Any, rho: Any
) -> tuple[Any, Any, Any, Any, Any, Any]:
    """Eliminate the variables from the predictor's Newton system.

    Return the sum of s * z, the objective, what the residuals may be worth, the largest relative
    primal and dual residuals, and the mean size of v.
    """
    gap, objective, inexactness = full(0.0), full(0.0), full(0.0)
    primal, dual, extent = full(0.0), full(0.0), full(0.0)
    for j in range(plan.variables):
        v, pivot, rhs, earlier = w.u[j], w.K0[plan.entries + j] + rho, full(0.0), full(0.0)
        if plan.is_coupled:
            pivot, rhs, earlier = gather(plan, w, 2 * j, pivot, rhs)
            finish_column(plan, w, j)
        residual, size, cost = gradient_entry(plan, w, j, earlier)
        if j >= border.first:
            shift = _times_T(border, c, j, x)
            residual, size = residual + shift, size + magnitude(shift)
        rhs -= residual
        for k in run_of(plan.first_bound, j):
            s, z = w.s[k], w.z[k]
            miss, theta = plan.sign[k] * v - w.limit[k] - s, z / s
            residual -= plan.sign[k] * z
            rhs -= plan.sign[k] * miss * theta
            pivot += theta
            gap += s * z
            inexactness += magnitude(miss) * z
            primal = larger(primal, magnitude(miss) / (1.0 + s + magnitude(v)))
        dual = larger(dual, magnitude(residual) / size)
        inexactness += magnitude(residual * v)
        objective += cost
        extent += magnitude(v)
        w.rhs[j], w.K[plan.entries + j] = rhs, 1.0 / larger(pivot, 1e-30)
    return gap, objective, inexactness, primal, dual, extent / plan.variables


@step
def factor_rows(
    plan: FactorPlan, border: Border, w: Work, c: Coupling, x: Any, delta: Any, usual: Any
) -> tuple[Any, Any]:
    """The same for the rows. Return what their residuals may be worth, and the largest one."""
    inexactness, primal = full(0.0), full(0.0)
    # A step leaves delta times the multipliers' change in the rows' residuals.
    delta /= largest_multiplier(plan, w)
    for i in range(plan.variables, plan.unknowns):
        diagonal, rhs, activity = gather(plan, w, 2 * i, w.K0[plan.entries + i] - delta, full(0.0))
        shift, side = _times_T(border, c, i, x), w.cost[i] - c.of_cones[i]
        residual = activity + shift + side
        size = 1.0 + magnitude(side) + magnitude(shift) + 0.1 * usual
        primal = larger(primal, magnitude(residual) / size)
        inexactness += magnitude(residual * w.u[i])
        rhs -= activity + shift + w.cost[i]
        pivot, w.rhs[i], _ = gather(plan, w, 2 * i + 1, diagonal, rhs)
        w.K[plan.entries + i] = 1.0 / smaller(
            -1.0 * magnitude(pivot), _CANCELLED * diagonal - delta
        )
        finish_column(plan, w, i)
    return inexactness, primal


@step
def add_complement(plan: FactorPlan, border: Border, w: Work, c: Coupling, weight: Any) -> None:
    """Find B, and add the share of its sparse rows."""
    for i in range(border.first, plan.unknowns):
        inverse = w.K[plan.entries + i]
        for e in run_of(border.b_first, i):
            entry = c.T[border.b_of_t[e]] if border.b_of_t[e] >= 0 else full(0.0)
            for k in run_of(border.b_first_update, e):
                p = border.b_factor[k]
                factor = columns_at(w, p < border.first_row_entry)[p]
                entry -= factor * c.scaled_B[border.b_earlier[k]]
            c.B[e], c.scaled_B[e] = entry, entry * inverse
    for place in range(border.places):
        total = full(0.0)
        for k in run_of(border.s_first, place):
            total += c.B[border.s_left[k]] * c.scaled_B[border.s_right[k]]
        c.complement[place] -= weight * total


@step
def write_dense_rows(
    plan: FactorPlan, border: Border, w: Work, c: Coupling, weight: Any, panel: Any
) -> None:
    """Put B's dense rows in a panel P, such that their share of the complement is P P'."""
    for d in range(border.dense_count):
        i = border.dense_rows[d]
        factor = root(-1.0 * weight * w.K[plan.entries + i])
        for e in run_of(border.b_first, i):
            panel[border.b_in_panel[e]] = factor * c.B[e]


@step
def step_at_rest(plan: FactorPlan, border: Border, w: Work) -> None:
    """Put in du the border's share of the step, if x stays."""
    for i in range(plan.unknowns - 1, border.first - 1, -1):
        w.du[i] = backward(plan, w, i, w.rhs[i])


@step
def step_rows(plan: FactorPlan, border: Border, w: Work, c: Coupling, dx: Any) -> None:
    """Put in du the rows' step, and what dx adds to the right-hand side of linked variables."""
    is_linked = border.first < plan.variables
    for j in range(plan.variables if is_linked else 0):
        shift = -1.0 * _times_T(border, c, j, dx)
        w.du[j] = forward(plan, w, 2 * j, shift) if plan.is_coupled else shift
    for i in range(plan.variables, plan.unknowns):
        shift = -1.0 * _times_T(border, c, i, dx)
        if is_linked:
            shift = forward(plan, w, 2 * i, shift)
        w.du[i] = forward(plan, w, 2 * i + 1, shift)
    for i in range(plan.unknowns - 1, plan.variables - 1, -1):
        w.du[i] = backward(plan, w, i, w.rhs[i] + w.du[i])


@step
def _step_variable(plan: FactorPlan, border: Border, w: Work, j: int) -> Any:
    dv = backward(plan, w, j, w.rhs[j] + w.du[j] if border.first < plan.variables else w.rhs[j])
    if plan.is_coupled:
        w.du[j] = dv
    return dv


@step
def predict(plan: FactorPlan, border: Border, w: Work) -> tuple[Any, Any]:
    """Leave the affine step's products ds * dz in dz. Return the lengths that reach a boundary."""
    least, most = full(-0.5), full(-0.5)
    for j in range(plan.variables - 1, -1, -1):
        dv = _step_variable(plan, border, w, j)
        for k in run_of(plan.first_bound, j):
            ds = slack_step(plan, w, k, w.u[j], dv)
            ratio = ds / w.s[k]  # and dz / z = -1 - ratio
            least, most = smaller(least, ratio), larger(most, ratio)
            w.dz[k] = w.z[k] * ds * (-1.0 - ratio)
    return -1.0 / least, 1.0 / (1.0 + most)


@step
def correct(plan: FactorPlan, w: Work, c: Coupling, target: float, share: Any) -> None:
    """Add the centring term, and a share of the second-order term, to the right-hand side."""
    for j in range(plan.variables):
        added = forward(plan, w, 2 * j, full(0.0)) if plan.is_coupled else full(0.0)
        for k in run_of(plan.first_bound, j):
            w.dz[k] = aim = target - share * w.dz[k]
            added += plan.sign[k] * aim / w.s[k]
        w.du[j] = added
        w.rhs[j] += added
    for i in range(plan.variables, plan.unknowns):
        added = forward(plan, w, 2 * i, -1.0 * c.of_cones[i])
        w.du[i] = added = forward(plan, w, 2 * i + 1, added)
        w.rhs[i] += added


@step
def complete(plan: FactorPlan, border: Border, w: Work) -> tuple[Any, Any]:
    """Keep the corrected step. Return the lengths that reach a boundary."""
    primal, dual = full(-0.5), full(-0.5)
    for j in range(plan.variables - 1, -1, -1):
        w.rhs[j] = dv = _step_variable(plan, border, w, j)
        for k in run_of(plan.first_bound, j):
            s, z, ds = w.s[k], w.z[k], slack_step(plan, w, k, w.u[j], dv)
            inverse = 1.0 / (s * z)
            w.dz[k] = dz = (w.dz[k] - z * ds) * (z * inverse) - z
            primal, dual = smaller(primal, ds * z * inverse), smaller(dual, dz * s * inverse)
    for i in range(plan.variables, plan.unknowns):
        w.rhs[i] = w.du[i]
    return -1.0 / primal, -1.0 / dual
