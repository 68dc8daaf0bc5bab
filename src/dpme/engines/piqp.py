"""PIQP as an engine, one program after another."""

from typing import Any

import numpy as np

from dpme import tolerances
from dpme.engines.batch import Batch, Pattern, Solution
from dpme.engines.compressed import Compressed

_SPARSE_PENALTY = 30
"""A sparse factorisation takes about so many times as long as a dense one, for each operation."""
_ALWAYS_DENSE = 20_000


class PiqpEngine:
    name = "piqp"

    def __init__(self, tolerance: float = tolerances.ENGINE) -> None:
        self._tolerance = tolerance

    def solve(self, batch: Batch) -> Solution:
        import piqp

        solution, equal = Solution.empty(batch), batch.pattern.is_equality
        # PIQP takes no row without a finite bound, so each set of such rows needs its own model.
        bounded = ~equal[:, None] & (np.isfinite(batch.row_lo) | np.isfinite(batch.row_hi))
        if (bounded != bounded[:, :1]).any():
            kind = np.unique(bounded, axis=1, return_inverse=True)[1]
            for index in (np.flatnonzero(kind == each) for each in np.unique(kind)):
                solution.put(index, self.solve(batch.take(index)))
            return solution

        ranged = bounded[:, 0]
        vectors = {"c": batch.c, "x_l": batch.lo, "x_u": batch.hi, "b": batch.row_lo[equal]}
        vectors |= {"h_l": batch.row_lo[ranged], "h_u": batch.row_hi[ranged]}
        vectors = {name: np.ascontiguousarray(data.T) for name, data in vectors.items()}
        matrices = {
            "P": (Compressed.of_hessian(batch), batch.h),
            "A": (Compressed.of_rows(batch, equal), batch.a),
            "G": (Compressed.of_rows(batch, ranged), batch.a),
        }
        is_dense = _is_dense(batch.pattern)
        solver = piqp.DenseSolver() if is_dense else piqp.SparseSolver()
        self._configure(solver.settings)
        duals = np.zeros((batch.count, equal.sum())), np.zeros((batch.count, ranged.sum()))
        for s in range(batch.count):
            data = {name: rows[s] for name, rows in vectors.items() if s < len(rows)}
            for name, (layout, entries) in matrices.items():
                if s < entries.shape[1]:
                    data[name] = (layout.fill_dense if is_dense else layout.fill)(entries[:, s])
            (solver.update if s else solver.setup)(**data)
            if solver.solve() == piqp.PIQP_SOLVED:
                result = solver.result
                solution.v[:, s], solution.solved[s] = result.x, True
                duals[0][s], duals[1][s] = result.y, result.z_l - result.z_u
        solution.dual[equal], solution.dual[ranged] = -duals[0].T, duals[1].T
        return solution

    def _configure(self, settings: Any) -> None:
        settings.eps_abs = settings.eps_duality_gap_rel = self._tolerance
        settings.eps_rel = settings.eps_duality_gap_abs = self._tolerance / 10
        settings.max_iter = 100


def _is_dense(p: Pattern) -> bool:
    """Whether the dense solver is the faster, as for a master problem with many cuts."""
    lengths = np.bincount(p.a_rows, minlength=1)
    return bool(p.n**2 * (p.m + p.n / 3) <= _ALWAYS_DENSE + _SPARSE_PENALTY * (lengths @ lengths))
