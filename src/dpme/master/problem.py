"""The master problem: the first stage, with cuts in place of the second.

minimise    phi(x + step) + sum_g level_g + step'M step / 2
subject to  level_g >= gradient'step - error   for each optimality cut of group g,
            x + step in X, and within the feasibility cuts.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpme.engines.batch import Triplets, joined
from dpme.errors import InfeasibleError
from dpme.master.cuts import Cuts
from dpme.master.region import AddedRows, CutOff, MasterFailure, Region
from dpme.model.fields import Array, Index
from dpme.model.links import TOGETHER
from dpme.support.clock import Clock

_NEGLIGIBLE = 1e-13
"""A coefficient this small beside its row's largest is rounding, and only adds fill."""
_LEAST_EXCESS = 1e-5
_FLATTEST = 0.01
"""A feasibility cut is not scaled up beyond this, or its rounding errors would count."""


@dataclass(frozen=True)
class Step:
    x: Array
    decrease: float  # of the model, without the proximal term
    weights: Array  # the multipliers of the optimality cuts; each group's sum to 1
    feasibility_multipliers: Array
    row_multipliers: Array


class Master:
    def __init__(self, region: Region, clock: Clock) -> None:
        self.region, self._clock = region, clock

    def solve(
        self,
        x: Array,
        cuts: Cuts,
        metric: Array,
        scale: Array,
        cost_scale: float,
        radius: Array | float = np.inf,
    ) -> Step:
        """`metric` is M or its diagonal, `radius` bounds the step, and the scales are sizes to
        expect of the step and of the objective."""
        region = self.region
        if region.first.has_threshold:
            scale, radius = np.append(scale[:-1], cost_scale), np.full(len(x), radius)
            radius[-1] = np.inf
        group = np.unique(cuts.group, return_inverse=True)[1]
        unit = cost_scale / (group.max(initial=0) + 1)
        with self._clock.phase("master"):
            rows, row_unit = _rows(cuts, group, scale, unit)
            c, H = region.slope(x) * scale / unit, self._hessian(metric, scale / np.sqrt(unit))
            try:
                trial, of_cuts, of_rows = region.step(x, scale, c, H, radius, rows)
            except CutOff as cut:
                if cuts.is_local and cuts.excess.max() > _LEAST_EXCESS:  # A damped Newton step.
                    nearer = replace(cuts, excess=np.minimum(cuts.excess, cuts.excess / 4))
                    return self.solve(x, nearer, metric, scale, cost_scale, radius)
                if cuts.is_local:
                    raise MasterFailure("No step meets the feasibility cuts near x.") from None
                raise no_recourse(cuts.places[max(cut.row - len(group), 0)]) from None
        weights, feasibility = np.split(of_cuts * unit / row_unit, [len(group)])
        weights = np.maximum(weights, np.finfo(float).tiny)
        weights /= np.bincount(group, weights)[group]
        decrease = self.decrease(x, cuts, trial)
        return Step(trial, decrease, weights, np.maximum(feasibility, 0), of_rows * unit)

    def decrease(self, x: Array, cuts: Cuts, trial: Array) -> float:
        """How much lower the model is at `trial` than the objective is at x."""
        step, groups = trial - x, np.unique(cuts.group)
        levels = np.full(groups.max(initial=-1) + 1, -np.inf)
        np.maximum.at(levels, cuts.group, cuts.gradient @ step - cuts.error)
        return -float(self.region.slope(x + step / 2) @ step + levels[groups].sum())

    def _hessian(self, metric: Array, scale: Array) -> Triplets:
        size = self.region.size  # Auxiliary variables follow x; they are not held back.
        if metric.ndim == 1:
            rows = cols = np.flatnonzero(metric[:size])
            data = metric[rows]
        else:
            rows, cols = np.nonzero(metric[:size, :size])
            data = metric[rows, cols]
        proximal = rows, cols, data * scale[rows] * scale[cols]
        if not self.region.first.P.nnz:
            return proximal
        rows, cols, data = joined(proximal, self.region.curvature(scale))
        places, place = np.unique(rows * len(scale) + cols, return_inverse=True)
        return places // len(scale), places % len(scale), np.bincount(place, data).astype(float)


def no_recourse(place: str) -> InfeasibleError:
    if place.startswith(TOGETHER):
        return InfeasibleError(
            f"No feasible first-stage decision can meet {place.removeprefix(TOGETHER)}. "
            "Relax it, or another constraint."
        )
    return InfeasibleError(
        f"No feasible first-stage decision gives a feasible recourse in {place}, together with "
        "the other scenarios. Check that scenario's data, or let the row be missed at a penalty."
    )


def _rows(cuts: Cuts, group: Index, scale: Array, unit: float) -> tuple[AddedRows, Array]:
    """The cuts, each divided by its largest coefficient, and those divisors."""
    dense, count = np.vstack([cuts.gradient, cuts.normal]) * scale, len(group)
    floor = np.append(np.full(count, unit), np.full(len(cuts.excess), _FLATTEST))
    row_unit = np.maximum(np.abs(dense).max(axis=1), floor)
    dense /= row_unit[:, None]
    i, j = np.nonzero(np.abs(dense) > _NEGLIGIBLE)
    levels = np.arange(count), len(scale) + group, -unit / row_unit[:count]
    limit = np.append(cuts.error, -cuts.excess) / row_unit
    matrix = joined((i, j, dense[i, j]), levels)
    return AddedRows(matrix, limit, int(group.max(initial=-1)) + 1), row_unit
