"""The value of the stochastic solution and of perfect information."""

import math

import cvxpy as cp
import numpy as np
import pytest
from answer_cases import farmer, pricing, shop, uniform
from oracles import build, convex_optimum, objective_at
from random_problems import convex_model

import dpme

DEMANDS, PROB = np.array([10.0, 20, 90]), np.array([0.3, 0.4, 0.3])


@pytest.mark.parametrize("maximise", [False, True])
def test_the_farmer_has_the_textbooks_figures(maximise):
    found, sign = dpme.assess(farmer(maximise)), 1 if maximise else -1
    assert (found.vss, found.evpi) == pytest.approx((1150, 7015.56), abs=0.01)
    parts = found.stochastic, found.mean_value, found.mean_plan, found.wait_and_see
    expected = sign * np.array([108390, 118600, 107240, 115405.56])
    assert parts == pytest.approx(expected, abs=0.01)
    assert found.mean_x == pytest.approx([120, 80, 300], abs=1e-4)
    assert found.message == ""
    assert "  7,015.6  gained" in str(found)


@pytest.mark.parametrize("seed", range(8))
def test_wait_and_see_matches_a_library_solve_of_each_scenario(seed):
    first, s = model = convex_model(seed, quadratic=seed % 2, boxed=True, most=(4, 4, 12))
    found = dpme.assess(build(model))
    alone = [
        {n: a[k : k + 1] for n, a in s.items()} | {"prob": np.ones(1)} for k in range(len(s["q"]))
    ]
    expected = s["prob"] @ [convex_optimum((first, one)) for one in alone]
    assert found.wait_and_see == pytest.approx(expected, rel=1e-6, abs=1e-6)
    mean = {name: np.tensordot(s["prob"], array, 1)[None] for name, array in s.items()}
    expected = convex_optimum((first, mean | {"prob": np.ones(1)}))
    assert found.mean_value == pytest.approx(expected, rel=1e-6, abs=1e-6)
    if math.isfinite(found.vss):
        assert found.mean_plan == pytest.approx(objective_at(model, found.mean_x), abs=1e-5)
    assert min(found.vss, found.evpi) >= 0


def test_cones_in_both_stages_keep_their_rows():
    x, y, aim = cp.Variable(2), cp.Variable(2), cp.Parameter(2)
    first = cp.Problem(cp.Minimize(cp.norm(x) / 2), [cp.sum(x) <= 1, cp.exp(x[0]) <= 2])
    second = cp.Problem(cp.Minimize(cp.norm(x + y - aim) + 3 * cp.sum(y)), [y >= 0, y[0] <= y[1]])
    aims, optima = np.random.default_rng(0).normal(size=(4, 2)) * 2, []
    found = dpme.assess(dpme.TwoStageProblem(first, second, {aim: aims}))
    for aim.value in aims:
        optima.append((first + second).solve("CLARABEL"))
    assert found.wait_and_see == pytest.approx(np.mean(optima), abs=1e-6)


def test_the_mean_is_that_of_the_parameters_and_not_of_their_products():
    x, y, a = cp.Variable(bounds=[0, 100]), cp.Variable(), cp.Parameter(nonneg=True)
    second = cp.Problem(cp.Minimize(3 * y), [y >= cp.square(a) - x, y >= 0])
    found = dpme.assess(dpme.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, {a: [1, 3]}))
    assert found.mean_x == pytest.approx([4], abs=1e-6)
    assert x.value is None


def test_risk_scores_every_plan():
    found = dpme.assess(shop(DEMANDS, prob=PROB, risk=dpme.CVaR(0.5)).problem)
    # The worst half is all of the lowest demand, and 0.2 of the next.
    assert found.wait_and_see == pytest.approx(3 * 14, abs=1e-5)
    assert found.stochastic == pytest.approx(4 * 14 - 20, abs=1e-4)
    assert found.mean_plan == pytest.approx(4 * 14 - 38, abs=1e-5)
    assert "risk measure" in found.message


def test_integers_stay_whole_with_foresight():
    found = dpme.assess(shop(DEMANDS + 0.5, integer=True, prob=PROB).problem)
    assert found.wait_and_see == pytest.approx(PROB @ (3 * DEMANDS + 1), rel=1e-4)
    assert found.mean_x == pytest.approx([39])


def test_a_nonconvex_problem_matches_its_closed_form():
    markets = np.array([55.0, 70, 85])
    found = dpme.assess(pricing(markets))
    assert found.evpi == pytest.approx(markets.var() / 40, abs=0.02)
    assert found.evpi_range[0] - 1e-6 <= markets.var() / 40 <= found.evpi_range[1] + 1e-6
    assert found.vss == pytest.approx(0, abs=0.02)


def test_what_is_not_proved_is_said():
    found = dpme.assess(pricing([55, 70, 85]), method="accelerated")
    assert "Not every optimum is proved" in found.message
    assert found.vss_range[1] == found.evpi_range[1] == math.inf


def test_a_mean_plan_with_no_recourse_has_an_infinite_vss():
    scenarios = dpme.Scenarios(q=[0], W=[[1]], T=[[-1]], h_hi=0, y_lo=[[1], [3]])
    found = dpme.assess(dpme.BilinearProblem(dpme.FirstStage([1]), scenarios))
    assert (found.vss, found.evpi) == pytest.approx((math.inf, 1), abs=1e-5)
    assert "no recourse" in found.message


def test_foresight_may_be_worth_any_price():
    scenarios = dpme.Scenarios(q=[[-1], [3]], W=[[1]], T=[[-1]], h_lo=0, h_hi=0)
    assert dpme.assess(dpme.BilinearProblem(dpme.FirstStage([0]), scenarios)).evpi == math.inf


def test_a_sampler_is_assessed_on_a_sample():
    found = dpme.assess(shop(uniform).problem, samples=4000)
    assert (found.vss, found.evpi) == pytest.approx((12.5, 37.5), rel=0.1)
    assert "4,000 drawn scenarios" in found.message


def test_what_has_no_meaning_or_costs_too_much_is_refused():
    x, y, loss = cp.Variable(bounds=[0, 1]), cp.Variable(), cp.Parameter()
    stages = cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(y), [y >= loss])
    for problem, reason in (
        (dpme.TwoStageProblem(*stages, {loss: [0, 5]}, cp.hstack([x, 1 - x])), "depend on x"),
        (dpme.families.power_planning(10), "depend on x"),
        (pricing(np.linspace(50, 90, 1001)), "samples=1000 or fewer"),
    ):
        with pytest.raises(dpme.ModelError, match=reason):
            dpme.assess(problem)
    with pytest.raises(dpme.ModelError, match="no argument x0"):
        dpme.assess(farmer(), x0=[0, 0, 0])
