"""Branch and bound, against SCIP, enumeration and closed forms."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
from core_cases import newsvendor
from global_cases import KINDS, case

import dpme
from dpme.methods import Auto
from dpme.methods.tree import frontier
from dpme.methods.tree.search import Search
from dpme.protocol.context import Halt


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_global_proves_scips_optimum(kind, seed):
    found = case(kind, seed)
    if not found.is_feasible:
        with pytest.raises(dpme.InfeasibleError):
            dpme.solve(found.problem, "global")
        return
    result = dpme.solve(found.problem, "global")
    assert (result.status, found.faults(result)) == ("converged", [])
    assert result.gap <= 1e-4


def best_attack(problem, budget):
    """The objective is concave, so some whole edges are an optimum."""
    edges = np.eye(len(problem.first.c))
    attacks = itertools.combinations(range(len(edges)), budget)
    return min(dpme.evaluate(problem, edges[list(some)].sum(axis=0)).objective for some in attacks)


@pytest.mark.parametrize("seed", [1, 2])
def test_the_default_proves_the_best_attack_on_a_grid(seed):
    problem = dpme.families.interdiction(20, seed, rows=3, columns=2, budget=2)
    result, best = dpme.solve(problem), best_attack(problem, 2)
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert result.bound <= best + 1e-7 and result.gap <= 1e-4
    assert "proved optimal" in result.message


def dense(seed=0, size=3):
    rng = np.random.default_rng(seed)
    T, count = rng.normal(size=(3, size)), 12
    second = dpme.Scenarios(
        q=rng.normal(size=(count, 6)),
        D=rng.normal(size=(size, 6)),
        W=rng.normal(size=(3, 6)),
        T=T,
        h_hi=T.clip(min=0).sum(axis=1) + 0.1,
        y_lo=-1,
        y_hi=2,
    )
    return dpme.BilinearProblem(dpme.FirstStage(c=rng.normal(size=size), x_hi=1), second)


@pytest.fixture(scope="module")
def finished():
    return dpme.solve(dense(), "global")


def test_the_history_shows_a_bound_that_only_rises(finished):
    rows = finished.history.dropna(subset="nodes")
    assert rows.nodes.iloc[-1] > 3
    assert rows.bound.is_monotonic_increasing and rows.objective.is_monotonic_decreasing
    assert rows.bound.iloc[-1] == pytest.approx(finished.bound)
    assert finished.gap == pytest.approx(1 - finished.objective / finished.bound, rel=1e-3)


def stop_at_node(count):
    def callback(row):
        if row.get("nodes", 0) >= count:
            raise KeyboardInterrupt

    return callback


def test_an_interrupt_keeps_the_best_point_and_bound(finished):
    result = dpme.solve(dense(), "global", callback=stop_at_node(2))
    assert result.status == "interrupted"
    assert -math.inf < result.bound < finished.bound <= result.objective
    assert result.objective == pytest.approx(dpme.evaluate(dense(), result.x).objective)


def test_the_default_says_what_gap_its_effort_left_and_repeats(finished):
    one, two = (dpme.solve(dense(), Auto(effort=0.01), threads=threads) for threads in (1, 2))
    assert one.status == "converged" and one.bound < finished.bound
    assert f"{one.gap:.2%}" in one.message and 'method="global"' in one.message
    assert (one.objective, one.bound, one.iterations) == (two.objective, two.bound, two.iterations)
    assert dpme.solve(dense(), Auto(effort=0)).bound == -math.inf


def test_a_critical_point_stays_converged_when_only_the_search_runs_out_of_time(monkeypatch):
    def out_of_time(search, budget):
        raise Halt("time_limit")

    monkeypatch.setattr(Search, "run", out_of_time)
    statuses = [dpme.solve(dense(), method).status for method in ("auto", "global")]
    assert statuses == ["converged", "time_limit"]


def test_a_full_queue_goes_depth_first_to_the_same_optimum(finished, monkeypatch):
    monkeypatch.setattr(frontier, "_MOST_NUMBERS", 0)
    result = dpme.solve(dense(), "global")
    assert (result.status, result.objective) == ("converged", pytest.approx(finished.objective))


def test_a_maximisers_bound_is_above_its_objective(finished):
    problem = dense()
    result = dpme.solve(dpme.BilinearProblem(problem.first, problem.scenarios, sign=-1), "global")
    assert result.bound == pytest.approx(-finished.bound) and result.bound >= result.objective


def test_methods_that_prove_nothing_give_an_infinite_bound():
    for problem, method in (dense(), "accelerated"), (newsvendor(), "auto"):
        result = dpme.solve(problem, method)
        assert (result.bound, result.gap) == (-math.inf, math.inf)
    with pytest.raises(dpme.ModelError, match=r"problem\.sample"):
        dpme.solve(newsvendor(), "global")


def pricing(limit=None):
    """Demand falls with the price, but nothing says how high the price can be."""
    price, sold = cp.Variable(nonneg=True, name="price"), cp.Variable(bounds=[0, 5])
    most = cp.Parameter()
    rows = [sold <= most] if limit is None else [sold <= most - limit * price]
    first = cp.Problem(cp.Minimize(cp.square(price)))
    return dpme.TwoStageProblem(first, cp.Problem(cp.Minimize(-price * sold), rows), {most: [2, 4]})


def test_a_missing_bound_is_named():
    with pytest.raises(dpme.ModelError, match="upper bound on price"):
        dpme.solve(pricing(), "global")
    result = dpme.solve(pricing())
    assert (result.status, result.objective) == ("converged", pytest.approx(-2.25))
    assert result.bound == -math.inf and "upper bound on price" in result.message


def test_the_second_stages_rows_can_bound_a_price():
    result = dpme.solve(pricing(limit=1), "global")
    assert (result.status, result.objective) == ("converged", pytest.approx(-9 / 8, rel=1e-4))


def test_a_rising_concave_cost_needs_no_upper_bound():
    size, made, demand = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True), cp.Parameter()
    first = cp.Problem(cp.Minimize(np.array([10, 14]) @ cp.sqrt(size)))
    cost = np.array([2, 1]) @ made + 9 * (demand - cp.sum(made))
    second = cp.Problem(cp.Minimize(cost), [made <= size, cp.sum(made) <= demand])
    result = dpme.solve(
        dpme.TwoStageProblem(first, second, {demand: [49, 100]}), "global", x0=[0, 0]
    )
    assert (result.status, result.objective) == ("converged", pytest.approx(14 * 10 + 74.5))


def test_the_bound_holds_where_variables_have_no_range():
    """The threshold and the stock are unbounded, and their reduced costs are only rounding."""
    cost, market = np.array([6.0, 9.0]), np.random.default_rng(0).uniform(180, 330, (12, 2))
    price, stock = cp.Variable(2, bounds=[cost, 4 * cost]), cp.Variable(2, nonneg=True)
    level, sold, most = cp.Variable(), cp.Variable(2, nonneg=True), cp.Parameter(2)
    first = cp.Problem(cp.Minimize(cost @ stock + level), [price >= 0])
    rows = [sold <= stock, sold <= most - 7 * price]
    second = cp.Problem(cp.Minimize(4 * cp.pos(-price @ sold - level)), rows)
    problem = dpme.TwoStageProblem(first, second, {most: market})
    result = dpme.solve(problem, "global", callback=stop_at_node(30))

    # With the price fixed, the rest is a linear program, which gives the cost of a feasible point.
    fixed, each = np.array([16.251, 17.485]), cp.Variable(market.shape)
    loss = cost @ stock + level + 4 * cp.mean(cp.pos(-each @ fixed - level))
    rows = [each >= 0, each <= stock[None], each <= market - 7 * fixed]
    feasible = cp.Problem(cp.Minimize(loss), rows).solve("HIGHS")
    assert -math.inf < result.bound <= feasible + 1e-7 * abs(feasible)
    assert result.objective == pytest.approx(feasible, rel=1e-4)


def facilities(seed, risk=None, integer=True):
    """Demand is a floor and the capacities are loose, so the relaxation is weak as written."""
    rng, sites, towns = np.random.default_rng(seed), 5, 4
    served, sent = np.tile(np.eye(towns), sites), np.kron(np.eye(sites), np.ones(towns))
    second = dpme.Scenarios(
        q=rng.uniform(1, 9, sites * towns),
        W=np.vstack([served, -sent]),
        T=np.vstack([np.zeros((towns, sites)), 25 * np.eye(sites)]),
        h_lo=np.hstack([rng.uniform(0, 10, (12, towns)), np.zeros((12, sites))]),
    )
    first = dpme.FirstStage(c=rng.uniform(10, 30, sites), x_hi=1, integer=integer)
    return dpme.BilinearProblem(first, second, risk=risk)


def least_of(problem, points):
    def objective(x):
        try:
            return dpme.evaluate(problem, x).objective
        except dpme.InfeasibleError:
            return math.inf

    return min(map(objective, points))


@pytest.mark.parametrize("risk", [None, dpme.CVaR(0.8, 0.7)])
@pytest.mark.parametrize("seed", [0, 1])
def test_facilities_match_enumeration(seed, risk):
    problem = facilities(seed, risk)
    result, best = dpme.solve(problem), least_of(problem, itertools.product([0, 1], repeat=5))
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-4))
    assert result.bound <= best * (1 + 1e-8) and set(result.x) <= {0, 1}


def test_highs_and_the_tree_agree_where_integers_outnumber_scenarios(capsys):
    rng = np.random.default_rng(0)
    first = dpme.FirstStage(c=rng.uniform(1, 5, 22), x_lo=-0.5, x_hi=2.5, integer=True)
    covers = rng.uniform(0, 1, (3, 22))
    second = dpme.Scenarios(q=[9, 9, 9], W=np.eye(3), T=covers, h_lo=rng.uniform(1, 4, (4, 3)))
    problem = dpme.BilinearProblem(first, second, offset=-3, sign=-1)
    by_library, by_tree = dpme.solve(problem, verbose=True), dpme.solve(problem, "global")
    assert "HiGHS on the extensive form" in capsys.readouterr().out
    assert by_library.status == by_tree.status == "converged"
    assert by_library.objective == pytest.approx(by_tree.objective, rel=1e-4)
    assert by_library.bound >= by_tree.objective - 1e-7


@pytest.mark.parametrize("method", ["accelerated", "dpme", "sampled", "ipopt"])
def test_local_methods_refuse_integers_and_say_what_to_use(method):
    with pytest.raises(dpme.ModelError, match=r'integer variables, such as x\[0\].*"auto"'):
        dpme.solve(facilities(0), method)


def test_integer_problems_that_have_no_optimum_raise():
    second = dpme.Scenarios(q=[1], W=[[1]], T=[[0, 1]], h_lo=[[1], [2.5]])
    between = dpme.FirstStage(c=[1, 1], A=[[2, 2]], a_lo=3, a_hi=3, integer=True)
    with pytest.raises(dpme.InfeasibleError, match="integrality"):
        dpme.solve(dpme.BilinearProblem(between, second))
    with pytest.raises(dpme.UnboundedError):
        dpme.solve(dpme.BilinearProblem(dpme.FirstStage(c=[-1, 1], integer=True), second))


def test_binary_decisions_with_smooth_odds_are_enumerated():
    damage = np.random.default_rng(1).random((6, 4))
    harden, loss, hit = cp.Variable(4, boolean=True), cp.Variable(), cp.Parameter()
    first = cp.Problem(cp.Minimize(0.3 * cp.sum(harden)), [cp.sum(harden) <= 2])
    odds, second = cp.exp(-2 * damage @ harden), cp.Problem(cp.Minimize(4 * loss), [loss >= hit])
    problem = dpme.TwoStageProblem(first, second, {hit: damage.sum(axis=1)}, odds / cp.sum(odds))
    points = (x for x in itertools.product([0, 1], repeat=4) if sum(x) <= 2)
    result = dpme.solve(problem)
    assert (result.status, result.objective) == (
        "converged",
        pytest.approx(least_of(problem, points)),
    )


def test_a_scenario_that_needs_a_whole_capacity_still_gets_its_bound():
    """Every point just inside the box is infeasible here."""
    demand = np.column_stack([np.linspace(0.5, 1, 12), np.linspace(0.1, 0.6, 12)])
    first = dpme.FirstStage(c=[3, 2], x_hi=1, integer=True)
    rows = np.vstack([np.eye(2), -np.eye(2)])
    second = dpme.Scenarios(
        q=[1, 2], W=rows, T=(-rows).clip(min=0), h_lo=np.hstack([demand, 0 * demand])
    )
    result = dpme.solve(dpme.BilinearProblem(first, second))
    assert result.status == "converged"
    assert result.bound == pytest.approx(5 + 0.75 + 2 * 0.35, rel=1e-4)
