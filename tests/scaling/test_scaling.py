"""Natural units follow the user's, ignore what is no measure of size, and keep each cone."""

import cvxpy as cp
import numpy as np
import pytest

import dpme
from dpme.model.cones import cone_rows
from dpme.scaling import log_fit
from dpme.scaling.units import find_units


def units_of(problem):
    model = problem._lower().model
    return find_units(model.first, model.second)


def planning(x_unit=1.0, y_unit=1.0, row_unit=1.0, money=1.0, blur=0.0, **second):
    """One problem, with its variables, rows and costs multiplied by the given factors."""
    rng = np.random.default_rng(0)
    W, T = rng.uniform(1, 3, (2, 3, 3)) * (rng.random((2, 3, 3)) < 0.5) + np.eye(3) + blur
    rows = np.reshape(row_unit, (-1, 1))
    data = {
        "q": money * rng.uniform(2, 5, 3) / y_unit,
        "W": rows * W / y_unit,
        "T": rows * T / x_unit,
        "h_lo": row_unit * rng.uniform(50, 150, (30, 3)),
    }
    first = dpme.FirstStage(money * rng.uniform(1, 2, 3) / x_unit, x_hi=400 * x_unit)
    return dpme.BilinearProblem(first, dpme.Scenarios(**data | second))


def sizes(units):
    return np.concatenate([units.x, units.y, units.second_rows, [units.cost]])


@pytest.mark.parametrize("seed", range(5))
def test_restating_a_model_moves_each_unit_by_the_same_factor(seed):
    factors = 10 ** np.random.default_rng(seed).uniform(-2, 4, 10)
    restated = units_of(planning(*factors[:9].reshape(3, 3), factors[9]))
    assert sizes(restated) == pytest.approx(factors * sizes(units_of(planning())), rel=1e-3)


def test_the_units_are_of_the_size_of_the_solution():
    units = units_of(planning())
    assert 20 < min(*units.x, *units.y) <= max(*units.x, *units.y) < 400
    assert 20 < units.cost < 1000


@pytest.mark.parametrize(
    "distraction",
    [{"y_hi": 1e12}, {"h_hi": 1e15}, {"y_lo": 1e-14}, {"blur": 1e-16}],
    ids=["big M on y", "big M on rows", "noise in a bound", "noise in the matrices"],
)
def test_what_is_no_measure_of_size_is_ignored(distraction):
    distracted, plain = units_of(planning(**distraction)), units_of(planning())
    assert sizes(distracted) == pytest.approx(sizes(plain), rel=0.05)


def test_penalties_do_not_set_the_objectives_unit():
    assert units_of(planning(q=[1e12] * 3)).cost < 1e3 * units_of(planning()).cost


def test_the_farthest_bound_is_known_although_it_is_ignored():
    units = units_of(planning(y_hi=1e12))
    assert units.farthest == pytest.approx(1e12 / units.y.min())


def test_large_models_get_the_same_units_by_conjugate_gradients(monkeypatch):
    dense = units_of(planning(x_unit=1e3))
    monkeypatch.setattr(log_fit, "_DENSE_UP_TO", 0)
    assert sizes(units_of(planning(x_unit=1e3))) == pytest.approx(sizes(dense), rel=1e-4)


def test_a_model_without_data_gets_units_of_one():
    nothing = dpme.BilinearProblem(dpme.FirstStage([0.0]), dpme.Scenarios([0.0], [[0.0]]))
    assert sizes(units_of(nothing)).tolist() == [1, 1, 1, 1]


def spending(cost, wealth):
    x, r = cp.Variable(2, nonneg=True), cp.Parameter(2)
    first = cp.Problem(cp.Minimize(0), [cp.sum(x) == wealth])
    returns = np.random.default_rng(0).uniform(0.9, 1.1, (5, 2))
    return dpme.TwoStageProblem(first, cp.Problem(cp.Minimize(cost(r @ x))), {r: returns})


@pytest.mark.parametrize("wealth", [1e-6, 1e9])
@pytest.mark.parametrize("power", [-9, -1, 0.3, 3])
def test_a_power_takes_that_power_of_its_arguments_unit(power, wealth):
    sign = -1 if 0 < power < 1 else 1
    units = units_of(spending(lambda amount: sign * amount**power, wealth))
    assert units.x == pytest.approx([wealth] * 2, rel=0.2)
    assert units.cost ** (1 / power) == pytest.approx(wealth, rel=0.2, abs=0)


@pytest.mark.parametrize("wealth", [1e-6, 1e9])
def test_a_logarithm_is_of_size_one_at_any_wealth(wealth):
    units = units_of(spending(lambda amount: -cp.log(amount), wealth))
    assert [*units.x / wealth, units.cost] == pytest.approx([1, 1, 1], rel=0.2)


def test_rows_divided_by_their_units_form_the_same_cones():
    problem = spending(lambda a: a**-2.5 - cp.log(a) + cp.norm(cp.hstack([a, 1e3])), 1e5)
    cones = problem._lower().model.second.cones
    assert {cone.kind for cone in cones} == {"pow", "exp", "soc"}
    rows = units_of(problem).second_rows[-cone_rows(cones) :]
    parts = np.split(np.log(rows), np.cumsum([cone.size for cone in cones])[:-1])
    for cone, (x, y, z) in zip(cones, parts, strict=True):
        if cone.kind == "pow":
            assert z == pytest.approx(cone.power * x + (1 - cone.power) * y, abs=1e-12)
        else:
            assert x == y == z
