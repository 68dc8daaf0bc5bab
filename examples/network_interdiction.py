"""Network interdiction, as a min-max problem that dpme dualises.

An attacker spends a budget on the arcs of a network, and each attack works three times in four.
The owner then sends the greatest flow through what is left.

    python examples/network_interdiction.py
"""

import cvxpy as cp
import numpy as np

import dpme

arcs = ["sa", "sb", "sc", "ab", "cb", "ad", "bd", "be", "ce", "dt", "et", "bt"]
inflow = {node: np.array([(a[1] == node) - (a[0] == node) for a in arcs]) for node in "abcdet"}

attack = cp.Variable(len(arcs), name="attack", bounds=[0, 1])
flow = cp.Variable(len(arcs), name="flow", nonneg=True)
capacity = cp.Parameter(len(arcs), name="capacity")
works = cp.Parameter(len(arcs), name="works")

first = cp.Problem(cp.Minimize(0), [cp.sum(attack) <= 2])
second = cp.Problem(
    cp.Maximize(inflow["t"] @ flow),
    [flow <= cp.multiply(capacity, 1 - cp.multiply(works, attack))]
    + [inflow[node] @ flow == 0 for node in "abcde"],
)

rng = np.random.default_rng(0)
mean = np.array([7, 6, 8, 3, 4, 5, 4, 3, 6, 8, 7, 5])
scenarios = {
    capacity: mean * rng.uniform(0.5, 1.5, (200, len(arcs))),
    works: rng.random((200, len(arcs))) < 0.75,
}
problem = dpme.TwoStageProblem(first, second, scenarios)

# The expected flow is concave in the attack, so many vertices are local minima.
result = dpme.solve(problem, starts=20)
targets = [arc for arc, effort in zip(arcs, attack.value, strict=True) if effort > 0.5]
flows = dpme.evaluate(problem, result.x).y
print(f"{result.status}: attack {' and '.join(targets)}; expected flow {result.objective:.3f}")
print("mean flow by arc:", dict(zip(arcs, flows.mean(axis=0).round(2).tolist(), strict=True)))
