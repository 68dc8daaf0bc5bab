"""SCIP's spatial branch and bound, which solves the extensive form globally."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dpme.baselines import equivalent
from dpme.baselines.library import Library
from dpme.baselines.progress import End, Progress, require_answer
from dpme.errors import SolverUnavailableError
from dpme.model.cones import Cone
from dpme.model.structure import ARRAY_FORM, CONES
from dpme.protocol import Outcome
from dpme.protocol.context import Context, Halt

_BYTES_PER_ENTRY = 1000
_ENDS: dict[str, End] = {
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "timelimit": "time_limit",
    "userinterrupt": "interrupted",
    "nodelimit": "iteration_limit",
}


class Scip(Library):
    """A global solve by SCIP, which takes integers, cones, products and weights together.

    Args:
        options: SCIP's own parameters, by name. They replace those in docs/baselines.md.
    """

    _title, _package = "SCIP", "pyscipopt"

    def _solve(self, run: Context) -> Outcome:
        import pyscipopt

        program = equivalent.build(run.model, "SCIP", ARRAY_FORM | CONES, _BYTES_PER_ENTRY)
        if any(cone.kind == "psd" for cone in program.cones):
            raise SolverUnavailableError(
                'SCIP cannot take this problem, which has semidefinite cones. Use method="auto".'
            )
        model = pyscipopt.Model()
        model.hideOutput()
        with tempfile.TemporaryDirectory() as folder:
            # The METIS ordering in SCIP's Ipopt corrupts the heap on large models.
            (path := Path(folder, "ipopt.opt")).write_text("mumps_pivot_order 6\n")
            settings = {"nlpi/ipopt/optfile": str(path), "limits/gap": run.tol / 2}
            self._configure(model.setParam, settings | {"numerics/feastol": 1e-7})
            return _optimise(model, _Formulation(model, program, run).x, run)


class _Formulation:
    """Fills SCIP's model, whose objective must be linear."""

    def __init__(self, model: Any, program: equivalent.Equivalent, run: Context) -> None:
        from pyscipopt import quicksum

        self._model, self._program, self._run, self._sum = model, program, run, quicksum
        columns = zip(program.lo.tolist(), program.hi.tolist(), program.integer, strict=True)
        self._v = [model.addVar("", "I" if whole else "C", lo, hi) for lo, hi, whole in columns]
        self.x = self._v[: len(run.x0)]
        self._add_rows()
        (linear,) = self._rows(sp.csr_array(program.g[None]))
        nonlinear = [self._equal_to(cost, is_exact=False) for cost in self._nonlinear_costs()]
        model.setObjective(linear + quicksum(nonlinear) + program.offset)

    def _rows(self, matrix: Any) -> Iterator[Any]:
        matrix = sp.csr_array(matrix)
        values, columns = matrix.data.tolist(), matrix.indices.tolist()
        for start, end in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
            if self._run.seconds_left() <= 0:
                raise Halt("time_limit")
            yield self._sum(values[k] * self._v[columns[k]] for k in range(start, end))

    def _equal_to(self, expression: Any, is_exact: bool = True) -> Any:
        """A variable for the expression, or if not exact for its epigraph."""
        variable = self._model.addVar(lb=None)
        self._model.addCons(expression == variable if is_exact else expression <= variable)
        return variable

    def _add_rows(self) -> None:
        from pyscipopt import ExprCons

        p = self._program
        kept = ~p.is_conic & (np.isfinite(p.row_lo) | np.isfinite(p.row_hi))
        rows = self._rows(p.A.tocsr()[kept])
        for row, lo, hi in zip(rows, p.row_lo[kept], p.row_hi[kept], strict=True):
            self._model.addCons(ExprCons(row, lhs=lo, rhs=hi))
        conic, offset = p.conic_rows()
        sides = (self._equal_to(r - h) for r, h in zip(self._rows(conic), offset, strict=True))
        for cone in p.cones:
            self._add_cone(cone, [next(sides) for _ in range(cone.size)])

    def _add_cone(self, cone: Cone, s: list[Any]) -> None:
        from pyscipopt import exp, sqrt

        add, model = self._model.addCons, self._model
        if cone.kind == "soc" or cone.power == 0.5:
            model.chgVarLb(s[0], 0.0)
            add(sqrt(self._sum(entry * entry for entry in s[1:])) <= s[0])
        elif cone.kind == "exp":
            model.chgVarLb(s[1], 0.0)
            add(s[1] * exp(s[0] / s[1]) <= s[2])
        else:
            model.chgVarLb(s[0], 0.0)
            model.chgVarLb(s[1], 0.0)
            add(abs(s[2]) <= s[0] ** cone.power * s[1] ** (1 - cone.power))

    def _nonlinear_costs(self) -> Iterator[Any]:
        """Products are x'm, where m = E[D y + w r] has one variable for each entry of x.

        So SCIP branches on as many products as x has entries, however many scenarios there are.
        """
        p, n1 = self._program, self._program.n1
        form = p.quadratic_form()
        is_mixed = (form.row < n1) & (form.col >= n1)
        pure = _part(form, ~is_mixed)
        yield from self._forms(pure, connected_components(pure, directed=False)[1]).values()
        means = list(self._rows(_part(form, is_mixed).tocsr()[:n1]))
        if p.cubic is not None:
            halves = self._forms(sp.coo_array(p.cubic.Q / 2), p.cubic.owner)
            halves = {s: self._equal_to(half) for s, half in halves.items()}
            weights = p.cubic.weights.tocoo()
            for s, j, weight in zip(weights.row, weights.col, weights.data, strict=True):
                means[j] += float(weight) * halves.get(s, 0.0)
        if products := [self._v[j] * self._equal_to(m) for j, m in enumerate(means) if m.degree()]:
            yield self._sum(products)

    def _forms(self, form: sp.coo_array, block: Any) -> dict[int, Any]:
        """The quadratic form of each block of variables that has one."""
        terms: dict[int, list[Any]] = {}
        for i, j, value in zip(form.row, form.col, form.data.tolist(), strict=True):
            terms.setdefault(block[i], []).append(value * self._v[i] * self._v[j])
        return {number: self._sum(own) for number, own in terms.items()}


