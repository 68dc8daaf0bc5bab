"""HiGHS: for single linear and integer programs, and as an engine of last resort."""

import contextlib
import math
from typing import Any, Literal

import numpy as np

from dpme.engines.batch import Batch, Solution, column
from dpme.engines.compressed import Compressed
from dpme.model.fields import Array, Index, Mask

Status = Literal["optimal", "infeasible", "unbounded", "stopped", "interrupted", "failed"]
Limits = tuple[Array, Array]

EXACT = {
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}
"""The settings for data that is scaled to be near 1."""


class Highs:
    """One program at a time. After a change to it, `solve` starts from the last basis."""

    def __init__(self, **options: Any) -> None:
        import highspy

        self._library, self._highs = highspy, highspy.Highs()
        self.configure(output_flag=False, **options)

    def configure(self, **options: Any) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def load(
        self,
        c: Array,
        A: Any,
        bounds: Limits,
        row_bounds: Limits,
        integer: Mask | None = None,
        offset: float = 0.0,
    ) -> None:
        """`A` is compressed by rows or by columns."""
        layouts = self._library.MatrixFormat
        layout = layouts.kColwise if A.format == "csc" else layouts.kRowwise
        sizes = len(c), len(row_bounds[0]), len(A.data)
        form = int(layout), int(self._library.ObjSense.kMinimize), offset
        matrix = A.indptr.astype(np.int32), A.indices.astype(np.int32), A.data
        kinds = np.zeros(len(c), np.int32) if integer is None else integer.astype(np.int32)
        self._highs.passModel(*sizes, *form, c, *bounds, *row_bounds, *matrix, kinds)

    def add_rows(self, A: Any, row_bounds: Limits) -> None:
        index = A.indptr[:-1].astype(np.int32), A.indices.astype(np.int32)
        self._highs.addRows(len(row_bounds[0]), *row_bounds, len(A.data), *index, A.data)

    def change_cost(self, c: Array) -> None:
        self._highs.changeColsCost(len(c), np.arange(len(c), dtype=np.int32), c)

    def change_bounds(self, cols: Index, bounds: Limits) -> None:
        if len(cols):
            self._highs.changeColsBounds(len(cols), cols.astype(np.int32), *bounds)

    def dual_ray(self) -> Array:
        """Multipliers of the rows that show them to be infeasible; zeros if HiGHS has none."""
        _, exists, ray = self._highs.getDualRay()  # type: ignore[attr-defined]
        return np.array(ray) if exists else np.zeros(self._highs.getNumRow())

    def solve(self, is_interruptible: bool = False) -> Status:
        """An interruptible solve runs in a thread of its own, which short ones cannot afford."""
        if is_interruptible:
            self._highs.HandleKeyboardInterrupt = True
            with contextlib.redirect_stdout(None):  # It announces the interrupt there.
                self._highs.solve()
        else:
            self._highs.run()
        known = self._library.HighsModelStatus
        statuses: dict[Any, Status] = {
            known.kOptimal: "optimal",
            known.kInfeasible: "infeasible",
            known.kUnbounded: "unbounded",
            known.kTimeLimit: "stopped",
            known.kInterrupt: "interrupted",
        }
        return statuses.get(self._highs.getModelStatus(), "failed")

    def solve_afresh(self, **options: Any) -> Status:
        """Solve without the last basis, and with other options for this once."""
        before = {name: self._highs.getOptionValue(name)[1] for name in options}
        self.configure(**options)
        self._highs.clearSolver()
        status = self.solve()
        self.configure(**before)
        return status

    @property
    def reason(self) -> str:
        return str(self._highs.modelStatusToString(self._highs.getModelStatus()))

    @property
    def iterations(self) -> int:
        return int(self._highs.getInfoValue("simplex_iteration_count")[1])

    @property
    def has_point(self) -> bool:
        return bool(self._highs.getSolution().value_valid)

    @property
    def integer_bound(self) -> float:
        return float(self._highs.getInfoValue("mip_dual_bound")[1])

    def solution(self) -> tuple[Array, Array]:
        """The variables, and the rows' multipliers."""
        found = self._highs.getSolution()
        return np.array(found.col_value), np.array(found.row_dual)


class HighsEngine:
    """The simplex method, for LPs that defeat the interior-point methods."""

    name = "highs"

    def __init__(self, seconds: float = math.inf) -> None:
        self._seconds = seconds

    def solve(self, batch: Batch) -> Solution:
        solution = Solution.empty(batch)
        if batch.pattern.cones or batch.h.any():
            return solution
        A, highs = (
            Compressed.of_rows(batch, np.ones(batch.pattern.m, dtype=bool)),
            Highs(time_limit=self._seconds, **EXACT),
        )
        for s in range(batch.count):
            bounds = column(batch.lo, s), column(batch.hi, s)
            rows = column(batch.row_lo, s), column(batch.row_hi, s)
            highs.load(column(batch.c, s), A.fill(column(batch.a, s)), bounds, rows)
            if highs.solve() == "optimal":
                solution.v[:, s], solution.dual[:, s] = highs.solution()
                solution.solved[s] = True
        return solution
