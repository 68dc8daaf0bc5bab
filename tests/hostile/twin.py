"""A problem in benign units, and its oracle: SCIP finds the point, HiGHS or Clarabel scores it."""

from dataclasses import dataclass, replace
from math import inf

import clarabel
import highspy
import numpy as np
import pyscipopt as scip
from scipy import sparse

from hostile.claims import OracleError

REACH = 256.0
"""Generators keep every useful value of a variable, and every row's activity, below this."""
_EDGE, _EDGE_MARGIN = 5e-8, 2e-5
"""What SCIP's point may miss a row by, and the share of its cost that is added for it."""
_SCIP = {
    "limits/gap": 1e-6,
    "limits/absgap": 1e-6,
    "limits/time": 1.0,
    "timing/clocktype": 1,  # CPU time, which a busy machine does not use up.
    "numerics/feastol": 1e-8,
    # These would take SoPlex below its least tolerance, which it reports on every solve.
    "constraints/nonlinear/tightenlpfeastol": False,
    "propagating/obbt/dualfeastol": 1e-7,
    # These take most of the time, and the tree finds the same points.
    "heuristics/multistart/freq": -1,
    "heuristics/mpec/freq": -1,
}


@dataclass
class Twin:
    """The array form of the manual, with 0 <= y, and with diagonal P and Q held as vectors.

    q, D, T, h_lo, h_hi, w0, w and prob have a leading axis of scenarios.
    """

    c: np.ndarray
    P: np.ndarray
    A: np.ndarray
    a_lo: np.ndarray
    a_hi: np.ndarray
    x_lo: np.ndarray
    x_hi: np.ndarray
    integer: np.ndarray
    q: np.ndarray
    Q: np.ndarray
    D: np.ndarray
    W: np.ndarray
    T: np.ndarray
    h_lo: np.ndarray
    h_hi: np.ndarray
    y_hi: np.ndarray
    w0: np.ndarray
    w: np.ndarray
    prob: np.ndarray
    prob_slope: np.ndarray | None = None
    """The probabilities are `prob + prob_slope @ x`."""
    radius: float | None = None
    """The most that the norm of y may be."""
    cvar: tuple[float, float] | None = None
    """The level and the weight."""
    big_m: float = inf
    """It stands, negated, in A and T, and is subtracted in h_lo."""

    @classmethod
    def blank(cls, count, n1, n2, m2):
        """No costs, rows that hold nothing, and no upper bounds."""
        shapes = {"c": n1, "P": n1, "A": (0, n1), "a_lo": 0, "a_hi": 0, "x_lo": n1, "Q": n2}
        shapes |= {"q": (count, n2), "D": (count, n1, n2), "W": (m2, n2), "T": (count, m2, n1)}
        return cls(
            **{name: np.zeros(shape) for name, shape in shapes.items()},
            x_hi=np.full(n1, inf),
            integer=np.zeros(n1, bool),
            h_lo=np.full((count, m2), -inf),
            h_hi=np.full((count, m2), inf),
            y_hi=np.full(n2, inf),
            w0=np.ones(count),
            w=np.zeros((count, n1)),
            prob=np.full(count, 1 / count),
        )

    def add_first_row(self, row, lo=-inf, hi=inf):
        self.A = np.vstack([self.A, row])
        self.a_lo, self.a_hi = np.append(self.a_lo, lo), np.append(self.a_hi, hi)

    def add_row(self, on_x, on_y, lo=-inf, hi=inf):
        count, _, n1 = self.T.shape
        self.W = np.vstack([self.W, on_y])
        self.T = np.hstack([self.T, np.broadcast_to(on_x, (count, 1, n1))])
        self.h_lo = np.column_stack([self.h_lo, np.broadcast_to(lo, count)])
        self.h_hi = np.column_stack([self.h_hi, np.broadcast_to(hi, count)])

    def add_column(self, cost, column):
        self.q = np.column_stack([self.q, np.broadcast_to(cost, len(self.q))])
        self.W, self.D = np.column_stack([self.W, column]), np.pad(self.D, [(0, 0), (0, 0), (0, 1)])
        self.Q, self.y_hi = np.append(self.Q, 0), np.append(self.y_hi, inf)

    @property
    def is_convex(self):
        return not (self.D.any() or self.w.any()) and self.prob_slope is None


