"""The deterministic equivalent's objective with exact derivatives, for the local solvers."""

import numpy as np
import scipy.sparse as sp

from dpme.baselines.equivalent import Cubic, Equivalent
from dpme.model.fields import Array, Index


class Objective:
    """`pattern` is the upper triangle of the Hessian, whose values `hessian` gives in its order."""

    def __init__(self, model: Equivalent) -> None:
        self._model = model
        self._diagonal = model.H.diagonal()
        self.pattern = model.H
        if (cubic := model.cubic) is not None:
            curved = np.flatnonzero(np.diff(cubic.Q.indptr))
            constant, mixed = model.H.tocoo(), cubic.weights[cubic.owner[curved]].tocoo()
            within = sp.triu(cubic.Q, format="coo")
            rows = np.concatenate([constant.row, mixed.col, within.row])
            cols = np.concatenate([constant.col, curved[mixed.row], within.col])
            self.pattern, self._slots = _union(rows, cols, len(model.g))
            self._mixed = mixed.data, curved[mixed.row]
            self._within = within.data, cubic.owner[within.row]

    def value(self, v: Array) -> float:
        model = self._model
        value = model.offset + v @ (model.g + model.H @ v - self._diagonal * v / 2)
        if cubic := model.cubic:
            value += (cubic.weights @ v) @ _halves(cubic, v)
        return float(value)

    def gradient(self, v: Array) -> Array:
        model = self._model
        gradient = model.g + model.H @ v + model.H.T @ v - self._diagonal * v
        if cubic := model.cubic:
            by_y = (cubic.weights @ v)[cubic.owner] * (cubic.Q @ v)
            gradient += cubic.weights.T @ _halves(cubic, v) + by_y
        return np.asarray(gradient)

    def hessian(self, v: Array) -> Array:
        constant = np.asarray(self._model.H.data)
        if (cubic := self._model.cubic) is None:
            return constant
        # By x and y_s the cubic term has prob_s w_s (Q_s y_s)'; by y_s twice, (prob_s w_s'x) Q_s.
        (w, of_y), (q, of_scenario) = self._mixed, self._within
        terms = constant, w * (cubic.Q @ v)[of_y], q * (cubic.weights @ v)[of_scenario]
        return np.asarray(np.bincount(self._slots, np.concatenate(terms)), dtype=float)


def _halves(cubic: Cubic, v: Array) -> Array:
    return np.bincount(cubic.owner, v * (cubic.Q @ v)) / 2


def _union(rows: Index, cols: Index, n: int) -> tuple[sp.csc_array, Index]:
    """The pattern of these positions, and where in it each one lies."""
    keys, slots = np.unique(cols.astype(np.int64) * n + rows, return_inverse=True)
    return sp.csc_array((np.ones(len(keys)), (keys % n, keys // n)), shape=(n, n)), slots
