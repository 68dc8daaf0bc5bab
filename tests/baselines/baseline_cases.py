"""Small problems for the baselines' tests, with answers that do not come from dpme."""

import numpy as np
import pytest

import dpme


def every_term(seed=0, count=3, without=()):
    """A random problem, and the dense arrays that it was made from."""
    rng = np.random.default_rng(seed)
    n1, n2, m2 = 2, 3, 2
    root, roots = rng.normal(size=(n1, n1)), rng.normal(size=(count, n2, n2))
    data = {
        "c": rng.normal(size=n1),
        "P": root @ root.T,
        "q": rng.normal(size=(count, n2)),
        "Q": roots @ roots.transpose(0, 2, 1),
        "D": rng.normal(size=(count, n1, n2)),
        "w0": rng.uniform(0.5, 1, count),
        "w": rng.uniform(0, 1, (count, n1)),
        "W": rng.normal(size=(count, m2, n2)),
        "T": rng.uniform(-0.3, 0.3, (count, m2, n1)),
        "h_lo": rng.uniform(-2, -1, (count, m2)),
        "h_hi": rng.uniform(1, 2, (count, m2)),
        "y_lo": rng.uniform(-2, -1, (count, n2)),
        "y_hi": rng.uniform(1, 2, (count, n2)),
        "prob": rng.dirichlet(np.ones(count)),
    }
    data |= {name: 0 * data[name] for name in without}
    first = dpme.FirstStage(data["c"], A=[[1, 1]], a_lo=0.5, a_hi=1.5, x_hi=1, P=data["P"])
    second = dpme.Scenarios(**{name: a for name, a in data.items() if name not in ("c", "P")})
    return dpme.BilinearProblem(first, second, offset=7.0), data


def objective_of(data, v):
    """The objective of `every_term`, straight from its definition."""
    x, y = v[:2], v[2:].reshape(data["q"].shape)
    total = 7.0 + data["c"] @ x + x @ data["P"] @ x / 2
    for s, prob in enumerate(data["prob"]):
        cost = data["q"][s] @ y[s] + y[s] @ data["Q"][s] @ y[s] / 2
        total += prob * ((data["w0"][s] + data["w"][s] @ x) * cost + x @ data["D"][s] @ y[s])
    return total


def newsvendor(**options):
    """Buy at 1, and sell at 3 up to a demand of 1, 2, 3 or 4. The optimum is -3.75 at x = 3."""
    demand = np.arange(1.0, 5.0)[:, None]
    second = dpme.Scenarios(q=[-3], W=[[1]], T=[[-1]], h_hi=0, y_hi=demand)
    return dpme.BilinearProblem(dpme.FirstStage(c=[1], x_hi=10), second, **options)


def cubic():
    """psi_s = (1 + x)(y^2/2 - a y) + x y, with a = 1 or 3, slack bounds and no rows at all.

    So y = a - x/(1 + x), and the objective is x^2 - x - 5(1 + x)/2 + 2x - x^2/(2 + 2x), which is
    convex. Its slope 2x - 2 + 1/(2(1 + x)^2) is zero where 4(x - 1)(1 + x)^2 + 1 = 0.
    """
    second = dpme.Scenarios(
        q=[[-1], [-3]], W=np.zeros((0, 1)), Q=[[1]], D=[[1]], w=[1], y_lo=-10, y_hi=10
    )
    x = np.roots([4, 4, -4, -3]).real.max()
    value = x**2 + x - 2.5 * (1 + x) - x**2 / (2 + 2 * x)
    return dpme.BilinearProblem(dpme.FirstStage(c=[-1], P=[[2]], x_hi=4), second), x, value


def two_valleys():
    """The objective is min(0, 2 - 4x) + x on [0, 1]: 0 at the local minimum 0, and -1 at 1."""
    second = dpme.Scenarios(q=[2], W=[[1]], h_hi=1, D=[[-4]])
    return dpme.BilinearProblem(dpme.FirstStage(c=[1], x_hi=1), second)


def infeasible():
    """The second scenario needs x >= 5."""
    second = dpme.Scenarios(q=[1], W=[[1]], T=[[-1]], h_hi=0, y_lo=[[1], [5]])
    return dpme.BilinearProblem(dpme.FirstStage(c=[1], x_hi=2), second)


def unbounded():
    """Each unit costs 1 and sells for 3, without limit."""
    second = dpme.Scenarios(q=[-3], W=[[1]], T=[[-1]], h_hi=0)
    return dpme.BilinearProblem(dpme.FirstStage(c=[1]), second)


def require_bundled_gurobi_licence():
    """Skip where a full licence lifts the size limit."""
    gurobipy = pytest.importorskip("gurobipy")
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.Model(env=env) as model:
        model.addMVar(2001)
        try:
            model.optimize()
        except gurobipy.GurobiError:
            return
    pytest.skip("Gurobi has a full licence here")
