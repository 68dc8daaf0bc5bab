"""What a result claims: its status, its bound, and that its point is the best one seen."""

from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from core_cases import close_to, newsvendor, sales, with_complete_recourse
from global_cases import case
from oracles import build, convex_optimum, objective_at, with_cvar
from random_problems import bilinear_model, convex_model, in_other_units

import dpme
from dpme.certificate.oracle import Oracle
from dpme.methods import Accelerated
from dpme.protocol import Outcome

SMALL = 5, 4, 6


@dataclass
class Claim:
    """A method that says it has finished at x, whatever the problem."""

    x: list
    name = "claim"

    def run(self, run):
        return Outcome(np.array(self.x, float), 1)


@pytest.mark.parametrize(
    ("order", "status"),
    [(60, "converged"), (59.9, "stalled"), (60.1, "stalled"), (0, "stalled"), (100, "stalled")],
)
def test_only_the_optimum_passes_of_the_points_that_a_method_may_claim(order, status):
    demand = np.array([10, 20, 60])
    result = dpme.solve(newsvendor(sales(demand)), Claim([order]), tol=1e-6)
    assert (result.status, result.x.tolist()) == (status, [order])
    assert result.objective == close_to(order - 4 * np.minimum(demand, order).mean(), 1e-8)
    assert result.bound <= -60 + 1e-7


@pytest.mark.parametrize(
    ("x", "reason"), [(1.5, "breaks the first stage"), (0.2, "no feasible recourse in scenario 1")]
)
def test_an_infeasible_point_never_passes_however_cheap(x, reason):
    second = dpme.Scenarios(q=[0], W=[[1]], T=[[-1]], h_hi=[[0], [-0.5]])
    result = dpme.solve(dpme.BilinearProblem(dpme.FirstStage(c=[-1], x_hi=1), second), Claim([x]))
    assert (result.status, result.gap) == ("stalled", np.inf)
    assert reason in result.message


@pytest.mark.parametrize("seed", range(12))
def test_a_claimed_point_passes_only_within_the_tolerance_of_the_optimum(seed):
    model = with_complete_recourse(convex_model(seed, boxed=True, most=SMALL))
    problem, optimum = build(model), convex_optimum(model)
    best = dpme.solve(problem, "accelerated", tol=1e-8).x
    other = dpme.solve(build((model[0] | {"c": -50 * model[0]["c"]}, model[1])), "accelerated").x
    assert dpme.solve(problem, Claim(best), tol=1e-4).status == "converged"
    for share in 1e-3, 1e-1:
        x = best + share * (other - best)
        result = dpme.solve(problem, Claim(x), tol=1e-4)
        assert result.status != "converged" or objective_at(model, x) == close_to(optimum, 1e-4)
        assert result.bound <= optimum + 1e-7 * (1 + abs(optimum))


