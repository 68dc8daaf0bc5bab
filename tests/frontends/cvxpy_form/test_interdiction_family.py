import numpy as np
import pytest
from modelling_grid import capacities, incidence, maximum_flow
from scipy.optimize import linprog

import dpme
from dpme.families import interdiction


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (1, 3), (3, 1), (4, 3), (5, 6)])
def test_recourse_is_the_maximum_flow(rows, columns):
    problem = interdiction(4, seed=2, rows=rows, columns=columns)
    data, (capacity, removed) = problem.scenarios, capacities(problem)
    x = np.random.default_rng(0).random(len(problem.first.c))
    for s in range(4):
        cost = data.q.at(s) + x @ data.D.at(s)
        cut = linprog(cost, A_eq=data.W.at(s), b_eq=data.h_lo.at(s), bounds=(0, 1))
        flow = maximum_flow(incidence(rows, columns), capacity[s] - removed[s] * x)
        assert cut.fun == pytest.approx(flow)


def test_more_scenarios_extend_the_sample():
    few, many = (capacities(interdiction(count, seed=3)) for count in (5, 9))
    np.testing.assert_array_equal(few, np.array(many)[:, :5])


def test_data_is_sparse_and_the_network_is_stored_once():
    data = interdiction(20, rows=10, columns=10).scenarios
    assert (data.W.height, data.W.count, data.D.nnz) == (100, 1, 400)


def test_attacks_work_as_often_as_asked():
    removed = capacities(interdiction(200, rows=2, columns=2, success=0.3))[1]
    assert (removed > 0).mean() == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize(
    "setting",
    [{"rows": 0}, {"columns": 2.5}, {"seed": -1}, {"budget": -1}, {"success": 1.5}],
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(dpme.ModelError, match=next(iter(setting))):
        interdiction(**setting)


def test_an_instance_too_large_for_memory_is_refused():
    with pytest.raises(dpme.ModelError, match="GB of memory"):
        interdiction(10**12)
