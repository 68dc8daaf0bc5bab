"""From the ends of all starts to the result: the best point, its status, and what is proved."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from dpme import tolerances
from dpme.certificate.estimates import FEWEST_SAMPLES, FRESH_SAMPLES, interval
from dpme.certificate.judge import Verdict
from dpme.driver.claims import weigh
from dpme.driver.monitor import Monitor
from dpme.driver.result import Result, Status
from dpme.master.cuts import Point
from dpme.protocol import Outcome
from dpme.protocol.context import Context, Stop, Traits

_BRIEF = 0.2
"""Seconds that scoring may take even when the time is up."""
_MESSAGES = {
    "converged": "The KKT errors meet the tolerance.",
    "stalled": "The method stopped, but the KKT errors or the duality gap miss the tolerance.",
    "iteration_limit": "The method reached its limit on iterations.",
    "time_limit": "The time ran out.",
    "interrupted": "The solve was interrupted.",
}


@dataclass(frozen=True)
class End:
    """Where one start ended, and what the judge made of it."""

    outcome: Outcome
    verdict: Verdict

    def stopped(self, stop: Stop) -> End:
        return End(replace(self.outcome, stop=stop), self.verdict)


def conclude(
    context: Context, traits: Traits, ends: list[End], starts: int, monitor: Monitor
) -> Result:
    model, is_sampled = context.model, context.model.scenario_count is None
    affordable = context.oracle.affordable(max(monitor.seconds_to_score(), _BRIEF)) / len(ends)
    draws = int(min(max(affordable, FEWEST_SAMPLES), FRESH_SAMPLES))
    best, point = _best(context, ends, draws)
    bound, gap = _proof(context, point, best.verdict.is_feasible)
    status = _status(context, traits, best, ends[-1].outcome.stop, point, gap)
    claim = weigh(context, [end.outcome.bound for end in ends], best.verdict)
    if status == "stalled" and claim.closes_gap:
        status = "converged"
    if traits.publishes_claim and claim.gap < gap:
        bound, gap = min(claim.bound, point.objective), claim.gap
    notes = [_MESSAGES[status], _fault(context, best, point, status), claim.note]
    if (traits.tries_proof or traits.must_prove) and not is_sampled:
        notes.append(_what_is_proved(context, traits, status, gap))
        notes[0] = (
            "" if status in ("converged", "stalled") and _needs_proof(context, traits) else notes[0]
        )
    notes.append(best.outcome.message or ends[0].outcome.message * traits.tries_proof)
    if len(ends) < starts:
        notes.append(f"Only {len(ends)} of the {starts} starts were begun.")
    # A search that ends before its first integer point has only a rounded start to show.
    has_no_point = traits.keeps_start and bool(model.some_integer) and not best.verdict.is_feasible
    return Result(
        x=model.reported_x(point.x),
        objective=model.reported(math.inf if has_no_point else point.objective),
        status=status,
        message=" ".join(filter(None, [*notes, model.remark])),
        kkt_abs=float(best.verdict.kkt_abs),
        kkt_rel=float(min(best.verdict.kkt_rel, claim.gap if claim.closes_gap else math.inf)),
        iterations=sum(end.outcome.iterations for end in ends),
        seconds=monitor.seconds(),
        interval=interval(model, point, draws) if is_sampled else None,
        _rows=monitor.rows,
        bound=model.reported(bound),
        gap=gap,
        _names=model.names.x,
        solver_seconds=monitor.stopwatch.seconds,
        claimed_bound=model.reported(claim.bound),
        _tol=context.tol,
        _local_gap=float(best.verdict.local_gap),
        _trail=monitor.stopwatch.trail(),
    )


def _best(context: Context, ends: list[End], draws: int) -> tuple[End, Point]:
    """The best end, and its point. A sampler's ends are compared on the same fresh draws."""
    points = [end.verdict.point for end in ends]
    if context.model.scenario_count is None:
        fresh = context.recourse.sample(draws, int(context.rng.integers(2**62)))
        points = [context.oracle.visit(fresh, point.x) for point in points]

    def rank(pair: tuple[End, Point]) -> tuple[bool, float]:
        """Among objectives within the tolerance of each other, prefer a certified one."""
        verdict, point = pair[0].verdict, pair[1]
        credit = context.precision.allowed_gap(verdict.point, context.tol)
        return not verdict.is_feasible, point.objective - (credit if verdict.is_critical else 0)

    return min(zip(ends, points, strict=True), key=rank)


def _proof(context: Context, point: Point, is_feasible: bool) -> tuple[float, float]:
    """The bound and the gap."""
    if not (is_feasible and point.sweep.is_feasible):
        return context.oracle.bound, math.inf
    precision, ceiling = context.precision, point.objective  # x is feasible only to a tolerance.
    allowed = max(
        context.tol * precision.gap_divisor(point), tolerances.REFUTING * precision.rounding(point)
    )
    if context.oracle.bound > ceiling + allowed:  # The point refutes the bound.
        return -math.inf, math.inf
    if not precision.resolves(point, context.tol):
        ceiling -= precision.rounding(point)
    bound = min(context.oracle.bound, ceiling)
    return bound, (point.objective - bound) / precision.gap_divisor(point)


def _status(
    context: Context, traits: Traits, best: End, last: Stop, point: Point, gap: float
) -> Status:
    if last == "interrupted" or last == "time_limit":
        return last
    stop = best.outcome.stop
    # The KKT errors on one sample say nothing of the sampling error, which the method tests.
    is_trusted = stop == "finished" or context.model.scenario_count is not None
    is_proved = gap <= context.tol or not _needs_proof(context, traits)
    if best.verdict.is_critical and is_trusted and is_proved and point.sweep.is_feasible:
        return "converged"
    return "stalled" if stop == "finished" else stop


def _needs_proof(context: Context, traits: Traits) -> bool:
    return traits.must_prove or bool(context.model.some_integer)


def _what_is_proved(context: Context, traits: Traits, status: Status, gap: float) -> str:
    needs_proof = _needs_proof(context, traits)
    if gap <= (context.tol if needs_proof else max(context.tol, tolerances.PROOF)):
        return f"The point is proved optimal, to a gap of {gap:.1e}."
    if status == "converged" and context.structure.has_convex_recourse:
        return "The problem is convex, so the point is optimal."
    left = f"a gap of {gap:.2%} is left" if math.isfinite(gap) else "no bound is known"
    if status in ("time_limit", "interrupted"):
        return f"The point is not proved optimal: {left}. More time can close it."
    if needs_proof:
        return f"The search ended, but {left}."
    return f"The point is not proved optimal: {left}."


def _fault(context: Context, best: End, point: Point, status: Status) -> str:
    if not point.sweep.is_feasible:
        return f"x has no feasible recourse in {point.sweep.feasibility_cuts[0].place}."
    if not best.verdict.is_feasible:
        return "x breaks the first stage's constraints."
    if status == "stalled" and not context.precision.resolves(point, context.tol):
        return "The objective is lost in the rounding of its terms. Rescale the model."
    if status == "stalled" and not best.verdict.is_critical:
        return (
            f"The relative KKT error is {best.verdict.kkt_rel:.1e}, and a relative gain of "
            f"{best.verdict.local_gap:.1e} nearby is not ruled out."
        )
    return ""
