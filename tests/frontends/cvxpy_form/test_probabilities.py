import itertools
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from modelling_oracle import COUNT, Case, compiled
from scipy import optimize, special

import dpme
from dpme.model.functions.graph import Function

A = np.random.default_rng(0).random((4, 3))
RATE = cp.Parameter(value=0.7)


def shares(weights):
    return weights / cp.sum(weights)


@pytest.mark.parametrize(
    "expression",
    [
        lambda x, X: shares(cp.exp(-RATE * A @ x)),
        lambda x, X: cp.exp(A @ x - cp.log_sum_exp(A @ x)),
        lambda x, X: cp.hstack([cp.prod(cp.multiply(a, x) + 1 - a) for a in A.round()]),
        lambda x, X: cp.hstack([x[0] * x[1] * (1 - x[2]) * a[0] + a @ cp.log(x) for a in A]),
        lambda x, X: cp.prod(X - x, axis=1) + cp.sum(X, axis=0)[:2] / x[1],
        lambda x, X: cp.hstack([cp.power(x, 0.5), cp.power(x, 0.501), (x - 1) ** 3, x**-2]),
        lambda x, X: cp.cumprod(x) + cp.cumsum(x) @ cp.diag(x) + cp.trace(X.T @ X),
        lambda x, X: sp.csr_array(A.round()) @ cp.logistic(x) + cp.vec(X @ X.T, order="F"),
        lambda x, X: cp.hstack([cp.geo_mean(x), cp.quad_form(x, A.T @ A), cp.norm(X, axis=0), 2]),
        lambda x, X: cp.nlp.tanh(X) + cp.xexp(X) + cp.kl_div(X, 2) + cp.nlp.normcdf(x[0]),
    ],
)
def test_the_graph_has_cvxpys_value_and_its_differences(expression):
    x, X = cp.Variable(3), cp.Variable((2, 3))
    expr, point = expression(x, X), np.random.default_rng(1).uniform(0.3, 1.5, 9)

    def by_cvxpy(z):
        x.value, X.value = z[:3], z[3:].reshape(2, 3)
        return np.ravel(expr.value)

    value, jacobian = compiled(expr, [x, X]).jacobian(point)
    np.testing.assert_allclose(value, by_cvxpy(point), rtol=1e-12)
    differences = [by_cvxpy(point + step) - by_cvxpy(point - step) for step in 1e-6 * np.eye(9)]
    np.testing.assert_allclose(jacobian.toarray().T, np.array(differences) / 2e-6, atol=1e-6)


def logit(x):
    return shares(cp.exp(A[:3] @ x))


def mixture(x):
    return cp.hstack([x[0] / 5, x[1] / 5, 1 - x[0] / 5 - x[1] / 5])


def worst_half(outcomes, prob):
    return min(t + 2 * prob @ np.maximum(outcomes - t, 0) for t in outcomes)


@pytest.mark.parametrize("risk", [None, dpme.CVaR(0.5, 0.6)])
@pytest.mark.parametrize("prob", [logit, mixture])
@pytest.mark.parametrize(
    "model",
    [
        lambda x, y, d, q: [q @ y + d @ x + cp.sum_squares(y - d), y <= x],
        lambda x, y, d: [-x @ y, y <= 3 * d - x / 2],
        lambda x, y, d: [cp.sum(cp.sqrt(x + d)) + (d @ x) * cp.sum(y), y >= d],
        lambda x, y, d: [(d @ x) * cp.sum_squares(y + d)],
        lambda x, y, d: [cp.Maximize(d @ y), y <= x],
    ],
)
def test_odds_weigh_the_outcomes_and_their_gradient_matches_differences(model, prob, risk):
    case = Case(model, cp.Minimize)
    x, z = case.earlier["x"], case.point()
    problem, x.value = case.problem(prob=prob(x), risk=risk), z
    outcomes, weights = np.array([case.by_cvxpy(z, s) for s in range(COUNT)]), prob(x).value
    expected = weights @ outcomes
    if risk:
        expected = 0.4 * expected + 0.6 * worst_half(outcomes, weights)
    assert dpme.evaluate(problem, z).objective == pytest.approx(expected, abs=1e-5)

    step = 1e-3 * np.array([0.6, -1.0, 0.3])
    behind, here, ahead = (dpme.envelope(problem, z + k * step, 0.1) for k in (-1, 0, 1))
    assert here.gradient @ step == pytest.approx((ahead.value - behind.value) / 2, abs=2e-7)


def test_only_affine_odds_of_a_convex_mean_become_the_weight():
    def lowered(model, prob, **options):
        case = Case(model)
        second = case.problem(prob=prob(case.earlier["x"]), **options)._lower().model.second
        return second.weight_is_odds, second.odds and second.odds.is_affine

    assert lowered(lambda x, y, q: [q @ y], mixture) == (True, None)
    assert lowered(lambda x, y, q: [q @ y], mixture, risk=dpme.CVaR(0.5)) == (False, True)
    assert lowered(lambda x, y, q: [(q + x) @ y], mixture) == (False, True)
    assert lowered(lambda x, y, q: [q @ y], logit) == (False, False)


