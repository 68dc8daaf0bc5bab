"""The extensive form as one program, for a library."""

import numpy as np

from dpme.engines.batch import Batch, Solution, joined
from dpme.engines.two_stage import TwoStage, TwoStageSolution
from dpme.model.cones import cone_rows
from dpme.model.fields import Array, Index


class Extensive:
    """Its variables are x, then each scenario's in turn. Its rows are linear, and then conic."""

    def __init__(self, program: TwoStage) -> None:
        first, second, count = program.first, program.second, program.second.count
        one, two, self._count = first.pattern, second.pattern, count
        self._n1, self._weight = one.n, program.weight * count  # A scenario's costs stay near 1.
        columns = one.n + np.arange(count) * two.n + np.arange(two.n)[:, None]
        is_conic = np.concatenate([_conic(first), np.tile(_conic(second), count)])
        order = np.argsort(is_conic, kind="stable")
        place = np.argsort(order)
        self._own_rows, self._rows = place[: one.m], place[one.m :].reshape(count, two.m).T

        def tiled(rows: Index, cols: Index, values: Array) -> tuple[Index, Index, Array]:
            rows, cols, values = (
                part.T.ravel() for part in np.broadcast_arrays(rows, cols, values)
            )
            return rows, cols, values

        def stacked(own: Array, theirs: Array) -> Array:
            return np.append(own, np.broadcast_to(theirs, (len(theirs), count)).T)

        A = joined(
            (self._own_rows[one.a_rows], one.a_cols, first.a[:, 0]),
            tiled(self._rows[program.t_rows], program.t_cols[:, None], program.t),
            tiled(self._rows[two.a_rows], columns[two.a_cols], second.a),
            tiled(
                self._own_rows[program.l_rows, None],
                columns[program.l_cols],
                program.link * program.weight,
            ),
        )
        if not (is_entry := A[2] != 0).all():  # An entry may be of use in only some scenarios.
            A = A[0][is_entry], A[1][is_entry], A[2][is_entry]
        H = joined(
            (one.h_rows, one.h_cols, first.h[:, 0] * count),
            tiled(columns[two.h_rows], columns[two.h_cols], second.h * self._weight),
        )
        self.batch = Batch.single(
            stacked(first.c * count, second.c * self._weight),
            H,
            A,
            (stacked(first.lo, second.lo), stacked(first.hi, second.hi)),
            (
                stacked(first.row_lo, second.row_lo)[order],
                stacked(first.row_hi, second.row_hi)[order],
            ),
            one.cones + two.cones * count,
        )

    def read(self, solution: Solution) -> TwoStageSolution | None:
        if not solution.solved[0]:
            return None
        v, dual, count = solution.v[:, 0], solution.dual[:, 0], self._count
        own = v[self._n1 :].reshape(count, -1).T, dual[self._rows] / self._weight
        second = Solution(*own, np.ones(count, dtype=bool))
        return TwoStageSolution(v[: self._n1], dual[self._own_rows] / count, second)


def _conic(batch: Batch) -> np.ndarray:
    return np.arange(batch.pattern.m) >= batch.pattern.m - cone_rows(batch.pattern.cones)
