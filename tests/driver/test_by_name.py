"""`evaluate` by variable: outcomes, values, duals and the table."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from answer_cases import shop, uniform
from oracles import build, objective_at
from random_problems import convex_model

import dpme
from dpme.recourse import solutions

DEMANDS = np.array([10.0, 20, 90])
COUNT = 4


def random_model(seed, x, demand, cost, y, z):
    """A cost, and constraints that become rows, merged rows, bounds and nothing at all."""
    rng = np.random.default_rng(seed)
    W, T, row = rng.normal(size=(2, 4)), rng.normal(size=(2, 2)), rng.normal(size=4)
    constraints = [
        W @ y + T @ x <= demand[:2] - 1,
        y[:2] <= demand[:2],
        -3 * y[:2] >= -2 * demand[2:],
        y >= -1,
        cp.NonNeg(4 - y),
        row @ y <= demand[0] + x[0],
        2 * (row @ y - x[0]) <= demand[1],
        -(row @ y - x[0]) <= demand[2],
        z[0] == x + y[0],
        2 * z[1, 1] == demand[3],
        cp.abs(z[1, 0]) <= demand[0],
        demand[0] + 0 * y[0] >= 0,
    ]
    total = cost @ y + cp.sum(cp.multiply(rng.normal(size=(2, 2)), z)) + 7 + x[0]
    return total + (cp.sum_squares(y) / 4 if seed % 3 == 0 else 0), constraints


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("seed", range(4))
def test_values_and_duals_match_the_extensive_form(seed, sense):
    rng, aim = np.random.default_rng(seed), cp.Minimize if sense > 0 else cp.Maximize
    demands, costs = rng.uniform(1, 3, (COUNT, 4)), rng.normal(size=(COUNT, 4))
    prob, point = rng.dirichlet(np.full(COUNT, 5)), rng.uniform(0, 0.2, 2)
    x, y, z = cp.Variable(2), cp.Variable(4), cp.Variable((2, 2))
    demand, cost = cp.Parameter(4), cp.Parameter(4)
    total, constraints = random_model(seed, x, demand, cost, y, z)
    stages = cp.Problem(aim(sense * cp.sum(x))), cp.Problem(aim(sense * total), constraints)
    at = dpme.evaluate(dpme.TwoStageProblem(*stages, {demand: demands, cost: costs}, prob), point)

    copies = [(cp.Variable(4), cp.Variable((2, 2))) for _ in prob]
    parts = [random_model(seed, point, demands[s], costs[s], *copies[s]) for s in range(COUNT)]
    mean = sum(p * total for p, (total, _) in zip(prob, parts, strict=True))
    whole = cp.Problem(aim(sense * (point.sum() + mean)), [c for _, own in parts for c in own])
    assert at.objective == pytest.approx(whole.solve("CLARABEL", tol_gap_rel=1e-11), abs=1e-6)
    for s, (total, own) in enumerate(parts):
        assert at.outcomes[s] == pytest.approx(sense * total.value, abs=1e-5)
        for variable, copy in zip((y, z), copies[s], strict=True):
            assert at.value(variable)[s] == pytest.approx(copy.value, abs=1e-4)
        for constraint, copy in zip(constraints, own, strict=True):
            assert at.dual(constraint)[s] == pytest.approx(copy.dual_value / prob[s], abs=1e-4)


def cones(y, x, a):
    matrix = cp.reshape(y, (2, 2), "C")
    return {
        "norm": cp.norm(y) <= a + x,
        "largest": cp.norm_inf(y - x) <= a,
        "second-order": cp.SOC(a + x - y[0] / 2, y),
        "second-order by column": cp.SOC(cp.hstack([a, x]), matrix),
        "second-order by row": cp.SOC(cp.hstack([a, x]), matrix, axis=1),
        "exponential": cp.ExpCone(y[:2], cp.hstack([a, x]), 3 - y[2:]),
        "power": cp.PowCone3D(a - y[0], x - y[1], y[2], 0.3),
        "powers": cp.PowConeND(a * x - y[:3], y[3], np.array([0.2, 0.3, 0.5])),
        "semidefinite": a * np.eye(2) >> matrix + x,
    }


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("kind", cones(cp.Variable(4), 1, 1))
def test_a_cone_has_cvxpys_dual(kind, sense):
    x, y, a, aim = cp.Variable(), cp.Variable(4), cp.Parameter(), (None, cp.Minimize, cp.Maximize)
    objective = aim[sense](sense * cp.sum_squares(y - np.array([3.0, 5, 4, 6])))
    constraint, data = cones(y, x, a)[kind], [1.0, 2.0]
    stages = cp.Problem(aim[sense](x)), cp.Problem(objective, [constraint, y <= 9])
    found = dpme.evaluate(dpme.TwoStageProblem(*stages, {a: data}), {x: 0.7}).dual(constraint)
    for s, value in enumerate(data):
        copy = cones(y, cp.Constant(0.7), cp.Constant(value))[kind]
        cp.Problem(objective, [copy]).solve("CLARABEL", tol_gap_rel=1e-11, tol_gap_abs=1e-11)
        assert isinstance(found, list) == isinstance(copy.dual_value, list)
        pairs = zip(
            *(p if isinstance(p, list) else [p] for p in (found, copy.dual_value)), strict=True
        )
        for ours, theirs in pairs:
            assert ours[s].squeeze() == pytest.approx(np.squeeze(theirs), abs=2e-3)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("seed", range(3))
def test_a_game_has_the_adversarys_values_and_duals(seed, sense):
    rng, aim = np.random.default_rng(seed), (None, cp.Minimize, cp.Maximize)
    x, v, gain = cp.Variable(2), cp.Variable(5), cp.Parameter(5)
    gains, point, D = rng.normal(size=(COUNT, 5)), rng.random(2), rng.normal(size=(2, 5))

    def inner(x, gain):
        limits = [
            2 * v[1:] >= 0,
            v[0] >= -x[0],
            v <= 1 + x[1],
            cp.sum(v) == 2.3,
            v[1] <= v[2] + 0.1,
        ]
        return cp.Problem(aim[-sense](gain @ v + x @ D @ v + x[0]), limits)

    second = inner(x, gain)
    problem = dpme.TwoStageProblem(cp.Problem(aim[sense](cp.sum(x))), second, {gain: gains})
    at = dpme.evaluate(problem, {x: point})
    for s in range(COUNT):
        alone = inner(point, gains[s])
        assert at.outcomes[s] == pytest.approx(alone.solve("CLARABEL"), abs=1e-6)
        assert at.value(v)[s] == pytest.approx(v.value, abs=1e-5)
        for constraint, copy in zip(second.constraints, alone.constraints, strict=True):
            assert at.dual(constraint)[s] == pytest.approx(copy.dual_value, abs=1e-5)


@pytest.mark.parametrize("leader", [cp.Minimize, cp.Maximize])
def test_a_constraint_that_repeats_a_declared_sign_gets_the_whole_dual(leader):
    x, y = cp.Variable(), cp.Variable(nonneg=True)
    second = cp.Problem(cp.Minimize(3 * y + x), [floor := y >= 0])
    at = dpme.evaluate(dpme.TwoStageProblem(cp.Problem(leader(x)), second, {}), [1])
    assert at.dual(floor) == pytest.approx([3])


def test_a_bounds_dual_counts_a_price_that_the_first_stage_sets():
    price, sold, demand = cp.Variable(bounds=[0, 9]), cp.Variable(), cp.Parameter()
    for revenue, worth in (price * sold, 4), (cp.square(price) * sold - sold, 15):
        limit = sold <= demand
        second = cp.Problem(cp.Maximize(revenue), [limit, sold >= 0])
        problem = dpme.TwoStageProblem(cp.Problem(cp.Maximize(-price)), second, {demand: DEMANDS})
        assert dpme.evaluate(problem, [4]).dual(limit) == pytest.approx([worth] * 3)


def test_a_probability_that_depends_on_x_is_no_part_of_an_outcome_or_a_dual():
    x, y, loss = cp.Variable(bounds=[0, 1]), cp.Variable(), cp.Parameter()
    stages = cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(3 * y), [limit := y >= loss])
    problem = dpme.TwoStageProblem(*stages, {loss: [2, 5]}, cp.hstack([x, 1 - x]))
    for share in 0.25, 1.0:
        at = dpme.evaluate(problem, {x: share})
        assert at.prob == pytest.approx([share, 1 - share])
        assert at.outcomes == pytest.approx([6, 15])
        assert at.dual(limit) == pytest.approx([3, 3])
        assert at.objective == pytest.approx(share + 6 * share + 15 * (1 - share))


def test_smooth_probabilities_weigh_outcomes_that_leave_out_a_concave_first_stage_cost():
    x, y, loss = cp.Variable(bounds=[0.1, 1]), cp.Variable(), cp.Parameter()
    stages = cp.Problem(cp.Minimize(8 * cp.sqrt(x))), cp.Problem(cp.Minimize(3 * y), [y >= loss])
    prob = cp.hstack([cp.square(x), 1 - cp.square(x)])
    at = dpme.evaluate(dpme.TwoStageProblem(*stages, {loss: [2, 5]}, prob), {x: 0.25})
    assert (at.first_stage, *at.outcomes, *at.prob) == pytest.approx([4, 6, 15, 1 / 16, 15 / 16])
    assert at.objective == pytest.approx(4 + 6 / 16 + 15 * 15 / 16)


def test_a_hinge_of_the_cost_scales_the_duals():
    price, sold, demand = cp.Variable(bounds=[0, 9]), cp.Variable(nonneg=True), cp.Parameter()
    revenue, limit = price * sold, sold <= demand
    second = cp.Problem(cp.Maximize(revenue - 2 * cp.pos(50 - revenue)), [limit])
    problem = dpme.TwoStageProblem(cp.Problem(cp.Maximize(-price)), second, {demand: DEMANDS})
    at = dpme.evaluate(problem, [4])
    assert (*at.outcomes, *at.dual(limit)) == pytest.approx([20, 80, 360, 12, 4, 4])


def test_risk_changes_the_objective_but_no_outcome_or_dual():
    model = shop(DEMANDS, risk=dpme.CVaR(2 / 3, 0.5))
    at = dpme.evaluate(model.problem, {model.stock: 25})
    assert (at.first_stage, *at.outcomes) == pytest.approx([-25, 40, 80, 100])
    assert at.objective == pytest.approx(-25 + 40 / 2 + 220 / 6)
    assert at.dual(model.wanted) == pytest.approx([4, 4, 0], abs=1e-6)


def test_a_samplers_values_and_duals_belong_to_the_same_draws(monkeypatch):
    monkeypatch.setattr(solutions, "_MOST_KEPT", 0)  # as for a million scenarios
    model = shop(uniform)
    at = dpme.evaluate(model.problem, {"stock": 60}, samples=300, seed=4, engine="piqp")
    demands = uniform(np.random.default_rng(4), 300)
    assert at.value(model.sold) == pytest.approx(np.minimum(demands, 60), abs=1e-5)
    assert at.dual(model.wanted) == pytest.approx(4.0 * (demands < 60), abs=1e-4)
    assert np.array_equal(at.value("stock"), np.full(300, 60))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_rows_dual_is_the_slope_of_the_outcome(sign):
    def problem(limit):
        scenarios = dpme.Scenarios(q=[[-4, 1], [-5, 2]], W=np.eye(2), h_lo=[0, limit], h_hi=limit)
        return dpme.BilinearProblem(dpme.FirstStage([1]), scenarios, sign=sign)

    at, further = (dpme.evaluate(problem(limit), {"x[0]": 0}) for limit in (2, 3))
    assert at.dual(0) + at.dual(1) == pytest.approx(further.outcomes - at.outcomes)
    assert at.value("y[1]") == pytest.approx([2, 2])


@pytest.mark.parametrize("seed", range(3))
def test_the_outcomes_of_arrays_add_up_to_the_objective(seed):
    model = convex_model(seed, quadratic=True, boxed=True, most=(3, 4, 5))
    x = dpme.solve(problem := build(model)).x
    at = dpme.evaluate(problem, x)
    assert at.first_stage + at.prob @ at.outcomes == pytest.approx(objective_at(model, x), abs=1e-5)


def test_the_table_keeps_the_users_index_and_names():
    days = pd.date_range("2026-01-01", periods=3, name="day")
    model = shop(pd.Series(DEMANDS, days), name="outcome")
    frame = dpme.evaluate(model.problem, {model.stock: 25}).to_frame({"price": model.in_stock})
    columns = {"prob": 1 / 3, "outcome_": [40.0, 80, 100], "outcome": [10.0, 20, 25]}
    expected = pd.DataFrame(columns | {"price": [0.0, 0, 4]}, days)
    pd.testing.assert_frame_equal(frame, expected, atol=1e-6)


def test_labelled_arrays_go_by_their_labels():
    first = dpme.FirstStage(pd.Series({"north": 1, "south": 1}))
    T = pd.DataFrame([[-1, -2]], ["stock"], ["north", "south"])
    problem = dpme.BilinearProblem(first, dpme.Scenarios(pd.Series({"sold": -4}), [[1]], T, h_hi=0))
    at = dpme.evaluate(problem, {"south": 3, "north": 1})
    assert (*at.value("sold"), *at.value("south"), *at.dual("stock")) == pytest.approx([7, 3, -4])


def test_a_start_may_be_given_by_variable():
    model, seen = shop(DEMANDS), []
    dpme.solve(model.problem, "accelerated", x0={model.stock: 33}, callback=seen.append)
    assert seen[0]["x"] == pytest.approx([33])


def test_what_is_not_in_the_model_is_refused_by_name():
    model = shop(DEMANDS)
    at = dpme.evaluate(model.problem, [25])
    for call, fault in (
        (lambda: at.dual(model.sold <= model.stock), "sold <= stock is not a constraint"),
        (lambda: at.value(2 * model.sold), "is not a cvxpy Variable"),
        (lambda: at.value("sol"), "Did you mean sold"),
        (lambda: at.to_frame([model.wanted]), "duals must be a dict"),
        (lambda: dpme.evaluate(model.problem, {}), "x has no value for stock"),
        (lambda: dpme.evaluate(model.problem, {"stock": 1, model.stock: 2}), "two values"),
        (lambda: dpme.evaluate(model.problem, {model.sold: 1}), "sold is not a first-stage"),
        (lambda: dpme.evaluate(model.problem, {"stock": [1, 2]}), r"stock has shape \(2,\)"),
        (lambda: dpme.evaluate(model.problem, {"stock": None}), "stock is None"),
        (lambda: dpme.solve(model.problem, x0={"stock": np.nan}), "In x0, the value of stock"),
    ):
        with pytest.raises(dpme.ModelError, match=fault):
            call()
