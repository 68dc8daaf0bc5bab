"""A solver is timed without our scoring, and its own bound stays a claim."""

import math
import time

import numpy as np
import pytest

import dpme
from dpme.driver.stopwatch import Stopwatch
from dpme.protocol import Outcome


def newsvendor(integer):
    """An order of 3 costs -4.125, and one of 1 costs -2."""
    first = dpme.FirstStage(c=[1.0], x_lo=0, x_hi=10, integer=integer)
    demand = [[1.25], [2.25], [3.25], [4.25]]
    sales = dpme.Scenarios(q=[-3.0], W=[[1.0]], T=[[-1.0]], h_hi=[0.0], y_lo=0, y_hi=demand)
    return dpme.BilinearProblem(first, sales)


class Answer:
    name = "answer"

    def __init__(self, x, bound=-math.inf):
        self.outcome = Outcome(np.array([x]), 1, bound=bound)

    def run(self, run):
        return self.outcome


def test_scoring_is_off_the_solvers_clock(monkeypatch):
    from dpme.certificate.oracle import Oracle

    clock, sweep = [0.0], Oracle.sweep

    def slow(*arguments):
        clock[0] += 1
        return sweep(*arguments)

    class Sweeper(Answer):
        def run(self, run):
            run.envelope(run.x0, 0.1)
            return self.outcome

    monkeypatch.setattr(Oracle, "sweep", slow)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    idle, busy = (dpme.solve(newsvendor(False), kind(1.0)) for kind in (Answer, Sweeper))
    assert (idle.solver_seconds, busy.solver_seconds) == (0, 1)
    assert min(idle.seconds, busy.seconds - 1) >= 1


@pytest.mark.parametrize(("sweeps", "seconds"), [(0, 2), (1, 7)])
def test_opening_the_scenarios_counts_for_a_method_that_sweeps(sweeps, seconds):
    watch = Stopwatch(iter([5.0, 6.0, 7.0, 8.0]).__next__)
    watch.opened(is_needed=False)
    with watch.running(iter([0, sweeps]).__next__):
        watch.mark(np.zeros(1))
    assert (watch.seconds, watch.trail()[0][0]) == (seconds, seconds - 1)


def test_a_bound_that_closes_the_gap_converges_but_proves_nothing():
    assert dpme.solve(newsvendor(True), Answer(3.0)).status == "stalled"
    result = dpme.solve(newsvendor(True), Answer(3.0, -4.125))
    assert (result.status, result.claimed_bound, result.bound) == ("converged", -4.125, -math.inf)
    assert "has not proved" in result.message
    assert dpme.solve(newsvendor(True), Answer(3.0, -5.0)).status == "stalled"


@pytest.mark.parametrize(("integer", "x", "bound"), [(False, 1.0, -2.0), (True, 3.0, -4.0)])
def test_a_bound_that_a_feasible_point_contradicts_is_dropped(integer, x, bound):
    result = dpme.solve(newsvendor(integer), Answer(x, bound))
    assert (result.status, result.claimed_bound) == ("stalled", -math.inf)
    assert "bound is wrong" in result.message
