"""The simplex engine: its answers, its order, and when `auto` takes it."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

import dpme
from dpme.engines.simplex import HighsEngine
from dpme.recourse.local import LocalRecourse, Setup


def shortest_paths(nodes, origins, targets):
    """The potentials of a random graph, whose factor fills in. x lengthens every arc."""
    rng = np.random.default_rng(0)
    tail = np.tile(np.arange(nodes), 4)
    head = (tail + np.repeat([1, 7, 31, 101], nodes) * np.where(tail % 3, 1, 2)) % nodes
    head[:nodes] = (tail[:nodes] + 1) % nodes
    length, eye = rng.uniform(1, 2, len(tail)), np.eye(nodes)
    origin, target = (
        np.repeat(np.arange(origins), targets),
        np.tile(np.arange(targets), origins) + 50,
    )
    second = dpme.Scenarios(
        q=-eye[origin] - 0.01,  # The second term makes one tree of paths optimal for all origins.
        W=sp.csr_array(eye[tail] - eye[head]),
        T=-np.ones((len(tail), 1)),
        h_hi=length,
        y_hi=np.where(eye[target], 0, np.inf),
    )
    arcs = np.full((nodes, nodes), np.inf)
    np.minimum.at(arcs, (tail, head), length + 0.5)
    paths = dijkstra(arcs.T, indices=target)
    outcomes = -paths[np.arange(len(origin)), origin] - 0.01 * paths.sum(axis=1)
    return dpme.BilinearProblem(dpme.FirstStage([1]), second), outcomes


def test_it_finds_dijkstras_distances_on_any_number_of_threads():
    problem, expected = shortest_paths(120, 20, 3)
    one, two = (dpme.evaluate(problem, [0.5], engine="highs", threads=k).outcomes for k in (1, 2))
    assert one == pytest.approx(expected, rel=1e-9) and (one == two).all()


def test_programs_with_the_same_bounds_are_solved_one_after_another():
    model = shortest_paths(120, 20, 3)[0]._lower().model
    batch = LocalRecourse(Setup(model, "highs", 1), model.second)._trial(60)
    together = HighsEngine().solve_counting(batch)[1]
    pairs = (HighsEngine().solve_counting(batch.take(np.array([k, k + 1])))[1] for k in range(59))
    assert 3 * sum(together[1:]) < sum(warm for _, warm in pairs)


@pytest.mark.parametrize(("nodes", "engine"), [(52, "piqp"), (600, "highs")])
def test_auto_takes_it_for_large_lps_that_need_few_pivots(nodes, engine):
    model = shortest_paths(nodes, 40, 1)[0]._lower().model
    assert LocalRecourse(Setup(model, "auto", 1), model.second).facts.engine == engine


def test_a_random_matrix_and_infeasible_scenarios_are_handled():
    rng = np.random.default_rng(1)
    W, demand = rng.uniform(0.5, 1.5, (30, 3, 4)), rng.uniform(1, 9, (30, 3))
    second = dpme.Scenarios(rng.uniform(1, 2, (30, 4)), W, np.eye(3), demand, y_hi=1)
    problem = dpme.BilinearProblem(dpme.FirstStage([1, 1, 1]), second)
    result = dpme.solve(problem, engine="highs", x0=[0, 0, 0])
    assert result.objective == pytest.approx(dpme.solve(problem, "clarabel").objective, rel=1e-6)
