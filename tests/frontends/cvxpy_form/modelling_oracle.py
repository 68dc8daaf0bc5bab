"""Two independent solves of one scenario: of the model by cvxpy, and of its arrays by Clarabel.

A model is a function of named leaves that returns a second-stage objective and constraints. For
cvxpy's solve it is called again with constants in place of x and the Parameters.
"""

import inspect
import math

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dpme.frontends.cvxpy import TwoStageProblem, data
from dpme.frontends.cvxpy.graphs import Graph
from dpme.frontends.cvxpy.shadows import Fixed, Shadows
from dpme.frontends.cvxpy.slots import Slots
from dpme.frontends.cvxpy.stage import Stage

COUNT = 3
EARLIER = {"x": (3,), "X": (2, 3), "p": ()}
OWN = {
    "y": lambda: cp.Variable(3, name="y", bounds=[0, 4]),
    "v": lambda: cp.Variable(3, name="v"),
    "u": lambda: cp.Variable(3, name="u", nonneg=True),
    "t": lambda: cp.Variable(name="t"),
    "Y": lambda: cp.Variable((2, 3), name="Y", bounds=[-1, 2]),
    "N": lambda: cp.Variable((2, 3, 2), name="N", bounds=[-1, 2]),
    "Z": lambda: cp.Variable((3, 3), name="Z", symmetric=True),
    "K": lambda: cp.Variable((3, 3), name="K", PSD=True),
    "G": lambda: cp.Variable((3, 3), name="G", diag=True),
}
_rng = np.random.default_rng(5)
_root = _rng.normal(size=(COUNT, 3, 3))
DATA = {
    "a": _rng.uniform(0.5, 2, COUNT),
    "d": _rng.uniform(0.5, 2, (COUNT, 3)),
    "q": _rng.normal(size=(COUNT, 3)),
    "D": _rng.normal(size=(COUNT, 3, 3)),
    "B": _rng.normal(size=(COUNT, 2, 3)),
    "P": _root @ _root.swapaxes(1, 2) + np.eye(3),
}


class Case:
    """A model under a first stage that keeps every entry of x between 0.2 and 2."""

    def __init__(self, model, sense=None):
        self.model, self.names = model, list(inspect.signature(model).parameters)
        used = [name for name in EARLIER if name in self.names] or ["x"]
        self.earlier = {name: cp.Variable(EARLIER[name], name=name) for name in used}
        self.own = {name: OWN[name]() for name in self.names if name in OWN}
        self.random = {
            name: cp.Parameter(DATA[name].shape[1:], name=name, PSD=name == "P")
            for name in self.names
            if name in DATA
        }
        self.second = self._stage(self.earlier | self.own | self.random)
        box = [limit for x in self.earlier.values() for limit in (x >= 0.2, x <= 2)]
        self.first = cp.Problem((sense or type(self.second.objective))(0), box)

    def problem(self, **options):
        data = {parameter: DATA[name] for name, parameter in self.random.items()}
        return TwoStageProblem(self.first, self.second, data, **options)

    def point(self, seed=0):
        size = sum(x.size for x in self.earlier.values())
        return np.random.default_rng(seed).uniform(0.4, 1.8, size)

    def by_cvxpy(self, x, s, y=None):
        """The optimal value of scenario s; given `y`, the best value within 1e-5 of it."""
        fixed = {name: cp.Constant(DATA[name][s]) for name in self.random}
        fixed |= {name: cp.Constant(part) for name, part in split(x, self.earlier).items()}
        stage = self._stage(fixed | self.own)
        stage = cp.Problem(type(stage.objective)(folded(stage.objective.expr)), stage.constraints)
        if y is not None:
            order = [v.name() for v in self.second.variables() if v.name() in self.own]
            parts = split(y, {name: self.own[name] for name in order})
            near = [cp.abs(self.own[name] - part) <= 1e-5 for name, part in parts.items()]
            stage = cp.Problem(stage.objective, stage.constraints + near)
        return stage.solve(solver="CLARABEL", canon_backend="SCIPY")

    def _stage(self, leaves):
        objective, *constraints = self.model(*(leaves[name] for name in self.names))
        if isinstance(objective, cp.Expression):
            objective = cp.Minimize(objective)
        return cp.Problem(objective, constraints)


