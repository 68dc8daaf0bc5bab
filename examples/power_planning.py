"""The paper's power planning in cvxpy, where the first stage chooses the probabilities.

It builds the same problem as `dpme.families.power_planning`:

    python examples/power_planning.py
"""

import cvxpy as cp
import numpy as np

import dpme


def in_cvxpy(instance: dpme.BilinearProblem) -> dpme.TwoStageProblem:
    """Model an instance of the family afresh, taking only its numbers."""
    c, budget, data = instance.first.c, instance.first.a_hi[0], instance.scenarios
    margins = np.asarray(data.q).reshape(-1, 5, 8)
    demands, p = np.asarray(data.h_hi)[:, 5:], np.asarray(data.w)[:, 5:]

    capacity = cp.Variable(5, name="capacity", bounds=[8, 15])
    mixture = cp.Variable(5, name="mixture", bounds=[0, 1])
    flow = cp.Variable((5, 8), name="flow", bounds=[0, 5])
    margin, demand = cp.Parameter((5, 8), name="margin"), cp.Parameter(8, name="demand")

    spending = c[:5] @ capacity + c[5:] @ mixture
    first = cp.Problem(cp.Minimize(spending), [spending <= budget, cp.sum(mixture) == 1])
    second = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(margin, flow))),
        [cp.sum(flow, axis=1) <= capacity, cp.sum(flow, axis=0) == demand],
    )
    scenarios = {margin: margins, demand: demands}
    return dpme.TwoStageProblem(first, second, scenarios, prob=p @ mixture / len(p))


if __name__ == "__main__":
    result = dpme.solve(in_cvxpy(dpme.families.power_planning(scenarios=1000, seed=1)))
    print(f"{result.status}: cost {result.objective:.4f} at {result.x.round(3)}")
