"""A bound that a library or a user's solver reports, weighed against what the judge has seen."""

import math
from dataclasses import dataclass
from numbers import Real

from dpme.certificate.judge import Verdict
from dpme.errors import ModelError
from dpme.model.structure import Feature
from dpme.protocol.context import Context


@dataclass(frozen=True)
class Claim:
    bound: float = -math.inf
    gap: float = math.inf
    closes_gap: bool = False
    """The point passes the judge's checks, and is optimal if the bound holds."""
    note: str = ""


def weigh(context: Context, bounds: list[float], verdict: Verdict) -> Claim:
    """The best of the starts' bounds. One that a feasible point contradicts is dropped."""
    for bound in bounds:
        if not isinstance(bound, Real) or math.isnan(bound):
            raise ModelError(f"The Outcome's bound is {bound!r}, but must be a number.")
    bound, point, tol = float(max(bounds)), verdict.point, context.tol
    if bound == -math.inf or not verdict.is_feasible:
        return Claim(bound)
    divisor, seen = context.precision.gap_divisor(point), context.oracle.incumbent or point
    if bound > min(point.objective, seen.objective) + tol * divisor:
        return Claim(note="The solver's own bound is wrong, as a feasible point lies beyond it.")
    gap = max(point.objective - bound, 0) / divisor
    # Integer recourse jumps as x moves, so its KKT errors say nothing.
    error = 0.0 if context.structure.has(Feature.SECOND_INTEGERS) else verdict.kkt_rel
    closes_gap = max(gap, error) <= tol and context.precision.resolves(point, tol)
    note = f"The solver's own bound, which dpme has not proved, leaves a gap of {gap:.1e}."
    return Claim(bound, gap, closes_gap, note)