def test_threads_share_one_evaluation_of_a_point(monkeypatch):
    case, calls, at = Case(lambda x, y, q: [q @ y]), [], Function.jacobian
    odds = case.problem(prob=logit(case.earlier["x"]))._lower().model.second.odds
    monkeypatch.setattr(Function, "jacobian", lambda self, z: calls.append(z) or at(self, z))
    z, parts = case.point(), [odds.take(np.array([s])) for s in (2, 0, 1)]
    with ThreadPoolExecutor(3) as pool:
        values = list(pool.map(lambda part: part.value(z, slice(None))[0], parts))
    np.testing.assert_allclose(values, 3 * special.softmax(A[:3] @ z)[[2, 0, 1]])
    assert odds.gradient(z, slice(1, 3)).shape == (3, 2)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("prob", "message"),
    [
        (lambda x: shares(cp.square(x) - [9, 0, 0]), "prob is -.* in scenario 1 at x"),
        (lambda x: cp.exp(-x) / 9, "prob sums to 0.*, not 1"),
        (lambda x: shares(cp.log(x - 3)), "prob has no finite value"),
    ],
)
def test_what_is_no_distribution_is_refused(prob, message):
    case = Case(lambda x, y, q: [q @ y])
    with pytest.raises(dpme.ModelError, match=message):
        dpme.solve(case.problem(prob=prob(case.earlier["x"])), "accelerated")


def test_affine_odds_that_turn_negative_are_not_blamed_on_the_recourse():
    effort, y, d = cp.Variable(bounds=[0, 1]), cp.Variable(), cp.Parameter()
    stages = cp.Problem(cp.Minimize(effort)), cp.Problem(cp.Minimize(y), [y >= d])
    prob = cp.hstack([0.2 - effort / 2, 0.8 + effort / 2])
    with pytest.raises(dpme.ModelError, match=r"prob is .* in scenario 0"):
        dpme.solve(dpme.TwoStageProblem(*stages, {d: [50, 1]}, prob))


def test_a_random_parameter_is_no_part_of_prob():
    case = Case(lambda x, y, d: [d @ y])
    with pytest.raises(dpme.ModelError, match="prob holds the random Parameter d"):
        case.problem(prob=shares(cp.multiply(case.random["d"], case.earlier["x"])))


def searched(objective, bounds, **options):
    """The best of several local searches on a closed form."""
    starts = np.random.default_rng(0).uniform(*np.transpose(bounds), (12, len(bounds)))
    return min(optimize.minimize(objective, x, bounds=bounds, **options).fun for x in starts)


@pytest.mark.parametrize("risk", [None, dpme.CVaR(0.5)])
def test_products_of_reliabilities_match_a_search(risk):
    up, costs = np.array(list(itertools.product([0, 1], repeat=4))), np.array([1.0, 3, 6, 8])
    x, flow, works = cp.Variable(4, bounds=[0, 1]), cp.Variable(4, nonneg=True), cp.Parameter(4)
    p = 0.5 + 0.45 * x
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(6 * cp.sum_squares(x))),
        cp.Problem(cp.Minimize(80 + (costs - 40) @ flow), [flow <= works, cp.sum(flow) <= 2]),
        {works: up},
        prob=[cp.prod(cp.multiply(2 * u - 1, p) + 1 - u) for u in up],
        risk=risk,
    )
    outcomes = np.array([np.append(costs[u == 1], [40, 40])[:2].sum() for u in up])

    def objective(z):
        prob = np.where(up, 0.5 + 0.45 * z, 0.5 - 0.45 * z).prod(axis=1)
        return 6 * z @ z + (worst_half(outcomes, prob) if risk else prob @ outcomes)

    result = dpme.solve(problem, "accelerated")
    assert result.status == "converged"
    assert result.objective == pytest.approx(searched(objective, [(0, 1)] * 4), rel=1e-5)


def test_logit_odds_with_a_price_times_sales_match_a_search():
    markets, pull = np.linspace(12, 20, 9), np.linspace(-1, 1, 9)
    x, sold, market = cp.Variable(2, bounds=[0, 10]), cp.Variable(nonneg=True), cp.Parameter()
    price, advertising = x
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(-cp.square(advertising))),
        cp.Problem(cp.Maximize(price * sold), [sold <= market - price, sold <= 9]),
        {market: markets},
        prob=shares(cp.exp(pull * (advertising - price / 5))),
    )

    def loss(z):
        sales = special.softmax(pull * (z[1] - z[0] / 5)) @ np.minimum(markets - z[0], 9)
        return z[1] ** 2 - z[0] * sales

    result, best = dpme.solve(problem, "accelerated"), searched(loss, [(0, 10)] * 2)
    assert result.status == "converged"
    assert result.objective == pytest.approx(-best, rel=1e-5)
