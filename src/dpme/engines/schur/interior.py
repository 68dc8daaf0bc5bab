"""One interior-point run over all scenarios, with a Schur complement on x.

It is Mehrotra's predictor-corrector method on the extensive form, whose Newton matrix is an arrow:
the scenarios are factored in the kernel's lanes, and exchange only sums with the first stage. Each
scenario's barrier has its weight, so that all aim for the same product s * z in their own units.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dpme.engines.kernel.passes import DELTA
from dpme.engines.schur.first_stage import FirstStage
from dpme.engines.schur.second_stage import Damping, Lengths, Linearised, Move
from dpme.engines.two_stage import Figures, TwoStage
from dpme.model.fields import Array

Report = Callable[[Array, float], object]
"""Hears each iteration's x and objective, and may raise to stop."""

_LEAST_RHO, _EASING, _HELD_BACK = 1e-8, 0.1, 0.1
"""rho slows a variable whose cost is below it, as near a tie. So it is cut by the second factor
while the scenarios' gap is under the third's share of what their residuals may be worth."""
_HEAVIER, _LIGHTER = 3.0, 2.0
"""The first stage's barrier gains weight when that stage cuts a step short, and else loses some."""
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
_LAST_LAG = 30.0
"""Of the allowed gap. Below it all multipliers move together, or the first stage's residual would
never settle."""


@dataclass(frozen=True)
class _Caution:
    first_price: float
    """Over the first stage's costs, which the scenarios' multipliers must come to balance."""
    first_rho: float
    """A smaller one costs degenerate scenarios the accuracy of their normal equations."""
    most_centring: float
    damping: Damping
    patience: int
    """Iterations allowed for the errors to fall by the factor `_PROGRESS`."""


_POLYHEDRAL = _Caution(1.0, 1e-6, 0.2, Damping(0.9995, 0.05), 15)
"""A few of many scenarios always cut a step short. More care for their sake only slows all."""
_CONIC = _Caution(30.0, _LEAST_RHO, 0.6, Damping(0.99, 0.5), 25)
"""An iterate near a curved boundary can only creep along it, so these stay well inside."""


class Scenarios(Protocol):
    """`SecondStage`, or several of them that add up their answers."""

    count: int
    degree: int

    def start(self, price: float) -> float: ...
    def linearise(self, x: Array, move: Move, rho: float) -> Linearised: ...
    def correct(self, dx: Array, target: float) -> Array: ...
    def complete(self, dx: Array) -> Lengths: ...
    def keep(self) -> None: ...


def solve(
    program: TwoStage, second: Scenarios, tol: float, report: Report
) -> tuple[Array, Array] | None:
    """x and its rows' multipliers, to a relative gap of `tol`. `second` keeps the rest.

    Return None if the run gets nowhere, as on an infeasible problem.
    """
    is_conic, is_quadratic = program.is_conic, bool(program.first.h.size or program.second.h.size)
    caution = _CONIC if is_conic else _POLYHEDRAL
    price = caution.first_price * np.abs(program.first.c).max(initial=1)
    reach, move, length = second.start(price), Move(0.0, 0.0, caution.damping), 0.5
    # With one scenario's weight, x hugs its bounds and the first steps shrink as 1 / S. With the
    # weight of all, it stays far inside them until late. The root is the best to start from.
    weight = 1 / math.sqrt(second.count)
    first = FirstStage(program.first, program.linking_rows, reach, weight * price)
    best, progress, rho = None, _Progress(caution.patience), caution.first_rho

    for iteration in itertools.count():
        sums = second.linearise(first.border, move, rho)
        regularisers = _LEAST_RHO / sums.reach, DELTA * sums.reach
        figures = sums.figures + first.linearise(sums.gradient, sums.complement, *regularisers)
        report(first.x, figures.objective + program.constant)
        allowed = _allowed(figures, program, tol)
        progress.note(figures, allowed)
        is_last = progress.has_ended or not length > 0 or iteration == _MOST_ITERATIONS
        if progress.is_at_best or (is_last and best is None and _is_worth_starting_from(figures)):
            best = first.x, first.dual
            second.keep()
        if is_last:
            break

        # The last step's length sets the centring, so predictor and corrector share a pass.
        gap = min((1 - length) ** 2, caution.most_centring) * figures.gap
        target = max(gap, _LEAST_GAP * allowed) / max(second.degree + weight * first.degree, 1)
        reached = first.direction(sums.pull)
        pull = second.correct(first.d_border, target)
        first.correct(weight * target, min(reached))
        reached, lengths = first.direction(pull), second.complete(first.d_border)
        are_tied = is_conic or (is_quadratic and iteration >= _SEPARATE_STEPS)
        may_lag = not are_tied and figures.gap > _LAST_LAG * allowed
        move = _move(reached, lengths, are_tied, may_lag, caution.damping)
        first.advance(move.primal, move.dual)
        length = min(move.primal, move.dual)
        rho, weight = (
            _eased(rho, sums.figures),
            _reweighed(weight, min(reached), lengths, second.count),
        )
    return best


