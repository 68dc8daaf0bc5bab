import cvxpy as cp
import numpy as np
import pytest
from modelling_oracle import COUNT, DATA, Case
from scipy import optimize

import dpme


def loss(x, y, d):
    return [cp.sum(cp.sqrt(x)) + cp.sum_squares(y - d) - x @ y + d[0] * d[1] / 2, y <= x]


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize(
    "outer",
    [
        lambda f, x, a: cp.pos(f - x[0] - 2 * a) / 0.1,
        lambda f, x, a: 0.5 * f + 3 * cp.neg(a + x[1] - f) + a * x[2],
        lambda f, x, a: cp.maximum(f, 2 * f - x[0] - 2, a),
        lambda f, x, a: cp.pos(f - 1) - cp.minimum(x[0] + 2 - f, 0) + cp.max(cp.hstack([f, a])),
    ],
)
def test_a_hinge_of_the_cost_is_the_hinge_of_its_optimal_value(outer, sense):
    sign = 1 if sense is cp.Minimize else -1

    def model(x, y, d, a):
        f, limit = loss(x, y, d)
        return [sense(sign * outer(f, x, a)), limit]

    case = Case(model)
    z = case.point()
    values = [cp.Constant(Case(loss).by_cvxpy(z, s)) for s in range(COUNT)]
    outcomes = [outer(f, z, a).value for f, a in zip(values, DATA["a"], strict=True)]
    for risk, expected in (None, np.mean(outcomes)), (dpme.CVaR(0.7), max(outcomes)):
        problem, step = case.problem(risk=risk), 1e-4 * np.array([0.6, -1.0, 0.3])
        assert sign * dpme.evaluate(problem, z).objective == pytest.approx(expected, abs=1e-5)
        behind, here, ahead = (dpme.envelope(problem, z + k * step, 0.1) for k in (-1, 0, 1))
        assert here.gradient @ step == pytest.approx((ahead.value - behind.value) / 2, abs=2e-7)


@pytest.mark.parametrize("money", [1, 1e4])
def test_a_cvar_written_by_hand_matches_a_search(money):
    markets = np.random.default_rng(3).uniform(100, 160, 40)
    price, stock, eta = cp.Variable(bounds=[5, 20]), cp.Variable(bounds=[0, 90]), cp.Variable()
    sold, market = cp.Variable(nonneg=True), cp.Parameter()
    shortfall = cp.pos(eta - money * price * sold)
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(eta - 5 * money * stock)),
        cp.Problem(cp.Maximize(-shortfall / 0.25), [sold <= stock, sold <= market - 5 * price]),
        {market: markets},
        first_variables=[price],
    )

    def least_loss(p):
        sales = np.sort(markets)[:10] - 5 * p
        return min(5 * q - p * np.minimum(q, sales).mean() for q in sales)

    best = -optimize.minimize_scalar(least_loss, bounds=(5, 20)).fun
    result = dpme.solve(problem, "accelerated")
    assert result.status == "converged"
    assert result.objective == pytest.approx(money * best, rel=1e-5)


def test_duals_are_those_of_the_outcome():
    price, sold, market = cp.Variable(bounds=[1, 5]), cp.Variable(nonneg=True), cp.Parameter()
    limit, cost = sold <= market, -price * sold
    second = cp.Problem(cp.Minimize(cp.pos(cost + 10) + 2 * cp.pos(cost + 5)), [limit])
    nothing = cp.Problem(cp.Minimize(0))
    problem = dpme.TwoStageProblem(nothing, second, {market: [1, 4, 9]}, first_variables=[price])
    at = dpme.evaluate(problem, [2.0])
    np.testing.assert_allclose(at.outcomes, [14, 2, 0], atol=1e-6)
    np.testing.assert_allclose(at.dual(limit), [6, 2, 0], atol=1e-6)


def test_a_concave_first_stage_cost_cannot_pass_through_a_hinge():
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    stages = (cp.Problem(cp.Minimize(cost)) for cost in (cp.sqrt(x), cp.pos(x * y - 1)))
    with pytest.raises(dpme.ModelError, match="cannot go with a nonconvex first-stage cost"):
        dpme.TwoStageProblem(*stages, {})
