"""`result.dual`, against cvxpy's own multipliers and finite differences."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from risk_models import Supply

import dpme


def slope(problem, parameter, step, **options):
    """Of the optimum by a Parameter, in its first entry."""
    middle, values = np.array(parameter.value), []
    for change in step, -step:
        parameter.value = middle + change * np.eye(middle.size)[0].reshape(middle.shape)
        values.append(dpme.solve(problem, tol=1e-9, **options).objective)
    parameter.value = middle
    return (values[0] - values[1]) / (2 * step)


@pytest.mark.parametrize(
    ("sign", "name"),
    [(1, "mean"), (-1, "mean"), (-1, "cvar"), (1, "semideviation"), (1, "wasserstein")],
)
def test_a_budget_and_the_limits_have_the_slopes_of_the_optimum(sign, name):
    model, most, tail = Supply(sign=sign), cp.Parameter(3, value=[0.4, 2, 2]), cp.Parameter(value=3)
    model.most.value = 78
    across = [dpme.mean(model.short) <= most, tail >= dpme.cvar(model.short[1], 0.6)]
    problem = model.problem(model.measures[name], across=across)
    result = dpme.solve(problem)
    found = result.dual(model.budget), result.dual(across[0])[0], result.dual(across[1])
    expected = [-sign * slope(problem, limit, 1e-3) for limit in (model.most, most, tail)]
    assert found == pytest.approx(expected, abs=2e-4)
    assert max(found) > 0.1
    assert (np.shape(found[0]), result.dual(across[0]).shape) == ((), (3,))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("curved", "name"), [(False, "mean"), (True, "mean"), (True, "cvar")])
def test_each_kind_of_constraint_has_the_multiplier_that_cvxpy_gives_it(sign, curved, name):
    model = Supply(sign=sign, curved=curved)
    stock, risk = model.stock, model.measures[name]
    kinds = [stock[0] == stock[1] + 3, cp.norm(stock) <= 27, 2 * stock[2:] <= 16, cp.SOC(30, stock)]
    model.first += kinds
    result = dpme.solve(model.problem(risk))
    model.by_hand(risk)
    for constraint in model.first[:-1]:
        assert result.dual(constraint) == pytest.approx(constraint.dual_value, abs=1e-3)
    assert sum(abs(np.sum(result.dual(constraint))) > 0.01 for constraint in kinds[:3]) >= 2
    assert [part.shape for part in result.dual(kinds[3])] == [(1,), (3,)]


def test_integers_stay_where_they_are():
    model = Supply(integer=True)
    model.most.value = 45
    found = dpme.solve(model.problem()).dual(model.budget)
    fixed = Supply()
    fixed.most.value = 45
    fixed.first.append(fixed.stock[0] == model.stock.value[0])
    fixed.by_hand()
    assert found == pytest.approx(fixed.budget.dual_value, rel=1e-5)
    assert found > 0


@pytest.mark.parametrize("is_linked", [False, True])
def test_a_nonconvex_problem_has_those_of_its_critical_point(is_linked):
    price, stock = cp.Variable(2, bounds=[3, 12]), cp.Variable(2, nonneg=True)
    sold, size = cp.Variable(2, nonneg=True), cp.Parameter(2)
    most, lost = cp.Parameter(value=56.0), cp.Parameter(value=7.0)
    budget, demand = cp.sum(stock) <= most, size - 5 * price
    across = [dpme.mean(cp.sum(demand - sold)) <= lost] * is_linked
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(-2 * cp.sum(stock)), [budget]),
        cp.Problem(cp.Maximize(price @ sold), [sold <= stock, sold <= demand]),
        {size: np.random.default_rng(0).uniform(65, 100, (10, 2))},
        first_variables=[price],
        across=across,
    )
    result = dpme.solve(problem, "accelerated")
    for constraint, limit in zip([budget, *across], [most, lost], strict=False):
        expected = slope(problem, limit, 0.01, method="accelerated", x0=result.x)
        assert result.dual(constraint) == pytest.approx(expected, rel=5e-3)
        assert expected > 0.1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_row_of_arrays_has_the_derivative_by_its_bound(sign):
    first = dpme.FirstStage(c=[1.0], A=[[2.0]], a_hi=[5.0], x_lo=0)
    second = dpme.Scenarios(q=[4.0], W=[[1.0]], T=[[1.0]], h_lo=[[2.0], [6.0]], y_lo=0)
    result = dpme.solve(dpme.BilinearProblem(first, second, sign=sign))
    assert result.dual(0) == pytest.approx(sign * (1 - 4 / 2) / 2)
    with pytest.raises(dpme.ModelError, match="first-stage row"):
        result.dual("budget")


def test_a_result_says_where_a_dual_is_to_be_found():
    model = Supply()
    result = dpme.solve(model.problem())
    with pytest.raises(dpme.ModelError, match=r"dpme.evaluate\(problem, result.x\).dual"):
        result.dual(model.short <= 1)
    stored = pickle.loads(pickle.dumps(result))
    assert stored.objective == result.objective
    with pytest.raises(dpme.ModelError, match="stored result has no duals"):
        stored.dual(model.budget)
