"""Data that tempts a solver to report a wrong point: penalties, noise, outliers, faint slopes."""

import cvxpy as cp
import numpy as np
import pytest

import dpme

DEMAND = np.random.default_rng(5).uniform(50, 150, (20, 1))


def solve(first, **second):
    return dpme.solve(dpme.BilinearProblem(dpme.FirstStage(**first), dpme.Scenarios(**second)))


def newsvendor(demand, price, prob=None):
    """The least of x + E price * (demand - x)+, which is reached at a demand."""
    return min(x + np.average(price * np.maximum(demand - x, 0), weights=prob) for x in demand)


def assert_reaches(result, optimum, rel=1e-6):
    assert (result.status, result.objective) == ("converged", pytest.approx(optimum, rel=rel))


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e12])
def test_a_small_cost_survives_beside_many_penalties(penalty):
    demand = np.random.default_rng(0).uniform(50, 150, (20, 8))
    W = np.column_stack([np.ones(8), np.eye(8)])
    result = solve({"c": [1]}, q=[3] + [penalty] * 8, W=W, T=np.ones((8, 1)), h_lo=demand)
    assert_reaches(result, newsvendor(demand.max(axis=1), 3))


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e12])
def test_a_penalty_in_only_some_scenarios(penalty):
    q = np.tile([2.0, 4], (20, 1))
    q[::3, 0] = penalty
    result = solve({"c": [1]}, q=q, W=[[1, 1]], T=[[1]], h_lo=DEMAND)
    assert_reaches(result, newsvendor(DEMAND[:, 0], q.min(axis=1)))


@pytest.mark.parametrize("penalty", [1e7, 1e12])
def test_a_recourse_that_is_only_a_penalty(penalty):
    assert_reaches(solve({"c": [1]}, q=[penalty], W=[[1]], T=[[1]], h_lo=DEMAND), DEMAND.max())


@pytest.mark.parametrize(("size", "chance"), [(1e9, 1e-9), (1e12, 1e-12), (1e15, 0)])
def test_one_outlying_scenario_does_not_set_the_units(size, chance):
    demand, prob = np.append(DEMAND[:19], size), np.append(np.full(19, (1 - chance) / 19), chance)
    result = solve({"c": [1]}, q=[3], W=[[1]], T=[[1]], h_lo=demand[:, None], prob=prob)
    assert_reaches(result, newsvendor(demand, 3, prob))


@pytest.mark.parametrize("noise", [1e-16, 1e-10])
def test_rounding_noise_where_zeros_belong(noise):
    demand, matrix = np.random.default_rng(1).uniform(50, 150, (12, 3)), np.eye(3) + noise
    first = {"c": np.ones(3), "x_lo": noise}
    result = solve(first, q=[3] * 3, W=matrix, T=matrix, h_lo=demand, y_lo=noise)
    assert_reaches(result, sum(newsvendor(column, 3) for column in demand.T))


@pytest.mark.parametrize(("slope", "distance"), [(1e-7, 1e6), (1e-9, 1e10)])
def test_a_faint_slope_is_followed_to_its_end(slope, distance):
    first = {"c": [1, -slope], "x_hi": [np.inf, distance], "A": [[1, 1]], "a_lo": [1]}
    result = solve(first, q=[3], W=[[1]], T=[[1, 0]], h_lo=DEMAND)
    assert_reaches(result, newsvendor(DEMAND[:, 0], 3) - slope * distance)


def test_a_large_variable_excuses_no_other_row():
    first = {"c": [1, 0], "x_lo": [0, 1e10], "A": [[1, 1]], "a_lo": [1]}
    result = solve(first, q=[0.5], W=[[1]], T=[[1, 0]], h_lo=DEMAND, y_hi=[10])
    least = DEMAND.max() - 10
    assert_reaches(result, least + 0.5 * np.maximum(DEMAND - least, 0).mean())


@pytest.mark.parametrize(
    ("limit", "optimum"), [({"A": [[1]], "a_hi": [1e12]}, -1e12), ({"P": [[1e-12]]}, -5e11)]
)
def test_a_distant_limit_is_not_unboundedness(limit, optimum):
    assert_reaches(solve({"c": [-1], **limit}, q=[3], W=[[1]], T=[[1]], h_lo=DEMAND), optimum)


@pytest.mark.parametrize("origin", [1e4, 1e6, 1e8])
def test_cancellation_is_never_converged_at_a_wrong_value(origin):
    target = origin + DEMAND / 100
    first = {"c": [0], "x_lo": -np.inf}
    result = solve(first, q=[1, 1], W=[[1, -1]], T=[[1]], h_lo=target, h_hi=target)
    error = abs(result.objective / np.abs(target - np.median(target)).mean() - 1)
    assert error < (2e-5 if result.status == "converged" else 1e-2)


