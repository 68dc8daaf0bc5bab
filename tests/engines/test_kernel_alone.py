"""The kernel with no library behind it."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from core_cases import close_to
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from oracles import lp_optimum, qp_optimum

from dpme.engines.batch import Batch, Pattern
from dpme.engines.kernel.engine import solve_batch

INF = np.inf
KINDS = ("free", "lower", "upper", "ranged", "fixed", "mixed")
quick = settings(
    max_examples=60, derandomize=True, database=None, deadline=None, phases=[Phase.generate]
)


@dataclass
class Programs:
    """Dense arrays, each with a leading axis of programs, in the order that the oracle takes."""

    c: np.ndarray
    H: np.ndarray
    A: np.ndarray
    row_lo: np.ndarray
    row_hi: np.ndarray
    lo: np.ndarray
    hi: np.ndarray

    def __getitem__(self, k):
        return [array[k] for array in vars(self).values()]

    def batch(self):
        a, h = np.nonzero(self.A.any(axis=0)), np.nonzero(np.triu(self.H.any(axis=0)))
        limits = self.lo, self.hi, self.row_lo, self.row_hi
        finite = (np.isfinite(limit).any(axis=0) for limit in limits)
        pattern = Pattern(*a, *h, *finite, (self.row_lo == self.row_hi).all(axis=0))
        data = self.c, self.A[:, *a], self.H[:, *h], *limits
        columns = (array[:1].T if (array == array[0]).all() else array.T for array in data)
        return Batch(pattern, len(self.c), *columns)


def bounds_and_prices(rng, kinds, point, degenerate):
    """Bounds that `point` meets, and multipliers that are complementary to them.

    A mixed entry takes another kind in each program. A degenerate bound binds at no price.
    """
    kinds = np.array(kinds, dtype=str)
    kind = np.where(kinds == "mixed", rng.choice(KINDS[:5], point.shape), kinds)
    side = rng.integers(3, size=point.shape)
    below, above = (
        (side != k) * rng.integers(1, 4, point.shape) * (kind != "fixed") for k in (0, 1)
    )
    lo = np.where(np.isin(kind, ("free", "upper")), -INF, point - below)
    hi = np.where(np.isin(kind, ("free", "lower")), INF, point + above)
    size = rng.integers(0 if degenerate else 1, 3, (2, *point.shape))
    return lo, hi, size[0] * (lo == point) - size[1] * (hi == point)


@st.composite
def solvable_programs(draw, curvatures=("none",)):
    """Programs built around a KKT point, and their optimal values."""
    variables = draw(st.lists(st.sampled_from(KINDS), min_size=1, max_size=8))
    rows = draw(st.lists(st.sampled_from(KINDS), max_size=6))
    count, curvature = draw(st.sampled_from([1, 3, 17, 70])), draw(st.sampled_from(curvatures))
    degenerate, dependent, varying = (draw(st.booleans()) for _ in range(3))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, m = len(variables), len(rows)

    A = rng.integers(-2, 3, (m, n)) * (rng.random((m, n)) < 0.7) * np.ones((count, 1, 1))
    A *= rng.uniform(0.5, 1.5, A.shape) if varying else 1
    if dependent and m > 1:
        A[:, -1] = A[:, :-1][:, :2].sum(axis=1)
    root = {
        "none": np.zeros((n, 1)),
        "diagonal": np.diag(rng.integers(0, 3, n)),
        "dense": rng.normal(size=(n, rng.integers(1, n + 1))),
    }[curvature]
    H = (
        root
        @ root.T
        * (rng.uniform(0.5, 1.5, (count, 1, 1)) if varying else np.ones((count, 1, 1)))
    )

    v = rng.integers(-2, 3, (count, n)).astype(float)
    lo, hi, reduced = bounds_and_prices(rng, variables, v, degenerate)
    row_lo, row_hi, dual = bounds_and_prices(rng, rows, np.matvec(A, v), degenerate)
    c = reduced + np.vecmat(dual, A) - np.matvec(H, v)
    programs = Programs(c, H, A, row_lo, row_hi, lo, hi)
    return programs, values(programs, v)


def values(p, v):
    return np.vecdot(p.c + np.matvec(p.H, v) / 2, v)


def assert_optimal(p, solution, optima):
    """Every program that is called solved has the optimal value and meets its KKT conditions."""
    solved = solution.solved
    p, v, dual = Programs(*p[solved]), solution.v.T[solved], solution.dual.T[solved]
    assert values(p, v) == close_to(optima[solved], 1e-6)
    reduced = p.c + np.matvec(p.H, v) - np.vecmat(dual, p.A)
    for at, price, lo, hi in (
        (v, reduced, p.lo, p.hi),
        (np.matvec(p.A, v), dual, p.row_lo, p.row_hi),
    ):
        assert np.maximum(lo - at, at - hi).max(initial=0) < 1e-6
        slack = np.where(price > 0, at - lo, hi - at)
        assert np.abs(price * np.minimum(slack, 1)).max(initial=0) < 1e-5


@pytest.mark.parametrize("curvature", ["none", "diagonal", "dense"])
def test_the_kernel_agrees_with_an_independent_solver(curvature):
    solved = []

    @quick
    @given(solvable_programs([curvature]))
    def check(case):
        programs, optima = case
        solution = solve_batch(programs.batch())
        assert_optimal(programs, solution, optima)
        solved.append(solution.solved.mean())
        if solution.solved[0]:
            assert values(programs, solution.v.T)[0] == close_to(qp_optimum(*programs[0]), 1e-6)

    check()
    # The kernel may give a program up, but it is of no use if it often does.
    assert np.mean(solved) > 0.99


@quick
@given(solvable_programs(["none", "dense"]), st.sampled_from([1e-4, 1.0, 100.0]))
def test_an_infeasible_program_is_never_solved_and_spoils_no_neighbour(case, gap):
    p, optima = case
    count, n = p.c.shape
    infeasible = np.arange(count) % 2 == 0
    p.A = np.concatenate([p.A, np.ones((count, 2, n))], axis=1)
    p.row_lo = np.column_stack([p.row_lo, np.where(infeasible, gap, -20), np.full(count, -INF)])
    p.row_hi = np.column_stack([p.row_hi, np.full(count, INF), np.where(infeasible, 0, 20)])
    solution = solve_batch(p.batch())
    assert not solution.solved[infeasible].any()
    assert solution.solved[~infeasible].sum() >= 0.9 * (~infeasible).sum()
    assert_optimal(p, solution, optima)


@quick
@given(solvable_programs(["none", "dense"]), st.sampled_from([1e-4, 1.0, 100.0]))
def test_an_unbounded_program_is_never_solved(case, slope):
    """Two more variables can rise together for ever, and leave every row as it was."""
    p, _ = case
    count = len(p.c)
    p.A = np.concatenate([p.A, p.A[..., :1], -p.A[..., :1]], axis=2)
    p.H = np.pad(p.H, ((0, 0), (0, 2), (0, 2)))
    p.c = np.hstack([p.c, np.tile([1, -1 - slope], (count, 1))])
    p.lo, p.hi = np.pad(p.lo, ((0, 0), (0, 2))), np.hstack([p.hi, np.full((count, 2), INF)])
    assert not solve_batch(p.batch()).solved.any()


@quick
@given(solvable_programs(), st.integers(0, 2**32))
def test_an_arbitrary_lp_is_solved_only_if_it_has_that_optimum(case, seed):
    rng, p = np.random.default_rng(seed), Programs(*case[0][:3])
    shift = rng.integers(-2, 3, p.row_lo.shape)
    p = replace(p, c=rng.integers(-2, 3, p.c.shape) * 1.0)
    p = replace(p, row_lo=p.row_lo + shift, row_hi=p.row_hi + shift)
    optima = np.array([lp_optimum(p.c[k], *p[k][2:]) for k in range(len(p.c))])
    assert_optimal(p, solve_batch(p.batch()), optima)


def knapsacks(count):
    """Take the best of six items to a total of 1, each with room for 2, which never binds."""
    n, zeros = 6, np.zeros
    c = -np.random.default_rng(0).uniform(1, 2, (count, n))
    rows = np.ones((count, 1, n)), np.full((count, 1), -INF), np.ones((count, 1))
    return Programs(c, zeros((count, n, n)), *rows, zeros((count, n)), np.full((count, n), 2.0))


@pytest.mark.parametrize("count", [511, 512, 1501])
@pytest.mark.parametrize("capacity", [5.0, 2 + 1e-4, INF], ids=["broken", "just", "unbounded"])
def test_a_bound_that_binds_in_few_programs_of_a_large_batch_is_honoured(count, capacity):
    p = knapsacks(count)
    p.row_hi[[1, 203, count - 1]] = capacity
    taken = np.clip(p.row_hi - 2 * np.arange(6), 0, 2)
    solution = solve_batch(p.batch())
    assert solution.solved.all()
    assert_optimal(p, solution, np.vecdot(np.sort(p.c), taken))


def test_a_program_made_infeasible_by_seldom_binding_bounds_is_not_solved():
    p = knapsacks(600)
    p.row_lo[:], p.row_hi[77] = 0.5, 14
    p.row_lo[77] = 13
    assert np.flatnonzero(~solve_batch(p.batch()).solved).tolist() == [77]


def test_the_kernel_leaves_its_input_unchanged():
    batch, copy = knapsacks(512).batch(), knapsacks(512).batch()
    solve_batch(batch)
    for name in "c", "a", "lo", "hi", "row_lo", "row_hi":
        np.testing.assert_array_equal(getattr(batch, name), getattr(copy, name))


def test_a_cost_near_zero_seldom_holds_the_kernel_back():
    """A nearly destroyed arc has such a cost: min tiny u + v + w, with u + v >= 1 and w >= 1."""
    tiny, ones = np.logspace(-12, -3, 640), np.ones((640, 2))
    c, A = np.column_stack([tiny, ones]), ones[:, :, None] * [[1, 1, 0], [0, 0, 1]]
    programs = Programs(c, np.zeros((640, 3, 3)), A, ones, INF * ones, 0 * c, INF * c)
    solution = solve_batch(programs.batch())
    solved = solution.solved
    assert solved.mean() > 0.97  # The rest go to a library, at ten times the cost.
    assert (c.T * solution.v).sum(axis=0)[solved] == pytest.approx(1 + tiny[solved], abs=2e-9)
