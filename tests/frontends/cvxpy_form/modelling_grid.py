"""The interdiction family's network, rebuilt from its documented order of edges."""

import numpy as np
from scipy.optimize import linprog


def incidence(rows, columns):
    """Net inflow by edge: a row for each inner node, and a last row for the sink."""
    source, sink = rows * columns + 1, rows * columns
    inner = np.arange(rows * columns).reshape(rows, columns)
    node = np.column_stack([np.full(rows, source), inner, np.full(rows, sink)])
    tail = np.concatenate([node[:, :-1].ravel(), inner[:-1].ravel()])
    head = np.concatenate([node[:, 1:].ravel(), inner[1:].ravel()])
    identity = np.eye(source + 1)
    return (identity[:, head] - identity[:, tail])[:-1]


def capacities(problem):
    """Each scenario's capacities, and what a full attack removes of them, both (S, edges)."""
    edges = np.arange(len(problem.first.c))
    capacity = np.asarray(problem.scenarios.q)[:, edges]
    return capacity, -np.asarray(problem.scenarios.D)[:, edges, edges]


def maximum_flow(network, capacity):
    inner = network[:-1]
    bounds = np.column_stack([-capacity, capacity])
    return -linprog(-network[-1], A_eq=inner, b_eq=np.zeros(len(inner)), bounds=bounds).fun
