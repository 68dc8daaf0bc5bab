"""Whether the user's limits can be met, and the cuts that say where they cannot."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dpme.model.canonical import Second
from dpme.model.connected import row_blocks
from dpme.model.fields import Array, Index
from dpme.model.links import TOGETHER
from dpme.recourse.extensive import Joint
from dpme.recourse.joint import JointSolver, without_cost
from dpme.recourse.local import LocalRecourse, Setup
from dpme.recourse.sweep import FeasibilityCut, Query, Watch
from dpme.scaling.units import Units

_NOISE = 1e-10
"""A scaled coefficient below the engines' tolerance stands for zero."""
_BLAME = 1e-3
"""Limits with at least this share of the largest multiplier's effect are named."""
_MOST_NAMED = 4


class Limits:
    def __init__(self, setup: Setup, second: Second, units: Units) -> None:
        assert second.links is not None
        self._setup, self._units, self._links = setup, units, second.links
        self._second, first = replace(without_cost(second), integer=None), setup.model.first
        free = replace(first, c=0 * first.c, P=sp.csr_array(first.P.shape))
        self._solver = JointSolver(free, units, setup.threads)
        self._nearest: tuple[Array, tuple[FeasibilityCut, ...]] | None = None

    def cuts_of_scenarios(self, x: Array, watch: Watch | None) -> tuple[FeasibilityCut, ...]:
        """From those that have no recourse at x even without the limits."""
        return self._alone.sweep(Query(x, checks_rows=False), watch).feasibility_cuts

    def cuts(self, x: Array, watch: Watch | None) -> tuple[FeasibilityCut, ...]:
        joint = self._solver.solve(self._second, x, 1.0, watch)
        return () if joint is None else self._cuts(joint)

    def nearest(self, watch: Watch | None) -> tuple[Array, tuple[FeasibilityCut, ...]]:
        """An x in X at which the limits are missed least, and its cuts. Integers are relaxed."""
        if self._nearest is None:
            joint = self._solver.solve(self._second, None, 1.0, watch)
            self._nearest = (np.empty(0), ()) if joint is None else (joint.x, self._cuts(joint))
        return self._nearest

    @property
    def place_of_integers(self) -> str:
        """For limits that only fractions of the integers can meet, which no multiplier names."""
        return self._place(np.arange(len(self._links.lo)), np.ones(len(self._links.lo)))

    def _cuts(self, joint: Joint) -> tuple[FeasibilityCut, ...]:
        """Limits that share no variable are missed independently, so each block gives a cut."""
        s, (of_links, of_rows) = self._second, self._blocks
        B, T, k = self._links.averaged(s.prob, s.T.width)[0], s.T, len(of_links)
        through_rows = (T.entries.columns() * joint.dual[T.rows]).sum(axis=1)
        # The dual value is the priced misses, less what the multipliers themselves get wrong.
        missed = np.abs(joint.link_dual[:k] * joint.missed[:k])
        noise, unit, cuts = max(missed.sum() + joint.sweep.errors.sum(), 0), joint.scaled.unit, []
        for block in np.unique(of_links[missed > 0]):
            dual = joint.link_dual[:k] * (of_links == block)
            normal = -np.bincount(T.cols, through_rows * (of_rows[T.rows] == block), T.width)
            normal = (normal - dual @ B) / unit
            normal[np.abs(normal * self._units.x) < _NOISE] = 0
            if (excess := missed[of_links == block].sum() - noise) > 0:
                blame = np.abs(dual * joint.scaled.links.units[:k])
                place = self._place(np.flatnonzero(blame > _BLAME * blame.max()), joint.missed)
                cuts.append(FeasibilityCut(float(excess / unit), normal, place))
        return tuple(sorted(cuts, key=lambda cut: -cut.excess))

    def _place(self, rows: Index, missed: Array) -> str:
        rows = rows[np.argsort(missed[rows] == 0, kind="stable")]
        names = " and ".join(self._links.names[row] for row in rows[:_MOST_NAMED])
        names += f" and {len(rows) - _MOST_NAMED} more" * (len(rows) > _MOST_NAMED)
        return f"{TOGETHER}the {'limits' if len(rows) > 1 else 'limit'} {names}"

    @cached_property
    def _alone(self) -> LocalRecourse:
        return LocalRecourse(self._setup, replace(self._second, links=None), self._units)

    @cached_property
    def _blocks(self) -> tuple[Index, Index]:
        """The block of each linking row, and of each scenario's row."""
        blocks, k = row_blocks(self._second, self._links.L), self._links.L.height
        return blocks[:k], blocks[k:]
