import numpy as np
import pytest
from core_cases import close_to, every_term, first_stage_violation, newsvendor, sales
from oracles import SHARED, build, convex_optimum, objective_at, shared_table
from random_problems import convex_model, in_other_units, with_big_bounds

import dpme
from dpme.methods import Accelerated

pytestmark = pytest.mark.usefixtures("own_run")

SMALL_SMPS = (
    "lands lands_blocks farmer baa99 airlift_first airlift_randgen 4node_16 assets_small chem "
    "env_15 pltexpA2_6 stocfor2 stormG2_8 fxm2_6"
)


def assert_solves(model, optimum, money=1.0):
    result = dpme.solve(build(model))
    assert (result.status, result.objective / money) == ("converged", close_to(optimum, 1e-6))
    assert result.kkt_rel <= 1e-6
    return result


@pytest.mark.parametrize("seed", range(90))
def test_accelerated_solves_a_random_convex_problem(seed):
    model = convex_model(seed, quadratic=seed >= 50)
    result = assert_solves(model, convex_optimum(model))
    assert first_stage_violation(model, result.x) < 1e-6


@pytest.mark.parametrize("seed", range(100, 136))
def test_accelerated_solves_a_badly_scaled_problem(seed):
    model = convex_model(seed, quadratic=seed % 4 == 0)
    quantity, price, decades = [(1e6, 1e5, 0), (1e-4, 1e-3, 1), (1, 1, 3)][seed % 3]
    scaled = in_other_units(model, quantity, price, decades, seed)
    assert_solves(scaled, convex_optimum(model), quantity * price)


@pytest.mark.parametrize("seed", range(200, 224))
def test_accelerated_is_not_misled_by_big_m_bounds(seed):
    model = convex_model(seed, quadratic=seed % 4 == 0)
    assert_solves(with_big_bounds(model, [1e6, 1e9, 1e15][seed % 3]), convex_optimum(model))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "seeds"),
    [("dpme", range(12)), ("sampled", range(12, 20)), (Accelerated(max_sweeps=4), range(20, 44))],
    ids=["dpme", "sampled", "accelerated cut short"],
)
def test_no_run_says_converged_away_from_the_optimum(method, seeds):
    missed = 0
    for seed in seeds:
        model = convex_model(seed, quadratic=seed % 3 == 0, most=(5, 5, 8))
        quantity = 1e3 if seed % 2 else 1
        result = dpme.solve(build(in_other_units(model, quantity)), method)
        if result.objective / quantity != close_to(convex_optimum(model), 1e-4):
            assert result.status != "converged", f"seed {seed}"
            missed += 1
    assert missed, "no run missed the optimum, so these problems test nothing"


@pytest.mark.parametrize(("seed", "quantity"), [(7, 1), (7, 1e6), (58, 1e3), (75, 1e3), (82, 1e3)])
def test_rounding_in_the_recourse_does_not_make_a_problem_infeasible(seed, quantity):
    """In these models the runs meet scenarios that miss a row by about 1e-10."""
    model = convex_model(seed, most=(5, 5, 8))
    scaled, optimum = in_other_units(model, quantity), convex_optimum(model)
    assert_solves(scaled, optimum, quantity)
    plain = dpme.solve(build(scaled), "dpme").objective / quantity
    assert plain >= optimum - 1e-6 * max(1, abs(optimum))


def test_the_papers_stopping_rule_alone_gives_only_stalled():
    """Steps as short as gamma leave the objective still, far from the optimum."""
    result = dpme.solve(newsvendor(sales([90])), dpme.methods.DPME(gamma=lambda k: 1e-7), x0=[10])
    assert (result.status, result.objective) == ("stalled", pytest.approx(-30, abs=0.01))
    assert (result.kkt_abs, result.kkt_rel) == pytest.approx((3, 1), rel=1e-3)


def test_a_kink_is_certified_with_the_multipliers_of_both_sides():
    result = dpme.solve(newsvendor(sales([10, 20, 60])))
    assert (result.status, result.x) == ("converged", pytest.approx([60]))
    assert result.kkt_abs < 1e-4


@pytest.mark.parametrize("method", ["accelerated", "dpme", "sampled"])
def test_the_reported_objective_is_the_true_one(method):
    model = every_term(count=4)
    result = dpme.solve(build(model), method)
    assert result.objective == close_to(objective_at(model, result.x), 1e-7)


@pytest.mark.parametrize(("quantity", "price"), [(1e6, 1e5), (1e-5, 1e4), (1, 1e-6)])
def test_other_units_give_the_same_decision(quantity, price):
    model = convex_model(7, quadratic=True)
    model[0]["P"] = np.eye(len(model[0]["c"]))  # So that the optimum is unique.
    plain = dpme.solve(build(model))
    scaled = assert_solves(
        in_other_units(model, quantity, price), plain.objective, quantity * price
    )
    assert scaled.x / quantity == close_to(plain.x, 1e-3)


@pytest.mark.parametrize("x0", [None, [0, 0], [100, 0]])
def test_incomplete_recourse_gives_a_feasible_optimum(x0):
    """Two capacities must cover the worst demand, though it is rare."""
    demand = np.array([[3, 1], [4, 9], [30, 2]])
    scenarios = dpme.Scenarios(
        q=[1, 1],
        W=[[1, 0], [0, 1]],
        T=[[-1, -1], [0, -1]],
        h_hi=0,
        y_lo=demand,
        prob=[0.9, 0.1 - 1e-6, 1e-6],
    )
    result = dpme.solve(dpme.BilinearProblem(dpme.FirstStage(c=[1, 2]), scenarios), x0=x0)
    assert (result.status, result.x) == ("converged", pytest.approx([21, 9]))
    assert result.objective == pytest.approx(39 + scenarios.prob @ demand.sum(axis=1))


def test_one_demanding_scenario_among_thousands_is_respected():
    demand = np.random.default_rng(0).uniform(0, 10, (9000, 1))
    demand[4321] = 70
    result = dpme.solve(newsvendor(dpme.Scenarios(q=[0], W=[[1]], T=[[-1]], h_hi=0, y_lo=demand)))
    assert (result.status, result.objective) == ("converged", pytest.approx(70))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:prob sums to")
@pytest.mark.parametrize("name", SMALL_SMPS.split())
def test_a_public_problem_is_solved_with_default_settings(name):
    optimum = next(row["optimum"] for row in shared_table("smps/optima.csv") if row["name"] == name)
    result = dpme.solve(dpme.read_smps(SHARED / "smps" / name, relax_integers=name == "farmer"))
    assert (result.status, result.objective) == ("converged", close_to(float(optimum), 1e-5))
