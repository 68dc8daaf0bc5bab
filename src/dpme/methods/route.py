"""What the routes of `auto` and `global` share: the attempt that each of them takes further."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from dpme.methods.tree.incumbents import Incumbents
from dpme.model.structure import Feature
from dpme.protocol.context import Context


@dataclass
class Attempt:
    """One start. Its best point and its bound are with the oracle."""

    context: Context
    tol: float
    """The gap to prove."""
    effort: float
    """Scales the work on a proof; infinite for `global`."""
    incumbents: Incumbents
    notes: list[str] = field(default_factory=list)
    """For the result's message."""

    @property
    def must_prove(self) -> bool:
        return self.effort == math.inf

    @property
    def is_finished(self) -> bool:
        context, evidence = self.context, self.incumbents.evidence
        is_critical = evidence is not None and evidence.optimality is not None
        if is_critical and context.structure.is_convex and not self.must_prove:
            return True  # A critical point is optimal, even where its cuts give no bound.
        best = context.oracle.incumbent
        return best is not None and context.judge.proved_gap(best) <= self.tol


@dataclass(frozen=True)
class Route:
    """One way to a better point or bound. `methods/auto.py` lists them in the order of trial."""

    accepts: frozenset[Feature]
    run: Callable[[Attempt], None]
    """Returns at once if the route does not suit, and tells the log why if that is of interest."""
