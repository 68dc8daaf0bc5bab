import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from dpme.master.layers import layers

BOX = np.array([0, 0, -1, 0, 0.0]), np.array([1, 1, 1, 2, 1.0])
INTEGER = np.array([True, True, True, True, False])


def least_levels(cuts, x, groups=3):
    """The least level of each group that the mixing rows alone allow at x."""
    (rows, cols, values), least, count = layers(*cuts, BOX, INTEGER, groups)
    A = sp.coo_array((values, (rows, cols)), shape=(len(least), len(x) + groups + count))
    bounds = [*zip(x, x, strict=True), *[(-1e3, None)] * groups, *[(0, 1)] * count]
    cost = np.concatenate([0 * x, np.ones(groups), np.zeros(count)])
    return linprog(cost, -A, -least, bounds=bounds).x[len(x) :][:groups]


@pytest.mark.parametrize("seed", range(6))
def test_no_integer_point_is_cut_off(seed):
    rng = np.random.default_rng(seed)
    slope = rng.uniform(-1, 2, (18, 5)) * (rng.random((18, 5)) < 0.35)
    group, height = np.arange(18) % 3, rng.integers(0, 6, 18) / 4  # Some tops tie.
    for whole in itertools.product((0, 1), (0, 1), (-1, 0, 1), (0, 1, 2)):
        x, true = np.array([*whole, rng.random()]), np.full(3, -np.inf)
        np.maximum.at(true, group, height - slope @ x)
        assert (least_levels((group, slope, height), x) <= true + 1e-9).all()


def test_half_of_two_binaries_gains_half_of_what_both_do():
    """Both must be 1 for the level to fall from 10 to 0. The cuts alone allow 0 at the middle."""
    slope = np.array([[50, 0, 0, 0, 0], [0, 45, 0, 0, 0], [0, 0, 0, 0, 0.0]])
    cuts = np.zeros(3, np.intp), slope, np.array([10, 9, 0.0])
    assert least_levels(cuts, np.array([0.5, 0.5, 0, 0, 0]), 1) == pytest.approx(5)
