"""Convex problems solved with all their scenarios at once, against the extensive form."""

import re
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from core_cases import newsvendor, sales
from oracles import build, convex_optimum, with_cvar
from random_problems import convex_model, in_other_units, with_big_bounds
from scipy.optimize import minimize

import dpme
from dpme.engines import extensive_solvers
from dpme.engines.schur import interior
from dpme.methods import extensive as whole

pytestmark = pytest.mark.usefixtures("own_run")


def solve(problem, capsys, **keywords):
    """The result, and the ways that the log says were tried."""
    result = dpme.solve(problem, verbose=True, **keywords)
    return result, re.findall(r"^([\w -]+), as ", capsys.readouterr().out, re.MULTILINE)


def interior_point_models():
    models = (convex_model(seed, quadratic=seed % 2, most=(8, 8, 60)) for seed in range(30))
    return [model for model in models if len(model[1]["prob"]) > 8]


@pytest.mark.parametrize("change", ["none", "units", "big bounds"])
def test_one_interior_point_run_proves_the_optimum(change, capsys):
    for seed, model in enumerate(interior_point_models()):
        best = convex_optimum(model)
        if change == "units":
            model, best = in_other_units(model, 1e3, 1e-2, 2, seed), 10 * best
        if change == "big bounds":
            model = with_big_bounds(model, 1e7)
        result, ways = solve(build(model), capsys)
        assert (result.status, ways) == ("converged", ["one interior-point run over all scenarios"])
        assert result.objective == pytest.approx(best, rel=1e-6, abs=1e-5)
        assert best - 1e-4 * (1 + abs(best)) <= result.bound <= best + 1e-7 * (10 + abs(best))


@pytest.mark.parametrize("seed", [0, 2, 4, 6])
def test_risk_becomes_rows_of_the_whole_problem(seed, capsys):
    model = convex_model(seed, boxed=True, most=(5, 5, 40))
    result, ways = solve(build(model, risk=dpme.CVaR(0.8, 0.6)), capsys)
    assert result.status == "converged" and "the bundle method" not in ways
    assert result.objective == pytest.approx(convex_optimum(with_cvar(model, 0.8, 0.6)), abs=1e-5)


def machines(count, scenarios, seed):
    """Every job must be done, on one of three machines, so the recourse is far from complete."""
    rng, jobs = np.random.default_rng(seed), 2 * count
    hours = np.zeros((count, 3 * jobs))
    hours[rng.integers(0, count, 3 * jobs), np.arange(3 * jobs)] = 10 ** rng.uniform(
        -2, 0.5, 3 * jobs
    )
    work = rng.uniform(1, 10, (scenarios, jobs))
    second = {
        "q": rng.uniform(0, 0.1, 3 * jobs),
        "W": np.vstack([np.kron(np.eye(jobs), np.ones(3)), hours]),
        "T": np.vstack([np.zeros((jobs, count)), -np.eye(count)]),
        "h_lo": np.hstack([work, np.full((scenarios, count), -np.inf)]),
        "h_hi": np.hstack([work, np.zeros((scenarios, count))]),
    }
    return dpme.BilinearProblem(
        dpme.FirstStage(c=rng.uniform(1, 10, count)), dpme.Scenarios(**second)
    )


@pytest.mark.parametrize(("scenarios", "way"), [(2, "HiGHS on the extensive form"), (12, "one")])
def test_incomplete_recourse_ends_at_a_point_that_evaluate_accepts(scenarios, way, capsys):
    problem = machines(20, scenarios, seed=1)
    result, ways = solve(problem, capsys)
    assert result.status == "converged" and len(ways) == 1 and ways[0].startswith(way)
    assert result.objective == pytest.approx(dpme.solve(problem, "highs").claimed_bound, rel=1e-6)
    assert dpme.evaluate(problem, result.x).objective == pytest.approx(result.objective, rel=1e-6)


CONES = {
    "exponential": lambda y, r: -cp.sum(cp.log(y + r)),
    "power": lambda y, r: -r @ cp.power(y, 0.3, approx=False),
    "second-order": lambda y, r: cp.norm(y - 3 * r) - cp.sum(y) / 2,
    "mixed": lambda y, r: cp.norm(y - r) + cp.sum(cp.inv_pos(y + r)) + cp.exp(-y[0]),
}


