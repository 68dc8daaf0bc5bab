"""Probabilities that are an expression of x. Each scenario has `prob` 1/S, and the rest is odds."""

from __future__ import annotations

import copy
import threading
from typing import Any

import numpy as np

from dpme.errors import ModelError
from dpme.frontends.cvxpy.graphs import Graph
from dpme.frontends.cvxpy.stage import Stage
from dpme.model.canonical import First
from dpme.model.fields import Array, Index, Span, Vector
from dpme.model.functions.enclosure import Enclosure
from dpme.model.functions.graph import Undefined

_ROUNDING = 1e-6
"""Solvers miss X by about this much, and the probabilities then miss 0 and a sum of 1."""
_NEAR_ONE = 0.05
"""How far the sum may be from 1, as for probabilities that are numbers."""
_EVALUATING = threading.Lock()


class Probabilities:
    """What `Second.odds` holds. Threads can share it."""

    def __init__(self, stage: Stage, prob: Any, first: First, needs_exact_sum: bool) -> None:
        for variable in prob.variables():
            if stage.depends_on(variable) != "earlier":
                raise ModelError(
                    f"prob holds {variable.name()}, but may hold no other variable than those of "
                    "the first stage. If it is one of them, add it to first_variables."
                )
        graph, self._first = Graph(stage, "prob"), first
        self._function = graph.table(graph.form(prob))(np.ones((1, 1)))
        self._slack = 10 * _ROUNDING if needs_exact_sum else _NEAR_ONE
        self.is_affine, self._scenarios = not self._function.steps, np.arange(prob.size)
        self._latest: dict[bytes, tuple[Array, Array]] = {}
        """The odds of all scenarios at the latest point. What `take` returns shares them."""

    def take(self, span: Span) -> Probabilities:
        part = copy.copy(self)
        part._scenarios = self._scenarios[span]
        return part

    def value(self, z: Array, span: Span) -> Array:
        return self._odds(z)[0][self._scenarios[span]]

    def gradient(self, z: Array, span: Span) -> Array:
        scenarios = self._scenarios[span]
        gradient = np.zeros((len(z), len(scenarios)))
        gradient[self.entries()] = self._odds(z)[1][:, scenarios]
        return gradient

    def entries(self) -> Index:
        return self._function.entries

    def enclosure(self, lo: Array, hi: Array) -> Enclosure:
        table = self._function.close_enclosure(lo, hi).table
        return Enclosure(len(table) * table[self._scenarios])

    def weights(self) -> tuple[Vector, Vector]:
        """Affine odds as the array form's w0 and w."""
        prob, slopes = self._finite(np.zeros(self._function.size))
        w0, values = len(prob) * prob, len(prob) * slopes
        base = np.zeros(len(self._first.c))
        base[self.entries()] = values[:, 0]
        constant = Vector.from_columns(w0[None]) if np.ptp(w0) else Vector.shared(w0[:1])
        return constant, Vector(base, self.entries(), values)

    def require(self, x: Array, is_weight: bool) -> None:
        """Check an answer. As a weight, the sum may be anything, as in the paper's experiment."""
        self._require_distribution(self._finite(x)[0], x, refuse_sum=not is_weight)

    def _odds(self, z: Array) -> tuple[Array, Array]:
        """S times the probabilities as (S,), and their slopes in `entries` as (k, S)."""
        with _EVALUATING:
            if (key := z.tobytes()) not in self._latest:
                prob, slopes = self._finite(z)
                # Relaxations and starts also look outside X, where prob need not make sense.
                if self._is_inside(z):
                    self._require_distribution(prob, z, refuse_sum=True)
                self._latest.clear()
                self._latest[key] = len(prob) * prob, len(prob) * slopes
            return self._latest[key]

    def _finite(self, z: Array) -> tuple[Array, Array]:
        try:
            prob, jacobian = self._function.jacobian(np.append(z, np.zeros(self._first.auxiliary)))
        except Undefined as error:
            raise Undefined(f"prob has no finite value. {error}") from None
        return prob, np.ascontiguousarray(jacobian.toarray().T[self.entries()])

    def _require_distribution(self, prob: Array, z: Array, refuse_sum: bool) -> None:
        if prob.min() < -_ROUNDING * max(1 / len(prob), prob.max()):
            raise ModelError(
                f"prob is {prob.min():g} in scenario {prob.argmin()} {self._at(z)}. "
                "Add first-stage constraints that keep every probability at least 0."
            )
        if refuse_sum and abs(prob.sum() - 1) > self._slack:
            raise ModelError(
                f"prob sums to {prob.sum():.7g}, not 1, {self._at(z)}. Divide it by its sum."
            )

    def _is_inside(self, z: Array) -> bool:
        """By the bounds and the linear rows."""
        first = self._first
        x, linear = z[: len(first.c)], slice(first.linear_rows)
        value = np.append(x, (first.A @ x)[linear])
        lo, hi = (
            np.append(first.x_lo, first.a_lo[linear]),
            np.append(first.x_hi, first.a_hi[linear]),
        )
        return bool(np.allclose(value, np.clip(value, lo, hi), _ROUNDING / 10, _ROUNDING / 1000))

    def _at(self, z: Array) -> str:
        return f"at x = {np.array2string(z[: self._first.size], threshold=12, precision=6)}"
