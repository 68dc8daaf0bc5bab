"""The families that the README's study runs, in small, against the libraries."""

import numpy as np
import pytest

import dpme
from dpme import families
from dpme.families.ordinary import SCENARIOS


@pytest.mark.parametrize("model", SCENARIOS)
def test_a_convex_model_has_clarabels_optimum(model):
    problem = families.convex(3, seed=2, model=model)
    ours, theirs = dpme.solve(problem), dpme.solve(problem, "clarabel")
    assert ours.status == "converged"
    assert ours.objective == pytest.approx(theirs.claimed_bound, rel=1e-5)


def test_scale_multiplies_a_models_own_number_of_scenarios():
    assert families.convex(model="crops", scale=0.01).scenario_count == 15
    with pytest.raises(dpme.ModelError, match="must be one of network_capacity"):
        families.convex(model="corps")


def test_pricing_earns_price_times_sales_less_the_stocks_cost():
    problem = families.pricing(4, products=2)
    cost, data = np.asarray(problem.first.c)[2:], problem.scenarios
    price, stock = 2 * cost, np.array([40.0, 4000.0])
    demand = np.asarray(data.h_hi)[:, :2] - np.asarray(data.T)[:2, :2] @ price
    profit = (np.minimum(stock, demand) @ price).mean() - cost @ stock
    assert dpme.evaluate(problem, [*price, *stock]).objective == pytest.approx(profit)


@pytest.mark.parametrize(
    "problem",
    [families.facility_location(4, sites=4, customers=5), families.server_location(3, 1, 3, 12)],
)
def test_a_location_problem_has_the_optimum_that_highs_claims(problem):
    ours, theirs = dpme.solve(problem), dpme.solve(problem, "highs")
    assert (ours.status, theirs.status) == ("converged", "converged") and ours.x.any()
    assert ours.objective == pytest.approx(theirs.claimed_bound, rel=2e-4)
