"""The multipliers of the first stage and of `across`, found only when a result is asked for one."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from dpme import tolerances
from dpme.certificate.estimates import FRESH_SAMPLES
from dpme.errors import DPMEError, InfeasibleError, ModelError
from dpme.frontends.lowered import Lowered
from dpme.master.region import Region
from dpme.methods.accelerated import polish
from dpme.methods.bundle.patience import Progress
from dpme.model.canonical import First, Second
from dpme.model.fields import Array
from dpme.model.solved import FirstDuals, Reading
from dpme.protocol.context import Context, Halt, Silence
from dpme.recourse.extensive import has_extensive_form
from dpme.recourse.joint import JointSolver, fixing_integers
from dpme.recourse.linked import LinkedRecourse, open_recourse
from dpme.recourse.local import Setup
from dpme.recourse.solutions import Solutions, unweighted
from dpme.scaling.units import find_units
from dpme.support import blas
from dpme.support.clock import Clock

_TOL, _MOST_SWEEPS = 1e-8, 2000
"""A multiplier's error is about the root of the objective's, so x is first made more exact."""
_NEAR = 1e-3
"""In long steps: how far x may move where the problem is replaced by its convex model at x."""
_AT_BOUND = 1e-4


class Prices:
    def __init__(self, lowered: Lowered, setup: Setup, x: Array, seed: int) -> None:
        """`x` is in the user's own terms, as `lowered.model` is."""
        self._lowered, self._x, self._seed = lowered, x.copy(), seed
        self._setup = replace(setup, model=lowered.model)

    def of(self, constraint: Any) -> Any:
        parts = [part + 0.0 for part in self._lowered.multiplier(constraint)(self._duals)]
        return parts if len(parts) > 1 else parts[0]

    @cached_property
    def _duals(self) -> FirstDuals:
        if self._setup.model.share not in (None, 1):
            raise ModelError("dual needs the whole problem, and this is one rank's share.")
        with blas.one_thread():
            context = self._continuous()
            second = context.model.scenarios
            if not context.structure.is_convex and second.links is not None:
                found = self._of_convex_model(context)
            elif second.links is not None or has_extensive_form(second):
                found = self._of_extensive_form(context, context.model.first, second)
            else:
                found = None
            if found is None and second.links is None:
                found = self._of_cuts(context)
        if found is None:
            raise DPMEError("No solver found the multipliers at x. Check the model's units.")
        first, x = self._lowered.model.first, context.x0
        room = np.where(found.reduced > 0, x - first.x_lo, first.x_hi - x)
        is_held = (room <= _AT_BOUND * context.region.scale(x)) & ~first.integer
        return replace(found, reduced=found.reduced * is_held)

    def _continuous(self) -> Context:
        """The problem with fixed scenarios, and its integers fixed where the result has them."""
        model, rng = self._setup.model, np.random.default_rng(self._seed)
        first, second = model.first, model.second
        if not isinstance(second, Second):
            second = model.draw(rng, FRESH_SAMPLES)
        units = find_units(first, second)
        x = Region(model, units, self._setup.engine).complete(self._x)
        if second.integer is not None:
            solutions = Solutions(self._setup, unweighted(second), units, x)
            y = solutions.read([Reading((second.q.size,), lambda solved: solved.y)])[0].T
            second = fixing_integers(second, y)
        x_lo, x_hi = (np.where(first.integer, x, end) for end in (first.x_lo, first.x_hi))
        first = replace(first, x_lo=x_lo, x_hi=x_hi, integer=np.zeros(len(x), dtype=bool))
        setup = replace(self._setup, model=replace(model, first=first, second=second))
        recourse = open_recourse(setup, self._seed)
        return Context.of(setup, recourse, Clock(), Silence(math.inf), x0=x, tol=_TOL, rng=rng)

    def _of_extensive_form(
        self, context: Context, first: First, second: Second
    ) -> FirstDuals | None:
        solver = JointSolver(first, context.recourse.facts.units, context.threads)
        if (joint := solver.solve(second, None, None)) is None:
            return None
        slope = first.c + first.P @ joint.x + joint.sweep.gradient
        return FirstDuals(joint.first_dual, slope - joint.first_dual @ first.A, joint.link_dual)

    def _of_convex_model(self, context: Context) -> FirstDuals | None:
        """At a critical point, linearising the products leaves the same multipliers."""
        first, recourse, x = context.model.first, context.recourse, context.x0
        assert isinstance(recourse, LinkedRecourse)
        model = recourse.linearised(x, recourse.solved(x))
        reach = np.full(len(x), np.inf)
        entries = context.structure.in_cost
        reach[entries] = _NEAR * context.region.scale(x)[entries]
        x_lo, x_hi = np.maximum(first.x_lo, x - reach), np.minimum(first.x_hi, x + reach)
        near = replace(first, c=first.c + model.slope, x_lo=x_lo, x_hi=x_hi)
        return self._of_extensive_form(context, near, model.second)

    def _of_cuts(self, context: Context) -> FirstDuals | None:
        """From the master problem of a bundle method that starts at x."""
        start = context.oracle.visit(context.recourse, context.x0)
        if not start.sweep.is_feasible:
            raise InfeasibleError("x has no feasible recourse, so it has no multipliers.")
        try:
            found = polish(context, Progress(_MOST_SWEEPS), start)
        except Halt:
            return None
        cuts = context.multipliers.cuts(found.centre, found.bundle)
        if (step := context.multipliers.lowest(found.centre, cuts, tolerances.REACH)) is None:
            return None
        slope = context.region.slope(step.x) + step.weights @ cuts.gradient
        slope += step.feasibility_multipliers @ cuts.normal
        rows = step.row_multipliers
        return FirstDuals(rows, slope - rows @ context.model.first.A, np.empty(0))
