"""Solve one case, and hold each of dpme's claims against the case's oracle.

Every figure here is a cost of the benign twin, which is minimised and has terms of size 1 to 100.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, isfinite, isnan

import numpy as np

import dpme

_PROOF = 1.2e-4  # The promised gap of 1e-4, whose divisor may be the objective or the optimum.
_ROUNDING = 2e-6
_ROW_SLACK = 1e-7
_MOST_ROW_SLACK = 1e-5  # The manual allows 1e-6 of a row's terms, which add up to about 10.
_LATE_SECONDS = 2.0


class OracleError(Exception):
    """The oracle has no answer, so the case says nothing about dpme."""


@dataclass(frozen=True)
class Case:
    """A problem for dpme, and an oracle that never calls dpme."""

    ingredients: list[str]
    text: str
    """All of the data. `--show` prints it, and the oracle's answer is cached under it."""
    problem: Callable[[], object]
    optimum: Callable[[], tuple[float, float]]
    """A lower bound, and the cost of a feasible point: inf if infeasible, -inf if unbounded."""
    cost_at: Callable[[np.ndarray, float], float]
    """The cost at dpme's x, if each row may be missed by the given slack; inf if infeasible."""
    integer: np.ndarray
    """Which entries of dpme's x must be whole."""
    options: dict = field(default_factory=dict)
    """For `dpme.solve`."""
    provable: bool = True
    """Whether the manual promises a proof. If not, only a false claim counts against dpme."""
    convex: bool = False
    unit: float = 1.0
    """dpme's objective divided by the twin's cost: negative for a maximiser."""
    noise: float = 0.0
    """What floating point loses of the cost, in the form that dpme is given."""


@dataclass(frozen=True)
class Verdict:
    outcome: str
    """`right`, `unproved`, `unchecked` (the oracle failed), `broken` or `false`."""
    reason: str = ""
    figures: str = ""

    @property
    def is_fault(self):
        return self.outcome in ("broken", "false")


def check(case, optimum, time_limit):
    """The verdict on one solve. `optimum` is what `case.optimum()` returned."""
    lower, upper = optimum
    truth = f"optimum in [{lower:.9g}, {upper:.9g}]"
    options = {"time_limit": time_limit, "threads": 1} | case.options
    began = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            result = dpme.solve(case.problem(), **options)
    except Exception as error:
        said = f"{truth}; {type(error).__name__}: {error}"
        return Verdict(*_judge_error(error, lower, upper), said)
    # CPU time ignores a busy machine, and `seconds` ignores the compiling of kernels.
    seconds = min(time.process_time() - began, result.seconds)
    figures = (
        f"{result.status}, objective {result.objective / case.unit:.9g}, "
        f"bound {result.bound / case.unit:.9g}, {truth}, {seconds:.2f} s; {result.message}"
    )
    if reason := _false_proof(case, result, upper) or _false_point(case, result, lower):
        return Verdict("false", reason, figures)
    if seconds > options["time_limit"] + _LATE_SECONDS:
        return Verdict("broken", "late", figures)
    if upper == inf and isfinite(result.objective):
        return Verdict("unchecked", "the oracle found no point", figures)
    if (result.status == "converged" and result.gap <= _PROOF) or not case.provable:
        return Verdict("right", "", figures)
    return Verdict("unproved", result.status, figures)


def _judge_error(error, lower, upper):
    if isinstance(error, dpme.InfeasibleError):
        if upper < inf:
            return "false", "called infeasible"
        return ("right", "") if lower == inf else ("unchecked", "the oracle found no point")
    if isinstance(error, dpme.UnboundedError):
        return ("right", "") if upper == -inf else ("false", "called unbounded")
    return ("unproved", "refused") if isinstance(error, dpme.DPMEError) else ("broken", "crash")


def _rounding(case, cost):
    return case.noise + _ROUNDING * max(abs(cost), 10) if isfinite(cost) else 0.0


def _gap(case, cost):
    return _rounding(case, cost) + _PROOF * max(abs(cost), 1) if isfinite(cost) else 0.0


def _false_proof(case, result, upper):
    """Only a feasible point refutes a proof here, so no bound of the oracle's is trusted."""
    objective, bound = result.objective / case.unit, result.bound / case.unit
    if isnan(objective) or isnan(bound):
        return "not a number"
    if bound > upper + _rounding(case, upper):
        return "false bound"
    is_converged = result.status == "converged"
    if is_converged and not isfinite(objective):
        return "converged with no objective"
    proves = case.convex or case.integer.any() or case.options.get("method") == "global"
    is_claimed = (is_converged and proves) or result.gap <= 1e-4
    return "false optimum" if is_claimed and objective > upper + _gap(case, upper) else None


def _false_point(case, result, lower):
    x, objective = result.x, result.objective / case.unit
    if (x[case.integer] != x[case.integer].round()).any():
        return "fractional integer"
    if lower == -inf:
        return None
    most = case.cost_at(x, 0.0)
    if most < lower - _gap(case, lower):
        raise OracleError(f"dpme's point costs {most:.9g}, below the oracle's bound {lower:.9g}")
    if objective == inf:
        return "feasible point scored as infinite" if case.cost_at(x, -_ROW_SLACK) < inf else None
    if abs(objective - most) <= _rounding(case, most):
        return None
    least = case.cost_at(x, _ROW_SLACK if most < inf else _MOST_ROW_SLACK)
    if least == inf:
        return "infeasible point"
    if not least - _rounding(case, least) <= objective <= most + _rounding(case, most):
        return f"wrong objective (the point costs {most if most < inf else least:.9g})"
    return "objective below the optimum" if objective < lower - _gap(case, lower) else None