@pytest.mark.parametrize("own", [False, True], ids=["linear first stage", "conic first stage"])
@pytest.mark.parametrize("kind", CONES)
def test_cones_stay_in_the_interior_point_run(kind, own, capsys):
    data = np.random.default_rng(0).uniform(0.5, 2, (10, 3))
    x, y, r = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True), cp.Parameter(3)
    cost = 0.2 * cp.sum(x) + (0.1 * cp.norm(x) - 0.1 * cp.log(x[0] + 1) if own else 0)
    copies = [cp.Variable(3, nonneg=True) for _ in data]
    recourse = sum(CONES[kind](*pair) for pair in zip(copies, data, strict=True)) / len(data)
    rows = [copy <= x + x[::-1] / 4 for copy in copies]
    best = cp.Problem(cp.Minimize(cost + recourse), rows).solve("CLARABEL")
    second = cp.Problem(cp.Minimize(CONES[kind](y, r)), [y <= x + x[::-1] / 4])
    result, ways = solve(
        dpme.TwoStageProblem(cp.Problem(cp.Minimize(cost)), second, {r: data}), capsys
    )
    assert (result.status, len(ways)) == ("converged", 1) and ways[0].startswith("one interior")
    assert result.objective == pytest.approx(best, rel=1e-6, abs=1e-7)


def kelly_bet(count):
    """Bet on the winner of a race. The best shares are the chances, whatever the odds."""
    rng, horses = np.random.default_rng(0), 30
    winner, odds = rng.integers(0, horses, count), rng.uniform(20, 40, horses)
    shares, pays = cp.Variable(horses, nonneg=True), cp.Parameter(horses)
    first = cp.Problem(cp.Maximize(0), [cp.sum(shares) == 1])
    second = cp.Problem(cp.Maximize(cp.log(pays @ shares)))
    chance = np.bincount(winner) / count
    problem = dpme.TwoStageProblem(first, second, {pays: np.diag(odds)[winner]})
    return problem, chance @ np.log(chance * odds)


def depot(count):
    """Site a depot near a town. The calls lie on a circle about the town, so that is the place."""
    angle, town = 2 * np.pi * np.arange(count) / count, np.array([30.0, 20.0])
    site, call = cp.Variable(2), cp.Parameter(2)
    first = cp.Problem(cp.Minimize(0.5 * cp.norm(site - town)))
    calls = town + 7 * np.column_stack([np.cos(angle), np.sin(angle)])
    second = cp.Problem(cp.Minimize(cp.norm(site - call)))
    return dpme.TwoStageProblem(first, second, {call: calls}), 7.0


def savings(count):
    """Power utility, whose fitted units leave the first stage's costs far above the second's."""
    rng = np.random.default_rng(0)
    returns, price = rng.lognormal(0, 0.5, (count, 8)), rng.uniform(0.001, 0.003, 8)
    held, pays = cp.Variable(8, nonneg=True), cp.Parameter(8, nonneg=True)
    first = cp.Problem(cp.Minimize(price @ held), [cp.sum(held) <= 1600])
    second = cp.Problem(cp.Minimize(1e4 * cp.power(pays @ held, -2)))

    def cost(x):
        return price @ x + 1e4 * np.mean((returns @ x) ** -2.0)

    best = minimize(cost, np.full(8, 30.0), bounds=[(0, None)] * 8, tol=1e-14).fun
    return dpme.TwoStageProblem(first, second, {pays: returns}), best


def cover(count):
    """Stock must come within 0.5 of every demand, so a few scenarios carry all the multipliers."""
    rng = np.random.default_rng(0)
    demands, price = rng.lognormal(0, 0.5, (count, 8)) / 8, rng.uniform(0.1, 0.3, 8)
    stock, sent, demand = cp.Variable(8, nonneg=True), cp.Variable(8, nonneg=True), cp.Parameter(8)
    rows = [cp.norm(sent - demand) <= 0.5, sent <= stock]
    first, second = cp.Problem(cp.Minimize(price @ stock)), cp.Problem(cp.Minimize(0), rows)
    short = cp.norm(cp.pos(demands - cp.reshape(stock, (1, 8), "C")), axis=1)
    whole = cp.Problem(first.objective, [short <= 0.5])
    best = whole.solve("CLARABEL", canon_backend="SCIPY")
    return dpme.TwoStageProblem(first, second, {demand: demands}), best


@pytest.mark.parametrize(
    ("model", "count"), [(kelly_bet, 30_000), (depot, 30_000), (savings, 5000), (cover, 3000)]
)
def test_cones_in_many_scenarios_do_not_jam_the_interior_point_run(model, count, capsys):
    problem, best = model(count)
    result, ways = solve(problem, capsys, time_limit=60)
    assert (result.status, ways) == ("converged", ["one interior-point run over all scenarios"])
    assert result.objective == pytest.approx(best, rel=1e-6)


