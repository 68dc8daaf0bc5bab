import math

import pytest
from core_cases import (
    BEST_ORDER,
    least_newsvendor_cost,
    newsvendor,
    newsvendor_cost,
    sales,
    uniform_sales,
)

import dpme
from dpme.methods import Accelerated, Geometric, Polynomial, Sampled

OPTIMUM = newsvendor_cost(BEST_ORDER)
SLOWLY = Polynomial(15, 1)
"""Cut tenfold each round, gamma soon leaves steps too short to follow the growing sample."""


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        ("accelerated", 1e-4),
        (Sampled(gamma=SLOWLY), 2e-3),
        (Sampled(gamma=SLOWLY, sample_size=Geometric(500, 2), max_outer=7), 5e-3),
    ],
    ids=["accelerated", "linear growth", "geometric growth"],
)
def test_a_sampled_newsvendor_reaches_its_closed_form(method, tolerance):
    result = dpme.solve(newsvendor(), method)
    truth = newsvendor_cost(result.x[0])
    assert truth == pytest.approx(OPTIMUM, rel=tolerance)
    low, high = result.interval
    assert low < result.objective < high < low + 4
    assert abs(result.objective - truth) < high - low


@pytest.mark.slow
@pytest.mark.parametrize("risk", [dpme.CVaR(0.9), dpme.CVaR(0.5, weight=0.4)], ids=repr)
def test_a_sampled_newsvendor_under_cvar_reaches_its_closed_form(risk):
    result = dpme.solve(newsvendor(risk=risk))
    truth, (low, high) = newsvendor_cost(result.x[0], risk), result.interval
    assert truth == pytest.approx(least_newsvendor_cost(risk), rel=1e-3)
    assert abs(result.objective - truth) < high - low < 4
    assert (result.bound, result.gap) == (-math.inf, math.inf)


def test_the_interval_of_cvar_covers_the_true_value_95_times_in_100():
    risk, order = dpme.CVaR(0.8, weight=0.7), 15
    problem, truth = newsvendor(risk=risk), newsvendor_cost(order, risk)
    found = [dpme.evaluate(problem, [order], 1000, seed).interval for seed in range(100)]
    assert 89 <= sum(low < truth < high for low, high in found) < 100


def test_a_sample_too_small_to_settle_is_not_converged():
    result = dpme.solve(newsvendor(), Accelerated(max_samples=300))
    assert (result.status, result.history.scenarios.max()) == ("iteration_limit", 300)
    assert "300 samples" in result.message


def test_the_seed_decides_a_sampled_solve():
    method = Accelerated(max_samples=1000)
    a, b, c = (dpme.solve(newsvendor(), method, seed=seed).x[0] for seed in (1, 1, 2))
    assert a == b != c


def test_the_final_interval_and_evaluate_use_fresh_draws():
    states = []

    def sampler(rng, count):
        states.append(rng.bit_generator.state["state"]["state"])
        return uniform_sales(rng, count)

    problem = newsvendor(sampler)
    dpme.evaluate(problem, dpme.solve(problem, Accelerated(max_samples=1000)).x)
    assert len(set(states)) == len(states) > 3


def test_dpme_refuses_a_sampler():
    with pytest.raises(dpme.ModelError, match="use sampled or accelerated"):
        dpme.solve(newsvendor(), "dpme")


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (lambda rng, n: {"q": [1]}, "returned dict, not dpme.Scenarios"),
        (lambda rng, n: sales([1, 2]), r"asked for \d+ scenarios and returned 2"),
        (lambda rng, n: dpme.Scenarios([[1]] * n, [[1]], T=[[1, 1]]), "T has 2 columns"),
    ],
)
def test_a_faulty_sampler_is_explained(sampler, message):
    with pytest.raises(dpme.ModelError, match=message):
        dpme.solve(newsvendor(sampler))
