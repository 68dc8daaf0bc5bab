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

from dpme.engines.batch import Pattern

_MOST_UPDATES = 20_000_000
"""Multiply-adds in one factorisation. The plan lists each, so this bounds its memory."""


class Plan(NamedTuple):
    """K's strict lower triangle is stored by columns, with its fill; its diagonal follows."""

    variables: int  # activities included
    unknowns: int
    entries: int
    lower_bounds: int
    bounds: int
    first_changed: int  # no earlier entry of K changes in the factorisation
    start: Any  # (unknowns + 1,): each column's first entry
    row: Any  # (entries,)
    target: Any  # the entry that each update of the factorisation changes, in order
    bounded: Any  # (bounds,): the variable of each bound; lower bounds come first
    variable_at: Any  # (n,): the unknown of each of the pattern's variables
    row_at: Any  # (m,)
    activity_at: Any  # (m,): -1 for an equality
    a_at: Any  # the entry of K that holds each entry of A
    h_at: Any


@functools.lru_cache(maxsize=8)
def plan_for(pattern: Pattern) -> Plan | None:
    """Plan the factorisation, or return None if it is too large for the kernel."""
    n, m = pattern.n, pattern.m
    ranged = np.flatnonzero(~pattern.is_equality)
    variables = n + len(ranged)
    unknowns = variables + m
    heads = np.concatenate([pattern.a_cols, pattern.h_cols, np.arange(n, variables)])
    tails = np.concatenate([variables + pattern.a_rows, pattern.h_rows, variables + ranged])

    neighbours: list[set[int]] = [set() for _ in range(unknowns)]
    for head, tail in zip(heads.tolist(), tails.tolist(), strict=True):
        if head != tail:
            neighbours[head].add(tail)
            neighbours[tail].add(head)
    order = _minimum_degree(neighbours, (range(variables), range(variables, unknowns)))
    if order is None:
        return None

    at = np.argsort(order)
    counts = np.array([len(neighbours[node]) for node in order])
    start = np.concatenate([[0], np.cumsum(counts)])
    below = at[[other for node in order for other in neighbours[node]]]
    keys = np.sort(np.repeat(np.arange(unknowns), counts) * unknowns + below)
    column, row = np.divmod(keys, unknowns)

    def locate(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        key = np.minimum(i, j) * unknowns + np.maximum(i, j)
        return np.where(i == j, len(keys) + i, np.searchsorted(keys, key))

    # Entry p of a column pairs with itself and with each later entry of that column.
    partners = start[column + 1] - np.arange(len(keys))
    p = np.repeat(np.arange(len(keys)), partners)
    q = p + np.arange(len(p)) - np.repeat(np.cumsum(partners) - partners, partners)
    target = locate(row[p], row[q])

    lower = at[np.flatnonzero(np.concatenate([pattern.has_lo, pattern.has_row_lo[ranged]]))]
    upper = at[np.flatnonzero(np.concatenate([pattern.has_hi, pattern.has_row_hi[ranged]]))]
    activity_at = np.full(m, -1)
    activity_at[ranged] = at[n:variables]
    arrays = (
        start,
        row,
        target,
        np.concatenate([np.sort(lower), np.sort(upper)]),
        at[:n],
        at[variables:],
        activity_at,
        locate(at[variables + pattern.a_rows], at[pattern.a_cols]),
        locate(at[pattern.h_rows], at[pattern.h_cols]),
    )
    first_changed = int(target.min(initial=len(keys)))
    sizes = (variables, unknowns, len(keys), len(lower), len(lower) + len(upper), first_changed)
    return Plan._make((*sizes, *(array.astype(np.int32) for array in arrays)))


def _minimum_degree(neighbours: list[set[int]], stages: tuple[range, ...]) -> list[int] | None:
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
            if updates > _MOST_UPDATES:
                return None
            eliminated[node] = True
            order.append(node)
            for other in neighbours[node]:
                neighbours[other] |= neighbours[node]
                neighbours[other] -= {other, node}
                if other in stage:
                    heapq.heappush(heap, (len(neighbours[other]), other))
    return order
