"""The sparsity analysis that all lanes share.

Each row that is not an equality gets a variable for its activity, which leaves equalities and
bounds. The unknowns of the Newton system

    K = [H + Theta   A'    ]
        [A           -delta]

are numbered in the order of elimination: every variable, then every row. Eliminating the
variables first forms the normal equations, which need no pivoting.
"""

import functools
import heapq
from typing import Any, NamedTuple

import numpy as np

from dpme.engines.batch import Mask, Pattern

MOST_UPDATES = 10_000_000
"""Multiply-adds in one factorisation. The plan lists each, so this bounds its memory."""


class FactorPlan(NamedTuple):
    """K's strict lower triangle is stored by columns, with its fill; its diagonal follows."""

    variables: int  # activities included
    unknowns: int
    entries: int
    bounds: int
    is_coupled: int  # H is not diagonal or there are cones, so factoring needs a copy of K
    start: Any  # (unknowns + 1,): each column's first entry
    row: Any  # (entries,)
    # Row i of the triangle is two runs: 2i over the variables' columns, 2i + 1 over the rows'.
    first_earlier: Any  # (2 * unknowns + 1,)
    earlier: Any  # (entries,)
    earlier_column: Any
    # Factoring takes K[left] * K[right] / pivot[through] from an entry, for each of its updates.
    first_update: Any  # (entries + 1,)
    left: Any
    right: Any
    through: Any
    first_bound: Any  # (variables + 1,): each variable's first bound
    variable_at: Any  # (n,): the unknown of each of the pattern's variables
    row_at: Any  # (m,)
    activity_at: Any  # (m,): -1 for an equality
    a_at: Any  # the entry of K that holds each entry of A
    h_at: Any
    sign: Any  # (bounds,): 1.0 for a lower bound, and -1.0 for an upper one


@functools.lru_cache(maxsize=8)
def plan_for(pattern: Pattern) -> FactorPlan | None:
    """FactorPlan the factorisation, or return None if it is too large for the kernel."""
    n, m = pattern.n, pattern.m
    ranged = np.flatnonzero(~pattern.is_equality)
    variables = n + len(ranged)
    unknowns = variables + m
    neighbours = _graph(pattern)
    order = _minimum_degree(neighbours, (range(variables), range(variables, unknowns)))
    if order is None:
        return None

    at = np.argsort(order)
    counts = np.array([len(neighbours[node]) for node in order])
    start = np.concatenate([[0], np.cumsum(counts)])
    below = at[[other for node in order for other in neighbours[node]]]
    keys = np.sort(np.repeat(np.arange(unknowns), counts) * unknowns + below)
    column, row = np.divmod(keys, unknowns)

    locate = functools.partial(_locate, keys, unknowns)
    run = 2 * row + (column >= variables)
    earlier = np.argsort(run, kind="stable")

    lower = at[np.flatnonzero(np.concatenate([pattern.has_lo, pattern.has_row_lo[ranged]]))]
    upper = at[np.flatnonzero(np.concatenate([pattern.has_hi, pattern.has_row_hi[ranged]]))]
    bounded = np.append(lower, upper)
    by_variable = np.argsort(bounded, kind="stable")
    sign = np.where(by_variable < len(lower), 1.0, -1.0)
    activity_at = np.full(m, -1)
    activity_at[ranged] = at[n:variables]
    arrays = (
        start,
        row,
        np.searchsorted(run[earlier], np.arange(2 * unknowns + 1)),
        earlier,
        column[earlier],
        *_updates(keys, start),
        np.searchsorted(bounded[by_variable], np.arange(variables + 1)),
        at[:n],
        at[variables:],
        activity_at,
        locate(at[variables + pattern.a_rows], at[pattern.a_cols]),
        locate(at[pattern.h_rows], at[pattern.h_cols]),
    )
    is_coupled = int((row < variables).any() or bool(pattern.cones))
    sizes = (variables, unknowns, len(keys), len(bounded), is_coupled)
    return FactorPlan._make((*sizes, *(array.astype(np.int32) for array in arrays), sign))


