from types import SimpleNamespace

import cvxpy as cp
import modelling_catalogue as catalogue
import numpy as np
import pytest
from modelling_oracle import COUNT, DATA, Case, by_arrays

from dpme.frontends.cvxpy import TwoStageProblem, small


def models(*kinds):
    return [
        pytest.param(kind.lower(), model, id=f"{kind.lower()}: {name}")
        for kind in kinds
        for name, model in getattr(catalogue, kind).items()
    ]


def case_of(kind, model):
    case = Case(model)
    if kind == "opposed":
        return Case(model, cp.Maximize if case.problem().sign > 0 else cp.Minimize)
    return case


EVERY_MODEL = models("LINEAR", "QUADRATIC", "CONIC", "CONCAVE", "NONLINEAR", "OPPOSED")


@pytest.mark.parametrize(("kind", "model"), EVERY_MODEL)
def test_each_scenario_has_cvxpys_value_and_an_optimal_decision(kind, model):
    case = case_of(kind, model)
    problem, x = case.problem(), case.point()
    for s in range(COUNT):
        value, y, dual = by_arrays(problem._lower().model.second, x, s)
        expected = case.by_cvxpy(x, s)
        assert problem.sign * value == pytest.approx(expected, rel=2e-6, abs=2e-6)
    decision = problem._lower().second.decisions(SimpleNamespace(y=y, dual=dual))
    assert case.by_cvxpy(x, s, decision) == pytest.approx(expected, rel=1e-4, abs=1e-4)
    if kind in ("concave", "nonlinear"):
        second = problem._lower().model.second
        assert bool(second.nonlinear_costs or second.nonlinear_rows) == (kind == "nonlinear")
    if kind in ("linear", "quadratic", "conic"):
        assert problem._lower().model.description.startswith(kind)
        assert bool(problem._lower().model.second.cones) == (kind == "conic")


@pytest.mark.parametrize(("kind", "model"), models("LINEAR", "OPPOSED"))
def test_small_expressions_compile_as_large_ones_do(kind, model, monkeypatch):
    case = case_of(kind, model)
    as_small, x = case.problem()._lower().model.second, case.point()
    monkeypatch.setattr(small, "_MOST_ENTRIES", 0)
    as_large = case.problem()._lower().model.second
    assert by_arrays(as_large, x, 1)[0] == pytest.approx(by_arrays(as_small, x, 1)[0], abs=1e-6)


@pytest.mark.parametrize(("kind", "model"), models("CONCAVE"))
def test_the_concave_costs_gradient_matches_finite_differences(kind, model):
    case = Case(model)
    scenarios, x = case.problem()._lower().model.second, case.point()
    concave, span = scenarios.concave, np.array([2, 0])
    y = np.random.default_rng(1).random((scenarios.q.size, len(span)))
    differences = [
        ((concave.value(x + step, span) - concave.value(x - step, span)) * y).sum(axis=0) / 2e-6
        for step in 1e-6 * np.eye(len(x))
    ]
    np.testing.assert_allclose(concave.gradient(x, span, y), differences, atol=1e-6)
    np.testing.assert_array_equal(concave.take(span).value(x, slice(None)), concave.value(x, span))


@pytest.mark.parametrize(("kind", "model"), EVERY_MODEL)
def test_a_sampler_gives_the_values_of_fixed_data(kind, model):
    case = case_of(kind, model)

    def sampler(rng, count):
        picks = (np.arange(count) + (count == COUNT)) % COUNT
        return {parameter: DATA[name][picks] for name, parameter in case.random.items()}

    drawn = TwoStageProblem(case.first, case.second, sampler)._lower().model.draw(None, COUNT)
    fixed, x = case.problem()._lower().model.second, case.point(1)
    assert by_arrays(drawn, x, 1)[0] == pytest.approx(by_arrays(fixed, x, 2)[0], abs=1e-5)
