"""The methods that prove their answers: `global`, and `auto`, which spends a bounded effort."""

import math
from dataclasses import dataclass
from typing import ClassVar

from dpme import tolerances
from dpme.errors import ModelError
from dpme.methods.accelerated import Accelerated, solve_sampler
from dpme.methods.branch_and_bound import BRANCH_AND_BOUND
from dpme.methods.extensive import EXTENSIVE
from dpme.methods.extensive_integer import EXTENSIVE_INTEGER
from dpme.methods.integer_master import INTEGER_MASTER
from dpme.methods.limits import LIMITS
from dpme.methods.local import LOCAL
from dpme.methods.multistart import MULTISTART
from dpme.methods.reweighted import REWEIGHTED
from dpme.methods.route import Attempt
from dpme.methods.separable import SEPARABLE
from dpme.methods.sequential import SEQUENTIAL
from dpme.methods.tree.incumbents import Incumbents
from dpme.model.structure import INTEGERS
from dpme.protocol import Builtin, Outcome
from dpme.protocol.context import Context, Halt, Stop, Traits
from dpme.support.settings import require_positive

ROUTES = (
    EXTENSIVE,
    REWEIGHTED,
    LIMITS,
    SEQUENTIAL,
    LOCAL,
    EXTENSIVE_INTEGER,
    INTEGER_MASTER,
    SEPARABLE,
    BRANCH_AND_BOUND,
    MULTISTART,
)
"""Each that accepts the problem's structure is tried in turn, until the point is proved optimal."""


@dataclass(frozen=True)
class Global(Builtin):
    """Branch and bound, until `result.gap` is at most `tol` or the time runs out."""

    name: ClassVar[str] = "global"

    def _traits(self) -> Traits:
        return Traits(
            decomposes=True, diagnoses=True, keeps_start=True, presolves=True, must_prove=True
        )

    def _solve(self, context: Context) -> Outcome:
        if context.model.scenario_count is None:
            raise ModelError(_NEEDS_SCENARIOS.format("global"))
        return _solve(context, context.tol, effort=math.inf)


@dataclass(frozen=True, kw_only=True)
class Auto(Builtin):
    """The default: the fastest way to a critical point, and then a try at proving it optimal.

    Args:
        effort: Scales the work spent on a proof for a nonconvex problem; 0 spends none. The work is
            counted and not timed, so results repeat. With integers it goes on to the proof.
    """

    name: ClassVar[str] = "auto"
    effort: float = 1.0

    def __post_init__(self) -> None:
        require_positive("effort", self.effort, zero=True)

    def _traits(self) -> Traits:
        return Traits(
            tolerances.CRITICAL,
            decomposes=True,
            diagnoses=True,
            keeps_start=True,
            presolves=True,
            tries_proof=True,
        )

    def _solve(self, context: Context) -> Outcome:
        has_integers = context.structure.has(*INTEGERS)
        if context.model.scenario_count is not None:
            tol = context.tol if has_integers else max(context.tol, tolerances.PROOF)
            return _solve(context, tol, self.effort)
        if has_integers:
            raise ModelError(_NEEDS_SCENARIOS.format("A problem with integers"))
        return solve_sampler(context, Accelerated())


_NEEDS_SCENARIOS = (
    "{} needs fixed scenarios, and this problem has a sampler. "
    "Draw them first, with problem.sample(1000)."
)


def _solve(context: Context, tol: float, effort: float) -> Outcome:
    oracle, began = context.oracle, context.oracle.iterations
    attempt = Attempt(context, tol, effort, Incumbents(context, tol))
    stop: Stop = "finished"
    try:
        for route in ROUTES:
            if attempt.is_finished:
                break
            if not context.structure.refusal(route.accepts):
                route.run(attempt)
    except (Halt, KeyboardInterrupt) as halt:
        if oracle.incumbent is None:
            raise
        stop = halt.stop if isinstance(halt, Halt) else "interrupted"
    found, notes = attempt.incumbents.evidence, attempt.notes
    is_optional = not (attempt.must_prove or context.structure.has(*INTEGERS))
    if stop == "time_limit" and is_optional and found and found.optimality:
        stop, notes = "finished", ["The time ran out during the search for a proof."]
    best = oracle.incumbent or (found.centre if found else None)
    x = context.region.project(context.x0) if best is None else best.x
    return Outcome(x, oracle.iterations - began, stop, " ".join(notes), found)