@pytest.mark.parametrize("seed", range(300, 330))
def test_the_bound_of_a_convex_problem_never_passes_its_optimum(seed):
    has_risk, sign = seed % 5 == 0, -1 if seed % 4 == 0 else 1
    model = convex_model(seed, quadratic=seed % 5 == 1, boxed=seed % 2 == 0, most=SMALL)
    optimum = convex_optimum(with_cvar(model, 0.6, 0.5) if has_risk else model)
    quantity, price, decades = [(1, 1, 0), (1e5, 1e3, 1), (1e-3, 1e-2, 2)][seed % 3]
    money, risk = quantity * price, dpme.CVaR(0.6, 0.5) if has_risk else None
    scaled = in_other_units(model, quantity, price, decades, seed)
    problem = build(scaled, offset=7 * money, sign=sign, risk=risk)
    for sweeps in 2, 5, 1000:
        result = dpme.solve(problem, Accelerated(max_sweeps=sweeps))
        bound = sign * result.bound / money - 7
        assert bound <= optimum + 1e-7 * (1 + abs(optimum)), f"after {sweeps} sweeps"
    if seed % 2 == 0:  # A finished solve on a box has a bound that is of use.
        assert bound == close_to(optimum, 1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_a_local_method_claims_no_bound_on_a_nonconvex_problem(seed):
    result = dpme.solve(case("dense", seed).problem, "accelerated")
    assert (abs(result.bound), result.gap) == (np.inf, np.inf)


@pytest.fixture
def evaluated(monkeypatch):
    """The objectives of the feasible points that get an exact sweep of all the scenarios."""
    objectives, visit = [], Oracle.visit

    def recording(oracle, recourse, *arguments):
        point = visit(oracle, recourse, *arguments)
        if not point.gamma and recourse is oracle.recourse and oracle.is_feasible(point):
            objectives.append(point.objective)
        return point

    monkeypatch.setattr(Oracle, "visit", recording)
    return objectives


@pytest.mark.parametrize("sweeps", [1000, 2])
def test_accelerated_ends_no_higher_than_any_point_it_has_evaluated(evaluated, sweeps):
    for seed in range(12):
        evaluated.clear()
        result = dpme.solve(build(bilinear_model(seed)), Accelerated(max_sweeps=sweeps))
        least = min(evaluated, default=np.inf)
        assert result.objective <= least + 1e-6 * (1 + abs(least)), f"seed {seed}"


def economies_of_scale(seed):
    """Plants cost size**0.7, whose slope at 0 is infinite, so building nothing is critical."""
    rng = np.random.default_rng(seed)
    size, output = cp.Variable(3, bounds=[0, 1000]), cp.Variable(3, nonneg=True)
    demand, demands = cp.Parameter(), rng.uniform(200, 500, 6)
    building, running = rng.uniform(35, 55, 3), np.sort(rng.uniform(2, 20, 3))
    cost = building @ cp.power(size, 0.7) + running @ output + 60 * (demand - cp.sum(output))
    second = cp.Problem(cp.Minimize(cost), [output <= size, cp.sum(output) <= demand])

    def objective(x):
        made = np.diff(np.minimum(np.cumsum(x), demands[:, None]), prepend=0)
        return building @ x**0.7 + (made @ (running - 60) + 60 * demands).mean()

    first = cp.Problem(cp.Minimize(0), [size >= 0])
    return dpme.TwoStageProblem(first, second, {demand: demands}), objective


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_accelerated_ends_no_higher_than_its_start_under_economies_of_scale(seed):
    problem, objective = economies_of_scale(seed)
    for x0 in np.full(3, 1000.0), np.full(3, 500.0), np.full(3, 150.0), np.array([0, 0, 400.0]):
        result = dpme.solve(problem, "accelerated", x0=x0)
        assert result.objective == pytest.approx(objective(result.x), rel=1e-6)
        assert result.objective <= objective(x0) * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sweeps", [1000, 2])
def test_accelerated_ends_no_higher_than_an_excellent_start(sweeps):
    """The first steps smooth the recourse, and so may leave a narrow valley."""
    for kind, seed in product(["separable", "multivariate", "min_max", "dense"], range(3)):
        drawn = case(kind, seed)
        start = dpme.solve(drawn.problem, "accelerated", starts=2)
        result = dpme.solve(drawn.problem, Accelerated(max_sweeps=sweeps), x0=start.x)
        rise = drawn.sign * (result.objective - start.objective)
        assert rise <= 1e-6 * (drawn.units[-1] + abs(start.objective)), drawn.name


@pytest.mark.parametrize(
    ("leader", "follower", "game"),
    [
        (cp.Minimize, cp.Maximize, "min-max"),
        (cp.Maximize, cp.Minimize, "max-min"),
        (cp.Minimize, cp.Minimize, None),
    ],
)
def test_a_result_says_when_opposite_senses_made_a_game(leader, follower, game):
    stock, sold, demand = cp.Variable(bounds=[10, 100]), cp.Variable(nonneg=True), cp.Parameter()
    stages = (
        cp.Problem(leader(stock)),
        cp.Problem(follower(3 * sold), [sold <= stock, sold <= demand]),
    )
    problem = dpme.TwoStageProblem(*stages, {demand: [40, 80]})
    for limit in None, 0:
        message = dpme.solve(problem, time_limit=limit).message
        assert (game in message) if game else ("adversary" not in message)
