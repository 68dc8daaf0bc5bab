from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from baseline_cases import every_term, newsvendor, objective_of

import dpme
from dpme.baselines import equivalent
from dpme.baselines.objective import Objective
from dpme.frontends.lowered import lower
from dpme.model.cones import Cone

TERMS = [(), ("Q",), ("w",), ("w0",), ("D", "P", "w0"), ("P", "D", "Q", "w")]


def differences(function, v, step=1e-5):
    moves = step * np.eye(len(v))
    return np.array([function(v + move) - function(v - move) for move in moves]) / (2 * step)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("without", TERMS)
def test_objective_and_derivatives_match_the_definition(without, count):
    problem, data = every_term(count=count, without=without)
    model = equivalent.build(lower(problem).model, "A test", equivalent.SMOOTH)
    objective = Objective(model)
    assert (model.cubic is None) == ("Q" in without or "w" in without)
    for v in np.random.default_rng(1).normal(size=(2, len(model.g))):
        assert objective.value(v) == pytest.approx(objective_of(data, v), abs=1e-12)
        slope = differences(lambda point: objective_of(data, point), v)
        np.testing.assert_allclose(objective.gradient(v), slope, atol=1e-7)
        pattern = objective.pattern
        upper = sp.csc_array((objective.hessian(v), pattern.indices, pattern.indptr), pattern.shape)
        curvature = differences(objective.gradient, v)
        np.testing.assert_allclose(upper.toarray(), np.triu(curvature), atol=1e-7)


def test_rows_and_bounds_follow_scenario_order():
    problem, data = every_term()
    model = equivalent.build(lower(problem).model, "A test", equivalent.SMOOTH)
    second = np.hstack([np.vstack(data["T"]), sp.block_diag(list(data["W"])).toarray()])
    np.testing.assert_array_equal(model.A.toarray(), np.vstack([[1, 1] + [0] * 9, second]))
    np.testing.assert_array_equal(model.row_lo, [0.5, *data["h_lo"].flat])
    np.testing.assert_array_equal(model.row_hi, [1.5, *data["h_hi"].flat])
    np.testing.assert_array_equal(model.lo, [0, 0, *data["y_lo"].flat])
    np.testing.assert_array_equal(model.hi, [1, 1, *data["y_hi"].flat])


@pytest.mark.parametrize(
    "count, size", [(1000, (93_022, 40_010)), (30_000, (2_790_022, 1_200_010))]
)
def test_sizes_are_those_of_the_papers_table(count, size):
    assert equivalent.size(lower(dpme.families.power_planning(count)).model) == size


def test_size_counts_a_bound_only_in_scenarios_where_it_is_finite():
    second = dpme.Scenarios(q=[1], W=[[1]], y_lo=-np.inf, y_hi=[[1], [np.inf], [2]])
    assert equivalent.size(lower(dpme.BilinearProblem(dpme.FirstStage(c=[1]), second)).model) == (
        3 + 2 + 1,
        4,
    )


def test_an_equivalent_beyond_memory_is_refused_before_it_is_built():
    count = 10**6
    second = dpme.Scenarios(q=np.ones(1000), W=np.ones((500, 1000)), prob=np.full(count, 1 / count))
    with pytest.raises(dpme.ModelError, match=r"HiGHS, .* 1,000,000 scenarios, would need .* GB"):
        equivalent.build(
            lower(dpme.BilinearProblem(dpme.FirstStage(c=[1]), second)).model,
            "HiGHS",
            equivalent.SMOOTH,
        )


def test_a_sampler_is_refused():
    problem = dpme.BilinearProblem(dpme.FirstStage(c=[1]), lambda rng, n: None)
    with pytest.raises(dpme.SolverUnavailableError, match="has a sampler"):
        equivalent.size(lower(problem).model)


@pytest.mark.parametrize(
    "stage, attribute, reason",
    [
        ("first", "cones", "conic constraints in its first stage"),
        ("second", "cones", "conic constraints in its second stage"),
    ],
)
def test_terms_outside_the_array_form_are_refused(stage, attribute, reason):
    model = lower(newsvendor()).model
    changed = replace(getattr(model, stage), **{attribute: (Cone("soc", 1),)})
    with pytest.raises(dpme.SolverUnavailableError, match=reason):
        equivalent.build(replace(model, **{stage: changed}), "A test", equivalent.SMOOTH)
