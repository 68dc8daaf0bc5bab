"""The route that ends a solve at once where no x can meet the constraints across scenarios."""

from dataclasses import replace

import numpy as np

from dpme.master.cuts import Cuts
from dpme.methods.route import Attempt, Route
from dpme.model.structure import Feature
from dpme.protocol.context import Context
from dpme.recourse.linked import LinkedRecourse


def require_attainable(context: Context) -> None:
    """Raise `InfeasibleError` if the cuts of the x that misses the limits least leave none of X."""
    if not isinstance(context.recourse, LinkedRecourse) or context.oracle.incumbent is not None:
        return
    with context.clock.phase("extensive"):
        x, found = context.recourse.limits.nearest(context.oracle.watch)
    if found:
        excess, normal = np.array([c.excess for c in found]), np.array([c.normal for c in found])
        places, scale = tuple(cut.place for cut in found), context.region.scale(x)
        cuts = replace(
            Cuts.tangent(-context.region.slope(x)), excess=excess, normal=normal, places=places
        )
        context.master.solve(x, cuts, scale**-2, scale, 1.0)


def _run(attempt: Attempt) -> None:
    require_attainable(attempt.context)


LIMITS = Route(frozenset(Feature), _run)
