"""The deterministic equivalent's objective with exact derivatives, for the local solvers."""

import numpy as np
import scipy.sparse as sp

from dpme.baselines.equivalent import Equivalent
from dpme.model.fields import Array, Index


class Objective:
    """`pattern` is the upper triangle of the Hessian, whose values `hessian` gives in its order."""

    def __init__(self, model: Equivalent) -> None:
        self._model = model
        self._diagonal = model.H.diagonal()
        self.pattern = model.H
        self._constant = model.H.data
        if (cubic := model.cubic) is not None:
            curved = np.flatnonzero(np.diff(cubic.Q.indptr))
            mixed, within = (
                cubic.weights[cubic.owner[curved]].tocoo(),
                sp.triu(cubic.Q, format="coo"),
            )
            constant = model.H.tocoo()
            rows = np.concatenate([constant.row, mixed.col, within.row])
            cols = np.concatenate([constant.col, curved[mixed.row], within.col])
            self.pattern, slots = _union(rows, cols, len(model.g))
            in_constant, in_mixed, in_within = np.split(
                slots, [constant.nnz, constant.nnz + mixed.nnz]
            )
            self._constant = np.zeros(self.pattern.nnz)
            self._constant[in_constant] = constant.data
            self._mixed = in_mixed, mixed.data, curved[mixed.row]
            self._within = in_within, within.data, cubic.owner[within.row]

    def value(self, v: Array) -> float:
        model = self._model
        quadratic = v @ (model.g + model.H @ v - self._diagonal * v / 2)
        return float(model.offset + quadratic + (model.cubic.value(v) if model.cubic else 0.0))

    def gradient(self, v: Array) -> Array:
        model = self._model
        gradient = model.g + model.H @ v + model.H.T @ v - self._diagonal * v
        return np.asarray(gradient + model.cubic.gradient(v) if model.cubic else gradient)

    def hessian(self, v: Array) -> Array:
        if (cubic := self._model.cubic) is None:
            return np.asarray(self._constant)
        values = np.array(self._constant)
        # By x and y_s the cubic term has prob_s w_s (Q_s y_s)'; by y_s twice, (prob_s w_s'x) Q_s.
        for (slots, data, index), factor in (
            (self._mixed, cubic.Q @ v),
            (self._within, cubic.weights @ v),
        ):
            values[slots] += data * factor[index]
        return values


def _union(rows: Index, cols: Index, n: int) -> tuple[sp.csc_array, Index]:
    """The pattern of these positions, and where in it each one lies."""
    keys, slots = np.unique(cols.astype(np.int64) * n + rows, return_inverse=True)
    return sp.csc_array((np.ones(len(keys)), (keys % n, keys // n)), shape=(n, n)), slots
