"""Stochastic maximum-flow interdiction on a grid (the paper's second application).

The recourse is the dual of the maximum flow, a minimum cut. In a planar network a cut is a path
from the top to the bottom through the faces, so the dual needs one row a face, not one an edge.
"""

import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.frontends.arrays.problem import BilinearProblem
from dpme.frontends.arrays.stages import FirstStage, Scenarios
from dpme.model.fields import Array, Matrix, Vector
from dpme.support.memory import require_memory
from dpme.support.settings import require_count, require_positive

_MEAN_CAPACITY = (1.0, 10.0)
_VARIATION = (0.5, 1.5)


def interdiction(
    scenarios: int = 1000,
    seed: int = 1,
    rows: int = 5,
    columns: int = 5,
    *,
    budget: float | None = None,
    success: float = 0.75,
) -> BilinearProblem:
    """Attack the edges of an undirected grid so that the expected maximum flow is least.

    A source is joined to every node of the first column, and a sink to every node of the last.
    x[e] in [0, 1] is the effort spent on edge e, and the efforts sum to at most `budget`, by
    default half of `rows`, rounded up. The rows * (columns + 1) horizontal edges come first, row
    by row from the source, and then the (rows - 1) * columns vertical ones, row by row.

    An edge's mean capacity is uniform on [1, 10], and each scenario multiplies it by a number
    uniform on [0.5, 1.5]. An attack works with probability `success`, and then removes the share
    x[e] of the capacity. Edge e is in a scenario's minimum cut if y[e] or y[len(x) + e] is 1.

    Args:
        scenarios: How many to draw.
        seed: For all the data.
        rows: The grid's height, in nodes.
        columns: Its width.
        budget: The most effort in all.
        success: The probability that an attack works.
    """
    for name, count in {"scenarios": scenarios, "rows": rows, "columns": columns}.items():
        require_count(name, count)
    require_count("seed", seed, least=0)
    budget = (rows + 1) // 2 if budget is None else budget
    require_positive("budget", budget, zero=True)
    require_positive("success", success, zero=True)
    if success > 1:
        raise ModelError(f"success is {success!r}, but must be a probability, from 0 to 1.")
    edges = rows * (columns + 1) + (rows - 1) * columns
    require_memory(
        8.0 * edges * (7 * scenarios + 40),
        f"Interdiction on a {rows} x {columns} grid with {scenarios:,} scenarios",
    )

    # One stream a quantity, so that more scenarios extend a sample and keep its network.
    network, variation, attack = np.random.default_rng(seed).spawn(3)
    mean = network.uniform(*_MEAN_CAPACITY, edges)
    capacity = (mean * variation.uniform(*_VARIATION, (scenarios, edges))).T
    works = (attack.random((scenarios, edges)) < success).T

    first = FirstStage(c=np.zeros(edges), A=np.ones((1, edges)), a_hi=budget, x_hi=1.0)
    cuts = _minimum_cuts(_crossings(rows, columns), capacity, capacity * works)
    return BilinearProblem(first, cuts, start=np.full(edges, min(1.0, budget / edges)))


def _crossings(rows: int, columns: int) -> sp.csr_array:
    """The incidence matrix of the faces, for crossing each edge downwards or to the right.

    Row 0 is the face above the grid. The face below it is left out, as its row is redundant.
    """
    below = 1 + (rows - 1) * (columns + 1)
    face = np.pad(np.arange(1, below).reshape(rows - 1, columns + 1), ((1, 1), (0, 0)))
    face[-1] = below
    leaves = np.concatenate([face[:-1].ravel(), face[1:-1, :-1].ravel()])
    enters = np.concatenate([face[1:].ravel(), face[1:-1, 1:].ravel()])
    identity = sp.eye_array(below, below + 1, format="csc")
    return sp.csr_array(identity[:, leaves] - identity[:, enters])


def _minimum_cuts(crossings: sp.csr_array, capacity: Array, removed: Array) -> Scenarios:
    """A shortest path from the top face, where crossing edge e costs capacity - removed * x[e]."""
    edges, count = capacity.shape
    both_ways = np.tile(np.arange(edges), 2)
    supply = np.eye(1, crossings.shape[0])[0]
    savings = Vector.from_columns(-removed[both_ways])
    return Scenarios(
        q=Vector.from_columns(capacity[both_ways]),
        D=Matrix(edges, 2 * edges, both_ways, np.arange(2 * edges), savings),
        W=sp.hstack([crossings, -crossings]),
        h_lo=supply,
        h_hi=supply,
        y_hi=1.0,
        prob=np.full(count, 1 / count),
    )
