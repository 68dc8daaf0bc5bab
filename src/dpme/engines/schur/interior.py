"""One interior-point run over all scenarios, with a Schur complement on x.

It is Mehrotra's predictor-corrector method on the extensive form, whose Newton matrix is an arrow:
the scenarios are factored in the kernel's lanes, and exchange only sums with the first stage. Each
scenario's barrier has its weight, so that all aim for the same product s * z in their own units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpme.engines.kernel.passes import DELTA, RHO
from dpme.engines.schur.first_stage import FirstStage
from dpme.engines.schur.second_stage import Damping, Lengths, Move, SecondStage
from dpme.engines.two_stage import Figures, TwoStage
from dpme.model.fields import Array

Report = Callable[[Array, float], None]
"""Hears each iteration's x and objective, and may raise to stop."""

_FEASIBLE, _STATIONARY = 2e-8, 1e-7
_WORTH_JUDGING = 1e3
"""The judge weighs the residuals for itself, so it is shown a point with so many times these."""
_WORTH_STARTING_FROM = 1e-3
"""A failed run whose errors are this small gives its last point, for sweeps to go on from."""
_ROUNDING = 1e-10
"""Of the objective's terms: no smaller gap is asked for."""
_TINY = np.finfo(float).tiny
_AIM = 0.1
"""The run goes on until its errors are this share of what is allowed, if that comes easily."""
_LEAST_GAP = 1e-3
"""Of what is allowed. A smaller one would only spoil the Newton matrix for the residuals."""
_MOST_ITERATIONS = 300
_PROGRESS, _PATIENCE_WHEN_DONE = 0.8, 2
"""Once the errors are allowed, so many iterations are given for them to fall by that factor."""
_SEPARATE_STEPS = 50
"""Separate primal and dual steps are faster, but can cycle on a QP; so they end here."""


@dataclass(frozen=True)
class _Caution:
    first_price: float
    """Over the first stage's costs, which the scenarios' multipliers must come to balance."""
    most_centring: float
    damping: Damping
    patience: int
    """Iterations allowed for the errors to fall by the factor `_PROGRESS`."""


_POLYHEDRAL = _Caution(1.0, 0.3, Damping(0.9995, 0.05), 15)
"""A few of many scenarios always cut a step short. More care for their sake only slows all."""
_CONIC = _Caution(30.0, 0.6, Damping(0.99, 0.5), 25)
"""An iterate near a curved boundary can only creep along it, so these stay well inside."""


def solve(
    program: TwoStage, second: SecondStage, tol: float, report: Report
) -> tuple[Array, Array] | None:
    """x and its rows' multipliers, to a relative gap of `tol`. `second` keeps the rest.

    Return None if the run gets nowhere, as on an infeasible problem.
    """
    batches = program.first, program.second
    is_conic = any(batch.pattern.cones for batch in batches)
    is_linear = not is_conic and not any(batch.h.size for batch in batches)
    caution = _CONIC if is_conic else _POLYHEDRAL
    price = caution.first_price * np.abs(program.first.c).max(initial=1)
    reach, move = second.start(price), Move(0.0, 0.0, caution.damping)
    # With one scenario's weight, x hugs its bounds and the first steps shrink as 1 / S. With the
    # weight of all, it stays far inside them until late. The root takes the fewest iterations.
    weight = 1 / math.sqrt(len(program.weight))
    first = FirstStage(program.first, program.linking_rows, reach, weight * price)
    degree = max(second.degree + weight * first.degree, 1)
    best, best_rank, least_excess, length = None, (True, _WORTH_JUDGING), _WORTH_JUDGING, 0.5
    mark, idle = math.inf, 0

    for iteration in range(_MOST_ITERATIONS):
        sums = second.linearise(first.border, move)
        rho, delta = RHO / sums.reach, DELTA * sums.reach
        figures = sums.figures + first.linearise(sums.gradient, sums.complement, rho, delta)
        report(first.x, figures.objective + program.constant)
        excess, error = _excess(figures, program, tol), figures.gap + figures.inexactness
        idle = 0 if error < _PROGRESS * mark or excess < _PROGRESS * least_excess else idle + 1
        mark = error if idle == 0 else mark
        # The judge may forgive a residual, but never a gap.
        rank = error > _allowed(figures, program, tol), excess
        if excess < _WORTH_JUDGING and rank < best_rank:
            best, best_rank = (first.x, first.dual), rank
            second.keep()
        least_excess = min(least_excess, excess)
        patience = _PATIENCE_WHEN_DONE if least_excess <= 1 else caution.patience
        is_stuck = idle >= patience or not length > 0
        if excess <= _AIM or is_stuck or not math.isfinite(error):
            break

        # The last step's length sets the centring, so predictor and corrector share a pass.
        gap = min((1 - length) ** 2, caution.most_centring) * figures.gap
        target = max(gap, _LEAST_GAP * _allowed(figures, program, tol)) / degree
        first.predict()
        reached = first.direction(sums.pull)
        pull = second.correct(first.d_border, target)
        first.correct(weight * target, min(reached))
        reached = first.direction(pull)
        are_apart = is_linear or (not is_conic and iteration < _SEPARATE_STEPS)
        move = _move(reached, second.complete(first.d_border), are_apart, caution.damping)
        first.advance(move.primal, move.dual)
        length = min(move.primal, move.dual)
    if best is None and np.max([figures.primal, error / figures.terms]) < _WORTH_STARTING_FROM:
        best = first.x, first.dual
        second.keep()
    return best


def _move(first: tuple[float, float], second: Lengths, are_apart: bool, damping: Damping) -> Move:
    """A scenario whose multipliers fall behind disturbs the first stage only by its weight, so it
    need not hold the others back. Its primal step must keep up with x.
    """
    primal, dual = np.minimum(first, [second.primal, second.median_dual])
    if not are_apart:
        primal = dual = np.min([primal, first[1], second.dual])
    primal, dual = damping(np.array([primal, dual])).tolist()
    return Move(primal, dual, damping)


def _allowed(figures: Figures, program: TwoStage, tol: float) -> float:
    objective = figures.objective + program.constant
    size = min(abs(objective), abs(objective + program.offset))
    return max(tol * size, _ROUNDING * (figures.terms + program.least_terms) / _AIM, _TINY)


def _excess(figures: Figures, program: TwoStage, tol: float) -> float:
    """The largest error over what is allowed."""
    gap = (figures.gap + figures.inexactness) / _allowed(figures, program, tol)
    return max(gap, figures.primal / _FEASIBLE, figures.dual / _STATIONARY)
