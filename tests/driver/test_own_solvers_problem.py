"""A user's own solver is shown the problem that was posed, or is told why it cannot be."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest

import dpme
from dpme.protocol import Outcome, Run

NEEDS = np.linspace(2, 6, 12)


def posed(cost, is_sampled=False, prob=None):
    size, bought, need = cp.Variable(bounds=[0, 10]), cp.Variable(nonneg=True), cp.Parameter()
    first = cp.Problem(cp.Minimize(size))
    second = cp.Problem(cp.Minimize(cost(size, bought, need)), [size + bought >= need])
    data = (lambda rng, n: {need: rng.choice(NEEDS, n)}) if is_sampled else {need: NEEDS}
    return dpme.TwoStageProblem(first, second, data, prob and prob(size))


def cone(size, bought, need):
    return cp.norm(cp.hstack([bought, need]))


def logit(size):
    weights = cp.exp(size * NEEDS / 50)
    return weights / cp.sum(weights)


@dataclasses.dataclass
class Solver:
    act: object
    name = "own"

    def run(self, run):
        self.found = self.act(run)
        return self.found if isinstance(self.found, Outcome) else Outcome(np.array([3.0]), 1)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: posed(cone), "conic constraints in its second stage"),
        (lambda: posed(cone, is_sampled=True), "conic constraints in its second stage"),
        (lambda: posed(lambda x, y, need: 2 * y + 5 * cp.sqrt(x)), "concave|nonlinear"),
        (lambda: posed(lambda x, y, need: 2 * y, prob=logit), "nonlinear"),
    ],
)
def test_what_arrays_cannot_hold_is_refused_by_name(make, cause):
    with pytest.raises(dpme.SolverUnavailableError, match=cause) as caught:
        dpme.solve(make(), Solver(lambda run: run.problem))
    assert isinstance(caught.value, dpme.ModelError)


def test_what_arrays_can_hold_is_the_same_problem():
    solver = Solver(lambda run: run.problem)
    dpme.solve(posed(lambda x, y, need: cp.square(y) + x * y), solver)
    short = np.maximum(NEEDS - 3, 0)
    expected = 3 + np.mean(short**2 + 3 * short)
    assert dpme.evaluate(solver.found, [3.0]).objective == pytest.approx(expected, rel=1e-6)


def test_a_solver_that_never_reads_the_problem_still_runs():
    def wrapped(run):
        assert "tol" in repr(run)
        return dpme.methods.Accelerated().run(dataclasses.replace(run, tol=1e-5))

    result = dpme.solve(posed(cone), Solver(wrapped))
    assert result.objective == pytest.approx(dpme.solve(posed(cone)).objective, rel=1e-4)


def test_a_run_can_be_given_another_problem():
    other = dpme.families.power_planning(2)

    def copies(run):
        built = Run(other, run.x0, run.tol, run.threads, run.rng, run._context)
        return built.problem, dataclasses.replace(run, problem=other).problem

    solver = Solver(copies)
    dpme.solve(posed(cone), solver)
    assert solver.found == (other, other)
