"""A Pyomo model keeps its meaning, by the optimum of its extensive form on another solver."""

import gc
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from launcher import mpiexec
from pyomo_cases import FIRST, irregular, joined, newsvendor, on_highs, on_scip

import dpme
from dpme.frontends.lowered import lower

PROB = [0.1, 0.2, 0.3, 0.4]
DEMANDS = ["d2", "d4", "d6", "d8"]


def assert_proved(problem, optimum):
    result = dpme.solve(problem, threads=1)
    assert result.status == "converged"
    assert result.gap <= 1e-4
    assert result.objective == pytest.approx(optimum, rel=1e-4, abs=1e-5)
    return result


@pytest.mark.parametrize("seed", range(20))
def test_scenarios_may_differ_in_anything(seed):
    problem = dpme.from_pyomo(irregular, range(4), first_variables=FIRST, prob=PROB, seed=seed)
    result = assert_proved(problem, on_highs(joined(irregular, range(4), PROB, seed=seed)))
    at = dpme.evaluate(problem, result.x)
    for name in range(4):
        problem.load_into(model := irregular(name, seed), at, name)
        assert model.cost() == pytest.approx(at.first_stage + at.outcomes[name], abs=1e-6)
        rows = model.component_data_objects(pyo.Constraint)
        assert min(row.slack() for row in rows) > -1e-6


@pytest.mark.parametrize("seed", range(4))
def test_a_cost_that_is_convex_in_both_stages_stays_convex(seed, tmp_path):
    options = {"seed": seed, "is_quadratic": True}
    problem = dpme.from_pyomo(irregular, range(4), first_variables=FIRST, prob=PROB, **options)
    assert "nonconvex" not in str(problem)
    assert_proved(problem, on_scip(joined(irregular, range(4), PROB, **options), tmp_path))


@pytest.mark.parametrize(
    "term",
    [
        lambda m, d: m.price * m.sold * -1 + 0.8 * m.price**2,
        lambda m, d: -d / 5 * m.price * m.sold + 0.2 * m.sold**2 + 4 * m.price,
        lambda m, d: 2.5 * m.x - 0.2 * m.x**2,
        lambda m, d: d / 20 * m.x * m.price - m.price,
    ],
    ids=["price", "random price", "concave", "random product of x"],
)
def test_products_are_proved_optimal(term, tmp_path):
    def change(m, name):
        m.price = pyo.Var(bounds=(0, 4))
        m.cost.expr += term(m, float(name[1:]))

    first = ["x", "price"]
    problem = dpme.from_pyomo(newsvendor, DEMANDS, first_variables=first, prob=PROB, change=change)
    whole = joined(newsvendor, DEMANDS, PROB, first, change=change)
    assert_proved(problem, on_scip(whole, tmp_path))


def test_risk_sees_a_first_stage_cost_and_a_constant_that_are_random():
    def change(m, name):
        m.cost.expr += float(name[1:]) * (0.4 * m.x + 1)

    risk = dpme.CVaR(0.75)
    problem = dpme.from_pyomo(newsvendor, DEMANDS, first_variables=FIRST, risk=risk, change=change)
    demand = np.array([2, 4, 6, 8])
    worst = np.max(5 - 3 * np.minimum(5, demand) + demand * 3)
    assert dpme.evaluate(problem, [5]).objective == pytest.approx(worst)


def test_a_model_may_have_no_second_stage():
    def creator(name):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(within=pyo.NonNegativeReals)
        m.cover = pyo.Constraint(expr=m.x >= name)
        m.cost = pyo.Objective(expr=2 * m.x + 1)
        return m

    assert_proved(dpme.from_pyomo(creator, [3, 7, 5], first_variables=FIRST), 15)
    assert_proved(dpme.from_pyomo(creator, [3], first_variables=FIRST), 7)


def test_what_is_deactivated_or_fixed_does_not_bind():
    def change(m, name):
        m.off = pyo.Block()
        m.off.bonus = pyo.Var(bounds=(0, 2))
        m.off.never = pyo.Constraint(expr=m.x <= 1)
        m.off.deactivate()
        m.some = pyo.Constraint([1, 9], rule=lambda m, most: m.x <= most)
        m.some[1].deactivate()
        m.part = pyo.Var([0.1, 0.2], initialize=lambda m, value: value)
        m.part.fix()
        m.rounded = pyo.Constraint(expr=sum(m.part.values()) == 0.3)
        m.alias = pyo.Reference(m.part[:])
        m.cost.expr -= m.off.bonus

    problem = dpme.from_pyomo(newsvendor, DEMANDS, first_variables=FIRST, change=change)
    assert_proved(problem, 6 - 3 * (2 + 4 + 6 + 6) / 4 - 2)


