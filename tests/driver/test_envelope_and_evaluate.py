from itertools import pairwise

import numpy as np
import pytest
from core_cases import (
    close_to,
    every_term,
    newsvendor,
    newsvendor_cost,
    sales,
    with_complete_recourse,
)
from oracles import build, objective_at, qp_optimum
from random_problems import bilinear_model
from scipy.linalg import block_diag

import dpme
from dpme.methods import DPME, Geometric

X = np.array([0.3, 0.5, 0.2])


def first_cost(model, x):
    return model[0]["c"] @ x + x @ model[0]["P"] @ x / 2


def without(model, names):
    return model[0], model[1] | {name: 0 * model[1][name] for name in names}


def envelope_by_definition(model, z, gamma):
    """The least f(z, y) + |u|^2 / (2 gamma) over the y that are feasible for z + u."""
    s, free, total = model[1], np.full(len(z), np.inf), 0.0
    for k, prob in enumerate(s["prob"]):
        weight, shift = s["w0"][k] + s["w"][k] @ z, s["T"][k] @ z
        total += prob * qp_optimum(
            np.append(weight * s["q"][k] + z @ s["D"][k], 0 * z),
            block_diag(weight * s["Q"][k], np.eye(len(z)) / gamma),
            np.hstack([s["W"][k], s["T"][k]]),
            s["h_lo"][k] - shift,
            s["h_hi"][k] - shift,
            np.append(s["y_lo"][k], -free),
            np.append(s["y_hi"][k], free),
        )
    return total


@pytest.mark.parametrize("gamma", [10, 0.1, 1e-3])
@pytest.mark.parametrize("absent", ["", "Q", "T"])
def test_the_envelope_has_the_value_of_its_definition(gamma, absent):
    model = without(every_term(count=4), absent)
    expected = envelope_by_definition(model, X, gamma)
    assert dpme.envelope(build(model), X, gamma).value == close_to(expected, 1e-7)


@pytest.mark.parametrize("engine", ["kernel", "piqp"])
@pytest.mark.parametrize("gamma", [1, 1e-2, 1e-6])
@pytest.mark.parametrize("absent", ["", "Q", "D", "w", "T", "QDw"])
def test_the_envelopes_gradient_matches_finite_differences(absent, gamma, engine):
    problem, step = build(without(every_term(), absent)), 1e-4

    def at(z):
        return dpme.envelope(problem, z, gamma, engine=engine)

    slopes = [(at(X + move).value - at(X - move).value) / (2 * step) for move in step * np.eye(3)]
    assert at(X).gradient == close_to(slopes, 2e-4)


def absolute_value(slope):
    """psi(x) = slope * |x|"""
    scenarios = dpme.Scenarios(q=[slope], W=[[1], [1]], T=[[1], [-1]], h_lo=0)
    return dpme.BilinearProblem(dpme.FirstStage(c=[9], x_lo=-5, x_hi=5), scenarios)


@pytest.mark.parametrize("z", [-3, -0.5, 0, 0.25, 2])
def test_the_envelope_of_an_absolute_value_is_hubers_function(z):
    slope, gamma = 2, 0.5
    gradient = np.clip(z / gamma, -slope, slope)
    found = dpme.envelope(absolute_value(slope), [z], gamma)
    assert found.value == close_to(gradient * z - gamma * gradient**2 / 2, 1e-7)
    assert found.gradient == close_to([gradient], 1e-4)


def test_the_envelope_is_finite_where_the_recourse_is_infeasible():
    needs_three = dpme.Scenarios(q=[0], W=[[1]], T=[[1]], h_lo=4, y_hi=1)
    found = dpme.envelope(newsvendor(needs_three), [1], 0.5)
    assert (found.value, *found.gradient) == pytest.approx((4, -4))


@pytest.mark.parametrize("seed", range(8))
def test_the_envelopes_gap_obeys_lemma_3(seed):
    """0 <= psi - e <= gamma kappa^2 / 2, where the penalty on each row bounds its multiplier."""
    penalty = 8.0
    model = first, s = with_complete_recourse(bilinear_model(seed, seed % 2 == 1), penalty)
    problem, z = build(model), np.random.default_rng(seed).uniform(first["x_lo"], first["x_hi"])
    kappa = penalty * (s["w0"] + s["w"] @ z) * np.linalg.norm(s["T"], axis=2).sum(axis=1)
    psi = objective_at(model, z) - first_cost(model, z)
    gammas, noise = np.array([1e-5, 1e-3, 0.1, 10]), 1e-7 * max(1, abs(psi))
    gaps = np.array([psi - dpme.envelope(problem, z, gamma).value for gamma in gammas])
    assert (np.diff(gaps, prepend=0) >= -noise).all()
    assert (gaps <= gammas * (s["prob"] @ kappa**2) / 2 + noise).all()


@pytest.mark.parametrize("gamma", [5.0, 0.3, 0.02])
@pytest.mark.parametrize("absent", ["", "Q"])
def test_each_inner_step_descends_as_in_proposition_2a(gamma, absent):
    model = without(every_term(seed=1), absent)
    problem, points = build(model), [X]
    method = DPME(gamma=Geometric(gamma, 1), epsilon=Geometric(1e-9, 1), max_outer=1, max_inner=8)
    dpme.solve(problem, method, x0=X, callback=lambda row: points.append(row["x"]))
    levels = [first_cost(model, x) + dpme.envelope(problem, x, gamma).value for x in points]
    owed = np.array([np.sum((b - a) ** 2) / (2 * gamma) for a, b in pairwise(points)])
    assert owed[0] > 1e-3
    assert (-np.diff(levels) >= owed - 1e-7).all()


