"""The extensive form of a convex problem, and its solve by Clarabel or HiGHS on one thread.

A cvxpy model's comes from cvxpy's own canonical form, and so owes nothing to dpme's lowering.
"""

import time
from dataclasses import dataclass, field

import clarabel
import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp
from common import Run

from dpme.baselines import equivalent
from dpme.frontends.lowered import lower

GAP = 1e-4
_MARK = 1234.56789
"""Rows that set x to this number show which of cvxpy's columns are x, and are then dropped."""


@dataclass
class Program:
    """Minimise offset + c'v + v'Pv/2 with row_lo <= A v <= row_hi and lo <= v <= hi.

    Further rows say that h - G v is in the cones. The model's objective is `sign` times this one.
    """

    c: np.ndarray
    P: sp.csc_array
    A: sp.csr_array
    row_lo: np.ndarray
    row_hi: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    offset: float
    sign: int
    integer: np.ndarray | None = None
    G: sp.csr_array | None = None
    h: np.ndarray | None = None
    cones: list = field(default_factory=list)


def of_arrays(problem):
    model = lower(problem).model
    e = equivalent.build(model, "The benchmark", equivalent.ARRAY_FORM)
    rows = sp.csr_array(e.A), e.row_lo, e.row_hi
    return Program(e.g, e.H, *rows, e.lo, e.hi, e.offset, model.sign, e.integer)


def of_cvxpy(first_stage, second_stage, scenarios):
    """For equally likely scenarios, and a second stage that follows cvxpy's DPP rules."""
    x = cp.hstack([variable.flatten("C") for variable in first_stage.variables()])
    first = _Stage(first_stage, x, {}, start=x.size)
    second = _Stage(second_stage, x, scenarios, start=first.end)
    stages, n = (first, second), second.end
    (A, row_lo, row_hi), (G, _, h) = (
        _stacked([stage.rows(conic, n) for stage in stages]) for conic in (False, True)
    )
    # A row of one variable is a bound. This also drops the scenarios' copies of x's bounds.
    lo, hi, single = np.full(n, -np.inf), np.full(n, np.inf), np.diff(A.indptr) == 1
    column, entry = A.indices[A.indptr[:-1][single]], A.data[A.indptr[:-1][single]]
    ends = np.sort([row_lo[single] / entry, row_hi[single] / entry], axis=0)
    np.maximum.at(lo, column, ends[0])
    np.minimum.at(hi, column, ends[1])
    c, P, offset = (a + b for a, b in zip(*(stage.cost(n) for stage in stages), strict=True))
    sign = 1 if isinstance(first_stage.objective, cp.Minimize) else -1
    rows = A[~single], row_lo[~single], row_hi[~single]
    cones = first.cones + second.cones * second.count
    return Program(c, sp.triu(P, format="csc"), *rows, lo, hi, offset, sign, None, G, h, cones)


def _stacked(blocks):
    matrices, lows, highs = zip(*blocks, strict=True)
    return sp.vstack(matrices, format="csr"), np.concatenate(lows), np.concatenate(highs)


