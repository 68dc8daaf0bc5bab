"""Chance constraints, against integer programs that are written by hand."""

import cvxpy as cp
import numpy as np
import pytest
from risk_models import Supply

import dpme


def likely(model, share, event):
    """By hand: `event(shortages)` is at most 0, in scenarios of so much probability."""

    def rows(short):
        holds = cp.Variable(model.count, boolean=True)
        switched = [event(short[s]) <= 500 * (1 - holds[s]) for s in range(model.count)]
        return [*switched, model.prob @ holds >= share]

    return rows


@pytest.mark.parametrize(
    ("options", "name", "event"),
    [
        ({}, "mean", lambda short: cp.sum(short) - 2),
        ({"sign": -1, "seed": 1}, "mean", lambda short: short - 1),
        ({"seed": 2, "integer": True}, "cvar", lambda short: cp.max(short) - 1),
        ({"seed": 3, "count": 8}, "wasserstein", lambda short: cp.abs(short[0] - short[1]) - 0.5),
        ({"seed": 4, "count": 8, "curved": True}, "mean", lambda short: short - 1),
    ],
)
def test_the_optimum_is_that_of_the_integer_program(options, name, event):
    model = Supply(**options)
    risk, across = model.measures[name], [dpme.chance(event(model.short) <= 0) >= 0.8]
    problem, expected = (
        model.problem(risk, across=across),
        model.by_hand(risk, likely(model, 0.8, event)),
    )
    assert model.sign * (expected - model.by_hand(risk)) > 1e-2
    result = dpme.solve(problem)
    assert (result.status, result.objective) == ("converged", pytest.approx(expected, rel=1e-4))
    assert model.sign * (result.bound - expected) <= 1e-6 * abs(expected)
    at = dpme.evaluate(problem, result.x)
    assert at.objective == pytest.approx(result.objective, rel=1e-4)
    holds = [event(cp.Constant(short)).value.max() <= 1e-6 for short in at.value(model.short)]
    assert model.prob @ holds >= 0.8 - 1e-9


def newsvendor(event, share, unit_penalty=1.5):
    stock, short = cp.Variable(nonneg=True, name="stock"), cp.Variable(nonneg=True, name="short")
    demand = cp.Parameter()
    limit, budget = dpme.chance(event(stock, short, demand)) >= share, stock <= 95
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(stock), [budget]),
        cp.Problem(cp.Minimize(unit_penalty * short), [stock + short >= demand]),
        {demand: np.arange(10.0, 101, 10)},
        across=[limit],
    )
    return problem, limit, budget


@pytest.mark.parametrize(
    "event",
    [
        lambda stock, short, demand: short <= 0,
        lambda stock, short, demand: stock >= demand,
        lambda stock, short, demand: [cp.pos(demand - stock) <= 0, short == 0],
    ],
)
def test_stock_covers_the_quantile_though_the_shortage_has_no_upper_bound(event):
    share = cp.Parameter()
    share.value = 0.9
    problem, limit, budget = newsvendor(event, share)
    for share.value, stock in (0.9, 90), (0.61, 70):
        result = dpme.solve(problem)
        assert result.x == pytest.approx([stock])
    assert result.dual(budget) == pytest.approx(0, abs=1e-7)
    with pytest.raises(dpme.ModelError, match="moves in steps"):
        result.dual(limit)
    with pytest.raises(dpme.InfeasibleError, match=r"under the limit \(.* <= chance\("):
        dpme.evaluate(problem, [69])
    share.value = 0.95
    with pytest.raises(dpme.InfeasibleError, match=r"can meet the limit \(.* <= chance\("):
        dpme.solve(problem)


def test_a_variable_that_leaves_no_big_m_is_named():
    with pytest.raises(
        dpme.ModelError, match=r"short has no finite range\. Give it an upper bound"
    ):
        newsvendor(lambda stock, short, demand: short <= 0, 0.9, unit_penalty=-1)


def test_a_price_under_a_chance_gets_a_feasible_plan_and_a_bound():
    price, stock = cp.Variable(bounds=[3, 12]), cp.Variable(bounds=[0, 100])
    sold, size = cp.Variable(nonneg=True), cp.Parameter()
    lost = size - 5 * price - sold
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(-6.5 * stock)),
        cp.Problem(cp.Maximize(price * sold), [sold <= stock, lost >= 0]),
        {size: [70.0, 80, 90, 100]},
        first_variables=[price],
        across=[dpme.chance(lost <= 0) >= 0.75],
    )
    result = dpme.solve(problem, dpme.methods.Auto(effort=0.01))
    # The stock is 90 - 5 p, and the mean sales are 82.5 - 5 p.
    best = max(p * (82.5 - 5 * p) - 6.5 * (90 - 5 * p) for p in np.linspace(3, 12, 19))
    assert 0.95 * best <= result.objective <= best + 1e-6 <= result.bound + 2e-6
