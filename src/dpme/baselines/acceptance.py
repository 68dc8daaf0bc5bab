"""End an interior-point solve as soon as the judge accepts an iterate.

IPOPT's own tolerance is absolute and covers every y, which we discard. Any one value of it is too
loose for some problems, and makes IPOPT look slow on others.
"""

from __future__ import annotations

import numpy as np

from dpme.baselines.equivalent import Equivalent
from dpme.baselines.objective import Objective
from dpme.baselines.progress import inside
from dpme.certificate.judge import Evidence
from dpme.model.fields import Array
from dpme.protocol.context import Context

_FEASIBILITY = 1e-6
_PROGRESS = 4.0
"""After a refusal, the complementarity must fall by this factor before the judge is asked again."""


class Acceptance:
    """Asks the judge only where the multipliers suggest a yes, as its sweeps are on the clock."""

    def __init__(self, run: Context, model: Equivalent, objective: Objective) -> None:
        self._run, self._model, self._objective = run, model, objective
        self._ceiling = np.inf
        self.evidence: Evidence | None = None

    def accepts(self, v: Array, value: float, rows: Array, of_v: Array, of_rows: Array) -> bool:
        """`of_v` and `of_rows` are the multipliers, which are positive at an upper bound."""
        run, model = self._run, self._model
        violation = np.maximum(model.row_lo - rows, rows - model.row_hi)
        if (violation > _FEASIBILITY * np.maximum(1, abs(rows))).any():
            return False
        by_variable = _complementarity(of_v, v, model.lo, model.hi)
        by_row = _complementarity(of_rows, rows, model.row_lo, model.row_hi)
        # On the central path, x is off by about the first stage's share of the duality gap.
        gap = by_variable[: model.n1].sum() + by_row[: len(run.model.first.a_lo)].sum()
        total = by_variable.sum() + by_row.sum()
        allowed = run.tol / 2 * min(abs(value), abs(value - model.offset))
        if gap > allowed or total >= self._ceiling:
            return False
        residual = self._objective.gradient(v) + model.A.T @ of_rows + of_v
        if gap + abs(residual) @ abs(v) > allowed:
            return False

        self._ceiling = total / _PROGRESS
        judge, x = run.judge, inside(run.region, v[: len(run.x0)])
        evidence = judge.probe(judge.examine(x, prefer_best=False), run.tol)
        run.oracle.incumbent = None  # a better point among the probes is not the solver's to claim
        if judge.verdict(evidence, run.x0, run.tol).is_critical:
            self.evidence = evidence
        return self.evidence is not None


def _complementarity(multiplier: Array, value: Array, lo: Array, hi: Array) -> Array:
    slack = np.where(multiplier > 0, hi - value, value - lo)
    return np.asarray(abs(multiplier * np.where(np.isfinite(slack), slack, value)))
