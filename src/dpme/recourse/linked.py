"""The recourse of scenarios that linking rows tie together.

A sweep solves them all at once, with the cost held at its point, and gives one cut. With the cost
held at z, that value is still concave in z and convex in x, so the bundle method and the
relaxation by vertices take it as they take a sum over scenarios.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from dpme.engines.batch import Solution
from dpme.errors import InfeasibleError
from dpme.model.canonical import Second
from dpme.model.fields import Array, Vector
from dpme.model.matvec import Product
from dpme.model.risk import risk_terms
from dpme.model.risk_cuts import Weights
from dpme.model.solved import Solved
from dpme.recourse.extensive import Joint
from dpme.recourse.joint import JointSolver, fixing_integers, without_cost
from dpme.recourse.limits import Limits
from dpme.recourse.local import LocalRecourse, Setup, not_separable, open_locally
from dpme.recourse.subproblems import Posed
from dpme.recourse.sums import Place
from dpme.recourse.sweep import FeasibilityCut, Query, Sweep, SweepFailure, Watch
from dpme.scaling.units import Units

_PRICES: tuple[float, ...] = (1e2, 1e4, 1e6, 1e8)
"""Of missing a scaled limit. The penalty is exact above the multiplier, and accurate if low."""
_IGNORED = 1e-6
"""Of the mean probability. A smaller weight is what an interior-point method leaves of 0."""
_T = TypeVar("_T")


def open_recourse(setup: Setup, seed: int) -> LocalRecourse:
    second = setup.model.second
    if isinstance(second, Second) and second.links is not None:
        return LinkedRecourse(setup, second)
    return open_locally(setup, seed)


@dataclass(frozen=True)
class Linearised:
    x: Array
    second: Second
    """The convex problem with the cost held at x."""
    slope: Array
    """By x, of what that leaves out."""
    value: float


class LinkedRecourse(LocalRecourse):
    def __init__(self, setup: Setup, second: Second, units: Units | None = None) -> None:
        assert second.links is not None
        super().__init__(setup, second, units, Place(0, len(second), is_pooled=True))
        self.facts = replace(self.facts, groups=1)
        self._solver = JointSolver(setup.model.first, self.facts.units, setup.threads)
        self.limits = Limits(setup, second, self.facts.units)
        self._prices, self._may_fail = _PRICES, False
        self._suggested: Array | None = None

    def suggest(self, y: Array) -> None:
        """Integers that are likely to suit the next x."""
        self._suggested = y

    def _require_separable(self) -> None:
        pass

    def sweep(self, query: Query, watch: Watch | None = None) -> Sweep:
        if query.gamma is not None:
            raise not_separable()
        if watch is not None:
            watch(0.0)
        posed = self._subproblems.pose(slice(0, self.facts.count), query)
        joint = self._solve_together(posed, watch)
        if isinstance(joint, Joint):
            return self._as_sweep(posed, joint)
        nothing = np.zeros(1)
        return Sweep(nothing + np.inf, 0 * query.x[None], nothing, nothing, 0, 0, 0, tuple(joint))

    def sample(self, count: int, seed: int, place: Place | None = None) -> LocalRecourse:
        """All the scenarios, since some of them may miss a limit that all can meet."""
        return self

    def rewritten(self, rewrite: Callable[[Second], Second]) -> LocalRecourse:
        second = rewrite(self._second)
        units = self.facts.units if second.W is self._second.W else None
        return LinkedRecourse(self._setup, second, units)

    def tilted(self) -> LocalRecourse:
        weights = Weights(((self._weights / self._weights.sum(), 0.0),))
        return self.rewritten(lambda s: replace(s, risk=weights))

    def decisions(self, x: Array, use: Callable[[Solved], _T]) -> list[_T]:
        everyone, second = slice(0, self.facts.count), self._second
        posed, joint = self._subproblems.pose(everyone, Query(x)), self.solved(x)
        y, value = joint.y, self._values(posed, joint.y)[0]
        if second.integer is not None:  # Scaling has left them a rounding error off.
            y[second.integer] = y[second.integer].round()
        # A scenario's multipliers are in units of its own cost, unless a risk measure ignores it.
        counts = joint.weights > _IGNORED * second.prob.mean()
        weights = np.where(counts, joint.weights, np.inf)
        assert second.links is not None
        pull = joint.link_dual[: len(second.links.lo), None] / second.prob.sum()
        prices = -Product(second.links.L).transposed(everyone, pull) * (second.prob / weights)
        dual = joint.dual / weights
        if len(unlikely := np.flatnonzero((second.prob == 0) & ~counts)):
            # They count in no limit and in no objective, so each does what is best for itself.
            own = replace(second.take(unlikely, np.ones(len(unlikely))), links=None, risk=None)
            alone = LocalRecourse(self._setup, own, self.facts.units, numbers=unlikely)
            for part in alone.decisions(x, lambda part: part):
                at = unlikely[part.span]
                y[:, at], dual[:, at], value[at] = part.y, part.dual, part.value
        return [use(Solved(second, everyone, x, value, y, dual, prices))]

    def linearised(self, x: Array, joint: Joint | None) -> Linearised:
        """About x and a solution's y. Without one, the slope is 0 and the value unknown."""
        posed, prob = (
            self._subproblems.pose(slice(0, self.facts.count), Query(x)),
            self._second.prob,
        )
        if joint is None:
            return Linearised(x, self._held(posed), 0 * x, np.inf)
        outcomes, slopes = self._values(posed, joint.y)[:2]
        value = prob @ risk_terms(self._second.risk, outcomes, prob)
        return Linearised(x, self._held(posed), slopes @ joint.weights, float(value))

    def solved(self, x: Array) -> Joint:
        """Raises `InfeasibleError` if x has no recourse."""
        posed = self._subproblems.pose(slice(0, self.facts.count), Query(x))
        if not isinstance(joint := self._solve_together(posed, None), Joint):
            raise InfeasibleError(
                f"This x has no feasible recourse in {joint[0].place}. Choose another x, or relax "
                "that constraint."
            )
        return joint

    def _held(self, posed: Posed) -> Second:
        """The convex problem whose cost is that of the posed one."""
        s = self._second
        q = s.q.columns() * posed.true_weight + (0 if posed.added is None else posed.added)
        Q = replace(s.Q, entries=Vector.from_columns(s.Q.entries.columns() * posed.weight))
        return replace(without_cost(s), q=Vector.from_columns(q), Q=Q, risk=s.risk)

    def _solve_together(
        self, posed: Posed, watch: Watch | None
    ) -> Joint | Sequence[FeasibilityCut]:
        query, second = posed.query, self._held(posed)
        if second.integer is None:
            return self._solve_convex(second, query, watch)
        relaxed = self._solve_convex(replace(second, integer=None), query, watch)
        if query.share < 1 or not isinstance(relaxed, Joint):
            return relaxed
        y, bound = self._solver.integers(second, query.x, query.seconds)
        price = self._prices[0]
        # Out of time, the search may lose to the integers with which x was found.
        tried = (fixing_integers(second, each) for each in (y, self._suggested) if each is not None)
        solved = (self._solver.solve(each, query.x, price) for each in tried)
        if points := [each for each in solved if each is not None and not each.missed.any()]:
            best = min(points, key=lambda each: each.sweep.value)
            least = min(max(bound, relaxed.sweep.value - relaxed.sweep.errors[0]), best.sweep.value)
            return replace(best, sweep=replace(best.sweep, errors=best.sweep.values - least))
        place = self.limits.place_of_integers + ", as far as time allowed" * (bound < np.inf)
        nowhere = FeasibilityCut(0.0, 0 * query.x, place, is_proved=bound == np.inf)
        return self.sums(query, watch).feasibility_cuts or [nowhere]

    def _solve_convex(
        self, second: Second, query: Query, watch: Watch | None
    ) -> Joint | Sequence[FeasibilityCut]:
        x = query.x
        if self._may_fail and (cuts := self.limits.cuts_of_scenarios(x, watch)):
            return cuts
        for tries, price in enumerate(self._prices):
            joint = self._solver.solve(second, x, price, watch)
            if joint is not None and not joint.missed.any():
                self._prices = self._prices[tries:]
                return joint
            if not tries:
                if joint is None and (cuts := self.limits.cuts_of_scenarios(x, watch)):
                    self._may_fail = True  # A joint solve is slow to fail, so ask this first.
                    return cuts
                if cuts := self.limits.cuts(x, watch):
                    return cuts
        self.sums(query, watch)  # It names the variable if a scenario is unbounded.
        raise SweepFailure(
            "No solver could solve the scenarios together under the constraints across them. "
            "Look for coefficients of extreme size."
        )

    def _values(self, posed: Posed, y: Array) -> tuple[Array, Array, Array, float]:
        """Each scenario's cost and its slope by x, what that slope proves, and the violation."""
        count, scaled = self.facts.count, y / self.facts.units.y[:, None]
        dual, nothing = np.zeros((self._second.W.height, count)), np.zeros(count)
        answers = self._subproblems.read(posed, Solution(scaled, dual, nothing == 0, nothing))
        return answers.value, answers.gradient, answers.error, answers.violation

    def _as_sweep(self, posed: Posed, joint: Joint) -> Sweep:
        prob, found = self._second.prob, joint.sweep
        outcomes, slopes, unproved, violation = self._values(posed, joint.y)
        terms = risk_terms(self._second.risk, outcomes, prob)
        self._weights = weights = np.maximum(joint.weights, 0)
        weights *= prob.sum() / weights.sum()
        value, dual_value = prob @ terms, found.value - found.errors.sum()
        return Sweep(
            np.array([value]),
            found.gradients + slopes @ weights,
            np.zeros(1),
            np.array([max(value - dual_value, 0) + weights @ unproved]),
            float(prob @ np.abs(terms)),
            float(prob @ terms**2),
            violation,
            penalty=float(weights @ outcomes - min(dual_value, value)),
        )
