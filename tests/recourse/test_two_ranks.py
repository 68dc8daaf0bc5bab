import json
import os
import re
import subprocess
import sys

import core_ranks
import numpy as np
import pytest
from core_cases import BEST_ORDER, COST, PRICE, least_newsvendor_cost, newsvendor_cost
from launcher import mpiexec

import dpme

pytestmark = pytest.mark.slow
PATIENCE = 240
"""Seconds. Each rank may have to compile the kernel."""


@pytest.fixture(scope="module")
def on_both_ranks(tmp_path_factory):
    """Gives the outcome of a case, which must be the same on both ranks."""
    folder = tmp_path_factory.mktemp("ranks")
    run = subprocess.run(
        [*mpiexec(), "-n", "2", sys.executable, core_ranks.__file__, folder],
        # With a limit of its own, mpiexec leaves no rank behind.
        env=os.environ
        | {"MPIEXEC_TIMEOUT": str(PATIENCE), "PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
        timeout=PATIENCE + 10,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    leader, other = (json.loads((folder / f"{rank}.json").read_text()) for rank in (0, 1))

    def outcome(case):
        assert leader[case] == other[case]
        return leader[case]

    return outcome


@pytest.mark.parametrize("case", list(core_ranks.whole_problems()))
def test_two_ranks_give_the_serial_answer(on_both_ranks, case):
    found, serial = on_both_ranks(case), dpme.solve(**core_ranks.whole_problems()[case])
    assert found["status"] == serial.status
    assert found["objective"] == pytest.approx(serial.objective, rel=1e-7)
    assert found["x"] == pytest.approx(serial.x, abs=1e-4)


@pytest.mark.parametrize("case", list(core_ranks.convex_problems()))
def test_one_interior_point_run_on_two_ranks_proves_the_serial_answer(on_both_ranks, case):
    found, serial = on_both_ranks(case), dpme.solve(**core_ranks.convex_problems()[case])
    assert (found["status"], found["sweeps"]) == ("converged", 0) and found["gap"] < 1e-6
    assert found["objective"] == pytest.approx(serial.objective, rel=2e-7)
    assert found["x"] == pytest.approx(serial.x, rel=1e-2, abs=1e-3)


def test_unequal_shares_make_up_the_whole_problem(on_both_ranks):
    demand, found = core_ranks.DEMAND, on_both_ranks("shares")
    best = min(COST * order - PRICE * np.minimum(demand, order).mean() for order in demand)
    assert (found["status"], found["objective"]) == ("converged", pytest.approx(best))


@pytest.mark.parametrize("case", ["sampler", "sampled"])
def test_ranks_divide_a_samplers_draws(on_both_ranks, case):
    found = on_both_ranks(case)
    truth, (low, high) = newsvendor_cost(found["x"][0]), found["interval"]
    assert truth == pytest.approx(newsvendor_cost(BEST_ORDER), rel=5e-3)
    assert abs(found["objective"] - truth) < high - low < 4


@pytest.mark.parametrize("case", ["risk", "risk on shares"])
def test_the_tail_is_that_of_both_ranks_together(on_both_ranks, case):
    demand, risk, found = core_ranks.DEMAND, core_ranks.RISK, on_both_ranks(case)

    def cost(order):
        loss = -PRICE * np.minimum(demand, order)
        worst = min(t + np.maximum(loss - t, 0).mean() / (1 - risk.alpha) for t in loss)
        return COST * order + (1 - risk.weight) * loss.mean() + risk.weight * worst

    best = min(map(cost, demand))
    assert (found["status"], found["objective"]) == ("converged", pytest.approx(best))


def test_ranks_divide_a_samplers_draws_under_cvar(on_both_ranks):
    found, risk = on_both_ranks("risk on a sampler"), core_ranks.RISK
    truth, (low, high) = newsvendor_cost(found["x"][0], risk), found["interval"]
    assert truth == pytest.approx(least_newsvendor_cost(risk), rel=5e-3)
    assert abs(found["objective"] - truth) < high - low < 4


def test_every_rank_keeps_blas_to_one_thread(on_both_ranks):
    assert on_both_ranks("blas threads") == [1, 1]


def test_sigterm_ends_both_ranks_with_the_best_point_so_far(on_both_ranks):
    found = on_both_ranks("terminated")
    (order,) = found["x"]
    truth = COST * order - PRICE * np.minimum(core_ranks.DEMAND, order).mean()
    assert (found["status"], found["objective"]) == ("interrupted", pytest.approx(truth))
    assert truth < -1, "the start costs 0"


def test_a_time_limit_ends_both_ranks(on_both_ranks):
    assert on_both_ranks("no time")["status"] == "time_limit"


@pytest.mark.parametrize(
    ("case", "error"),
    [
        ("unbounded", "UnboundedError: .*scenario 3"),
        ("infeasible", "InfeasibleError: .*scenario 3"),
        ("failing sampler", "OSError: the demand file is missing"),
        ("failing callback", "ValueError: the callback failed"),
        ("bad argument", "ModelError: tol is -1"),
        ("different problems", "ModelError: The ranks hold different problems"),
        ("bad shares", "ModelError: .*sum to 1, not 0.8"),
    ],
)
def test_an_error_on_one_rank_ends_both_with_that_error(on_both_ranks, case, error):
    assert re.match(error, on_both_ranks(case)["error"])
