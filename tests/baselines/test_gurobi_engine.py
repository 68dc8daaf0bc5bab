import gc
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from baseline_cases import require_bundled_gurobi_licence
from scipy.optimize import Bounds, LinearConstraint, milp

import dpme
from dpme.engines.batch import Batch, column, triplets
from dpme.engines.gurobi import GurobiEngine
from dpme.model.cones import Cone

pytest.importorskip("gurobipy")
N, M, COUNT = 5, 5, 12
DATA = ("c", "a", "h", "lo", "hi", "row_lo", "row_hi")


def random_batch(seed, quadratic, varying=DATA):
    """Feasible at (1, 0, ..., 0), with an equality, a range, both one-sided rows and a free row."""
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(M, N, COUNT))
    a[:, 0] = 1
    roots = rng.normal(size=(COUNT, N, N - 2))
    h = np.einsum("bik,bjk->ijb", roots, roots)[np.triu_indices(N)]
    row_lo, row_hi = 1 - rng.random((M, COUNT)), 1 + rng.random((M, COUNT))
    row_lo[0] = row_hi[0] = 1
    row_lo[[2, 4]], row_hi[[3, 4]], row_hi[1, 1::3] = -np.inf, np.inf, np.inf
    data = {
        "c": 3 * rng.normal(size=(N, COUNT)),
        "a": a.reshape(-1, COUNT),
        "h": h if quadratic else np.empty((0, 1)),
        "lo": -rng.uniform(0.5, 1, (N, COUNT)),
        "hi": rng.uniform(1, 2, (N, COUNT)),
        "row_lo": row_lo,
        "row_hi": row_hi,
    }
    data = {name: array if name in varying else array[:, :1] for name, array in data.items()}
    bounds = [array[:, 0] for array in (data["lo"], data["hi"], row_lo, row_hi)]
    one = single(np.zeros(N), np.full((N, N), quadratic), np.ones((M, N)), bounds[:2], bounds[2:])
    return replace(one, count=COUNT, **data)


def single(c, H, A, bounds, row_bounds):
    return Batch.single(c, triplets(H), triplets(A), bounds, row_bounds)


def dense(batch, index):
    c, a, h, *bounds = (column(getattr(batch, name), index) for name in DATA)
    upper = sp.coo_array((h, (batch.pattern.h_rows, batch.pattern.h_cols)), (N, N)).toarray()
    return c, a.reshape(M, N), upper + np.triu(upper, 1).T, *bounds


def least(multiplier, lo, hi):
    """The least of multiplier'v over a box."""
    active = abs(multiplier) > 1e-9
    return multiplier[active] @ np.where(multiplier > 0, lo, hi)[active]


@pytest.mark.parametrize("quadratic", [0.0, 1.0])
@pytest.mark.parametrize("varying", [DATA, (), ("c",), ("a", "row_hi"), ("h",), ("lo", "row_lo")])
def test_each_program_meets_its_optimality_conditions(quadratic, varying):
    batch = random_batch(0, quadratic, varying)
    solution = GurobiEngine().solve(batch)
    assert solution.solved.all()
    for index in range(COUNT):
        c, A, H, lo, hi, row_lo, row_hi = dense(batch, index)
        v, dual = solution.v[:, index], solution.dual[:, index]
        assert max(*(lo - v), *(v - hi), *(row_lo - A @ v), *(A @ v - row_hi)) < 1e-8
        slope = c + H @ v
        bound = least(dual, row_lo, row_hi) + least(slope - A.T @ dual, lo, hi)
        assert slope @ v == pytest.approx(bound, abs=1e-7)
        rows = LinearConstraint(A, row_lo, row_hi)
        best = milp(slope, constraints=rows, bounds=Bounds(lo, hi)).fun
        assert slope @ v == pytest.approx(best, abs=1e-7)


def test_infeasible_and_unbounded_programs_do_not_spoil_their_neighbours(capfd):
    bounds = np.zeros(1), np.ones(1)
    batch = replace(
        single(np.ones(1), np.zeros((1, 1)), np.ones((1, 1)), bounds, bounds),
        count=4,
        c=np.array([[1.0, 1, -1, 2]]),
        hi=np.array([[1, 1, np.inf, 1]]),
        row_lo=np.array([[0.5, 2, 0, 0.25]]),
        row_hi=np.array([[np.inf]]),
    )
    solution = GurobiEngine().solve(batch)
    assert solution.solved.tolist() == [True, False, False, True]
    assert solution.v[0, [0, 3]] == pytest.approx([0.5, 0.25])
    assert solution.dual[0, [0, 3]] == pytest.approx([1, 2])
    assert capfd.readouterr() == ("", "")


def without_rows(n):
    bounds, none = (np.zeros(n), np.full(n, np.inf)), (np.empty(0), np.empty(0))
    return single(-np.ones(n), 2 * sp.eye_array(n), sp.coo_array((0, n)), bounds, none)


def test_a_program_needs_no_rows():
    assert GurobiEngine().solve(without_rows(2)).v.ravel() == pytest.approx([0.5, 0.5])


def test_threads_get_the_answers_of_a_serial_run():
    engine, batches = GurobiEngine(), [random_batch(seed, seed % 2.0) for seed in range(16)]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(engine.solve, batches))
    for batch, solution in zip(batches, together, strict=True):
        assert solution.solved.all()
        np.testing.assert_array_equal(solution.v, engine.solve(batch).v)


def test_cones_are_refused():
    batch = random_batch(0, 0.0)
    batch = replace(batch, pattern=replace(batch.pattern, cones=(Cone("soc", 2),)))
    with pytest.raises(dpme.SolverUnavailableError, match="conic"):
        GurobiEngine().solve(batch)


def test_the_size_limit_is_explained_and_leaves_the_engine_usable():
    require_bundled_gurobi_licence()
    engine = GurobiEngine()
    with pytest.raises(dpme.SolverUnavailableError, match=r"too small for .* 201 variables"):
        engine.solve(without_rows(201))
    assert engine.solve(without_rows(200)).solved.all()


def test_a_solve_takes_one_licence_token_and_gives_it_back(monkeypatch):
    import gurobipy

    events = []

    class Counted(gurobipy.Env):
        def __init__(self, **options):
            super().__init__(**options)
            events.append("taken")

        def dispose(self):
            events.append("given back")
            super().dispose()

    gc.collect()
    monkeypatch.setattr(gurobipy, "Env", Counted)
    demand = np.linspace(0, 1, 301)[:, None]
    scenarios = dpme.Scenarios(q=[2], W=[[1]], T=[[1]], h_lo=demand)
    problem = dpme.BilinearProblem(dpme.FirstStage([1]), scenarios)
    assert dpme.solve(problem, engine="gurobi", threads=3).x == pytest.approx([0.5])
    gc.collect()
    assert events == ["taken", "given back"]


def test_a_missing_package_says_what_to_install(monkeypatch):
    gc.collect()
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    with pytest.raises(dpme.SolverUnavailableError, match="pip install gurobipy"):
        GurobiEngine()
