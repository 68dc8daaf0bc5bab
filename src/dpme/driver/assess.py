"""The value of the stochastic solution, and of perfect information.

Costs here are those of a minimisation, with the offset: the user's objective times the sign.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpme import tolerances
from dpme.driver.assessment import Assessment
from dpme.driver.evaluate import evaluate
from dpme.driver.evaluation import Evaluation
from dpme.driver.repeated import SolveOptions
from dpme.errors import InfeasibleError, ModelError, UnboundedError
from dpme.frontends import summary
from dpme.frontends.arrays.problem import LoweredArrays, as_arrays
from dpme.frontends.lowered import Lowered, Problem, detached, lower, require_unlinked
from dpme.model import sampling
from dpme.model.canonical import Model
from dpme.model.fields import Array
from dpme.model.foresight import is_convex, with_foresight
from dpme.model.risk import is_by_scenario, risk_terms

_SAMPLES = 1000
_MOST_SOLVES = 1000
"""A nonconvex or integer problem takes a whole solve for each scenario, of 0.1 s or more."""


@dataclass(frozen=True)
class _Optimum:
    cost: float
    bound: float
    x: Array | None = None
    is_proved: bool = True


def assess(
    problem: Problem, samples: int | None = None, seed: int = 0, **options: Any
) -> Assessment:
    """Find the value of the stochastic solution (VSS) and of perfect information (EVPI).

    This solves the problem, its mean-value problem, and each scenario alone. With risk, every
    plan is scored by the problem's risk measure. It sets no variable's `.value`.

    Args:
        problem: A `BilinearProblem` or a `TwoStageProblem`.
        samples: Assess `problem.sample(samples, seed)` instead. For a sampler, 1,000 by default.
        seed: For that sample.
        **options: For each solve: `method`, `tol`, `time_limit`, `starts`, `engine`, `threads` or
            `comm`.

    Raises:
        ModelError: The probabilities depend on x, or the problem is nonconvex or has integers and
            has over 1,000 scenarios.
    """
    how, lowered, notes = SolveOptions("assess", options), lower(problem), []
    sampling.require_all_scenarios(lowered.model.share, "assess")
    require_unlinked(lowered, "assess")
    if samples is not None or lowered.model.scenario_count is None:
        lowered = lower(problem.sample(_SAMPLES if samples is None else samples, seed))
        notes.append(f"The figures are those of {lowered.model.scenario_count:,} drawn scenarios.")
    model, whole = lowered.model, detached(lowered)
    _require_meaning(lowered)
    if model.risk is not None:
        notes.append("Every plan is scored by the risk measure, and not by its mean.")

    best = _solved(whole, how)
    if not math.isfinite(best.cost):
        raise ModelError("The solve found no feasible point to assess. Give it more time.")
    mean, plan = _mean_plan(lowered, how, notes)
    if plan < best.cost:
        best = replace(best, cost=plan, bound=min(best.bound, plan), x=mean.x)
    assert best.x is not None
    seen = _wait_and_see(lowered, evaluate(whole, best.x, **how.of_evaluate), how, notes)

    vss, evpi = plan - best.cost, max(best.cost - seen.cost, 0.0)
    vss_range = vss, plan - best.bound
    evpi_range = max(best.bound - seen.cost, 0.0), max(best.cost - seen.bound, evpi)
    if not (best.is_proved and seen.is_proved):
        notes.append(
            "Not every optimum is proved. The bounds put the VSS between {} and {}, and the EVPI "
            "between {} and {}.".format(*map(summary.number, (*vss_range, *evpi_range)))
        )
    return Assessment(
        vss=vss,
        evpi=evpi,
        stochastic=model.sign * best.cost,
        mean_value=model.sign * mean.cost,
        mean_plan=model.sign * plan,
        wait_and_see=model.sign * seen.cost,
        x=best.x,
        mean_x=mean.x,
        vss_range=vss_range,
        evpi_range=evpi_range,
        message=" ".join(notes),
    )


def _require_meaning(lowered: Lowered) -> None:
    model, second = lowered.model, lowered.model.scenarios
    reason = "so there is no one mean scenario, and no scenario to foresee before x is chosen."
    if sampling.has_moving_odds(second):
        raise ModelError(f"The VSS and EVPI are undefined: the probabilities depend on x, {reason}")
    varies = len(second.w.varying) or len(second.w0.varying)
    if isinstance(lowered, LoweredArrays) and len(second.w.support()) and varies:
        raise ModelError(
            "The VSS and EVPI may be undefined: w0 + w'x differs between scenarios, as "
            f"probabilities that depend on x do, {reason} If it is a price, state that cost with D."
        )
    if not is_convex(model) and (count := np.count_nonzero(second.prob)) > _MOST_SOLVES:
        raise ModelError(
            f"The problem is nonconvex or has integers, so each of its {count:,} scenarios needs a "
            f"solve of its own. Pass samples={_MOST_SOLVES} or fewer, to assess a sample of them."
        )


def _solved(problem: LoweredArrays, how: SolveOptions) -> _Optimum:
    result, sign = how.solve(problem), problem.model.sign
    return _Optimum(
        sign * result.objective, sign * result.bound, result.x, result.gap <= tolerances.PROOF
    )


def _alone(lowered: Lowered, weights: Array) -> LoweredArrays:
    """A problem of one scenario, with the probability that all of them have together."""
    alone, total = lowered.averaged(weights), lowered.model.scenarios.prob.sum(keepdims=True)
    model = replace(alone.model, second=replace(alone.model.scenarios, prob=total))
    return replace(alone, model=model)


def _foreseen(model: Model, how: SolveOptions) -> Evaluation:
    """One sweep solves every scenario of a convex model for its own x."""
    # The first stage's cones join the subproblems, where the engine asked for may not take them.
    options: dict[str, Any] = (
        {**how.of_evaluate, "engine": "auto"} if model.first.cones else how.of_evaluate
    )
    return evaluate(as_arrays(with_foresight(model)), [0.0], **options)


def _mean_plan(lowered: Lowered, how: SolveOptions, notes: list[str]) -> tuple[_Optimum, float]:
    """The mean-value problem's optimum, and the true cost of its x."""
    sign, first = lowered.model.sign, lowered.model.first
    try:
        alone = _alone(lowered, lowered.model.scenarios.prob)
        if is_convex(alone.model):
            # The EEV is as inexact as x, which a decomposition finds only to the root of its gap.
            at, own = _foreseen(alone.model, how), slice(first.size)
            x = np.clip(at.y[0, own], first.x_lo[own], first.x_hi[own])
            mean = _Optimum(sign * at.objective, sign * at.objective, x)
        else:
            mean = _solved(alone, how)
    except (InfeasibleError, UnboundedError) as error:
        is_infeasible = isinstance(error, InfeasibleError)
        fault, cost = ("infeasible", math.inf) if is_infeasible else ("unbounded", -math.inf)
        notes.append(f"The mean-value problem is {fault}, so it gives no plan.")
        return _Optimum(cost, cost), math.inf
    if not mean.is_proved:
        notes.append("The plan for the mean scenario is not proved optimal for it.")
    try:
        return mean, sign * evaluate(detached(lowered), mean.x, **how.of_evaluate).objective
    except InfeasibleError:
        notes.append("The plan for the mean scenario leaves some scenario with no recourse.")
        return mean, math.inf


