"""Gurobi's dual simplex method, one program after another, as in the paper's experiments."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from dpme import tolerances
from dpme.engines.batch import Batch, Solution, column
from dpme.errors import SolverUnavailableError
from dpme.model.fields import Array, Index

_SETTINGS = {
    "Method": 1,
    "Threads": 1,
    "Presolve": 0,
    "NonConvex": 0,
    "FeasibilityTol": tolerances.ENGINE,
    "OptimalityTol": tolerances.ENGINE,
    "BarConvTol": 1e-11,
}
"""The dual simplex method without presolve keeps its basis from one program to the next. The
tolerances are those of the other engines; barrier's is tighter, as it bounds only the gap."""
_BARRIER = 2


def open_environment(**settings: float) -> Any:
    """A silent Gurobi environment, for one thread at a time."""
    try:
        import gurobipy
    except ImportError:
        raise SolverUnavailableError("Gurobi needs a package: pip install gurobipy") from None
    try:
        return gurobipy.Env(params={"OutputFlag": 0, **settings})
    except gurobipy.GurobiError as error:
        raise SolverUnavailableError(
            f"Gurobi has no usable licence: {error}. Point GRB_LICENSE_FILE at one, or unset it "
            "and upgrade gurobipy to use the bundled licence."
        ) from None


@contextmanager
def explaining_errors(what: str, alternative: str) -> Iterator[None]:
    """Turn Gurobi's refusal of `what` into our own error."""
    import gurobipy

    try:
        yield
    except gurobipy.GurobiError as error:
        reason = f"Gurobi failed on {what}: {error}."
        if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
            reason = (
                f"Gurobi's bundled licence is too small for {what}. Its size limit is 2,000 "
                "variables and rows, or 200 variables with quadratic terms; point "
                "GRB_LICENSE_FILE at a full licence to lift it."
            )
        raise SolverUnavailableError(f"{reason} You can also use {alternative}.") from None


class _Licence:
    """The one environment that all engines of a process share, since each takes a licence token.

    It is disposed of with the last engine. Threads cannot use it at once, so they take turns.
    """

    _held: ClassVar[weakref.WeakSet[_Licence]] = weakref.WeakSet()
    turn: ClassVar[threading.Lock] = threading.Lock()

    def __init__(self) -> None:
        self.environment = open_environment(**_SETTINGS)
        weakref.finalize(self, self.environment.dispose)

    @classmethod
    def shared(cls) -> _Licence:
        with cls.turn:
            licence = next(iter(cls._held), None) or cls()
            cls._held.add(licence)
            return licence


class GurobiEngine:
    """Builds one model a batch, and starts each program from the basis of the one before."""

    name = "gurobi"

    def __init__(self) -> None:
        self._licence = _Licence.shared()

    def solve(self, batch: Batch) -> Solution:
        import gurobipy

        pattern = batch.pattern
        if pattern.cones:
            raise SolverUnavailableError(
                'The gurobi engine takes no conic constraints. Use engine="clarabel" or "auto".'
            )
        solution = Solution.empty(batch)
        if not batch.count:
            return solution
        what = f"a program of {pattern.n:,} variables and {pattern.m:,} rows"
        with (
            self._licence.turn,
            explaining_errors(what, 'engine="auto"'),
            gurobipy.Model(env=self._licence.environment) as model,
        ):
            programs = _Programs(model, batch)
            multipliers = np.zeros((len(programs.rows), batch.count))
            for index in range(batch.count):
                programs.load(index)
                if programs.optimise():
                    solution.solved[index] = True
                    solution.v[:, index], multipliers[:, index] = programs.answer()
        np.add.at(solution.dual, programs.rows, multipliers)
        return solution


class _Programs:
    """One model, in which `load` rewrites only the numbers that differ within the batch."""

    def __init__(self, model: Any, batch: Batch) -> None:
        import gurobipy

        self._gurobi, self._model, self._batch = gurobipy, model, batch
        pattern = batch.pattern
        # A Gurobi row has one side, so a range becomes two rows.
        equal = np.flatnonzero(pattern.is_equality)
        lower = np.flatnonzero(pattern.has_row_lo & ~pattern.is_equality)
        upper = np.flatnonzero(pattern.has_row_hi & ~pattern.is_equality)
        self.rows = np.concatenate([equal, lower, upper])
        senses = np.repeat(["=", ">", "<"], [len(equal), len(lower), len(upper)])
        row_lo, row_hi = np.broadcast_arrays(batch.row_lo, batch.row_hi)
        rhs = np.concatenate([row_lo[equal], row_lo[lower], row_hi[upper]])

        v = model.addMVar(pattern.n, lb=batch.lo[:, 0], ub=batch.hi[:, 0])
        positions = pattern.a_rows, pattern.a_cols
        A = sp.csr_array((batch.a[:, 0], positions), shape=(pattern.m, pattern.n))[self.rows]
        self._variables = v.tolist()
        self._constraints = model.addMConstr(A, v, senses, rhs[:, 0]).tolist()
        self._h_pairs = (
            _pick(self._variables, pattern.h_rows),
            _pick(self._variables, pattern.h_cols),
        )
        self._h_factor = np.where(pattern.h_rows == pattern.h_cols, 0.5, 1.0)
        self._h_varies = len(_varying(batch.h)) > 0
        self._set_objective(0)

        self._attributes = [
            (name, _pick(items, changed), np.ascontiguousarray(data[changed].T))
            for name, items, data in (
                ("Obj", self._variables, batch.c),
                ("LB", self._variables, batch.lo),
                ("UB", self._variables, batch.hi),
                ("RHS", self._constraints, rhs),
            )
            if len(changed := _varying(data))
        ]
        self._coefficients = [
            (
                self._constraints[row],
                self._variables[pattern.a_cols[entry]],
                batch.a[entry].tolist(),
            )
            for entry in _varying(batch.a)
            for row in np.flatnonzero(self.rows == pattern.a_rows[entry])
        ]

    def load(self, index: int) -> None:
        if self._h_varies:
            self._set_objective(index)
        for name, items, values in self._attributes:
            self._model.setAttr(name, items, values[index].tolist())
        for constraint, variable, entries in self._coefficients:
            self._model.chgCoeff(constraint, variable, entries[index])

    def optimise(self) -> bool:
        """Whether there is an optimum. Barrier gets a try where the simplex method breaks down."""
        model, known = self._model, self._gurobi.GRB
        model.optimize()
        status = model.Status
        if status in (known.NUMERIC, known.SUBOPTIMAL):
            model.reset()
            model.Params.Method = _BARRIER
            model.optimize()
            status = model.Status
            model.Params.Method = _SETTINGS["Method"]
        if status == known.INTERRUPTED:
            raise KeyboardInterrupt  # Gurobi catches Ctrl-C for itself
        return bool(status == known.OPTIMAL)

    def answer(self) -> tuple[list[float], list[float]]:
        model = self._model
        return model.getAttr("X", self._variables), model.getAttr("Pi", self._constraints)

    def _set_objective(self, index: int) -> None:
        linear = self._gurobi.LinExpr(column(self._batch.c, index).tolist(), self._variables)
        objective = self._gurobi.QuadExpr(linear)
        objective.addTerms((column(self._batch.h, index) * self._h_factor).tolist(), *self._h_pairs)
        self._model.setObjective(objective)


def _varying(data: Array) -> Index:
    return np.flatnonzero((data != data[:, :1]).any(axis=1))


def _pick(items: list[Any], index: Index) -> list[Any]:
    return [items[position] for position in index]
