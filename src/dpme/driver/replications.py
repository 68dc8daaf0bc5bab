"""How far a decision may be from optimal, by Mak, Morton and Wood's multiple replications.

The optimum of a sampled problem is, on average, at least as good as the true optimum, while a
fixed x costs on average what it truly costs. So the gap of x on a sample overstates its true gap on
average. A proved bound in place of the sample's optimum overstates it further, and stays valid.
"""

import math
from typing import Any

import numpy as np

from dpme.certificate.estimates import Interval, around
from dpme.driver.evaluate import evaluate
from dpme.driver.evaluation import Evaluation
from dpme.driver.repeated import SolveOptions
from dpme.errors import ModelError, UnboundedError
from dpme.frontends.lowered import Problem, detached, lower, require_unlinked
from dpme.model import sampling
from dpme.model.canonical import Model
from dpme.model.foresight import is_convex
from dpme.model.risk import ThresholdMeasure
from dpme.support.settings import require_count

_CONFIDENCE = 0.95
_FEASIBLE = 1e-5
"""Of the size of x. It admits the point that any solver returns as feasible."""


def gap_interval(
    problem: Problem, x: Any, samples: int = 1000, batches: int = 10, seed: int = 0, **options: Any
) -> Interval:
    """A 95% confidence interval for how much worse x is than the true optimum.

    Each batch draws a problem of fixed scenarios, solves it, and compares x with the proved bound.
    A nonconvex problem whose bounds are loose gets a wider interval; `method="global"` narrows it.

    Args:
        problem: A problem with a sampler, or with too many fixed scenarios to solve at once.
        x: A feasible first-stage decision, given as to `evaluate`.
        samples: The scenarios in each batch. More make the interval narrower.
        batches: How many independent problems to solve, at least 2.
        seed: For the draws, which are independent of those of `solve`, `sample` and `evaluate`.
        **options: For each solve: `method`, `tol`, `time_limit`, `starts`, `engine`, `threads` or
            `comm`.

    Returns:
        `(0.0, upper)`, in the objective's units, for minimisers and maximisers alike.

    Raises:
        ModelError: A batch gave no proved bound, or x breaks the first stage's constraints.
        InfeasibleError: x has no feasible recourse in a scenario that was drawn.
    """
    lowered, how = lower(problem), SolveOptions("gap_interval", options)
    require_count("samples", samples)
    require_count("batches", batches, least=2)
    sampling.require_all_scenarios(lowered.model.share, "gap_interval")
    require_unlinked(lowered, "gap_interval")
    model, point = lowered.model, lowered.point("x", x)
    rngs = sampling.generator(seed, sampling.REPLICATIONS).spawn(batches + 1)

    def score(batch: Problem) -> Evaluation:
        at = evaluate(batch, point, **how.of_evaluate)
        if at.violation > _FEASIBLE * max(1.0, np.abs(point).max()):
            raise ModelError(
                f"x breaks the first stage's constraints by {at.violation:g}, so it has no gap."
            )
        return at

    threshold = 0.0
    if isinstance(model.risk, ThresholdMeasure):
        # A threshold that is fitted to the batch would flatter x, so it gets draws of its own.
        at = score(problem.sample(samples, rngs[-1]))
        threshold = model.risk._threshold(model.sign * at.outcomes, at.prob / at.prob.sum())
    elif model.risk is not None:
        raise ModelError(
            f"gap_interval cannot take {model.risk!r}: a sample understates that measure, so the "
            "interval would flatter x. It takes the mean and CVaR."
        )
    gaps = np.empty(batches)
    for k in range(batches):
        batch = problem.sample(samples, rngs[k])
        gaps[k] = max(_cost(model, score(batch), threshold) - _bound(batch, point, how), 0)
    return 0.0, around(float(gaps.mean()), float(gaps.var()), batches, _CONFIDENCE)[1]


def _cost(model: Model, at: Evaluation, threshold: float) -> float:
    """The objective to minimise. With risk, at a given threshold."""
    if not isinstance(model.risk, ThresholdMeasure):
        return model.sign * at.objective
    terms = threshold + model.risk._loss(model.sign * at.outcomes - threshold)
    return model.sign * at.first_stage + float(at.prob @ terms)


def _bound(batch: Problem, x0: Any, how: SolveOptions) -> float:
    lowered = lower(batch)
    try:
        result = how.solve(detached(lowered), x0)
    except UnboundedError as error:
        raise UnboundedError(
            f"A batch of {lowered.model.scenario_count:,} scenarios is unbounded, though the "
            f"whole problem may not be. Raise `samples`, or bound x. {error}"
        ) from None
    if math.isinf(result.bound) and result.status == "converged" and is_convex(lowered.model):
        # The point is optimal, though rounding can spoil the bound where x has no limit.
        return lowered.model.sign * result.objective
    if not math.isfinite(result.bound):
        raise ModelError(
            "The gap interval needs a proved bound on each batch's optimum, and this solve gave "
            'none. Bound every first-stage variable, and try method="global" or a longer '
            f"time_limit. The solve said: {result.message}"
        )
    return lowered.model.sign * result.bound
