"""Integers in the second stage, against enumeration and against SCIP on the extensive form."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import dpme
from dpme.engines import integer as engine
from dpme.recourse import integers

LOTS, LOT_COSTS = np.array([3.0, 5.0]), np.array([4.0, 6.0])
DEMANDS = np.array([4.0, 7.0, 11.0, 7.0, 13.0])


def top_up(need):
    """The least cost of whole lots that cover a need."""
    lots = np.array(list(itertools.product(range(6), repeat=2)))
    return (lots @ LOT_COSTS)[lots @ LOTS >= need - 1e-9].min()


def lot_sizing(first, supply, **options):
    second = dpme.Scenarios(LOT_COSTS, [LOTS], [supply], DEMANDS[:, None], integer=True)
    return dpme.BilinearProblem(first, second, **options)


def with_binaries(**options):
    return lot_sizing(dpme.FirstStage([2.1, 3.2, 6.1], x_hi=1, integer=True), [2, 3, 5], **options)


def assignment(count, seed=0, sites=3, clients=6, **first):
    """Open sites, and give each client that turns up to one of them, or pay for overflow."""
    rng = np.random.default_rng(seed)
    size, gain = rng.integers(1, 25, (2, clients, sites))
    opened = cp.Variable(sites, **first or {"boolean": True})
    given, over = cp.Variable((clients, sites), boolean=True), cp.Variable(sites, nonneg=True)
    present = cp.Parameter(clients)
    rows = [
        cp.sum(given, axis=1) == present,
        cp.sum(cp.multiply(size, given), 0) <= 30 * opened + over,
    ]
    cost = 100 * cp.sum(over) - cp.sum(cp.multiply(gain, given))
    stages = cp.Problem(cp.Minimize(20 * cp.sum(opened))), cp.Problem(cp.Minimize(cost), rows)
    return dpme.TwoStageProblem(*stages, {present: 1.0 * (rng.random((count, clients)) < 0.6)})


def assert_proves(result, optimum):
    assert (result.status, result.objective) == ("converged", pytest.approx(optimum, rel=1e-4))
    assert result.gap <= 1e-4 and result.bound <= optimum + 1e-6 * abs(optimum)


@pytest.mark.parametrize(
    ("risk", "measure"),
    [
        (None, np.mean),
        (dpme.CVaR(0.6), lambda costs: np.sort(costs)[-2:].mean()),
        (dpme.WorstCase(), np.max),
        (dpme.Entropic(0.3), lambda costs: np.log(np.exp(0.3 * costs).mean()) / 0.3),
    ],
)
def test_a_binary_first_stage_is_proved_under_any_risk_measure(risk, measure):
    def cost(x):
        outcomes = np.array([top_up(need) for need in DEMANDS - np.dot(x, [2, 3, 5])])
        return np.dot(x, [2.1, 3.2, 6.1]) + measure(outcomes)

    assert_proves(dpme.solve(with_binaries(risk=risk)), min(map(cost, np.ndindex(2, 2, 2))))


@pytest.mark.parametrize("odds", [lambda x, tilt: 0.2 + 0.05 * tilt @ x, "logit"])
def test_probabilities_and_costs_may_depend_on_binaries(odds):
    tilt = np.array([[1.0, 0], [0, 1], [0, -1], [0, 0], [-1, 0]])
    x, y, demand = cp.Variable(2, boolean=True), cp.Variable(2, integer=True), cp.Parameter()
    if odds == "logit":
        odds, prob = lambda x, tilt: np.exp(tilt @ x) / np.exp(tilt @ x).sum(), cp.exp(tilt @ x)
        prob = prob / cp.sum(prob)
    else:
        prob = odds(x, tilt)
    paid = LOT_COSTS @ y - 0.1 * x[0] * (LOT_COSTS @ y)
    second = cp.Problem(cp.Minimize(paid), [y >= 0, y <= 5, LOTS @ y + x[1] >= demand])
    first = cp.Problem(cp.Minimize(np.array([1.0, 1.5]) @ x))

    def cost(x):
        outcomes = np.array([top_up(need) for need in DEMANDS - x[1]]) * (1 - 0.1 * x[0])
        return x @ [1.0, 1.5] + odds(x, tilt) @ outcomes

    best = min(cost(np.array(x)) for x in np.ndindex(2, 2))
    assert_proves(
        dpme.solve(dpme.TwoStageProblem(first, second, {demand: DEMANDS}, prob=prob)), best
    )


@pytest.mark.parametrize("is_integer", [True, False])
def test_a_general_integer_or_continuous_first_stage_is_proved(is_integer):
    result = dpme.solve(lot_sizing(dpme.FirstStage([1.1], integer=is_integer), [1]))
    costs = [1.1 * x + np.mean([top_up(need) for need in DEMANDS - x]) for x in range(14)]
    assert_proves(result, min(costs))


@pytest.mark.parametrize("first", [{}, {"bounds": [0, 1]}])
def test_programs_that_go_to_highs_agree_with_scip(first):
    problem = assignment(6, **first)
    assert_proves(dpme.solve(problem), dpme.solve(problem, "scip").claimed_bound)


def test_no_result_depends_on_the_number_of_threads():
    one, two = (dpme.solve(assignment(8, seed=1), threads=threads) for threads in (1, 2))
    assert (one.objective, one.bound, one.iterations) == (two.objective, two.bound, two.iterations)


def test_a_scenario_with_no_integer_solution_is_a_cut_and_only_then_an_error():
    def pairs(demands):
        first = dpme.FirstStage([1, 3], x_hi=1, integer=True)
        second = dpme.Scenarios([1], [[2]], [[2, 1]], demands, demands, integer=True)
        return dpme.BilinearProblem(first, second)

    assert_proves(dpme.solve(pairs([[3], [5]])), 3 + 1.5)  # Only x[1] makes up an odd demand.
    with pytest.raises(dpme.InfeasibleError, match="scenario 0, with whole integers"):
        dpme.evaluate(pairs([[3], [5]]), [1, 0])
    with pytest.raises(dpme.InfeasibleError, match="No first-stage decision"):
        dpme.solve(pairs([[3], [4]]))


@pytest.mark.parametrize("big_m", [1e2, 1e9])
def test_evaluate_gives_whole_integers_and_the_duals_with_them_fixed(big_m):
    x, demand = cp.Variable(nonneg=True), cp.Parameter()
    on, made, short = cp.Variable(boolean=True), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    met = made + short + x >= demand
    second = cp.Problem(cp.Minimize(10 * on + made + 5 * short), [met, made <= big_m * on])
    problem = dpme.TwoStageProblem(cp.Problem(cp.Minimize(4 * x)), second, {demand: [2.0, 9.0]})
    found = dpme.evaluate(problem, [1.0])
    assert found.value(on).tolist() == [0, 1]
    assert found.outcomes == pytest.approx([5, 18]) and found.dual(met) == pytest.approx([5, 1])
    assert_proves(dpme.solve(problem), (10 + 19) / 2)


def test_a_conic_recourse_with_integers_is_solved_by_branching():
    x, y, centre = cp.Variable(boolean=True), cp.Variable(2, integer=True), cp.Parameter(2)
    second = cp.Problem(cp.Minimize(cp.norm(y + 0.5 * x - centre)))
    centres = np.array([[0.4, 1.6], [2.5, -0.3]])
    problem = dpme.TwoStageProblem(cp.Problem(cp.Minimize(0.1 * x)), second, {centre: centres})
    off = centres - 0.5 - (centres - 0.5).round()
    assert_proves(dpme.solve(problem), 0.1 + np.linalg.norm(off, axis=1).mean())


def test_identical_scenarios_are_solved_once(monkeypatch):
    counts = []

    def counted(engines, batch, *rest):
        counts.append(batch.count)
        return engine.solve_integers(engines, batch, *rest)

    monkeypatch.setattr(integers, "solve_integers", counted)
    outcomes = dpme.evaluate(with_binaries().sample(200), [0, 0, 0]).outcomes
    assert sum(counts) == 4 and set(outcomes.round(6)) == {top_up(need) for need in DEMANDS}


def market_split(rows=5, columns=40):
    """No search finishes this soon, but any y is feasible."""
    sizes = np.random.default_rng(0).integers(0, 100, (rows, columns))
    return np.hstack([sizes, np.eye(rows), -np.eye(rows)]), sizes.sum(axis=1) // 2


def test_a_program_that_runs_out_of_time_gives_its_point_and_its_bound():
    W, target = market_split()
    is_y = np.arange(W.shape[1]) < 40
    bounds = {"h_lo": target, "h_hi": target, "y_hi": np.where(is_y, 1, np.inf)}
    second = dpme.Scenarios(1.0 * ~is_y, W, np.ones((5, 1)), **bounds, integer=is_y)
    problem = dpme.BilinearProblem(dpme.FirstStage([1], x_hi=1, integer=True), second, offset=1)
    result = dpme.solve(problem, time_limit=0.5)
    assert result.status == "time_limit" and result.bound <= 1 + 1e-6 < result.objective < np.inf


def test_a_large_problem_with_a_continuous_first_stage_gets_a_point_and_a_bound(monkeypatch):
    problem = lot_sizing(dpme.FirstStage([1.1]), [1]).sample(300)
    optimum = min(dpme.evaluate(problem, [x]).objective for x in range(14))
    monkeypatch.setattr("dpme.methods.extensive_integer._MOST_ENTRIES", 0)
    monkeypatch.setattr("dpme.methods.extensive_integer._SAMPLE_ENTRIES", 100)
    result = dpme.solve(problem)
    assert 0.8 * optimum < result.bound <= optimum <= result.objective + 1e-6 < 1.05 * optimum
    assert result.status == "stalled" and "A proof would need an integer x[0]" in result.message


def test_assess_and_gap_interval_keep_the_integers():
    problem = with_binaries()
    result = dpme.solve(problem)

    def foreseen(demand):
        points = np.array(list(np.ndindex(2, 2, 2)))
        return min(x @ [2.1, 3.2, 6.1] + top_up(demand - x @ [2, 3, 5]) for x in points)

    evpi = result.objective - np.mean([foreseen(demand) for demand in DEMANDS])
    assert dpme.assess(problem).evpi == pytest.approx(evpi, abs=1e-3)
    excess = dpme.evaluate(problem, [1, 1, 1]).objective - result.objective
    _, upper = dpme.gap_interval(problem, [1, 1, 1], samples=400, batches=4)
    assert 0.8 * excess < upper < 1.5 * excess


@pytest.mark.parametrize("method", ["accelerated", "dpme", "sampled", "ipopt"])
def test_local_methods_refuse_an_integer_recourse_by_name(method):
    with pytest.raises(dpme.ModelError, match=r"integer variables, such as y\[0\]"):
        dpme.solve(lot_sizing(dpme.FirstStage([1.1]), [1]), method)


def test_the_envelope_and_a_sampler_are_refused():
    with pytest.raises(dpme.ModelError, match="envelope is not defined with integers"):
        dpme.envelope(with_binaries(), [0, 0, 0], 1.0)

    def draw(rng, count):
        return dpme.Scenarios([1], [[1]], [[1]], rng.random((count, 1)), integer=True)

    with pytest.raises(dpme.ModelError, match="needs fixed scenarios"):
        dpme.solve(dpme.BilinearProblem(dpme.FirstStage([1]), draw))


def test_an_unbounded_recourse_names_its_variable():
    second = dpme.Scenarios([1, -1], [[1, 1]], [[1]], [[1], [2]], integer=True)
    problem = dpme.BilinearProblem(dpme.FirstStage([1], x_hi=1, integer=True), second)
    for call in dpme.solve, lambda problem: dpme.evaluate(problem, [0]):
        with pytest.raises(dpme.UnboundedError, match=r"along y\[1\]"):
            call(problem)
