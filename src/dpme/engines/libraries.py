"""Engines that solve one program at a time with a library: PIQP, Clarabel and HiGHS."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dpme.engines.batch import Batch, Solution, column
from dpme.problems.cones import Cone, cone_rows
from dpme.problems.fields import Array, Index


class _Layout:
    """Builds CSC matrices from a pattern's entries. `rows` may repeat entries or omit them."""

    def __init__(self, rows: Index, cols: Index, source: Index, shape: tuple[int, int]) -> None:
        order = np.lexsort((rows, cols))
        starts = np.searchsorted(cols[order], np.arange(shape[1] + 1))
        self._source = source[order]
        self._matrix = sp.csc_matrix((np.zeros(len(order)), rows[order], starts), shape=shape)

    @classmethod
    def of_hessian(cls, batch: Batch) -> "_Layout":
        p = batch.pattern
        return cls(p.h_rows, p.h_cols, np.arange(len(p.h_rows)), (p.n, p.n))

    @classmethod
    def of_rows(cls, batch: Batch, chosen: np.ndarray) -> "_Layout":
        p = batch.pattern
        source = np.flatnonzero(chosen[p.a_rows])
        rows = (np.cumsum(chosen) - 1)[p.a_rows[source]]
        return cls(rows, p.a_cols[source], source, (int(chosen.sum()), p.n))

    def fill(self, entries: Array) -> sp.csc_matrix:
        self._matrix.data[:] = entries[self._source]
        return self._matrix


class PiqpEngine:
    name = "piqp"

    def __init__(self, tolerance: float = 1e-9) -> None:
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
            "P": (_Layout.of_hessian(batch), batch.h),
            "A": (_Layout.of_rows(batch, equal), batch.a),
            "G": (_Layout.of_rows(batch, ranged), batch.a),
        }
        solver = piqp.SparseSolver()
        self._configure(solver.settings)
        duals = np.zeros((batch.count, equal.sum())), np.zeros((batch.count, ranged.sum()))
        for s in range(batch.count):
            data = {name: rows[s] for name, rows in vectors.items() if s < len(rows)}
            data |= {name: m.fill(a[:, s]) for name, (m, a) in matrices.items() if s < a.shape[1]}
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


class ClarabelEngine:
    """A `careful` one takes shorter steps, which gets it past most numerical trouble."""

    name = "clarabel"

    def __init__(self, tolerance: float = 1e-9, careful: bool = False) -> None:
        self._tolerance, self._careful = tolerance, careful

    def solve(self, batch: Batch) -> Solution:
        import clarabel

        pattern, solution = batch.pattern, Solution.empty(batch)
        H = _Layout.of_hessian(batch)
        form, solver = None, None
        for s in range(batch.count):
            lower = np.concatenate([column(batch.row_lo, s), column(batch.lo, s)])
            upper = np.concatenate([column(batch.row_hi, s), column(batch.hi, s)])
            if form is None or not form.fits(lower, upper):
                form, solver = _ConicForm(batch, lower, upper), None
            data = {"q": column(batch.c, s), "b": form.rhs(lower, upper)}
            if solver is None or batch.h.shape[1] > 1:
                data["P"] = H.fill(column(batch.h, s))
            if solver is None or batch.a.shape[1] > 1:
                data["A"] = form.matrix(column(batch.a, s))
            if solver is None:
                arrays = (data["P"], data["q"], data["A"], data["b"])
                solver = clarabel.DefaultSolver(*arrays, form.cones, self._settings())
            else:
                solver.update(**data)
            result = solver.solve()
            if str(result.status) in ("Solved", "AlmostSolved"):
                solution.v[:, s], solution.solved[s] = result.x, True
                solution.dual[:, s] = form.duals(np.array(result.z))[: pattern.m]
        return solution

    def _settings(self) -> Any:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        # Either would forbid updating the data.
        settings.presolve_enable = settings.chordal_decomposition_enable = False
        for name in "tol_gap_abs", "tol_gap_rel", "tol_feas":
            setattr(settings, name, self._tolerance)
            setattr(settings, f"reduced_{name}", 30 * self._tolerance)
        if self._careful:
            settings.max_step_fraction, settings.equilibrate_enable = 0.8, False
        return settings