def test_a_first_stage_term_in_the_scenarios_cost_leaves_the_proof_whole(capsys):
    """The entropic risk of a newsvendor's loss, in its form with a threshold."""
    demands, aversion = np.random.default_rng(0).uniform(20, 100, 40), 1e-3
    stock, level, sold = cp.Variable(bounds=[0, 120]), cp.Variable(), cp.Variable(nonneg=True)
    demand = cp.Parameter()
    risk = level + (cp.exp(aversion * (30 * stock - 70 * sold - level)) - 1) / aversion
    second = cp.Problem(cp.Minimize(risk), [sold <= stock, sold <= demand])
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(0)), second, {demand: demands}, first_variables=[stock, level]
    )
    result, ways = solve(problem, capsys)
    stocks = np.append(np.linspace(20, 100, 8001), demands)[:, None]
    means = np.exp(aversion * (30 * stocks - 70 * np.minimum(stocks, demands))).mean(axis=1)
    assert (result.status, ways) == ("converged", ["one interior-point run over all scenarios"])
    assert result.objective == pytest.approx(np.log(means.min()) / aversion, rel=1e-6)


def test_sweeps_go_on_from_a_run_that_failed_near_the_optimum(monkeypatch):
    model = interior_point_models()[0]
    monkeypatch.setattr(interior, "_WORTH_JUDGING", 0.0)
    monkeypatch.setattr(extensive_solvers, "_MOST_FOR_SECOND_TRY", 0)
    result = dpme.solve(build(model))
    assert result.status == "converged"
    later = result.history.dropna(subset="step").objective
    assert later.to_numpy() == pytest.approx(convex_optimum(model), abs=0.05)


@pytest.mark.slow
def test_threads_do_not_change_the_answer():
    problem = machines(15, 2500, seed=2)
    one, two = (dpme.solve(problem, threads=threads) for threads in (1, 2))
    assert one.objective == two.objective and (one.x == two.x).all()


def test_the_bundle_method_goes_on_from_a_point_that_the_judge_refuses(monkeypatch):
    model = interior_point_models()[0]
    problem, best = build(model), convex_optimum(model)
    cold = dpme.solve(problem, "accelerated").history.objective.iloc[0]
    assert cold > best + 0.1

    monkeypatch.setattr(whole, "Step", partial(_without_multipliers, whole.Step))
    result = dpme.solve(problem)
    assert (result.status, result.objective) == ("converged", pytest.approx(best, abs=1e-5))
    warm = result.history.dropna(subset="step").objective.iloc[0]
    assert best - 0.05 < warm < best + 1e-4  # The first sweep is of an envelope, which lies below.


def _without_multipliers(step, x, decrease, weights, feasibility, rows):
    return step(x, decrease, 0 * weights, feasibility, 0 * rows)


def test_the_log_says_why_it_sweeps(capsys):
    demand = np.random.default_rng(0).uniform(0, 100, 30_000)
    assert solve(newsvendor(sales(demand)), capsys)[1] == ["the bundle method"]
    assert solve(newsvendor(sales(demand[:50])), capsys, engine="piqp")[1] == ["the bundle method"]


def test_a_callback_can_stop_the_run_at_a_feasible_point():
    problem = newsvendor(sales(np.arange(50.0)))
    result = dpme.solve(problem, callback=lambda row: row["iteration"] == 3)
    assert (result.status, len(result.history)) == ("interrupted", 3)
    assert result.objective == pytest.approx(dpme.evaluate(problem, result.x).objective)


def test_highs_takes_a_tiny_linear_problem(monkeypatch, capsys):
    monkeypatch.undo()
    model = next(m for m in map(convex_model, range(30)) if len(m[1]["prob"]) > 8)
    result, ways = solve(build(model), capsys)
    assert (result.status, ways) == ("converged", ["HiGHS on the extensive form"])
    assert result.objective == pytest.approx(convex_optimum(model), rel=1e-7)


def test_an_empty_first_stage_is_named_although_no_start_was_projected():
    first = dpme.FirstStage([1, 1], [[1, 1]], a_lo=3, x_hi=1)
    problem = dpme.BilinearProblem(first, dpme.Scenarios([1], [[1]], [[1, 0]], np.ones((20, 1))))
    with pytest.raises(dpme.InfeasibleError, match="first stage has no feasible point: row 0"):
        dpme.solve(problem)
