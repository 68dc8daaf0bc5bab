import numpy as np
import pytest
from core_cases import close_to, every_term, newsvendor, sales
from oracles import build, convex_optimum, objective_at
from random_problems import convex_model

import dpme
from dpme.engines.batch import Solution
from dpme.engines.kernel import engine as kernel
from dpme.engines.piqp import PiqpEngine

X = np.array([0.3, 0.5, 0.2])


@pytest.fixture(params=["auto", "kernel", "piqp", "clarabel", "gurobi"])
def engine(request):
    if request.param == "gurobi":
        pytest.importorskip("gurobipy")
    return request.param


def test_every_engine_finds_the_true_objective(engine):
    model = every_term()
    found = dpme.evaluate(build(model), X, engine=engine)
    assert found.objective == close_to(objective_at(model, X), 1e-7)


@pytest.mark.parametrize("gamma", [1.0, 1e-4])
def test_every_engine_finds_the_same_envelope(engine, gamma):
    for problem in build(every_term()), dpme.families.power_planning(20):
        z = X if problem.start is None else np.array([8, 8.5, 9, 8, 9, 0.2, 0.2, 0.2, 0.2, 0.2])
        found, other = (
            dpme.envelope(problem, z, gamma, engine=name)
            for name in (engine, "clarabel" if engine == "piqp" else "piqp")
        )
        assert found.value == close_to(other.value, 1e-7)
        assert found.gradient == close_to(other.gradient, 1e-4)


@pytest.mark.parametrize("quadratic", [False, True])
def test_every_engine_reaches_the_optimum(engine, quadratic):
    model = convex_model(11, quadratic, most=(4, 4, 5))
    result = dpme.solve(build(model), engine=engine)
    assert (result.status, result.objective) == ("converged", close_to(convex_optimum(model), 1e-6))


@pytest.mark.parametrize("every", [1, 3])
def test_a_library_redoes_what_the_kernel_fails_on(every, monkeypatch):
    solve_batch, spoilt = kernel.solve_batch, []

    def failing(batch):
        solution = solve_batch(batch)
        solution.solved[::every] = False
        solution.v[:, ::every] = solution.dual[:, ::every] = np.nan
        spoilt.append(batch.count)
        return solution

    model = every_term()
    problem = build(model)
    sound = dpme.envelope(problem, X, 0.1, engine="kernel")
    monkeypatch.setattr(kernel, "solve_batch", failing)
    assert dpme.evaluate(problem, X, engine="kernel").objective == close_to(
        objective_at(model, X), 1e-7
    )
    assert dpme.envelope(problem, X, 0.1, engine="kernel").gradient == close_to(
        sound.gradient, 1e-5
    )
    assert spoilt


def test_a_library_is_not_taken_at_its_word(monkeypatch):
    def wrong(self, batch):
        nothing = Solution.empty(batch)
        return Solution(nothing.v, nothing.dual, ~nothing.solved)

    monkeypatch.setattr(PiqpEngine, "solve", wrong)
    found = dpme.evaluate(newsvendor(sales([10, 30])), [20], engine="piqp")
    assert found.objective == pytest.approx(20 - 4 * 15)


def test_the_kernel_alone_solves_power_planning(monkeypatch):
    solve_batch, solved = kernel.solve_batch, []

    def watched(batch):
        solution = solve_batch(batch)
        solved.extend(solution.solved)
        return solution

    monkeypatch.setattr(kernel, "solve_batch", watched)
    problem = dpme.families.power_planning(1000)
    dpme.evaluate(problem, problem.start)
    dpme.envelope(problem, problem.start, 1e-3)
    assert (len(solved), all(solved)) == (2000, True)


@pytest.mark.parametrize("threads", [2, 5])
def test_results_do_not_depend_on_the_thread_count(threads):
    problem = dpme.families.power_planning(9000, seed=2)

    def answers(threads):
        result = dpme.solve(problem, threads=threads)
        smooth = dpme.envelope(problem, result.x, 0.1, threads=threads)
        y = dpme.evaluate(problem, result.x, threads=threads).y
        return result.x, result.objective, result.iterations, smooth.value, smooth.gradient, y

    np.testing.assert_equal(answers(threads), answers(1))


def test_a_librarys_results_do_not_depend_on_the_thread_count():
    problem = build(every_term(count=200))
    one, three = (dpme.envelope(problem, X, 0.1, "clarabel", threads) for threads in (1, 3))
    np.testing.assert_equal(vars(one), vars(three))