def cost_at(t, x, slack=0.0):
    """The objective at x. With x fixed, a big M only moves a right-hand side, and misleads none."""
    values, lo, hi = np.r_[x, t.A @ x], np.r_[t.x_lo, t.a_lo], np.r_[t.x_hi, t.a_hi]
    if np.maximum(lo - values, values - hi).max() > max(slack, 1e-9):
        return inf
    weight = t.w0 + t.w @ x
    linear, squares = weight[:, None] * t.q + x @ t.D, weight[:, None] * t.Q
    lo, hi = t.h_lo - t.T @ x - slack, t.h_hi - t.T @ x + slack
    y = _by_highs(t, linear, lo, hi)
    if y is not None and (t.Q.any() or t.radius):
        y = _by_clarabel(t, linear, squares, lo, hi)
    if y is None:
        return inf
    y = y.clip(0, t.y_hi)
    outcomes = (linear * y + squares * y * y / 2).sum(axis=1)
    prob = t.prob if t.prob_slope is None else t.prob + t.prob_slope @ x
    level, share = t.cvar or (0.0, 0.0)
    tail = min(eta + prob @ np.maximum(outcomes - eta, 0) / (1 - level) for eta in outcomes)
    return float(t.c @ x + t.P @ x**2 / 2 + (1 - share) * prob @ outcomes + share * tail)


def _by_highs(t, linear, lo, hi):
    count = len(linear)
    rows = sparse.csr_array(np.kron(np.eye(count), t.W))
    h = highspy.Highs()
    h.silent()
    h.setOptionValue("primal_feasibility_tolerance", 1e-9)
    h.setOptionValue("presolve", "off")
    h.addVars(linear.size, np.zeros(linear.size), np.tile(t.y_hi, count))
    h.changeColsCost(linear.size, np.arange(linear.size), linear.ravel())
    h.addRows(lo.size, lo.ravel(), hi.ravel(), rows.nnz, rows.indptr, rows.indices, rows.data)
    h.run()
    if h.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        return None
    if h.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        raise OracleError(f"HiGHS ended with {h.getModelStatus()}")
    return np.reshape(h.getSolution().col_value, linear.shape)


def _by_clarabel(t, linear, squares, lo, hi):
    settings, n2 = clarabel.DefaultSettings(), len(t.Q)
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-10
    settings.reduced_tol_feas = settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = 1e-7
    decisions = []
    for s in range(len(linear)):
        limits = np.r_[hi[s], -lo[s], t.y_hi, np.zeros(n2)]
        binds = limits < 2 * REACH
        rows, limits = np.vstack([t.W, -t.W, np.eye(n2), -np.eye(n2)])[binds], limits[binds]
        cones = [clarabel.NonnegativeConeT(len(limits))]
        if t.radius:
            rows = np.vstack([rows, np.zeros(n2), np.eye(n2)])
            limits = np.r_[limits, t.radius, np.zeros(n2)]
            cones.append(clarabel.SecondOrderConeT(n2 + 1))
        data = sparse.csc_array(np.diag(squares[s])), linear[s], sparse.csc_array(rows), limits
        solution = clarabel.DefaultSolver(*data, cones, settings).solve()
        if str(solution.status) not in ("Solved", "AlmostSolved"):
            raise OracleError(f"Clarabel ended with {solution.status}")
        decisions.append(solution.x)
    return np.array(decisions)


