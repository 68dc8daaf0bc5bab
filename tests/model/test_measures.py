"""dpme's own risk measures, against their textbook programs."""

import cvxpy as cp
import numpy as np
import pytest
from risk_models import Supply, measure_by_hand

import dpme

pytestmark = pytest.mark.usefixtures("own_run")

NAMES = ["worst", "entropic", "semideviation", "wasserstein"]


def value(risk, outcomes, prob):
    weights, penalty = risk.worst_case(outcomes, prob)
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    return weights @ outcomes - penalty


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("seed", range(3))
def test_the_worst_weights_give_the_risk_and_never_exceed_it_elsewhere(name, seed):
    model, rng = Supply(seed=seed), np.random.default_rng(seed)
    risk, (outcomes, others) = model.measures[name], rng.integers(0, 9, (2, 12)) * 10.0
    expression, rows = measure_by_hand(risk, cp.Constant(outcomes), model.prob)
    expected = cp.Problem(cp.Minimize(expression), rows).solve("CLARABEL")
    assert value(risk, outcomes, model.prob) == pytest.approx(expected, rel=1e-7)
    weights, penalty = risk.worst_case(outcomes, model.prob)
    assert weights @ others - penalty <= value(risk, others, model.prob) + 1e-12


@pytest.mark.parametrize("radius", [0, 0.01, 0.7, 100])
def test_wasserstein_takes_free_moves_and_distances_that_are_no_metric(radius):
    rng = np.random.default_rng(1)
    distances = rng.integers(0, 6, (15, 15)) * (1 - np.eye(15))
    outcomes, prob = rng.normal(size=15), rng.dirichlet(np.ones(15))
    plan = cp.Variable((15, 15), nonneg=True)
    rows = [cp.sum(plan, axis=1) == prob, cp.sum(cp.multiply(distances, plan)) <= radius]
    expected = cp.Problem(cp.Maximize(cp.sum(plan @ outcomes)), rows).solve("HIGHS")
    assert value(dpme.Wasserstein(radius, distances), outcomes, prob) == pytest.approx(expected)


def test_the_entropic_risk_runs_from_the_mean_to_the_worst_case():
    outcomes, prob = np.array([1e3, 3e3, 1e9]), np.array([0.75, 0.25, 0.0])
    assert value(dpme.Entropic(1e-18), outcomes, prob) == pytest.approx(1.5e3, rel=1e-12)
    assert value(dpme.Entropic(1e9), outcomes, prob) == pytest.approx(3e3, rel=1e-12)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"count": 30}, "auto"),
        ({"sign": -1, "count": 6}, "auto"),
        ({"sign": -1, "seed": 1}, "accelerated"),
        ({"seed": 4}, "clarabel"),
        ({"curved": True, "seed": 2}, "auto"),
        ({"curved": True, "sign": -1, "count": 8, "seed": 2}, "auto"),
        ({"integer": True, "seed": 3, "count": 6}, "auto"),
    ],
)
def test_the_optimum_is_that_of_the_extensive_form(name, options, method):
    model = Supply(**options)
    problem, tol = model.problem(model.measures[name]), 1e-4 if model.integer else 1e-6
    result, expected = dpme.solve(problem, method), model.by_hand(model.measures[name])
    assert result.status == "converged"
    assert result.objective == pytest.approx(expected, rel=tol)
    assert model.sign * (result.bound - expected) <= 1e-7 * abs(expected)
    assert dpme.evaluate(problem, result.x).objective == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["price", "odds"])
def test_a_nonconvex_optimum_is_no_worse_than_a_grids(name, kind):
    model, stock, z = Supply(count=6), cp.Variable(bounds=[0, 40]), cp.Variable(bounds=[0, 1])
    risk, sizes = model.measures[name], model.demands[:, 0]
    even, skewed = np.full(6, 1 / 6), np.random.default_rng(0).dirichlet(20 / sizes)
    slope = 1.0 if kind == "price" else 0.0

    def prob(z):
        return model.prob if kind == "price" else even + z * (skewed - even)

    def price(z):
        return 6 + 4 * z if kind == "price" else 6

    def objective(stock, z):
        sold = np.minimum(stock, sizes * (1 - 0.45 * slope * z))
        return 2 * stock + 6 * z**2 + value(risk, -price(z) * sold, prob(z))

    sold, size = cp.Variable(nonneg=True), cp.Parameter()
    rows = [sold <= stock, sold <= size * (1 - 0.45 * z) if slope else sold <= size]
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(2 * stock + 6 * cp.square(z))),
        cp.Problem(cp.Minimize(-price(z) * sold), rows),
        {size: sizes},
        prob(z),
        risk=risk,
    )
    result = dpme.solve(problem)
    grid = min(objective(s, t) for s in np.linspace(0, 40, 41) for t in np.linspace(0, 1, 11))
    assert result.status == "converged"
    assert result.objective == pytest.approx(objective(*result.x), rel=1e-6)
    assert result.bound <= result.objective <= grid + 1e-4 * abs(grid)
    is_provable = (name, kind) != ("semideviation", "odds")  # That is not concave in the odds.
    assert (result.gap <= 1e-4) == is_provable


def test_foresight_under_wasserstein_counts_the_scenarios_without_probability():
    model = Supply(count=5)
    risk, prob = model.measures["wasserstein"], model.prob
    found, alone = dpme.assess(model.problem(risk)).wait_and_see, []
    for demands, prices in zip(model.demands, model.prices, strict=True):
        model.count, model.demands, model.prices, model.prob = 1, [demands], [prices], np.ones(1)
        alone.append(model.by_hand())
    assert found == pytest.approx(value(risk, np.array(alone), prob), rel=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dpme.Entropic(-1), "aversion is -1"),
        (lambda: dpme.Entropic(np.inf), "aversion is inf"),
        (lambda: dpme.Semideviation(1.5), "from 0 to 1"),
        (lambda: dpme.Wasserstein("far", np.zeros((2, 2))), "radius is 'far'"),
        (lambda: dpme.Wasserstein(1, np.zeros((2, 3))), r"shape \(2, 3\)"),
        (lambda: dpme.Wasserstein(1, [[0, -1], [1, 0]]), r"distances\[0, 1\] is -1"),
        (lambda: dpme.Wasserstein(1, np.ones((2, 2))), r"distances\[0, 0\] is 1, but must be 0"),
        (lambda: Supply().problem(dpme.Wasserstein(1, np.zeros((2, 2)))), "2 fixed .* not for 12"),
        (lambda: Supply().problem(Supply().measures["wasserstein"]).sample(12), "sample first"),
        (lambda: Supply().problem(dpme.WorstCase), "must be None, or a measure"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(dpme.ModelError, match=message):
        make()
