"""The judge: the true objective and KKT errors of any solver's point."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dpme import tolerances
from dpme.certificate import search
from dpme.certificate.kkt import Optimality
from dpme.certificate.multipliers import Multipliers
from dpme.certificate.oracle import Oracle
from dpme.master.cuts import Bundle, Point
from dpme.model.fields import Array
from dpme.model.structure import Feature
from dpme.recourse.sweep import Recourse

_FIRST_PROBE = 1e-3
"""In long steps. A point that is within tolerance is about this near to the kinks that hold it."""
_PROBES = (20, 100)
"""The judge sweeps the first number of times, and twice for each variable, up to the second."""
_CLEARLY = 100
"""A figure this many times below its limit needs no closer look."""


@dataclass(frozen=True)
class Evidence:
    """A method's last exact sweep and its cuts, which spare the judge from making its own."""

    recourse: Recourse
    centre: Point
    bundle: Bundle
    optimality: Optimality | None = None


@dataclass(frozen=True)
class Verdict:
    point: Point
    kkt_abs: float
    kkt_rel: float
    is_feasible: bool
    is_critical: bool
    local_gap: float = np.inf
    """The relative gain nearby that the cuts do not rule out. A critical point has tol / 2."""


class Judge:
    def __init__(self, oracle: Oracle, multipliers: Multipliers) -> None:
        self._oracle, self._multipliers = oracle, multipliers
        self._region, self._precision = multipliers.master.region, multipliers.precision

    def examine(self, x: Array, prefer_best: bool) -> Evidence:
        """Sweep at x. With `prefer_best`, take a better point instead if one has been seen."""
        oracle, size = self._oracle, self._region.size
        centre = oracle.incumbent
        if centre is None or not np.array_equal(centre.x[:size], x[:size]):
            centre = oracle.visit(oracle.recourse, x)
        if prefer_best and oracle.incumbent is not None:
            centre = oracle.incumbent
        return Evidence(oracle.recourse, centre, Bundle.of(centre))

    def probe(self, evidence: Evidence, tol: float) -> Evidence:
        """Sweep near the point, until the cuts close its gap or a better point turns up."""
        centre, bundle = evidence.centre, evidence.bundle
        if not self._oracle.is_feasible(centre) or self.proved_gap(centre) <= tol:
            return evidence
        if self._oracle.recourse.facts.structure.has(Feature.SECOND_INTEGERS):
            return evidence  # Its sweeps give no cuts.
        allowed = self._precision.allowed_gap(centre, tol)
        errors = self._close_gap(centre, bundle, allowed)
        if errors.gap <= allowed:
            visit = partial(self._oracle.visit, self._oracle.recourse)
            better = search.far_away(self._multipliers, centre, bundle, allowed, visit)
            if better is None and self._oracle.recourse.facts.structure.has_cross_terms:
                rng = np.random.default_rng(0)
                better = search.off_the_ridge(self._multipliers, centre, allowed, rng, visit)
            if better is not None:
                errors = replace(errors, gap=centre.objective - better.objective)
        return replace(evidence, optimality=errors)

    def verdict(self, evidence: Evidence, x0: Array, tol: float) -> Verdict:
        centre = evidence.centre
        if not centre.sweep.is_feasible:
            return Verdict(centre, np.inf, np.inf, False, False)
        if self._region.first.integer.any() and not self._oracle.is_in_region(centre.x):
            # With these integers fixed, X may have no point at which to look for multipliers.
            return Verdict(centre, *self._region.violation(centre.x), False, False)
        errors = evidence.optimality or self._multipliers.best(centre, evidence.bundle)
        allowed = self._precision.allowed_gap(centre, tol)
        violation, infeasibility = self._feasibility_error(centre, x0, tol)
        # Knitro's divisor does not grow with the units of x, so the relative gap caps the error.
        proved = self.proved_gap(centre)
        relative_gap = min(errors.gap / allowed * tol / 2, proved)
        stationarity = min(errors.error / max(1.0, errors.gradient_size), relative_gap)
        kkt_rel, is_feasible = max(infeasibility, stationarity), self._oracle.is_feasible(centre)
        is_critical = (
            is_feasible
            and (errors.gap <= allowed or proved <= tol)
            and kkt_rel <= tol
            and self._precision.resolves(centre, tol)
        )
        kkt_abs = max(violation, errors.error)
        return Verdict(centre, kkt_abs, kkt_rel, is_feasible, is_critical, relative_gap)

    def bound(self, evidence: Evidence, tol: float) -> float:
        """What the evidence proves of all feasible points, which is nothing without convexity."""
        centre, errors = evidence.centre, evidence.optimality
        if not (self._multipliers.is_convex and centre.sweep.is_feasible):
            return -np.inf
        gap = np.inf if errors is None else errors.proved_gap
        if gap > 2 * self._precision.allowed_gap(centre, tol):
            gap = min(gap, self._multipliers.best(centre, evidence.bundle).proved_gap)
        return centre.objective - gap

    def proved_gap(self, point: Point) -> float:
        """The relative distance of a feasible point from the bound."""
        return max(point.objective - self._oracle.bound, 0) / self._precision.gap_divisor(point)

    def start_violation(self, x0: Array) -> float:
        """Knitro's divisor for the relative feasibility error, at (x0, y = 0)."""
        at_rest = self._oracle.recourse.violation_at_rest(x0)
        return max(1.0, self._region.violation(x0)[0], at_rest)

    def _feasibility_error(self, point: Point, x0: Array, tol: float) -> tuple[float, float]:
        """Absolute, and relative to the smaller of the rows' terms and Knitro's divisor."""
        own, own_relative = self._region.violation(point.x)
        violation = max(own, point.sweep.violation)
        terms = max(1.0, np.abs(point.x).max(), self._region.units.second_rows.max(initial=0))
        relative = max(min(own, own_relative), point.sweep.violation / terms)
        if relative > tol / _CLEARLY:
            relative = min(relative, violation / self.start_violation(x0))
        return violation, relative

    def _close_gap(self, centre: Point, bundle: Bundle, allowed: float) -> Optimality:
        """A trust-region method whose centre never moves."""
        multipliers, radius = self._multipliers, _FIRST_PROBE
        errors = multipliers.best(centre, bundle)
        for _ in range(min(_PROBES[0] + 2 * len(centre.x), _PROBES[1])):
            if errors.gap <= allowed:
                break
            step = multipliers.lowest(centre, multipliers.cuts(centre, bundle), radius)
            if step is None:
                break
            bundle.add(trial := self._oracle.visit(self._oracle.recourse, step.x))
            errors = min(errors, multipliers.best(centre, bundle), key=lambda errors: errors.gap)
            gain = centre.objective - trial.objective
            if gain > allowed:
                break
            if gain > step.decrease / 2 or step.decrease < allowed / _CLEARLY:
                radius = min(10 * radius, tolerances.REACH)
            elif gain < -allowed:
                radius /= 2
        return errors
