"""Feasibility cuts, from scenarios that have no recourse at a point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpme import tolerances
from dpme.engines.rescue import Shortfall
from dpme.model.connected import row_blocks
from dpme.model.fields import Array, Index
from dpme.model.functions.graph import EVERYONE, Function
from dpme.recourse.subproblems import Subproblems
from dpme.recourse.sweep import MOST_FEASIBILITY_CUTS, FeasibilityCut, Query, deepest

_MOST_CURVED = 4
"""Of a chunk's cuts, where each is a function that later steps must evaluate."""
_NOISE = 1e-10
"""A scaled coefficient below the engines' tolerance stands for zero."""


class FeasibilityCuts:
    """Rows that share no variable fail independently, so each block of them gives its own cut."""

    def __init__(self, subproblems: Subproblems) -> None:
        self._subproblems = subproblems

    @cached_property
    def _blocks(self) -> Index:
        return row_blocks(self._subproblems.scenarios)

    def cuts(
        self,
        span: slice,
        query: Query,
        shortfall: Shortfall,
        describe: Callable[[int, int | None], str],
    ) -> tuple[FeasibilityCut, ...]:
        """`describe` names a scenario and a row."""
        units, cuts = self._subproblems.units, []
        blocks = np.unique(self._blocks[shortfall.moved.max(axis=1) > tolerances.RECOURSE_FEASIBLE])
        most = _MOST_CURVED if self._subproblems.scenarios.nonlinear_rows else MOST_FEASIBILITY_CUTS
        for block in blocks:
            inside = self._blocks == block
            amounts = shortfall.moved[inside].sum(axis=0)
            for k in np.argsort(-amounts)[: max(1, most // len(blocks))]:
                if amounts[k] <= tolerances.RECOURSE_FEASIBLE:
                    break
                scenario = span.start + int(shortfall.index[k])
                dual = shortfall.dual[:, k] * inside / units.second_rows
                normal = self._subproblems.slope(slice(scenario, scenario + 1), dual[:, None])[:, 0]
                normal[np.abs(normal * units.x) < _NOISE] = 0
                row = int((shortfall.moved[:, k] * inside).argmax())
                cut = FeasibilityCut(float(amounts[k]), normal, describe(scenario, row))
                cuts.append(self._through_curves(cut, scenario, dual, query))
        if not cuts and self._subproblems.scenarios.integer is not None:
            # Only the integers are at fault, which no plane tells of any other x.
            place = describe(span.start + int(shortfall.index[0]), None)
            place += ", with whole integers" if shortfall.is_proved else ", as far as time allowed"
            cuts = [
                FeasibilityCut(0.0, np.zeros(len(units.x)), place, is_proved=shortfall.is_proved)
            ]
        return deepest(cuts)

    def _through_curves(
        self, cut: FeasibilityCut, scenario: int, dual: Array, query: Query
    ) -> FeasibilityCut:
        """Add the terms that are nonlinear in x, if the multipliers fall on any."""
        g = self._subproblems.scenarios.nonlinear_rows
        if g is None or not dual[g.output.matrix.rows].any():
            return cut
        g, z = g.take(slice(scenario, scenario + 1)), self._subproblems.cost_point(query)
        # A cut may go to another MPI rank, and the user's words may not.
        g = replace(g, steps=tuple(replace(step, text=str) for step in g.steps))
        constant = cut.excess - cut.normal @ query.x + dual @ g.value(z)[:, 0]
        curve = _Curve(float(constant), cut.normal, dual, g)
        return replace(cut, normal=curve(z)[1], curve=curve)


@dataclass(frozen=True, eq=False)
class _Curve:
    """constant + slope'x - dual'g(x), which is at most 0 wherever the scenario has a recourse."""

    constant: float
    slope: Array
    dual: Array
    g: Function

    def __call__(self, x: Array) -> tuple[float, Array]:
        value = self.constant + self.slope @ x - self.dual @ self.g.value(x)[:, 0]
        return float(value), self.slope - self.g.gradient(x, EVERYONE, self.dual[:, None])[:, 0]
