"""Bounds and infeasibility follow from the multipliers alone, however wrong those are."""

import numpy as np
import pytest
from scipy.optimize import linprog

from dpme.engines.batch import joined, triplets
from dpme.methods.tree.duality import Scaled


def program(A, row_lo, lo, hi, cost=None):
    cost = np.zeros(A.shape[1]) if cost is None else cost
    return Scaled(cost, joined(), lo, hi, triplets(A), row_lo, np.full(len(A), np.inf))


@pytest.mark.parametrize("seed", range(20))
def test_any_multipliers_give_a_bound_and_the_best_give_the_optimum(seed):
    rng = np.random.default_rng(seed)
    A, cost = rng.normal(size=(5, 4)), rng.normal(size=4)
    row_lo = A @ rng.random(4) - 0.1
    scaled = program(A, row_lo, np.zeros(4), np.ones(4), cost)
    best = linprog(cost, -A, -row_lo, bounds=(0, 1))
    assert scaled.values(best.x, -best.ineqlin.marginals)[1] == pytest.approx(best.fun, abs=1e-9)
    for _ in range(10):
        ray = rng.normal(size=5)
        assert scaled.values(rng.normal(size=4), ray)[1] <= best.fun + 1e-9
        assert not scaled.is_refuted_by(ray)


def test_a_ray_refutes_rows_that_contradict_each_other():
    free = np.full(2, np.inf)
    scaled = program(np.array([[1.0, 1.0], [-1.0, -1.0]]), np.array([2.0, -1.0]), -free, free)
    assert scaled.is_refuted_by(np.ones(2))


def test_a_faint_entry_on_an_unbounded_column_spoils_a_ray():
    """As a level's does, in a cut whose slope holds a big M."""
    lo, hi = np.array([0, -np.inf]), np.array([0.5, np.inf])
    assert not program(np.array([[1.0, 1e-13]]), np.ones(1), lo, hi).is_refuted_by(np.ones(1))
