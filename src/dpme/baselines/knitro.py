"""Knitro's barrier methods on the deterministic equivalent, with the paper's three settings."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dpme.baselines import equivalent
from dpme.baselines.library import Baseline
from dpme.baselines.objective import Objective
from dpme.baselines.progress import End, Progress, require_answer
from dpme.errors import ModelError, SolverUnavailableError
from dpme.model.fields import Array, Index
from dpme.protocol import Outcome
from dpme.protocol.context import Context
from dpme.support.memory import OutOfMemoryError
from dpme.support.settings import require_count

_BYTES_PER_ENTRY = 150
_NO_LIBRARY = (
    "The knitro package could not load Knitro's library. Point KNITRODIR at an installation, "
    'install the package again, or use method="ipopt".'
)
_VARIANTS = {  # the algorithm, and the relative and absolute KKT tolerances
    "direct": ("KN_ALG_BAR_DIRECT", 1e-4, 1e-2),
    "cg-1": ("KN_ALG_BAR_CG", 1e-4, 1e-2),
    "cg-2": ("KN_ALG_BAR_CG", 1e-6, 1e-3),
}


@dataclass(frozen=True)
class Knitro(Baseline):
    """A local solve by Knitro, with the paper's settings.

    Args:
        variant: `direct`, `cg-1` or `cg-2`. It fixes Knitro's algorithm and tolerances, whatever
            `tol` is.
        max_iterations: Knitro's limit.
    """

    variant: Literal["direct", "cg-1", "cg-2"] = "direct"
    max_iterations: int = 10_000
    _takes_integers = False

    def __post_init__(self) -> None:
        if self.variant not in list(_VARIANTS):
            raise ModelError(f"variant is {self.variant!r}, but must be one of {list(_VARIANTS)}.")
        require_count("max_iterations", self.max_iterations)

    @property
    def name(self) -> str:
        return f"knitro-{self.variant}"

    def _prepare(self) -> None:
        with _licensed():
            pass

    def _solve(self, run: Context) -> Outcome:
        with _licensed() as (kn, context):
            model = equivalent.build(run.model, "Knitro", equivalent.SMOOTH, _BYTES_PER_ENTRY)
            progress = Progress(run)
            try:
                _set_constraints(kn, context, model, run.x0)
                _set_objective(kn, context, model)
                self._set_options(kn, context, run)
                status = _solve(kn, context, progress)
                stop = require_answer("Knitro", _end(kn, status))
                v = np.array(kn.KN_get_solution(context)[2])
                iterations = kn.KN_get_number_iters(context)
            except RuntimeError as error:
                if not str(error).startswith("Knitro"):
                    raise
                raise SolverUnavailableError(f"{error}. See Knitro's return codes.") from None
            return progress.outcome(v, iterations, stop, f"Knitro: status {status}")

    def _set_options(self, kn: Any, context: Any, run: Context) -> None:
        algorithm, relative, absolute = _VARIANTS[self.variant]
        for option, whole in (
            (kn.KN_PARAM_OUTLEV, kn.KN_OUTLEV_NONE),
            (kn.KN_PARAM_ALGORITHM, getattr(kn, algorithm)),
            (kn.KN_PARAM_HESSOPT, kn.KN_HESSOPT_AUTO),
            (kn.KN_PARAM_CONVEX, kn.KN_CONVEX_NO),
            (kn.KN_PARAM_MAXIT, self.max_iterations),
            (kn.KN_PARAM_NUMTHREADS, run.threads),
        ):
            kn.KN_set_int_param(context, option, int(whole))
        for option, number in (
            (kn.KN_PARAM_FEASTOL, relative),
            (kn.KN_PARAM_OPTTOL, relative),
            (kn.KN_PARAM_FEASTOLABS, absolute),
            (kn.KN_PARAM_OPTTOLABS, absolute),
            (kn.KN_PARAM_MAXTIME, min(max(run.seconds_left(), 1e-3), 1e8)),
        ):
            kn.KN_set_double_param(context, option, number)


@contextmanager
def _licensed() -> Iterator[tuple[Any, Any]]:
    """The package, and a context that holds a licence."""
    try:
        import knitro
        import knitro.numpy.knitroNumPy  # makes the package pass arrays without a copy
    except ImportError:
        raise SolverUnavailableError(
            "Knitro needs a package (pip install knitro) and a licence from Artelys."
        ) from None
    except OSError:
        raise SolverUnavailableError(_NO_LIBRARY) from None
    try:
        with _silenced():
            context = knitro.KN_new()
    except RuntimeError as error:
        # Without its library the package still imports, and its calls fail with no return code.
        if not (code := re.search(r" is (-?\d+)$", str(error))):
            raise SolverUnavailableError(_NO_LIBRARY) from None
        raise SolverUnavailableError(
            f"Knitro found no valid licence (code {code[1]}). "
            'Point ARTELYS_LICENSE at one, or use method="ipopt".'
        ) from None
    try:
        yield knitro, context
    finally:
        knitro.KN_free(context)


@contextmanager
def _silenced() -> Iterator[None]:
    """Knitro's licence check writes to the process's standard error, whatever its options."""
    with ExitStack() as undo:
        with suppress(OSError):
            saved = os.dup(2)
            undo.callback(os.close, saved)
            undo.callback(os.dup2, saved, 2)
            os.dup2(undo.enter_context(open(os.devnull, "wb")).fileno(), 2)
        yield


def _set_constraints(kn: Any, context: Any, model: equivalent.Equivalent, x0: Array) -> None:
    def finite(bound: Array) -> Array:
        return np.clip(bound, -kn.KN_INFINITY, kn.KN_INFINITY)

    kn.KN_add_vars(context, len(model.g))
    kn.KN_set_var_lobnds(context, xLoBnds=finite(model.lo))
    kn.KN_set_var_upbnds(context, xUpBnds=finite(model.hi))
    kn.KN_set_var_primal_init_values(context, xInitVals=model.start(x0))
    if len(model.row_lo):
        kn.KN_add_cons(context, len(model.row_lo))
        kn.KN_set_con_lobnds(context, cLoBnds=finite(model.row_lo))
        kn.KN_set_con_upbnds(context, cUpBnds=finite(model.row_hi))
    if (A := model.A.tocoo()).nnz:
        kn.KN_add_con_linear_struct(context, _indices(A.row), _indices(A.col), A.data)


def _set_objective(kn: Any, context: Any, model: equivalent.Equivalent) -> None:
    """Knitro treats a QP as one only if it gets the coefficients; a cubic needs callbacks."""
    if model.cubic is None:
        kn.KN_add_obj_constant(context, model.offset)
        kn.KN_add_obj_linear_struct(context, _indices(np.arange(len(model.g))), model.g)
        if (form := model.quadratic_form()).nnz:
            kn.KN_add_obj_quadratic_struct(
                context, _indices(form.row), _indices(form.col), form.data
            )
        return
    objective = Objective(model)

    def evaluate(_context: Any, _callback: Any, request: Any, result: Any, _data: Any) -> int:
        v = np.asarray(request.x)
        if request.type == kn.KN_RC_EVALFC:
            result.obj = objective.value(v)
        elif request.type == kn.KN_RC_EVALGA:
            result.objGrad[:] = objective.gradient(v)
        elif request.type == kn.KN_RC_EVALH:
            result.hess[:] = request.sigma * objective.hessian(v)
        else:
            return int(kn.KN_RC_CALLBACK_ERR)
        return 0

    callback = kn.KN_add_eval_callback(context, evalObj=True, funcCallback=evaluate)
    kn.KN_set_cb_grad(context, callback, objGradIndexVars=kn.KN_DENSE, gradCallback=evaluate)
    pattern = objective.pattern.tocoo()
    kn.KN_set_cb_hess(context, callback, _indices(pattern.row), _indices(pattern.col), evaluate)


def _indices(index: Index) -> np.ndarray:
    return np.ascontiguousarray(index, dtype=np.int32)


def _solve(kn: Any, context: Any, progress: Progress) -> int:
    def follow(current: Any, v: Array, _multipliers: Any, _data: Any) -> int:
        with progress.holding_errors():
            progress.record(v, kn.KN_get_obj_value(current))
        return int(kn.KN_RC_USER_TERMINATION) if progress.should_stop else 0

    kn.KN_set_newpt_callback(context, follow)
    with progress.solving():
        return int(kn.KN_solve(context))


def _end(kn: Any, status: int) -> End:
    if status in (kn.KN_RC_INFEASIBLE, kn.KN_RC_INFEAS_CON_BOUNDS, kn.KN_RC_INFEAS_VAR_BOUNDS):
        return "infeasible"
    if status == kn.KN_RC_UNBOUNDED:
        return "unbounded"
    if status == kn.KN_RC_OUT_OF_MEMORY:
        raise OutOfMemoryError("Knitro ran out of memory. Use fewer scenarios.")
    if status <= kn.KN_RC_CALLBACK_ERR and status != kn.KN_RC_USER_TERMINATION:
        raise SolverUnavailableError(f"Knitro failed with status {status}. See its return codes.")
    if status in (kn.KN_RC_ITER_LIMIT_FEAS, kn.KN_RC_ITER_LIMIT_INFEAS):
        return "iteration_limit"
    if status in (kn.KN_RC_TIME_LIMIT_FEAS, kn.KN_RC_TIME_LIMIT_INFEAS, kn.KN_RC_USER_TERMINATION):
        return "time_limit"
    return "finished"