def optimum(t, steps):
    """SCIP's bound, and the cost of its point once x is rounded to `steps` (0 for no rounding)."""
    m, variables = _extensive_form(_tamed(t))
    m.setParams(_SCIP)
    try:
        m.optimize()
    except Exception as error:  # PySCIPOpt raises nothing more specific.
        raise OracleError(str(error)) from error
    if m.getStatus() == "infeasible":
        return inf, inf
    if not m.getNSols():
        raise OracleError(f"SCIP ended with {m.getStatus()}")
    x = np.array([m.getVal(v) for v in variables]).clip(t.x_lo, t.x_hi)
    # SCIP's point may miss a row by 1e-8. The data are round, so a rounded point often does not.
    grid = np.where(steps > 0, steps, 1.0)
    points = [np.where(steps > 0, (p / grid).round() * grid, p) for p in (x, x.round(6))]
    upper = min(cost_at(t, point) for point in points)
    if upper == inf:  # It lies on the edge of the feasible set, at coordinates that are not round.
        upper = cost_at(t, points[0], _EDGE)
        upper += _EDGE_MARGIN * max(abs(upper), 1)
    return min(m.getDualbound(), upper), upper


def _tamed(t):
    """The same optimum with REACH for M, since a switch that is on frees its row either way."""
    is_big = np.isfinite(t.h_lo) & (t.h_lo < -t.big_m / 2)
    h_lo = t.h_lo.copy()
    h_lo[is_big] += t.big_m - REACH
    bounds = {"x_hi": t.x_hi.clip(max=REACH), "y_hi": t.y_hi.clip(max=REACH)}
    return replace(t, A=t.A.clip(min=-REACH), T=t.T.clip(min=-REACH), h_lo=h_lo, **bounds)


def _dot(numbers, terms):
    return scip.quicksum(float(a) * v for a, v in zip(numbers, terms, strict=True) if a)


def _add_rows(m, matrix, variables, lo, hi):
    for row, low, high in zip(matrix, lo, hi, strict=True):
        if low > -inf:
            m.addCons(_dot(row, variables) >= low)
        if high < inf:
            m.addCons(_dot(row, variables) <= high)


def _above(m, expression, lo=None):
    """Something linear that a minimiser presses down on the expression."""
    if expression.degree() <= 1 and lo is None:
        return expression
    variable = m.addVar(lb=lo)
    m.addCons(variable >= expression)
    return variable


def _outcome(m, t, s, x):
    y = [m.addVar(ub=hi) for hi in t.y_hi]
    _add_rows(m, np.hstack([t.T[s], t.W]), x + y, t.h_lo[s], t.h_hi[s])
    squares = [v * v for v in y]
    if t.radius:
        m.addCons(scip.quicksum(squares) <= t.radius**2)
    cost = _dot(t.q[s], y) + _above(m, _dot(t.Q / 2, squares))
    products = scip.quicksum(u * _dot(row, y) for u, row in zip(x, t.D[s], strict=True) if any(row))
    return _above(m, (float(t.w0[s]) + _dot(t.w[s], x)) * cost + products)


def _extensive_form(t):
    m = scip.Model()
    m.hideOutput()
    columns = zip(t.x_lo, t.x_hi, t.integer, strict=True)
    x = [m.addVar(lb=lo, ub=hi, vtype="I" if whole else "C") for lo, hi, whole in columns]
    _add_rows(m, t.A, x, t.a_lo, t.a_hi)
    outcomes = [_outcome(m, t, s, x) for s in range(len(t.prob))]

    def mean(values):
        if t.prob_slope is None:
            return _dot(t.prob, values)
        pairs = zip(t.prob_slope, values, strict=True)
        return _dot(t.prob, values) + scip.quicksum(_dot(row, x) * v for row, v in pairs)

    recourse = mean(outcomes)
    if t.cvar:
        (level, share), eta = t.cvar, m.addVar(lb=None)
        if t.prob_slope is not None:  # The products need a range, which no outcome leaves.
            m.chgVarLb(eta, -4 * REACH)
            m.chgVarUb(eta, 4 * REACH)
        excess = mean([_above(m, outcome - eta, 0.0) for outcome in outcomes])
        recourse = (1 - share) * recourse + share * (eta + excess / (1 - level))
    m.setObjective(
        _dot(t.c, x) + _above(m, _dot(t.P / 2, [v * v for v in x])) + _above(m, recourse)
    )
    return m, x
