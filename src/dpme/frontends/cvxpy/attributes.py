"""What the attributes of cvxpy's variables say about their entries: integrality and structure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.frontends.cvxpy.forms import positions
from dpme.model.fields import Index, Mask


def marked(variables: Sequence[cp.Variable], attribute: str) -> Mask:
    """The entries that have the attribute, with the variables joined row by row."""
    marks = (_marked(variable, attribute).ravel() for variable in variables)
    return np.concatenate([np.empty(0, dtype=bool), *marks])


def require_continuous_adversary(variables: Sequence[cp.Variable]) -> None:
    for variable in variables:
        if _marked(variable, "boolean").any() or _marked(variable, "integer").any():
            raise ModelError(
                f"Variable {variable.name()} is integer or boolean, but the stages have opposite "
                "senses, so the second must be continuous to be dualised. Relax it, or if both "
                "stages serve one aim, give them the same sense."
            )


def sources(variable: cp.Variable) -> Index | None:
    """For each entry of a structured variable, the first that it must equal, or -1 for zero."""
    source = positions(variable.shape)
    if variable.sparse_idx is not None:
        pattern = (np.ones(len(variable.sparse_idx[0])), variable.sparse_idx)
        return np.where(sp.coo_array(pattern, shape=variable.shape).toarray(), source, -1)
    if variable.attributes["diag"]:
        return np.where(np.eye(variable.shape[-1]), source, -1)
    if variable.ndim > 1 and variable.is_symmetric():
        return np.minimum(source, source.swapaxes(-1, -2))
    return None


def _marked(variable: cp.Variable, attribute: str) -> Mask:
    given: Any = variable.attributes[attribute]
    shape = variable.shape or (1,)
    if isinstance(given, bool | np.bool_):
        return np.full(shape, given)
    mask = np.zeros(shape, dtype=bool)
    try:
        index = np.array(list(given))
        if index.size:
            # cvxpy solves with one sequence an axis, and documents one tuple an entry. Where
            # both readings fit, we follow what it does.
            by_axis = index if len(index) == len(shape) else np.atleast_2d(index.T)
            mask.flat[np.ravel_multi_index(tuple(by_axis), shape)] = True
    except (TypeError, ValueError):
        raise ModelError(
            f"Variable {variable.name()} of shape {variable.shape} has {attribute}={given!r}. "
            "Give True, or one sequence of positions for each axis, as np.nonzero(mask) does."
        ) from None
    return mask