class _ConicForm:
    """Clarabel's G v + s = b, s in K, whose rows are signed rows of [A; I]."""

    def __init__(self, batch: Batch, lower: Array, upper: Array) -> None:
        import clarabel

        p = batch.pattern
        self._finite = np.isfinite(lower), np.isfinite(upper)
        conic = np.arange(p.m - cone_rows(p.cones), p.m)
        linear = np.ones(p.m + p.n, dtype=bool)
        linear[conic] = False
        equal = linear & np.concatenate([p.is_equality, np.zeros(p.n, dtype=bool)])
        below, above = (np.flatnonzero(linear & ~equal & finite) for finite in self._finite)
        self._rows = np.concatenate([np.flatnonzero(equal), above, below, conic])
        self._sign = np.where(np.arange(len(self._rows)) < equal.sum() + len(above), 1.0, -1.0)
        self.cones = [
            clarabel.ZeroConeT(int(equal.sum())),
            clarabel.NonnegativeConeT(len(above) + len(below)),
            *map(_clarabel_cone, p.cones),
        ]
        numbered = np.arange(1, len(p.a_rows) + p.n + 1)
        places = np.append(p.a_rows, p.m + np.arange(p.n)), np.append(p.a_cols, np.arange(p.n))
        G = sp.csr_array((numbered, places), shape=(p.m + p.n, p.n))[self._rows].tocoo()
        self._layout = _Layout(G.row, G.col, G.data - 1, G.shape)

    def fits(self, lower: Array, upper: Array) -> bool:
        pairs = zip((lower, upper), self._finite, strict=True)
        return all((np.isfinite(bound) == finite).all() for bound, finite in pairs)

    def matrix(self, entries: Array) -> sp.csc_matrix:
        G = self._layout.fill(np.append(entries, np.ones(len(self._finite[0]))))
        G.data *= self._sign[G.indices]
        return G

    def rhs(self, lower: Array, upper: Array) -> Array:
        return np.where(self._sign > 0, upper[self._rows], -lower[self._rows])

    def duals(self, z: Array) -> Array:
        return np.bincount(self._rows, -self._sign * z, len(self._finite[0])).astype(float)


def _clarabel_cone(cone: Cone) -> Any:
    import clarabel

    match cone.kind:
        case "soc":
            return clarabel.SecondOrderConeT(cone.size)
        case "exp":
            return clarabel.ExponentialConeT()
        case "pow":
            return clarabel.PowerConeT(cone.power)
        case "psd":
            return clarabel.PSDTriangleConeT(int(np.sqrt(2 * cone.size)))


class HighsEngine:
    """The simplex method, for LPs that defeat the interior-point methods."""

    name = "highs"

    def solve(self, batch: Batch) -> Solution:
        solution = Solution.empty(batch)
        if batch.pattern.cones or batch.h.any():
            return solution
        import highspy

        A = _Layout.of_rows(batch, np.ones(batch.pattern.m, dtype=bool))
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("small_matrix_value", 1e-12)
        for kind in "primal", "dual":
            solver.setOptionValue(f"{kind}_feasibility_tolerance", 1e-9)
        for s in range(batch.count):
            lp, matrix = highspy.HighsLp(), A.fill(column(batch.a, s))
            lp.num_row_, lp.num_col_ = matrix.shape
            lp.col_cost_ = column(batch.c, s)
            lp.col_lower_, lp.col_upper_ = column(batch.lo, s), column(batch.hi, s)
            lp.row_lower_, lp.row_upper_ = column(batch.row_lo, s), column(batch.row_hi, s)
            lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
            lp.a_matrix_.value_ = matrix.data
            solver.passModel(lp)
            solver.run()
            if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                result = solver.getSolution()
                solution.v[:, s], solution.dual[:, s] = result.col_value, result.row_dual
                solution.solved[s] = True
        return solution