def _part(matrix: sp.coo_array, kept: Any) -> sp.coo_array:
    return sp.coo_array((matrix.data[kept], (matrix.row[kept], matrix.col[kept])), matrix.shape)


def _optimise(model: Any, x: list[Any], run: Context) -> Outcome:
    from pyscipopt import SCIP_EVENTTYPE

    progress = Progress(run)

    def best() -> Any:
        solution = model.getBestSol()
        return np.array([solution[entry] for entry in x])

    def follow(*_: Any) -> None:
        with progress.holding_errors():
            progress.record(best(), model.getSolObjVal(model.getBestSol()))
        if progress.is_interrupted:
            model.interruptSolve()

    def solve() -> str:
        model.setParam("limits/time", min(max(run.seconds_left(), 0.0), model.infinity()))
        with progress.solving():
            model.optimize()
        return str(model.getStatus())

    model.attachEventHandlerCallback(follow, [SCIP_EVENTTYPE.BESTSOLFOUND])
    status = solve()
    has_no_optimum = status == "inforunbd"
    if has_no_optimum:  # Only feasibility tells the two apart.
        model.freeTransform()
        model.setObjective(0.0)
        if (status := solve()) == "optimal":
            status = "unbounded"
    stop = require_answer("SCIP", _ENDS.get(status, "finished"))
    v, bound = best() if model.getNSols() else None, model.getDualbound()
    bound = -np.inf if has_no_optimum or model.isInfinity(abs(bound)) else bound
    return progress.outcome(v, model.getNTotalNodes(), stop, f"SCIP: {status}.", bound)
