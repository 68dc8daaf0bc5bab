"""Gurobi's spatial branch and bound, which solves the deterministic equivalent globally."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpme.baselines import equivalent
from dpme.baselines.library import Baseline
from dpme.baselines.progress import End, Progress, require_answer
from dpme.engines.gurobi import explaining_errors, open_environment
from dpme.model.canonical import Model, Second
from dpme.model.fields import Array, Vector
from dpme.model.structure import ARRAY_FORM
from dpme.protocol import Outcome
from dpme.protocol.context import Context, Traits
from dpme.support.settings import require_positive

_BYTES_PER_ENTRY = 300
_BUNDLED_VARIABLES = 2000


@dataclass(frozen=True)
class Gurobi(Baseline):
    """A global solve by Gurobi, which also takes integers.

    Args:
        gap: The relative gap at which Gurobi stops. By default a tenth of `tol`.
    """

    gap: float | None = None
    _title = "Gurobi"

    def __post_init__(self) -> None:
        if self.gap is not None:
            require_positive("gap", self.gap, zero=True)

    def _traits(self) -> Traits:
        return Traits(publishes_claim=True, prepare=self._prepare)

    def _prepare(self) -> None:
        open_environment().dispose()

    def _solve(self, run: Context) -> Outcome:
        equivalent.stages(run.model, "Gurobi", ARRAY_FORM)
        rows, columns = equivalent.shape(run.model, "Gurobi")
        what = f"a deterministic equivalent of {columns:,} variables and {rows:,} rows"
        settings = {
            "Threads": min(run.threads, 1024),
            "MIPGap": run.tol / 10 if self.gap is None else self.gap,
            "FeasibilityTol": 1e-9,
            "IntFeasTol": 1e-9,
        }
        with open_environment(**settings) as environment:
            import gurobipy

            with (
                explaining_errors(what, 'method="ipopt"'),
                gurobipy.Model(env=environment) as model,
            ):
                if columns > _BUNDLED_VARIABLES:
                    _try_licence(environment)
                return _optimise(model, _formulate(model, run.model, run.x0), run)


def _try_licence(environment: Any) -> None:
    """Meet a size limit on an empty model, before the real one takes minutes to build."""
    import gurobipy

    with gurobipy.Model(env=environment) as model:
        model.addMVar(_BUNDLED_VARIABLES + 1)
        model.optimize()


def _formulate(model: Any, problem: Model, x0: Array) -> list[Any]:
    """Fill the model, and return the variables of x."""
    second = equivalent.finite_scenarios(problem, "Gurobi")
    weighted = len(second.w.support()) > 0
    if weighted:
        w0, w = Vector.shared(np.zeros(1)), Vector.shared(np.zeros(len(x0)))
        problem = replace(problem, second=replace(second, w0=w0, w=w))
    program = equivalent.build(problem, "Gurobi", ARRAY_FORM, _BYTES_PER_ENTRY)
    v = model.addMVar(
        len(program.g), lb=program.lo, ub=program.hi, vtype=np.where(program.integer, "I", "C")
    )
    v.Start = program.start(x0)
    A, equal = program.A.tocsr(), program.row_lo == program.row_hi
    for sense, rhs, kept in (
        ("=", program.row_lo, equal),
        (">", program.row_lo, ~equal & np.isfinite(program.row_lo)),
        ("<", program.row_hi, ~equal & np.isfinite(program.row_hi)),
    ):
        model.addMConstr(A[kept], v, sense, rhs[kept])
    model.update()
    model.setMObjective(program.quadratic_form().tocsr(), program.g, program.offset)
    x = v[: program.n1]
    if weighted:
        _add_products(model, second, x, v[program.n1 :].reshape(len(second), -1))
    return list(x.tolist())[: len(x0)]


def _add_products(model: Any, second: Second, x: Any, y: Any) -> None:
    """Add prob_s u_s r_s, with u_s = w0 + w'x and r_s = q'y + y'Qy/2 as variables.

    That leaves one product a scenario to branch on, and brings a cubic down to quadratics.
    """
    u, r = (model.addMVar(len(second), lb=-np.inf) for _ in range(2))
    for s in range(len(second)):
        cost = second.q.at(s) @ y[s]
        if second.Q.nnz:
            cost += y[s] @ (second.Q.at(s) / 2) @ y[s]
        model.addConstr(r[s] == cost)
        model.addConstr(u[s] == second.w0.at(s)[0] + second.w.at(s) @ x)
    model.update()
    model.setObjective(model.getObjective() + ((second.prob * u) @ r).item())


def _optimise(model: Any, x: list[Any], run: Context) -> Outcome:
    from gurobipy import GRB

    progress = Progress(run)

    def follow(_: Any, where: int) -> None:
        with progress.holding_errors():
            if where == GRB.Callback.MIPSOL:
                objective = model.cbGet(GRB.Callback.MIPSOL_OBJ)
                if objective <= model.cbGet(GRB.Callback.MIPSOL_OBJBST):
                    progress.record(np.array(model.cbGetSolution(x)), objective)
        if progress.should_stop:
            model.terminate()

    def solve() -> int:
        model.Params.TimeLimit = min(max(run.seconds_left(), 0.0), GRB.INFINITY)
        model.optimize(follow)
        return int(model.Status)

    point = None
    with progress.solving():
        status = solve()
        if status == GRB.INF_OR_UNBD:
            model.setObjective(0.0)  # only feasibility tells the two apart
            status = solve()
            status = GRB.UNBOUNDED if status == GRB.OPTIMAL else status
        elif model.SolCount and status != GRB.UNBOUNDED:
            point = np.array(model.getAttr("X", x))
            with progress.holding_errors():
                progress.record(point, model.ObjVal)
    ends: dict[int, End] = {
        GRB.INFEASIBLE: "infeasible",
        GRB.UNBOUNDED: "unbounded",
        GRB.TIME_LIMIT: "time_limit",
        GRB.INTERRUPTED: "time_limit" if progress.should_stop else "interrupted",
    }
    stop = require_answer("Gurobi", ends.get(status, "finished"))
    name = next(name for name in dir(GRB.Status) if getattr(GRB.Status, name) == status)
    iterations = int(model.IterCount + model.BarIterCount)
    bound = model.ObjBound if point is not None and model.IsMIP else -np.inf
    return progress.outcome(point, iterations, stop, f"Gurobi: {name}", bound)