def entries_at(plan: FactorPlan, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """The entries of K that join some pairs of unknowns."""
    column = np.repeat(np.arange(plan.unknowns), np.diff(plan.start))
    return _locate(column * plan.unknowns + plan.row, plan.unknowns, i.astype(np.intp), j)


def _locate(keys: np.ndarray, unknowns: int, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    key = np.minimum(i, j) * unknowns + np.maximum(i, j)
    return np.where(i == j, len(keys) + i, np.searchsorted(keys, key))


def _updates(keys: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, ...]:
    """Two entries of a column update the entry where their rows meet. List those by that entry."""
    unknowns = len(start) - 1
    column, row = np.divmod(keys, unknowns)
    left, right = pairs_within(start, with_itself=False)
    target = np.searchsorted(keys, row[left] * unknowns + row[right])
    order = np.argsort(target, kind="stable")
    first = np.searchsorted(target[order], np.arange(len(keys) + 1))
    return first, left[order], right[order], column[left[order]]


def pairs_within(start: np.ndarray, with_itself: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each entry with each later entry of its run, for runs that begin at `start`."""
    entries, skip = np.arange(start[-1]), int(not with_itself)
    left, offset = spread(np.repeat(start[1:], np.diff(start)) - entries - skip)
    return left, left + skip + offset


def spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs (i, k) with k below counts[i]."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)


def without_upper_bounds(plan: FactorPlan, variables: Mask) -> FactorPlan:
    """The same plan, less the upper bounds of some of the pattern's variables."""
    owner = np.repeat(np.arange(plan.variables), np.diff(plan.first_bound))
    is_chosen = np.zeros(plan.variables, dtype=bool)
    is_chosen[plan.variable_at] = variables
    kept = (plan.sign > 0) | ~is_chosen[owner]
    first_bound = np.searchsorted(owner[kept], np.arange(plan.variables + 1)).astype(np.int32)
    return plan._replace(bounds=int(kept.sum()), first_bound=first_bound, sign=plan.sign[kept])


@functools.lru_cache(maxsize=8)
def suits_kernel(pattern: Pattern) -> bool:
    """False where a library, free to keep dense columns out of the normal equations, is faster.

    The weights are fitted to the size section of benchmarks/speed.py.
    """
    if (plan := plan_for(pattern)) is None:
        return False
    overhead = 100 * (len(pattern.a_rows) + plan.unknowns)
    if len(plan.left) <= overhead:
        return True
    neighbours = _graph(pattern)
    if _minimum_degree(neighbours, (range(plan.unknowns),)) is None:
        return True
    return len(plan.left) <= overhead + 3 * sum(len(column) ** 2 for column in neighbours)


def has_factor_within(pattern: Pattern, updates: float) -> bool:
    """Where the answer is no, it comes much sooner than a plan would."""
    neighbours = _graph(pattern)
    variables = len(neighbours) - pattern.m
    stages = range(variables), range(variables, len(neighbours))
    return _minimum_degree(neighbours, stages, updates) is not None


def _graph(pattern: Pattern) -> list[set[int]]:
    """The off-diagonal entries of K, as each unknown's neighbours."""
    n, ranged = pattern.n, np.flatnonzero(~pattern.is_equality)
    variables = n + len(ranged)
    heads = np.concatenate([pattern.a_cols, pattern.h_cols, np.arange(n, variables)])
    tails = np.concatenate([variables + pattern.a_rows, pattern.h_rows, variables + ranged])

    neighbours: list[set[int]] = [set() for _ in range(variables + pattern.m)]
    for head, tail in zip(heads.tolist(), tails.tolist(), strict=True):
        if head != tail:
            neighbours[head].add(tail)
            neighbours[tail].add(head)
    end = len(neighbours)
    for cone in reversed(pattern.cones):  # A cone's scaling joins its rows.
        rows, end = set(range(end - cone.size, end)), end - cone.size
        for row in rows:
            neighbours[row] |= rows - {row}
    return neighbours


def _minimum_degree(
    neighbours: list[set[int]], stages: tuple[range, ...], most: float = MOST_UPDATES
) -> list[int] | None:
    """Eliminate each stage's nodes in turn. A node's set ends up as its column of the factor."""
    order: list[int] = []
    eliminated = [False] * len(neighbours)
    updates = 0
    for stage in stages:
        heap = [(len(neighbours[node]), node) for node in stage]
        heapq.heapify(heap)
        while heap:
            degree, node = heapq.heappop(heap)
            if eliminated[node] or degree != len(neighbours[node]):
                continue
            updates += degree * (degree + 1) // 2
            if updates > most:
                return None
            eliminated[node] = True
            order.append(node)
            for other in neighbours[node]:
                neighbours[other] |= neighbours[node]
                neighbours[other] -= {other, node}
                if other in stage:
                    heapq.heappush(heap, (len(neighbours[other]), other))
    return order
