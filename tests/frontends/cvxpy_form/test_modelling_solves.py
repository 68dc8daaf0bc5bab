import itertools
import runpy
from pathlib import Path

import cvxpy as cp
import modelling_catalogue as catalogue
import numpy as np
import pytest
from modelling_grid import capacities, incidence, maximum_flow
from modelling_oracle import COUNT, Case

import dpme

EXAMPLES = Path(__file__).parents[3] / "examples"
METHODS = ["accelerated", "dpme", "sampled"]


def test_power_planning_in_cvxpy_gives_the_array_forms_answer():
    instance = dpme.families.power_planning(2000)
    problem = runpy.run_path(str(EXAMPLES / "power_planning.py"))["in_cvxpy"](instance)
    ours, theirs = dpme.solve(problem, x0=instance.start), dpme.solve(instance)
    assert ours.status == "converged"
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-8)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)


def conic_model(count):
    """A convex model, and its optimum from the deterministic equivalent."""
    rng = np.random.default_rng(0)
    demands, prob = rng.normal(2, 1, (count, 3)), rng.dirichlet(np.full(count, 5))
    x, d = cp.Variable(3, name="x"), cp.Parameter(3)

    def recourse(demand):
        y = cp.Variable(3, nonneg=True)
        cost = 2 * cp.norm(y - demand) + 0.1 * cp.norm1(y - x)
        return cp.Problem(cp.Minimize(cost), [y <= x, cp.norm(y) <= 4])

    first = cp.Problem(cp.Minimize(0.4 * cp.norm(x) + 0.1 * cp.sum(x) + 1), [x >= 0, x <= 5])
    whole = first + sum(p * recourse(demand) for p, demand in zip(prob, demands, strict=True))
    optimum = whole.solve(solver="CLARABEL")
    return dpme.TwoStageProblem(first, recourse(d), {d: demands}, prob), x, optimum


def test_a_convex_conic_model_matches_its_deterministic_equivalent():
    problem, x, optimum = conic_model(12)
    best = x.value.copy()
    x.value = None
    result = dpme.solve(problem)
    assert result.status == "converged"
    assert result.objective == pytest.approx(optimum, abs=1e-5)
    np.testing.assert_array_equal(x.value, result.x)
    np.testing.assert_allclose(x.value, best, atol=2e-2)


@pytest.mark.parametrize("name", ["sum_squares", "sqrt times y", "times a norm", "maximise"])
def test_the_envelopes_gradient_matches_finite_differences_for_a_concave_cost(name):
    case = Case(catalogue.CONCAVE[name])
    problem, z = case.problem(), case.point()

    def value(point):
        return dpme.envelope(problem, point, 0.3).value

    differences = [(value(z + step) - value(z - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(dpme.envelope(problem, z, 0.3).gradient, differences, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "sense"),
    [
        (catalogue.LINEAR["maximise"], None),
        (catalogue.QUADRATIC["weight times a square"], None),
        (catalogue.CONIC["matrix inequality"], None),
        (catalogue.CONCAVE["elementwise"], None),
        (catalogue.OPPOSED["x in both"], cp.Minimize),
        (catalogue.OPPOSED["max-min"], cp.Maximize),
    ],
)
def test_evaluate_gives_the_value_and_the_users_decisions(model, sense):
    case = Case(model, sense)
    x = case.point()
    evaluation = dpme.evaluate(case.problem(), x)
    values = [case.by_cvxpy(x, s) for s in range(COUNT)]
    assert evaluation.objective == pytest.approx(np.mean(values), abs=1e-5)
    achieved = [case.by_cvxpy(x, s, y) for s, y in enumerate(evaluation.y)]
    np.testing.assert_allclose(achieved, values, atol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_a_maximisation_with_a_concave_term(method):
    x, y, d = cp.Variable(bounds=[0, 3]), cp.Variable(), cp.Parameter()
    first = cp.Problem(cp.Maximize(5 - 2 * cp.square(x)))
    second = cp.Problem(cp.Maximize(cp.square(x) / 2 + x * y - cp.square(y - d)))
    problem = dpme.TwoStageProblem(first, second, {d: np.linspace(2, 3, 200)})
    # y = d + x/2, which leaves 5 + 2.5 x - 1.25 x^2.
    assert dpme.solve(problem, method).objective == pytest.approx(6.25, abs=2e-3)
    assert x.value == pytest.approx(1, abs=4e-2)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_min_max_interdiction_matches_enumeration(seed):
    family = dpme.families.interdiction(4, seed, rows=2, columns=2, budget=2, success=0.6)
    network, (whole, removed) = incidence(2, 2), capacities(family)
    edges = network.shape[1]

    def expected_flow(pair):
        left = whole - removed * np.isin(np.arange(edges), pair)
        return np.mean([maximum_flow(network, capacity) for capacity in left])

    best = min(map(expected_flow, itertools.combinations(range(edges), 2)))

    x, flow = cp.Variable(edges, bounds=[0, 1]), cp.Variable(edges)
    capacity, loss = cp.Parameter(edges), cp.Parameter(edges)
    limits = [cp.abs(flow) <= capacity - cp.multiply(loss, x), network[:-1] @ flow == 0]
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(0), [cp.sum(x) <= 2]),
        cp.Problem(cp.Maximize(network[-1] @ flow), limits),
        {capacity: whole, loss: removed},
    )
    for form in problem, family:
        assert dpme.solve(form, starts=20).objective == pytest.approx(best, abs=1e-5)
