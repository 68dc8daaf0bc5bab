"""A risk measure is one method. These are defined here, and the solver has never heard of them."""

import cvxpy as cp
import numpy as np
import pytest

import dpme


class ChiSquare:
    """The worst mean, less a price on the chi-square distance from the probabilities."""

    price = 40.0

    def worst_case(self, outcomes, prob):
        lo, hi = outcomes.min() - 2 * self.price, outcomes.max()
        for _ in range(100):  # Bisect for the level at which the weights sum to 1.
            level = (lo + hi) / 2
            weights = prob * np.maximum(1 + (outcomes - level) / (2 * self.price), 0)
            lo, hi = (level, hi) if weights.sum() > 1 else (lo, level)
        return weights, self.price * ((weights - prob) ** 2 / prob).sum()

    def value(self, outcomes):
        weights, penalty = self.worst_case(outcomes, np.full(len(outcomes), 1 / len(outcomes)))
        return weights @ outcomes - penalty


DEMAND = np.random.default_rng(0).uniform(40, 100, 30)


def newsvendor(risk, price, stock):
    sold, demand = cp.Variable(nonneg=True), cp.Parameter()
    return dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(2 * stock), [stock >= 0]),
        cp.Problem(cp.Minimize(-price * sold), [sold <= stock, sold <= demand - 4 * price]),
        {demand: DEMAND},
        risk=risk,
        first_variables=[price] if isinstance(price, cp.Variable) else [],
    )


def test_a_measure_of_ones_own_gives_the_optimum_of_its_dual_program():
    result = dpme.solve(newsvendor(ChiSquare(), 6.0, cp.Variable()))
    stock, level, k = cp.Variable(), cp.Variable(), ChiSquare.price
    excess = -6 * cp.minimum(stock, DEMAND - 24) - level
    risk = level + cp.mean(cp.square(cp.pos(excess + 2 * k))) / (4 * k) - k
    best = cp.Problem(cp.Minimize(2 * stock + risk)).solve("CLARABEL")
    assert result.status == "converged"
    assert result.objective == pytest.approx(best, rel=2e-6)


def test_a_nonconvex_problem_is_proved_under_a_measure_of_ones_own():
    problem = newsvendor(ChiSquare(), cp.Variable(bounds=[3, 9]), cp.Variable())
    result = dpme.solve(problem, "global")
    stock, price = result.x

    def objective(stock, price):
        return 2 * stock + ChiSquare().value(-price * np.minimum(stock, DEMAND - 4 * price))

    grid = min(objective(s, p) for s in np.linspace(0, 80, 17) for p in np.linspace(3, 9, 13))
    assert result.status == "converged"
    assert result.objective == pytest.approx(objective(stock, price), rel=1e-7)
    assert result.bound <= result.objective <= grid + 1e-4 * abs(grid)


@pytest.mark.parametrize("answer", [None, ([1.0], 0.0), (np.full(30, 0.1), 0.0)])
def test_weights_that_are_no_distribution_are_refused(answer):
    class Faulty:
        def worst_case(self, outcomes, prob):
            return answer

    with pytest.raises(dpme.ModelError, match="30 weights that are at least 0 and sum to 1"):
        dpme.solve(newsvendor(Faulty(), 6.0, cp.Variable()))


def test_weights_that_hardly_depend_on_x_need_no_bundle_method(capsys):
    class Squared:
        """The mean of the larger of two independent draws."""

        def worst_case(self, outcomes, prob):
            order, weights = np.argsort(outcomes), np.empty(len(prob))
            weights[order] = np.diff(np.append(0, np.cumsum(prob[order])) ** 2)
            return weights, 0.0

    result = dpme.solve(newsvendor(Squared(), 6.0, cp.Variable()), verbose=True)
    log, least = capsys.readouterr().out, np.minimum.outer(DEMAND, DEMAND) - 24
    best = min(2 * stock - 6 * np.minimum(stock, least).mean() for stock in DEMAND - 24)
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=2e-6))
    assert "finds worst" in log and result.iterations < 8