def _wait_and_see(
    lowered: Lowered, at: Evaluation, how: SolveOptions, notes: list[str]
) -> _Optimum:
    """`at` evaluates the stochastic solution. Scenarios that cannot happen are left out."""
    model, second = lowered.model, lowered.model.scenarios
    likely, total = np.flatnonzero(second.prob + is_by_scenario(model.risk)), second.prob.sum()
    try:
        if is_convex(model):
            some = (
                second if len(likely) == len(second) else second.take(likely, second.prob[likely])
            )
            found = _foreseen(replace(model, second=some), how)
            costs = bounds = model.sign * (found.first_stage + found.outcomes)
            is_proved = True
        else:
            scenarios = np.arange(len(second))
            optima = [_solved(_alone(lowered, 1.0 * (scenarios == s)), how) for s in likely]
            without = model.sign * (at.first_stage + total * at.outcomes[likely])
            costs = np.minimum([optimum.cost for optimum in optima], without)
            bounds = np.minimum([optimum.bound for optimum in optima], costs)
            is_proved = all(optimum.is_proved for optimum in optima)
    except UnboundedError:
        notes.append("With foresight, some scenario is unbounded.")
        return _Optimum(-math.inf, -math.inf)
    prob = second.prob[likely] / total

    def measure(totals: Array) -> float:
        is_finite = np.isfinite(totals).all()
        return float(prob @ risk_terms(model.risk, totals, prob)) if is_finite else -math.inf

    return _Optimum(measure(costs), measure(bounds), is_proved=is_proved)
