"""Bring a solver's x, which meets the first stage's rows only roughly, into their set."""

import numpy as np
import scipy.sparse as sp

from dpme.baselines import highs
from dpme.problems.fields import Array
from dpme.problems.stages import FirstStage

_ROW_TOLERANCE = 1e-9


def satisfies_rows(first: FirstStage, x: Array) -> bool:
    activity = first.A @ x
    violation = np.maximum(first.a_lo - activity, activity - first.a_hi)
    return bool((violation <= _ROW_TOLERANCE).all())


def nearest_feasible(first: FirstStage, x: Array) -> Array:
    """The nearest point of the first stage's set, in the 1-norm."""
    x = np.clip(x, first.x_lo, first.x_hi)
    if satisfies_rows(first, x):
        return x
    activity = first.A @ x
    moves = highs.minimise(
        np.ones(2 * len(x)),
        sp.hstack([first.A, -first.A], format="csc"),
        (np.zeros(2 * len(x)), np.concatenate([first.x_hi - x, x - first.x_lo])),
        (first.a_lo - activity, first.a_hi - activity),
        "the first stage",
        primal_feasibility_tolerance=_ROW_TOLERANCE,
    )
    assert moves is not None  # there is no time limit
    return np.clip(x + moves[: len(x)] - moves[len(x) :], first.x_lo, first.x_hi)
