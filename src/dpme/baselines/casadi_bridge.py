"""Call the IPOPT in CasADi's wheel with NumPy functions, so that no expression graph is built."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
import threadpoolctl

from dpme.baselines.equivalent import Equivalent
from dpme.baselines.objective import Objective
from dpme.errors import ModelError
from dpme.model.fields import Array
from dpme.protocol.context import Context


class _BundledBlas(threadpoolctl.OpenBLASController):
    """CasADi renames its OpenBLAS, which hides it from threadpoolctl."""

    filename_prefixes = ("libcasadi-tp-openblas",)


class _Function(ca.Callback):
    """A Python function of flat arrays, which works on CasADi's own buffers."""

    def __init__(
        self, name: str, inputs: list[Any], outputs: list[Any], body: Callable[..., list[Any]]
    ) -> None:
        ca.Callback.__init__(self)
        self._inputs, self._outputs, self._body = inputs, outputs, body
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        values = self._body(*(np.frombuffer(b"" if part is None else part) for part in arguments))
        for result, value in zip(results, values, strict=True):
            if result is not None:
                np.frombuffer(result)[:] = value
        return 0


class _Program(_Function):
    """The objective and the rows, under the names that CasADi requires."""

    def get_name_in(self, index: int) -> str:
        return "xp"[index]

    def get_name_out(self, index: int) -> str:
        return "fg"[index]


@cache
def load() -> Any:
    """Load IPOPT, and return the control of its thread pools."""
    ca.has_nlpsol("ipopt")
    threadpoolctl.register(_BundledBlas)
    return threadpoolctl.ThreadpoolController()


def minimise(
    model: Equivalent,
    objective: Objective,
    run: Context,
    options: dict[str, Any],
    follow: Callable[[Array, float, Array, Array, Array], bool],
) -> tuple[Array, int, str]:
    """Return the last iterate, the iteration count and IPOPT's status.

    `follow` gets each iterate, its objective, its row activities and the multipliers of the
    variables and the rows. It returns whether to stop, and must not raise.
    """

    def report(
        v: Array, value: Array, rows: Array, of_v: Array, of_rows: Array, _: Array
    ) -> list[bool]:
        return [follow(v, float(value[0]), rows, of_v, of_rows)]

    A = model.A
    point, rows = ca.Sparsity.dense(A.shape[1]), ca.Sparsity.dense(A.shape[0])
    number, nothing = ca.Sparsity.dense(1), ca.Sparsity.dense(0)
    inputs = [point, nothing]
    nlp = _Program("nlp", inputs, [number, rows], lambda v, _: [objective.value(v), A @ v])
    functions: dict[str, Any] = {
        "grad_f": _Function(
            "grad_f",
            inputs,
            [number, point],
            lambda v, _: [objective.value(v), objective.gradient(v)],
        ),
        "jac_g": _Function("jac_g", inputs, [rows, _sparsity(A)], lambda v, _: [A @ v, A.data]),
        "hess_lag": _Function(
            "hess_lag",
            [*inputs, number, rows],
            [_sparsity(objective.pattern)],
            lambda v, _, scale, __: [scale * objective.hessian(v)],
        ),
        "iteration_callback": _Function(
            "report", [point, number, rows, point, rows, nothing], [number], report
        ),
    }
    settings: dict[str, Any] = {
        "print_time": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
        "ipopt": options,
    }
    with load().limit(limits=run.threads):
        try:
            solver = ca.nlpsol("equivalent", "ipopt", nlp, settings | functions)
        except RuntimeError as error:
            reason = re.sub(r"^\S+:\d+: ", "", str(error).splitlines()[-1])
            raise ModelError(f"IPOPT refused its options. {reason}\nThey were {options}.") from None
        lbg, ubg = _row_bounds(model)
        solution = solver(x0=model.start(run.x0), lbx=model.lo, ubx=model.hi, lbg=lbg, ubg=ubg)
    stats = solver.stats()
    iterations = stats["iter_count"] if "iterations" in stats else 0  # else it is uninitialised
    return solution["x"].full().ravel(), iterations, stats["return_status"]


def _row_bounds(model: Equivalent) -> tuple[Array, Array]:
    """IPOPT refuses more equations than variables, even dependent ones, but takes thin ranges."""
    equal = model.row_lo == model.row_hi
    if equal.sum() <= (model.lo < model.hi).sum():
        return model.row_lo, model.row_hi
    slack = np.where(equal, 1e-10 * np.maximum(1, abs(model.row_lo)), 0.0)
    return model.row_lo - slack, model.row_hi + slack


def _sparsity(matrix: sp.csc_array) -> Any:
    height, width = matrix.shape
    return ca.Sparsity(height, width, matrix.indptr.tolist(), matrix.indices.tolist())
