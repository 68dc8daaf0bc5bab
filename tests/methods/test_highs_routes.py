"""HiGHS on the extensive form and on Benders' master: what it may prove, and how it is stopped."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp

import dpme
from dpme.engines.highs import Highs


def market_split(seed=0, has_slack=True):
    """HiGHS needs hours for these, and without slack finds no point soon."""
    rng = np.random.default_rng(seed)
    sizes, eye = rng.integers(0, 100, (6, 50)), np.eye(6)
    target = sizes @ (rng.random(50) < 0.5)
    rows = {} if has_slack else {"A": sizes, "a_lo": target, "a_hi": target}
    first = dpme.FirstStage(np.full(50, 0.01), x_hi=1, integer=True, **rows)
    second = dpme.Scenarios(np.ones(12), np.hstack([eye, -eye]), sizes, target, target)
    return dpme.BilinearProblem(first, second)


def covering(unit=1.0):
    """Each of 24 items is best stocked at 2, counted in steps of 1 / unit, and then costs 8 / 3."""
    first = dpme.FirstStage(np.full(24, 1 / unit), x_hi=10 * unit, integer=True)
    demand = np.repeat([[1.0], [2.0], [3.0]], 24, axis=1)
    second = dpme.Scenarios(np.full(24, 2.0), np.eye(24), np.eye(24) / unit, demand)
    return dpme.BilinearProblem(first, second)


@pytest.mark.parametrize("unit", [1.0, 1e4, 1e8, 1e10])
def test_integers_in_small_units_get_no_false_bound(unit):
    result = dpme.solve(covering(unit))
    assert result.objective == pytest.approx(64, rel=1e-4) and result.bound <= 64 + 1e-6


def test_a_bound_that_our_own_evaluation_refutes_is_not_reported(monkeypatch, capsys):
    monkeypatch.setattr(Highs, "integer_bound", property(lambda highs: 1.5 * highs.objective))
    result = dpme.solve(covering(), verbose=True)
    assert "HiGHS proves nothing here" in capsys.readouterr().out
    assert (result.status, result.bound) == ("converged", pytest.approx(64, rel=1e-4))


def test_the_callback_hears_of_highs_points_and_can_stop_it():
    rows = []
    result = dpme.solve(
        market_split(), time_limit=30, callback=lambda row: rows.append(row) or True
    )
    assert (result.status, len(rows)) == ("interrupted", 1)
    assert result.objective == pytest.approx(dpme.evaluate(market_split(), result.x).objective)


def test_running_out_of_time_before_a_first_point_is_no_infeasibility():
    assert dpme.solve(market_split(has_slack=False), time_limit=0.3).status == "time_limit"


def test_solves_in_two_python_threads_do_not_collide():
    def solve(seed):
        return dpme.solve(market_split(seed), time_limit=0.3, threads=1).status

    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(solve, range(4))) == {"time_limit"}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("density", [0.06, 0.3])  # Short cuts get mixing rows.
def test_highs_on_the_master_agrees_with_the_extensive_form(seed, density, monkeypatch, capsys):
    rng, sites, count = np.random.default_rng(seed), 12, 30
    T = [
        sp.csr_array(rng.uniform(-0.5, 2, (4, sites)) * (rng.random((4, sites)) < density))
        for _ in range(count)
    ]
    second = dpme.Scenarios([3, 2, 2, 1], np.eye(4), T, rng.uniform(0, 2, (count, 4)))
    first = dpme.FirstStage(
        rng.uniform(0, 0.2, sites), [np.ones(sites)], a_hi=5, x_hi=1, integer=True
    )
    problem = dpme.BilinearProblem(first, second, offset=2)
    monkeypatch.setattr("dpme.methods.integer_master._FEWEST_INTEGERS", sites)
    result, optimum = dpme.solve(problem, verbose=True), dpme.solve(problem, "highs").objective
    log = capsys.readouterr().out
    assert "HiGHS on its master" in log and "branch and bound" not in log
    assert (result.status, result.objective) == ("converged", pytest.approx(optimum, rel=1e-4))
    assert result.bound <= optimum + 1e-7


def test_mixing_rows_do_not_hide_a_slope_that_highs_cannot_resolve(monkeypatch, capsys):
    T = [np.diag([0.5, 0.2, 0.0]), np.diag([0.0, 0.0, 2e-6])] * 4
    second = dpme.Scenarios([1], np.ones((3, 1)), T, [[1, 0.9, 0], [0, 0, 1]] * 4)
    first = dpme.FirstStage([0.01, 0.01, 0], [[1, 1, 0]], a_hi=2, x_hi=1, integer=True)
    monkeypatch.setattr("dpme.methods.integer_master._FEWEST_INTEGERS", 3)
    result = dpme.solve(dpme.BilinearProblem(first, second), verbose=True)
    log = capsys.readouterr().out
    assert "HiGHS on its master" in log and "branch and bound" in log
    assert (result.status, result.objective) == ("converged", pytest.approx(0.87, rel=1e-4))
