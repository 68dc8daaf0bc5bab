"""Powers, exponentials and logarithms, whose values may be far from the size of the data."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar
from utility_models import random_model

import dpme

SHOCKS = np.random.default_rng(0).uniform(-1, 1, 10)


def near(value, rel=2e-6):
    return pytest.approx(value, rel=rel, abs=0)


def assert_solved(problem, optimum):
    result = dpme.solve(problem, "accelerated")
    assert (result.status, result.objective) == ("converged", near(optimum))
    return result


def scalar(recourse, data, limits=lambda x: [], own=lambda x: 0 * x):
    """`recourse` gives the cost and the rows from x, one y, and the data."""
    x, y, d = cp.Variable(), cp.Variable(), cp.Parameter()
    cost, rows = recourse(x, y, d)
    first = cp.Problem(cp.Minimize(own(x)), limits(x))
    return dpme.TwoStageProblem(first, cp.Problem(cp.Minimize(cost), rows), {d: data})


def least(function, lo, hi):
    return minimize_scalar(function, bounds=(lo, hi), options={"xatol": 1e-12}).fun


@pytest.mark.parametrize("seed", range(30))
def test_a_random_utility_is_maximised_and_evaluated(seed):
    model = random_model(seed)
    problem = model.problem()
    result = assert_solved(problem, model.optimum())
    assert result.objective == near(model.value(result.x), 1e-6)
    elsewhere = np.full(len(result.x), model.wealth / len(result.x))
    assert dpme.evaluate(problem, elsewhere).objective == near(model.value(elsewhere), 1e-6)


@pytest.mark.parametrize("shift", [-100, -30, 30, 60])
def test_an_exponential_far_from_one(shift):
    problem = scalar(lambda x, y, d: (cp.exp(shift + x - d) + cp.exp(shift + d - x), []), SHOCKS)
    assert_solved(problem, 2 * np.exp(shift) * np.sqrt(np.prod(np.exp([SHOCKS, -SHOCKS]).mean(1))))


@pytest.mark.parametrize("x", [1e-3, 1e3])
def test_a_power_is_evaluated_far_from_its_unit(x):
    problem = scalar(lambda x, y, d: ((d * x) ** -9, []), 2 + SHOCKS, lambda x: [x >= 1e-9, x <= 1])
    assert dpme.evaluate(problem, [x]).objective == near(np.mean((x * (2 + SHOCKS)) ** -9))


def test_a_small_fourth_power_does_not_pass_for_zero():
    problem = scalar(lambda x, y, d: ((x - d) ** 4, []), 1 + 3e-3 * SHOCKS)
    assert_solved(problem, 3e-3**4 * least(lambda x: np.mean((x - SHOCKS) ** 4), -1, 1))


@pytest.mark.parametrize("wealth", [1e-3, 1e9])
def test_a_power_utility_in_both_stages(wealth):
    growth = 1.1 + 0.3 * SHOCKS
    problem = scalar(lambda x, y, d: ((d * x) ** -4, []), growth, own=lambda x: (wealth - x) ** -4)
    at_one = least(lambda x: (1 - x) ** -4 + np.mean((growth * x) ** -4), 0, 1)
    assert_solved(problem, at_one / wealth**4)


def test_a_tiny_exponential_in_the_first_stage_does_not_pass_for_zero():
    problem = scalar(
        lambda x, y, d: (y, [y >= 0, y >= x + d - 5]),
        SHOCKS,
        own=lambda x: cp.exp(x - 30) + cp.exp(-x - 30),
    )
    result = dpme.solve(problem, "accelerated")
    assert (result.status, result.objective) == ("stalled", pytest.approx(0, abs=1e-8))
    assert "lost in the rounding" in result.message


@pytest.mark.parametrize(
    "recourse",
    [
        lambda x, y, d: (cp.pos(d - x) ** 3, []),
        lambda x, y, d: (cp.square(y), [y >= d - x**0.7]),
        lambda x, y, d: (d - y, [y <= d, y <= cp.sqrt(x)]),
        lambda x, y, d: (cp.pos(d - y), [cp.log(x - y) >= 0]),
        lambda x, y, d: (-cp.log(x / 20), [y >= d]),
    ],
    ids=["cube", "square", "shortage", "logarithmic limit", "logarithm of one"],
)
def test_an_optimum_that_really_is_zero_converges(recourse):
    result = dpme.solve(scalar(recourse, 2 + SHOCKS, lambda x: [x >= 0, x <= 20]), "accelerated")
    assert (result.status, result.objective) == ("converged", pytest.approx(0, abs=1e-8))
    assert result.iterations < 20


@pytest.mark.parametrize("unit", [1e-3, 1e7])
@pytest.mark.parametrize(
    ("atom", "degree"),
    [
        (lambda y: cp.pnorm(y, 3), 1),
        (lambda y: -cp.geo_mean(y), 1),
        (lambda y: cp.quad_over_lin(y[:2], y[2]), 1),
        (lambda y: cp.sum(cp.kl_div(y[:2], y[1:])), 1),
        (lambda y: cp.maximum(cp.sum_squares(y), cp.square(2 * y[0])), 2),
    ],
    ids=["norm", "geometric mean", "ratio", "divergence", "squares"],
)
def test_a_homogeneous_cost_scales_with_its_data(atom, degree, unit):
    def stage(demand, unit):
        y, short = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
        rows = [y + short >= demand - x, y <= x + demand / 2]
        return atom(y) + 3 * unit ** (degree - 1) * cp.sum(short), rows

    x, d = cp.Variable(3, nonneg=True), cp.Parameter(3)
    demands, c = np.random.default_rng(1).uniform(0.5, 2, (4, 3)), np.array([0.5, 0.6, 0.7])
    costs, rows = zip(*(stage(demand, 1) for demand in demands), strict=True)
    whole = cp.Problem(cp.Minimize(c @ x + sum(costs) / 4), [row for part in rows for row in part])
    cost, own = stage(d, unit)
    stages = (
        cp.Problem(cp.Minimize(unit ** (degree - 1) * c @ x)),
        cp.Problem(cp.Minimize(cost), own),
    )
    problem = dpme.TwoStageProblem(*stages, {d: unit * demands})
    assert_solved(problem, unit**degree * whole.solve("CLARABEL"))


@pytest.mark.parametrize(("seed", "months", "power"), [(0, 3, 0.85), (1, 6, 0.6), (2, 4, 0.95)])
def test_a_reservoir_with_a_concave_turbine(seed, months, power):
    def operate(inflow):
        flow, bought = cp.Variable(months, nonneg=True), cp.Variable(months, nonneg=True)
        energy = 2 * cp.power(flow, power, approx=False)
        rows = [cp.cumsum(flow - inflow) <= 0, flow <= 300, energy + bought >= promised]
        return 70 * cp.sum(bought), rows

    rng = np.random.default_rng(seed)
    inflows, price = rng.gamma(8, 20, (6, months)), rng.uniform(30, 60, months)
    promised, inflow = cp.Variable(months, nonneg=True), cp.Parameter(months)
    costs, rows = zip(*map(operate, inflows), strict=True)
    whole = cp.Minimize(sum(costs) / 6 - price @ promised)
    optimum = cp.Problem(whole, [row for part in rows for row in part]).solve("CLARABEL")
    cost, own = operate(inflow)
    stages = cp.Problem(cp.Minimize(-price @ promised)), cp.Problem(cp.Minimize(cost), own)
    assert_solved(dpme.TwoStageProblem(*stages, {inflow: inflows}), optimum)


@pytest.mark.parametrize("market", [1, 100, 300, 1000])
def test_pricing_with_a_square_root_response_to_advertising(market):
    """Three products that share nothing, so each has a reference of two variables."""
    base, response = 150 * market * (1 + 0.2 * SHOCKS), np.sqrt(market) * np.array([0.2, 0.8, 1.4])

    def profit(price, root, k):
        demand = base - 4 * market * price + k * root
        return max(price * np.minimum(demand, q).mean() - 6 * q for q in demand) - root**2

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-8, "fatol": 1e-9}}
    best = sum(-minimize(lambda v, k: -profit(*v, k), [20, 5], k, **options).fun for k in response)
    price, sold, b = cp.Variable(3, bounds=[10, 28]), cp.Variable(3), cp.Parameter()
    stock, spent = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    demand = b - 4 * market * price + cp.multiply(response, cp.sqrt(spent))
    first = cp.Problem(cp.Maximize(-cp.sum(6 * stock + spent)), [price >= 10])
    second = cp.Problem(cp.Maximize(price @ sold), [sold <= stock, sold <= demand])
    assert_solved(dpme.TwoStageProblem(first, second, {b: base}), best)


@pytest.mark.parametrize("margin", [1e-3, 1e-5, 1e-6])
def test_each_side_of_a_curved_limit_is_told_from_close_by(margin):
    """The test of feasibility has a tiny optimum here, which need not be resolved any further."""
    x, y, d = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True), cp.Parameter()
    second = cp.Problem(cp.Maximize(cp.sum(y)), [y <= cp.sqrt(x) - d])
    problem = dpme.TwoStageProblem(cp.Problem(cp.Maximize(-cp.sum(x))), second, {d: [1, 2]})
    inside, outside = (np.array([2 + side * margin, 3, 4]) ** 2 for side in (1, -1))
    assert dpme.evaluate(problem, inside).objective == near(4.5 + margin - inside.sum())
    with pytest.raises(dpme.InfeasibleError, match="scenario 1"):
        dpme.evaluate(problem, outside)
