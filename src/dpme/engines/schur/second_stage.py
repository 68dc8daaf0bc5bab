"""The scenarios' share of the interior-point method: the kernel's passes, and any cones."""

from concurrent.futures import Executor

import numpy as np

from dpme.engines.batch import Solution
from dpme.engines.kernel.border import Border, border_for
from dpme.engines.kernel.coupled import TRUST
from dpme.engines.kernel.interior import FIRST_PRODUCT
from dpme.engines.kernel.passes import Passes, Task
from dpme.engines.kernel.symbolic import FactorPlan, entries_at
from dpme.engines.schur.cones import Cones
from dpme.engines.two_stage import Figures, TwoStage
from dpme.model.cones import cone_rows
from dpme.model.fields import Array


def border_of(program: TwoStage, plan: FactorPlan) -> Border | None:
    """Its columns are x, and then the linking rows."""
    n, linking = program.first.pattern.n, program.linking_rows
    unknowns = np.append(plan.row_at[program.t_rows], plan.variable_at[program.l_cols])
    columns = np.append(program.t_cols, n + np.searchsorted(linking, program.l_rows))
    return border_for(plan, unknowns, columns, n + len(linking))


def _border_entries(program: TwoStage) -> Array:
    if not len(program.link):
        return program.t
    parts = program.t, program.link
    count = max(part.shape[1] for part in parts)
    return np.vstack([np.broadcast_to(part, (len(part), count)) for part in parts])


class SecondStage:
    """Without cones, each call is one pass over the scenarios' memory."""

    def __init__(
        self,
        program: TwoStage,
        plan: FactorPlan,
        border: Border,
        pool: Executor | None,
        price: float,
    ) -> None:
        """Start with multipliers that suit costs of this size, or a scenario's own if larger."""
        batch, self._width = program.second, program.first.pattern.n + len(program.linking_rows)
        self._border, self._weight = border, program.weight
        self._passes = passes = Passes(
            plan, border, batch, _border_entries(program), program.weight, self._width, pool
        )
        self._reach, self._steps = passes.start(price), np.zeros((2, batch.count))
        self.degree, self._cones = plan.bounds, None
        if conic := cone_rows(batch.pattern.cones):
            prices = np.broadcast_to(np.abs(batch.c).max(axis=0, initial=price), batch.count)
            self._cones = Cones(batch.pattern.cones, self._reach, FIRST_PRODUCT * prices)
            self._rows, self._offset = plan.row_at[-conic:], batch.row_lo[-conic:]
            self._scaling_at = entries_at(plan, *self._rows[self._cones.pairs])
            self.degree += self._cones.degree
            passes.put("u", self._rows, -self._cones.z)

    @property
    def reach(self) -> float:
        """The usual size of a scenario's variables."""
        return float(self._weight @ self._reach)

    def linearise(self, x: Array, rho: float, delta: float) -> tuple[Figures, Array, Array, Array]:
        """Take the pending step and factor.

        Return the figures, and what the scenarios add to the first stage: to its gradient, to its
        Newton matrix, and to the gradient again by the predictor's step.
        """
        passes, cones, border = self._passes, self._cones, self._border
        passes.prepare(self._steps, rho / self._reach, delta * self._reach)
        if cones is None:
            sums = passes.run(Task.LINEARISE | Task.PREDICT, x)
            figures, pull = passes.figures.copy(), sums.pull
        else:
            passes.put("cost", self._rows, -self._offset - cones.s)
            passes.put("K0", self._scaling_at, -cones.linearise())
            sums = passes.run(Task.LINEARISE, x)
            figures, self._residual = passes.figures.copy(), passes.get("residual", self._rows)
            figures[0] += (cones.s * cones.z).sum(axis=0)
            pull = self._eliminate(Task.PREDICT, cones.predict())
        gap, objective, inexactness, primal, dual, size = figures
        self._reach, weight = 1 + size, self._weight
        totals = weight @ gap, weight @ objective, weight @ np.abs(objective), weight @ inexactness
        complement = np.zeros((self._width, self._width))
        complement[border.s_row, border.s_col] = complement[border.s_col, border.s_row] = (
            sums.complement
        )
        return Figures(*totals, primal.max(), dual.max()), sums.gradient, complement, pull

    def correct(self, dx: Array, target: float) -> Array:
        """Complete the predictor, and return what the corrector's step adds to the gradient."""
        if self._cones is None:
            return self._passes.run(Task.DIRECTION | Task.CORRECT, dx, target).pull
        share = min(1.0, TRUST * self.direction(dx)[0])
        return self._eliminate(Task.CORRECT, self._cones.correct(target, share), target)

    def direction(self, dx: Array) -> tuple[float, Array]:
        """Complete the step. Return the lengths that reach a boundary: the dual ones by scenario.

        With cones, one length serves for all.
        """
        self._passes.run(Task.DIRECTION, dx)
        lengths = self._passes.figures[:2]
        if self._cones is None:
            return lengths[0].min(), lengths[1]
        length = self._cones.direction(-self._passes.get("du", self._rows), lengths.min())
        return length, np.array([length])

    def advance(self, primal: float, dual: Array | float) -> None:
        self._steps[0], self._steps[1] = primal, dual
        if self._cones is not None:
            self._cones.advance(primal)

    def solution(self) -> Solution:
        """As of the last `linearise`."""
        return self._passes.solution()

    def _eliminate(self, task: Task, of_cones: Array, target: float = 0.0) -> Array:
        self._passes.put("residual", self._rows, self._residual + of_cones)
        return self._passes.run(task, np.empty(0), target).pull