def compiled(expr, variables, scenarios=None):
    """The `Function` of an expression of those variables, joined, and of random Parameters."""
    sample = data.read(scenarios or {}, None)
    slots = Slots(sum(map(len, sample.inputs())))
    stage = Stage("second-stage", Shadows(sample, Fixed()), slots, sample.forms())
    free = np.full(sum(variable.size for variable in variables), np.inf)
    stage.inherit(variables, -free, free)
    graph = Graph(stage, "It")
    table = graph.table(graph.form(expr))
    return table(slots.evaluate(sample.inputs(), sample.count or 1))


def folded(expr):
    """With constant parts evaluated, so that cvxpy sees their signs."""
    if expr.is_constant():
        return cp.Constant(expr.value)
    return expr.copy([folded(arg) for arg in expr.args]) if expr.args else expr


def split(vector, variables):
    ends = np.cumsum([0, *(variable.size for variable in variables.values())])
    assert ends[-1] == len(vector)
    return {
        name: vector[ends[k] : ends[k + 1]].reshape(variable.shape)
        for k, (name, variable) in enumerate(variables.items())
    }


def by_arrays(scenarios, x, s):
    """The value, solution and row multipliers of one lowered scenario."""
    weight = scenarios.w0.at(s)[0] + scenarios.w.at(s) @ x
    cost = weight * scenarios.q.at(s) + x @ scenarios.D.at(s)
    shift = scenarios.T.at(s) @ x
    if scenarios.cost_function:
        cost = cost + scenarios.cost_function.value(x, slice(s, s + 1))[:, 0]
    if scenarios.nonlinear_rows:
        shift = shift + scenarios.nonlinear_rows.value(x, slice(s, s + 1))[:, 0]
    rows = scenarios.h_lo.at(s) - shift, scenarios.h_hi.at(s) - shift
    bounds = scenarios.y_lo.at(s), scenarios.y_hi.at(s)
    hessian = weight * scenarios.Q.at(s)
    return solve_arrays(cost, hessian, scenarios.W.at(s), rows, bounds, scenarios.cones)


def solve_arrays(cost, hessian, matrix, rows, bounds, cones):
    height, linear = matrix.shape[0], matrix.shape[0] - sum(cone.size for cone in cones)
    matrix = sp.vstack([matrix, sp.eye_array(len(cost))], "csr")
    lo, hi = (np.concatenate(pair) for pair in zip(rows, bounds, strict=True))
    is_linear = ~np.isin(np.arange(len(lo)), np.arange(linear, height))
    equal, ranged = is_linear & (lo == hi), is_linear & (lo != hi)
    groups = [equal, ranged & np.isfinite(lo), ranged & np.isfinite(hi), ~is_linear]
    identity = sp.eye_array(len(lo), format="csr")
    signs = (1, 1, -1, 1)
    pick = sp.vstack([sign * identity[group] for sign, group in zip(signs, groups, strict=True)])
    offset = np.concatenate([lo[groups[0]], lo[groups[1]], -hi[groups[2]], lo[groups[3]]])
    kinds = [
        clarabel.ZeroConeT(equal.sum()),
        clarabel.NonnegativeConeT(groups[1].sum() + groups[2].sum()),
        *(_CONES[cone.kind](cone) for cone in cones),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    P, A = sp.csc_matrix(sp.triu(hessian)), sp.csc_matrix(-pick @ matrix)
    solution = clarabel.DefaultSolver(P, cost, A, -offset, kinds, settings).solve()
    assert "Solved" in str(solution.status)
    return solution.obj_val, np.array(solution.x), (pick.T @ np.array(solution.z))[:height]


_CONES = {
    "soc": lambda cone: clarabel.SecondOrderConeT(cone.size),
    "exp": lambda cone: clarabel.ExponentialConeT(),
    "pow": lambda cone: clarabel.PowerConeT(cone.power),
    "psd": lambda cone: clarabel.PSDTriangleConeT(math.isqrt(2 * cone.size)),
}
