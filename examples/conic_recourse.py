"""A nonsmooth conic recourse: where to put a depot, and how much to spend on its vehicles.

A customer appears at a random place. A van drives from the depot, within its range, to a meeting
point, and a courier covers the rest along a street grid. Spending makes the van cheaper to run,
so a first-stage decision multiplies a norm.

    python examples/conic_recourse.py
"""

import cvxpy as cp
import numpy as np

import dpme

depot = cp.Variable(2, name="depot")
saving = cp.Variable(name="saving", bounds=[0, 0.8])
trip = cp.Variable(2, name="trip")
customer = cp.Parameter(2, name="customer")

first = cp.Problem(cp.Minimize(0.2 * cp.norm(depot) + 2 * cp.square(saving)), [cp.abs(depot) <= 5])
second = cp.Problem(
    cp.Minimize((1 - saving) * cp.norm(trip) + 2 * cp.norm1(customer - depot - trip)),
    [cp.norm(trip) <= 3],
)

rng = np.random.default_rng(0)
problem = dpme.TwoStageProblem(first, second, {customer: rng.normal([3, 1], [2, 1], (200, 2))})
result = dpme.solve(problem, verbose=True)
print(f"depot at {depot.value.round(2)}, saving {saving.value:.2f}, cost {result.objective:.3f}")

# The same decision on fresh customers, with a confidence interval.
fresh = dpme.TwoStageProblem(
    first, second, lambda rng, n: {customer: rng.normal([3, 1], [2, 1], (n, 2))}
)
low, high = dpme.evaluate(fresh, result.x, samples=2000).interval
print(f"out of sample: {low:.3f} to {high:.3f}")
