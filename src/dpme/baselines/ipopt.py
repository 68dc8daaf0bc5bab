"""IPOPT with MUMPS, from CasADi's wheel, on the deterministic equivalent."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dpme.baselines import equivalent
from dpme.baselines.acceptance import Acceptance
from dpme.baselines.library import Baseline, checked_options
from dpme.baselines.objective import Objective
from dpme.baselines.progress import End, Progress, require_answer
from dpme.errors import ModelError
from dpme.model.fields import Array
from dpme.protocol import Outcome
from dpme.protocol.context import Context
from dpme.support.settings import require_count

_BYTES_PER_ENTRY = 250
_ENDS: dict[str, End] = {
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
    "Maximum_Iterations_Exceeded": "iteration_limit",
    "User_Requested_Stop": "time_limit",
    "Maximum_CpuTime_Exceeded": "time_limit",
    "Maximum_WallTime_Exceeded": "time_limit",
}


@dataclass(frozen=True)
class Ipopt(Baseline):
    """A local solve by IPOPT.

    Args:
        max_iterations: IPOPT's limit.
        options: IPOPT's own, by name. They replace those in docs/baselines.md.
    """

    max_iterations: int = 3000
    options: Mapping[str, float | str] = field(default_factory=dict, hash=False)
    _title, _package, _takes_integers = "IPOPT", "casadi", False

    def __post_init__(self) -> None:
        require_count("max_iterations", self.max_iterations)
        object.__setattr__(self, "options", checked_options(self.options, "IPOPT"))

    def _prepare(self) -> None:
        super()._prepare()
        from dpme.baselines import casadi_bridge

        casadi_bridge.load()

    def _solve(self, run: Context) -> Outcome:
        self._prepare()
        from dpme.baselines import casadi_bridge

        model = equivalent.build(run.model, "IPOPT", equivalent.SMOOTH, _BYTES_PER_ENTRY)
        objective, progress = Objective(model), Progress(run)
        acceptance = Acceptance(run, model, objective)

        def follow(v: Array, value: float, *state: Array) -> bool:
            with progress.holding_errors():
                progress.record(v, value)
                return progress.should_stop or acceptance.accepts(v, value, *state)
            return True

        options = self._options(run, model)
        with progress.solving():
            v, iterations, status = casadi_bridge.minimise(model, objective, run, options, follow)
        if (evidence := acceptance.evidence) is not None and not progress.is_interrupted:
            return Outcome(evidence.centre.x, iterations, _evidence=evidence)
        stop = require_answer("IPOPT", _ENDS.get(status, "finished"))
        if status == "Invalid_Option":
            raise ModelError(f"IPOPT cannot run with the options {self.options}. Correct them.")
        if status == "Insufficient_Memory":
            raise MemoryError("IPOPT ran out of memory. Use fewer scenarios.")
        return progress.outcome(v, iterations, stop, f"IPOPT: {status}")

    def _options(self, run: Context, model: equivalent.Equivalent) -> dict[str, Any]:
        return {
            "print_level": 0,
            "sb": "yes",
            "option_file_name": "",
            "max_iter": self.max_iterations,
            "tol": min(1e-8, run.tol / 100),
            "constr_viol_tol": 1e-7,
            "diverging_iterates_tol": 1e15,
            "min_refinement_steps": 0,
            "mumps_pivot_order": 6,
            "mumps_scaling": 0,
            "mumps_permuting_scaling": 0,
            # The weights 1/S would otherwise sink each scenario's costs below the barrier.
            "obj_scaling_factor": float(run.model.scenario_count or 1),
            "mu_strategy": "monotone" if model.H.nnz or model.cubic else "adaptive",
            "jac_c_constant": "yes",
            "jac_d_constant": "yes",
            "hessian_constant": "no" if model.cubic else "yes",
            **self.options,
        }
