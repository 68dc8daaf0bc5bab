"""HiGHS, one linear or integer program at a time."""

import threading
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from dpme import tolerances
from dpme.model.fields import Array, Index, Mask

Status = Literal["optimal", "infeasible", "unbounded", "stopped", "interrupted", "failed"]
Limits = tuple[Array, Array]

EXACT = {
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": tolerances.ENGINE,
    "dual_feasibility_tolerance": tolerances.ENGINE,
}
"""The settings for data that is scaled to be near 1."""


class Highs:
    """One program at a time. After a change to it, `solve` starts from the last basis."""

    def __init__(self, **options: Any) -> None:
        import highspy

        self._library, self._highs = highspy, highspy.Highs()
        # HiGHS gives each thread that calls it a pool of its own.
        threads = int(threading.current_thread() is not threading.main_thread())
        self.configure(**{"output_flag": False, "threads": threads} | options)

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

    def change_cost(self, c: Array, index: Index | None = None) -> None:
        """Of the variables `index`, or of all."""
        index = np.arange(len(c)) if index is None else index
        self._highs.changeColsCost(len(c), index.astype(np.int32), c)

    def change_bounds(self, cols: Index, bounds: Limits) -> None:
        if len(cols):
            self._highs.changeColsBounds(len(cols), cols.astype(np.int32), *bounds)

    def dual_ray(self) -> Array:
        """Multipliers of the rows that show them to be infeasible; zeros if HiGHS has none."""
        _, exists, ray = self._highs.getDualRay()  # type: ignore[attr-defined]
        return np.array(ray) if exists else np.zeros(self._highs.getNumRow())

    def change_row_bounds(self, rows: Index, bounds: Limits) -> None:
        if len(rows):
            index = rows.astype(np.int32)
            self._highs.changeRowsBounds(len(rows), index, *bounds)  # type: ignore[attr-defined]

    @property
    def basis(self) -> Any:
        return self._highs.getBasis()

    def start_from(self, basis: Any) -> None:
        if basis.valid:
            self._highs.setBasis(basis)

    def suggest(self, point: Array) -> None:
        """A point for the search for integers to start from."""
        self._highs.setSolution(len(point), np.arange(len(point), dtype=np.int32), point)

    def listen(self, hear: Callable[[Any, Array | None], bool]) -> None:
        """During a search for integers, `hear` gets HiGHS's figures, and any better point.

        It answers whether to stop. It must not raise, since HiGHS calls it.
        """

        def on_check(event: Any) -> None:
            event.data_in.user_interrupt = hear(event.data_out, None)

        def on_point(event: Any) -> None:
            hear(event.data_out, np.array(event.data_out.mip_solution))

        self._highs.cbMipInterrupt.subscribe(on_check)
        self._highs.cbMipImprovingSolution.subscribe(on_point)

    def solve(self) -> Status:
        """By `run`, since highspy's `solve` takes a lock that all its objects share."""
        known = self._library.HighsModelStatus
        if self._highs.run() == self._library.HighsStatus.kError:
            self.configure(threads=0)  # This thread may have a pool of another size already.
            self._highs.run()
        statuses: dict[Any, Status] = {
            known.kOptimal: "optimal",
            known.kInfeasible: "infeasible",
            known.kUnbounded: "unbounded",
            known.kTimeLimit: "stopped",
            known.kSolutionLimit: "stopped",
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
    def nodes(self) -> int:
        return max(int(self._highs.getInfoValue("mip_node_count")[1]), 0)

    @property
    def has_point(self) -> bool:
        return bool(self._highs.getSolution().value_valid)

    @property
    def objective(self) -> float:
        return float(self._highs.getObjectiveValue())

    @property
    def integer_bound(self) -> float:
        return float(self._highs.getInfoValue("mip_dual_bound")[1])

    def solution(self) -> tuple[Array, Array]:
        """The variables, and the rows' multipliers."""
        found = self._highs.getSolution()
        v, dual = found.col_value, found.row_dual
        return np.fromiter(v, float, len(v)), np.fromiter(dual, float, len(dual))
