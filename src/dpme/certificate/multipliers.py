"""Finds the multipliers that best fit a point, among those that a bundle's cuts offer."""

from dataclasses import dataclass

from dpme import tolerances
from dpme.certificate.kkt import UNKNOWN, Optimality, optimality
from dpme.certificate.precision import Precision
from dpme.master.cuts import Bundle, Cuts, Point
from dpme.master.problem import Master, Step
from dpme.master.region import MasterFailure

CONCAVITY = 1e-2
"""In a nonconvex problem only cuts from within about 10 sqrt(tol) of a point can certify it."""


@dataclass(frozen=True)
class Multipliers:
    master: Master
    precision: Precision
    is_convex: bool

    def cuts(self, centre: Point, bundle: Bundle, concavity: float = CONCAVITY) -> Cuts:
        lowering = None if self.is_convex else concavity * self.precision.magnitude(centre)
        return bundle.seen_from(centre, self.master.region.scale(centre.x), lowering)

    def best(self, centre: Point, bundle: Bundle) -> Optimality:
        """The errors under the best multipliers."""
        cuts = self.cuts(centre, bundle)
        step = self.lowest(centre, cuts, tolerances.REACH)
        return UNKNOWN if step is None else self.of_step(centre, cuts, step)

    def of_step(self, centre: Point, cuts: Cuts, step: Step) -> Optimality:
        """The errors under the multipliers of a master problem that is solved already."""
        magnitude = self.precision.magnitude(centre)
        return optimality(self.master.region, centre, cuts, step, magnitude)

    def lowest(self, centre: Point, cuts: Cuts, radius: float) -> Step | None:
        """Minimise the model over a box about the centre, of so many long steps."""
        scale, size = self.master.region.scale(centre.x), self.precision.magnitude(centre)
        try:
            return self.master.solve(centre.x, cuts, 0 * scale, scale, size, radius * scale)
        except MasterFailure:
            return None