def _eased(rho: float, figures: Figures) -> float:
    is_held_back = figures.gap < _HELD_BACK * figures.inexactness
    return max(_EASING * rho, _LEAST_RHO) if is_held_back else rho


def _reweighed(weight: float, reached: float, second: Lengths, count: int) -> float:
    """It stays between the weight of one scenario and that of all."""
    if reached < min(second.primal, second.median_dual, 1):
        return min(_HEAVIER * weight, 1)
    return max(weight / _LIGHTER, 1 / count)


class _Progress:
    """Whether the latest iterate is the best so far, and whether it should be the last."""

    def __init__(self, patience: int) -> None:
        self._patience, self._idle, self._mark = patience, 0, math.inf
        self._best_rank, self._least_excess = (True, _WORTH_JUDGING), _WORTH_JUDGING
        self.is_at_best = self.has_ended = False

    def note(self, figures: Figures, allowed: float) -> None:
        error = figures.gap + figures.inexactness
        excess = max(error / allowed, figures.primal / _FEASIBLE, figures.dual / _STATIONARY)
        if error < _PROGRESS * self._mark or excess < _PROGRESS * self._least_excess:
            self._idle, self._mark = 0, error
        else:
            self._idle += 1
        rank = error > allowed, excess  # The judge may forgive a residual, but never a gap.
        self.is_at_best = excess < _WORTH_JUDGING and rank < self._best_rank
        if self.is_at_best:
            self._best_rank = rank
        self._least_excess = min(self._least_excess, excess)
        patience = _PATIENCE_WHEN_DONE if self._least_excess <= 1 else self._patience
        self.has_ended = excess <= _AIM or self._idle >= patience or not math.isfinite(error)


def _is_worth_starting_from(figures: Figures) -> bool:
    is_near = figures.gap + figures.inexactness < _WORTH_STARTING_FROM * figures.terms
    return is_near and figures.primal < _WORTH_STARTING_FROM


def _move(
    first: tuple[float, float], second: Lengths, are_tied: bool, may_lag: bool, damping: Damping
) -> Move:
    """From the lengths that reach a boundary.

    A scenario whose multipliers lag disturbs the first stage only by its weight, so it need not
    hold the others back. Its primal step must keep up with x.
    """
    lengths = np.minimum(first, [second.primal, second.median_dual if may_lag else second.dual])
    if are_tied:
        lengths[:] = lengths.min()
    primal, dual = damping(lengths).tolist()
    return Move(primal, dual, damping)


def _allowed(figures: Figures, program: TwoStage, tol: float) -> float:
    objective = figures.objective + program.constant
    size = min(abs(objective), abs(objective + program.offset))
    return max(tol * size, _ROUNDING * (figures.terms + program.least_terms) / _AIM, _TINY)