def test_the_models_are_not_kept():
    alive, counts = weakref.WeakSet(), []

    def creator(name):
        gc.collect(0 if len(counts) < 5 else 2)
        counts.append(len(alive))
        alive.add(model := newsvendor(name))
        return model

    problem = dpme.from_pyomo(creator, [f"d{k}" for k in range(6)], first_variables=FIRST)
    assert counts[-1] <= 1
    gc.collect()
    assert (len(alive), problem.scenario_count) == (0, 6)
    assert len(lower(problem).model.second.h_hi.varying) == 1


_ON_RANKS = """
import numpy as np, pytest, dpme
from mpi4py.MPI import COMM_WORLD as comm
from pyomo_cases import irregular, newsvendor

built = []
def creator(name):
    built.append(name)
    return irregular(name, seed=3)

problem = dpme.from_pyomo(creator, range(7), first_variables="x", comm=comm)
assert comm.allgather(built) == [[0, 1, 2], [3, 4, 5, 6]]
alone = dpme.from_pyomo(creator, range(7), first_variables="x")
assert problem._names == alone._names
for name in "q W T h_lo h_hi y_lo y_hi prob".split():
    assert np.array_equal(getattr(problem.scenarios, name), getattr(alone.scenarios, name))
assert dpme.solve(problem, comm=comm).objective == pytest.approx(dpme.solve(alone).objective, 1e-4)
assert dpme.from_pyomo(creator, [0], first_variables="x", comm=comm).scenario_count == 1
with pytest.raises(dpme.ModelError, match="scenario dnan"):
    dpme.from_pyomo(lambda name: name != "dnan" and newsvendor(name), ["d1", "dnan"],
                    first_variables="x", comm=comm)
print("agreed")
"""


@pytest.mark.slow
def test_each_rank_builds_only_its_own_models():
    command = [*mpiexec(), "-n", "2", sys.executable, "-m", "mpi4py", "-c", _ON_RANKS]
    here = Path(__file__).parent
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=here)
    assert done.stdout.count("agreed") == 2, done.stderr


def test_variables_that_are_named_after_their_scenario_work_but_warn():
    def change(m, name):
        m.spare = pyo.Var([name], range(9), bounds=(0, 1))
        m.cost.expr -= sum(m.spare.values())

    names = [f"d{10 + k}" for k in range(15)]
    with pytest.warns(UserWarning, match=r"such as spare\[d24,8\]"):
        problem = dpme.from_pyomo(newsvendor, names, first_variables=FIRST, change=change)
    assert_proved(problem, -29)


@pytest.mark.parametrize(
    ("term", "optimum"),
    [
        (lambda x, y, demand: (y - x / 2) ** 2, -3.75),
        (lambda x, y, demand: demand / 10 * x**2, -4.53125),
        (lambda x, y, demand: -0.15 * x**2, -20),
        (lambda x, y, demand: demand / 10 * x, -6),
    ],
    ids=["joint square", "random square", "concave", "random cost"],
)
def test_a_first_stage_far_from_zero_loses_no_digits(term, optimum):
    def creator(demand):
        m = pyo.ConcreteModel()
        m.x, m.y = pyo.Var(bounds=(1e4, 1e4 + 10)), pyo.Var(bounds=(0, demand))
        x = m.x - 1e4
        m.stock = pyo.Constraint(expr=m.y <= x + 1)
        m.cost = pyo.Objective(expr=x - 3 * m.y + term(x, m.y, demand))
        return m

    problem = dpme.from_pyomo(creator, [2, 4, 6, 8], first_variables=FIRST)
    at = dpme.evaluate(problem, assert_proved(problem, optimum).x)
    problem.load_into(model := creator(6), at, 6)
    assert model.cost() == pytest.approx(at.first_stage + at.outcomes[2], abs=1e-3)


def test_a_random_cost_of_a_far_first_stage_does_not_swamp_the_recourse():
    def change(m, name):
        m.far = pyo.Var(bounds=(1e7, 1e7 + 10))
        m.tie = pyo.Constraint(expr=m.far - m.x == 1e7)
        m.cost.expr += (float(name[1:]) - 5) * m.far

    problem = dpme.from_pyomo(newsvendor, DEMANDS, first_variables=["x", "far"], change=change)
    assert dpme.solve(problem, "global").objective == pytest.approx(-7.5, abs=1e-4)