class _Stage:
    """A stage in Clarabel's form for every scenario, with its own variables from `start` on."""

    def __init__(self, stage, x, scenarios, start):
        self._problem = cp.Problem(stage.objective, [x == _MARK, *stage.constraints])
        self._parameters, self._marks = list(scenarios), x.size
        columns = [np.asarray(data, float).reshape(len(data), -1) for data in scenarios.values()]
        samples = np.hstack(columns) if columns else np.zeros((1, 0))
        self.count = len(samples)

        # The data is affine in the Parameters, so unit vectors give it for all scenarios.
        base = self._flat(np.zeros(samples.shape[1]))
        slopes = sp.vstack(
            [base, *(self._flat(e) - base for e in np.eye(samples.shape[1]))]
        ).tocsr()
        used, at = np.unique(slopes.indices, return_inverse=True)
        slopes = sp.csr_array((slopes.data, at, slopes.indptr), (slopes.shape[0], len(used)))
        self._values = np.hstack([np.ones((self.count, 1)), samples]) @ slopes
        direct = self._flat(samples[-1])
        if not np.allclose(direct.toarray()[0, used], self._values[-1], rtol=1e-9, atol=1e-9):
            raise ValueError("The second stage's data is not affine in its Parameters.")

        width = self._data["A"].shape[1]
        self._row, self._column = np.divmod(used, width + 1)
        of_x = self._data["A"][: x.size].indices
        own = np.setdiff1d(np.arange(width), of_x)
        self.end = start + self.count * len(own)
        self._places = np.full((self.count, width + 1), -1)
        self._places[:, of_x] = np.arange(x.size)
        self._places[:, own] = np.arange(start, self.end).reshape(self.count, -1)
        dims = self._data["dims"]
        if dims.psd or dims.pnd:
            raise ValueError("Semidefinite and generalised power cones are not handled.")
        self.cones = [clarabel.SecondOrderConeT(size) for size in dims.soc]
        self.cones += [clarabel.ExponentialConeT()] * dims.exp
        self.cones += [clarabel.PowerConeT(power) for power in dims.p3d]

    def _flat(self, values):
        """The matrix [A b; c offset; P 0] at these values of the Parameters, as one sparse row."""
        for parameter in self._parameters:
            parameter.value = values[: parameter.size].reshape(parameter.shape)
            values = values[parameter.size :]
        data, _, inverse = self._problem.get_problem_data(cp.CLARABEL, enforce_dpp=True)
        marks_first = np.argsort(np.abs(data["b"]) != _MARK, kind="stable")
        data = data | {"A": sp.csr_array(data["A"])[marks_first], "b": data["b"][marks_first]}
        self._data, n = data, len(data["c"])
        offset = np.full((1, 1), inverse[-1][cp.settings.OFFSET])
        blocks = [data["A"], data["b"][:, None]], [data["c"][None], offset]
        whole = sp.block_array([*blocks, [data.get("P", sp.csr_array((n, n))), None]])
        return sp.csr_array(whole.reshape(1, -1))

    def _block(self, begin, end, n):
        """Rows begin to end of each scenario in turn: the matrix, and the last column."""
        inside, height = (self._row >= begin) & (self._row < end), end - begin
        rows = self._row[inside] - begin + height * np.arange(self.count)[:, None]
        columns, values = self._places[:, self._column[inside]], self._values[:, inside]
        is_last, kept = columns < 0, (columns >= 0) & (values != 0)
        matrix = sp.csr_array((values[kept], (rows[kept], columns[kept])), (height * self.count, n))
        return matrix, np.bincount(rows[is_last], values[is_last], height * self.count)

    def rows(self, conic, n):
        dims = self._data["dims"]
        linear = dims.zero + dims.nonneg
        begin, end = (linear, len(self._data["b"])) if conic else (self._marks, linear)
        matrix, b = self._block(begin, end, n)
        return (
            matrix,
            np.where(np.tile(np.arange(begin, end) < dims.zero, self.count), b, -np.inf),
            b,
        )

    def cost(self, n):
        at, width = self._data["A"].shape
        c, offsets = self._block(at, at + 1, n)
        P = self._block(at + 1, at + 1 + width, n)[0].tocoo()
        P = sp.csr_array((P.data, (self._places[:, :width].ravel()[P.row], P.col)), (n, n))
        return c.sum(axis=0) / self.count, P / self.count, offsets.mean()


def with_clarabel(program, seconds):
    p = program
    rows = sp.vstack([p.A, sp.eye_array(len(p.c))], format="csr")
    lo, hi = np.append(p.row_lo, p.lo), np.append(p.row_hi, p.hi)
    equal = lo == hi
    below, above = np.isfinite(lo) & ~equal, np.isfinite(hi) & ~equal
    blocks = [(rows[equal], hi[equal]), (rows[above], hi[above]), (-rows[below], -lo[below])]
    matrices, sides = zip(*blocks, *[(p.G, p.h)] * bool(p.cones), strict=True)
    A, b = sp.vstack(matrices, format="csc"), np.concatenate(sides)
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, seconds
    began = time.perf_counter()
    found = clarabel.DefaultSolver(p.P, p.c, A, b, cones + p.cones, settings).solve()
    status = "converged" if str(found.status) in ("Solved", "AlmostSolved") else str(found.status)
    return Run(status, time.perf_counter() - began, p.sign * (found.obj_val + p.offset))


def _in_highs(p):
    highs, A = highspy.Highs(), sp.csr_array(p.A)
    highs.silent()
    highs.addVars(len(p.c), p.lo, p.hi)
    highs.changeColsCost(len(p.c), np.arange(len(p.c)), p.c)
    highs.changeObjectiveOffset(p.offset)
    highs.addRows(len(p.row_lo), p.row_lo, p.row_hi, A.nnz, A.indptr, A.indices, A.data)
    if p.P.nnz:
        P = sp.csc_array(p.P.T)
        kind = highspy.HessianFormat.kTriangular
        highs.passHessian(len(p.c), P.nnz, kind, P.indptr, P.indices, P.data)
    whole = np.flatnonzero(p.integer)
    highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
    return highs


def with_highs(program, seconds, **options):
    highs = _in_highs(program)
    for name, value in {"threads": 1, "time_limit": seconds, "mip_rel_gap": GAP, **options}.items():
        highs.setOptionValue(name, value)
    highspy.Highs.resetGlobalScheduler(True)  # Else an earlier solve's thread count stands.
    began = time.perf_counter()
    highs.run()
    seconds, info = time.perf_counter() - began, highs.getInfo()
    status = highs.modelStatusToString(highs.getModelStatus())
    values = program.sign * info.objective_function_value, program.sign * info.mip_dual_bound
    return Run("converged" if status == "Optimal" else status, seconds, *values, info.mip_gap)