def test_the_papers_step_is_a_projected_gradient_step():
    rows, gamma = [], 2.0
    method = DPME(gamma=Geometric(gamma, 1), max_outer=1, max_inner=2)
    dpme.solve(newsvendor(sales([50, 90])), method, x0=[10], callback=rows.append)
    assert [row["x"][0] for row in rows] == pytest.approx([10 + 3 * gamma, 10 + 6 * gamma])


def weighted_by_x():
    """psi(x) = x * min(-y) = -4x, so the cost x + psi falls from 0, where every y is optimal."""
    scenarios = dpme.Scenarios(q=[-1], W=[[1]], h_hi=4, y_lo=-10, w0=0, w=[1])
    return dpme.BilinearProblem(dpme.FirstStage(c=[1], x_hi=1), scenarios)


@pytest.mark.parametrize("engine", ["kernel", "piqp", "clarabel"])
def test_at_zero_weight_the_unweighted_cost_chooses_y(engine):
    problem = weighted_by_x()
    assert dpme.envelope(problem, [0], 0.1, engine=engine).gradient == pytest.approx([-4])
    assert dpme.evaluate(problem, [0], engine=engine).y[0] == pytest.approx([4])


@pytest.mark.parametrize("method", ["accelerated", "dpme"])
def test_a_solve_leaves_a_false_vertex_of_zero_weight(method):
    assert dpme.solve(weighted_by_x(), method, x0=[0]).objective == pytest.approx(-3)


def test_a_negative_weight_on_a_quadratic_cost_names_its_scenario():
    scenarios = dpme.Scenarios(q=[1], W=[[1]], Q=[[1]], y_hi=1, w=[[0], [-1]])
    with pytest.raises(dpme.ModelError, match="is -2 in scenario 1"):
        dpme.evaluate(newsvendor(scenarios), [3])


@pytest.mark.parametrize("engine", ["kernel", "piqp"])
@pytest.mark.parametrize("seed", range(10))
def test_evaluate_gives_the_true_objective_and_decisions_that_attain_it(seed, engine):
    model = first, s = with_complete_recourse(bilinear_model(seed, quadratic=seed % 2 == 1))
    x = np.random.default_rng(seed).uniform(first["x_lo"], first["x_hi"])
    found, expected = dpme.evaluate(build(model), x, engine=engine), objective_at(model, x)
    assert found.objective == close_to(expected, 1e-7)
    assert found.interval is None

    y = found.y
    rows = s["T"] @ x + np.matvec(s["W"], y)
    for excess in s["h_lo"] - rows, rows - s["h_hi"], s["y_lo"] - y, y - s["y_hi"]:
        assert excess.max() < 1e-6
    own = np.vecdot(s["q"] + np.matvec(s["Q"], y) / 2, y)
    costs = (s["w0"] + s["w"] @ x) * own + np.vecdot(x @ s["D"], y)
    assert first_cost(model, x) + s["prob"] @ costs == close_to(expected, 1e-7)


def test_decisions_come_in_the_order_of_the_scenarios():
    demand = np.random.default_rng(0).uniform(0, 100, 70_000)
    found = dpme.evaluate(newsvendor(sales(demand)), [60], threads=2)
    np.testing.assert_allclose(found.y, np.minimum(demand, 60)[:, None], atol=1e-2)


def test_evaluate_says_how_far_x_is_outside_the_first_stage():
    problem = newsvendor(sales([10]))
    assert [dpme.evaluate(problem, [x]).violation for x in (50, 103)] == [0, 3]


def test_the_interval_covers_the_true_value_95_times_in_100():
    problem, truth = newsvendor(), newsvendor_cost(60)
    ends = np.array([dpme.evaluate(problem, [60], 200, seed).interval for seed in range(300)])
    assert 0.92 <= np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1])) <= 0.98


def test_the_interval_is_students():
    found = dpme.evaluate(newsvendor(lambda rng, n: sales([10, 20, 30, 40])), [50], samples=4)
    half_width = 3.182446 * np.std([40, 80, 120, 160], ddof=1) / 2
    assert found.interval == pytest.approx((-50 - half_width, -50 + half_width))


def test_the_seed_decides_the_sample():
    a, b, c = (dpme.evaluate(newsvendor(), [60], 100, seed).objective for seed in (1, 1, 2))
    assert a == b != c


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: dpme.evaluate(p, [1, 2]), r"x has shape \(2,\), but x has 1"),
        (lambda p: dpme.evaluate(p, [np.nan]), r"x\[0\] is NaN"),
        (lambda p: dpme.evaluate(p, [1], samples=1), "samples is 1"),
        (lambda p: dpme.evaluate(p, [1], seed=-1), "seed is -1"),
        (lambda p: dpme.envelope(p, [1, 2], 1), r"z has shape \(2,\)"),
        (lambda p: dpme.envelope(p, [1], 0), "gamma is 0"),
        (lambda p: dpme.envelope(p, [1], np.inf), "gamma is inf"),
        (lambda p: dpme.envelope(newsvendor(), [1], 1), "needs fixed scenarios"),
    ],
)
def test_a_bad_argument_is_named(call, message):
    with pytest.raises(dpme.ModelError, match=message):
        call(newsvendor(sales([1, 2])))