@pytest.mark.parametrize("origin", [1e10, 1e12])
def test_an_objective_lost_in_rounding_does_not_pass_for_zero(origin, monkeypatch):
    target = origin + DEMAND / 100
    second = dpme.Scenarios(q=[1, 1], W=[[1, -1]], T=[[1]], h_lo=target, h_hi=target)
    problem = dpme.BilinearProblem(dpme.FirstStage([0]), second)
    assert_reaches(dpme.solve(problem), np.abs(target - np.median(target)).mean())
    monkeypatch.setattr("dpme.model.origin.centred", lambda model: model)
    result = dpme.solve(problem, "accelerated")
    assert result.status == "stalled"
    assert "lost in the rounding" in result.message


@pytest.mark.parametrize("unit", [1e-6, 1, 1e4])
def test_an_optimum_of_zero_converges(unit):
    result = solve({"c": [0], "x_hi": 200 * unit}, q=[3], W=[[1]], T=[[1]], h_lo=unit * DEMAND)
    assert (result.status, result.objective) == ("converged", pytest.approx(0, abs=1e-8 * unit))


@pytest.mark.parametrize("method", ["dpme", "sampled"])
def test_the_papers_methods_report_infeasible_and_unbounded_problems(method):
    second = {"q": [3], "W": [[1]], "T": [[1]], "h_lo": DEMAND}
    short = dpme.BilinearProblem(dpme.FirstStage([1], x_hi=10), dpme.Scenarios(**second, y_hi=1))
    with pytest.raises(dpme.InfeasibleError, match="scenario"):
        dpme.solve(short, method)
    with pytest.raises(dpme.UnboundedError, match=r"x\[0\]"):
        dpme.solve(dpme.BilinearProblem(dpme.FirstStage([-1]), dpme.Scenarios(**second)), method)


def test_a_rare_draw_that_bounds_the_problem_is_waited_for():
    def sampler(rng, n):
        return dpme.Scenarios([1000], [[1]], T=-1.0 * (rng.random((n, 1, 1)) < 0.002), h_lo=[-10])

    result = dpme.solve(dpme.BilinearProblem(dpme.FirstStage([-1]), sampler))
    assert result.objective == pytest.approx(-10, rel=1e-6)


@pytest.mark.parametrize(
    "recourse",
    [
        lambda x, y, d: (9e4 * cp.sum(cp.inv_pos(y)), [y <= x - d]),
        lambda x, y, d: (-300 * cp.sum(cp.log(y)), [y <= x - d]),
        lambda x, y, d: (0.05 * cp.sum(y), [x + y >= d, cp.norm(y) <= 90]),
    ],
    ids=["reciprocal", "logarithm", "ball"],
)
def test_open_and_curved_limits_on_the_recourse(recourse):
    rng = np.random.default_rng(0)
    demand, c = 300 * rng.uniform(1, 3, (8, 3)), rng.uniform(0.1, 0.5, 3)
    x, d = cp.Variable(3, nonneg=True), cp.Parameter(3)
    costs, rows = zip(*(recourse(x, cp.Variable(3), row) for row in demand), strict=True)
    whole = cp.Problem(cp.Minimize(c @ x + sum(costs) / 8), [row for r in rows for row in r])
    cost, own = recourse(x, cp.Variable(3), d)
    stages = cp.Problem(cp.Minimize(c @ x)), cp.Problem(cp.Minimize(cost), own)
    result = dpme.solve(dpme.TwoStageProblem(*stages, {d: demand}))
    assert_reaches(result, whole.solve("CLARABEL"), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e-9, 1e10])
@pytest.mark.parametrize(
    ("cost", "optimum"),
    [(lambda y, unit: np.log(unit) - cp.log(y), 2), (lambda y, unit: unit * cp.inv_pos(y), 3)],
    ids=["logarithm", "reciprocal"],
)
def test_a_barrier_at_an_extreme_size_is_solved_inside_its_domain(cost, optimum, unit):
    x, y, d = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
    second = cp.Problem(cp.Minimize(cost(y, unit)), [y <= x - d])
    problem = dpme.TwoStageProblem(cp.Problem(cp.Minimize(x / unit)), second, {d: [unit] * 2})
    result = dpme.solve(problem, "accelerated")
    assert_reaches(result, optimum)
    assert result.x / unit == pytest.approx([2], rel=1e-2)


def test_a_cube_in_large_units():
    def optimum(size):
        x, y, d = cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
        second = cp.Problem(cp.Minimize(cp.power(y, 3)), [x + y >= d])
        first = cp.Problem(cp.Minimize(3 * size**2 * x))
        return dpme.solve(dpme.TwoStageProblem(first, second, {d: np.full(2, 2.0 * size)}))

    # With demand 2 s, the best x is s, which costs 3 s^3 + s^3.
    assert_reaches(optimum(1e3), 4e9, rel=1e-5)
