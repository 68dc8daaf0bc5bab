"""The solvers of the nodes' programs: warm simplex, or interior points."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dpme.engines import selection
from dpme.engines.batch import joined
from dpme.engines.highs import EXACT, Highs
from dpme.engines.rescue import Unsolvable, solve_all
from dpme.methods.tree.duality import Scaled
from dpme.model.fields import Array, Index
from dpme.protocol.context import Context
from dpme.tolerances import ENGINE

_LOOSE = 1e-7
"""The tolerance of a second try, where the first finds neither a point nor a proof of none."""
_WARM_PIVOTS, _COLD_PIVOTS = 2, 20
"""For each row and column. The simplex method needs far fewer, unless it cycles."""
_SOLVE_WORK, _ENTRY_WORK, _PIVOT_WORK = 600.0, 0.15, 0.002
"""For a solve, a nonzero, and a nonzero in each pivot. See `Facts.work`."""
_DUAL, _PRIMAL = 1, 4
"""HiGHS's numbers for its simplex methods."""
_INTERIOR_PIVOTS = 200
"""An interior-point solve costs about as much as so many pivots."""


class RelaxationFailure(Exception):
    """No solver took a node's program."""

    def __init__(self, may_be_unbounded: bool = False) -> None:
        self.may_be_unbounded = may_be_unbounded


class _ByRows(NamedTuple):
    """A matrix compressed by rows, without SciPy's checks, which cost more than a small solve."""

    indptr: Index
    indices: Index
    data: Array
    format: str = "csr"


class NodeSolvers:
    def __init__(self, context: Context) -> None:
        self._context, self._highs = context, Highs(presolve="off", **EXACT)
        chain = selection.chain("piqp", bool(context.region.first.cones), checked=False)
        # On a program full of cuts, the kernel and a simplex without limits can run for minutes.
        self._engines = [engine for engine in chain if engine.name in ("piqp", "clarabel")]
        self._loaded: tuple[object, Scaled] | None = None
        self.work = 0.0

    def solve(self, program: Scaled, owner: object) -> tuple[Array, Array] | None:
        """The variables and the multipliers, or None if it is proved that there is no point.

        One owner's programs may only gain rows and columns, so each starts from the last basis.
        """
        self._context.check_time()
        if program.cones or len(program.H[2]):
            return self._by_interior_points(program, owner)
        self._load(program, owner)
        highs = self._highs
        for is_last in False, True:
            loose = {"primal_feasibility_tolerance": _LOOSE, "simplex_strategy": _DUAL}
            loose["simplex_iteration_limit"] = _COLD_PIVOTS * (
                len(program.cost) + len(program.row_lo)
            )
            status = highs.solve_afresh(**loose) if is_last else highs.solve()
            self._count_work(program, highs.iterations)
            if status == "optimal":
                return highs.solution()
            if status == "unbounded":
                raise RelaxationFailure(may_be_unbounded=True)
            if status == "infeasible" and self._is_refuted(program):
                return None
        self._loaded = None
        return self._by_interior_points(program, owner)

    def _is_refuted(self, program: Scaled) -> bool:
        """HiGHS gives no ray for a row without entries."""
        is_empty = np.bincount(program.matrix[0], minlength=len(program.row_lo)) == 0
        alone = is_empty * (1.0 * (program.row_lo > 0) - (program.row_hi < 0))
        return program.is_refuted_by(alone) or program.is_refuted_by(self._highs.dual_ray())

    def _load(self, program: Scaled, owner: object) -> None:
        highs, (last_owner, last) = self._highs, self._loaded or (None, program)
        is_warm = last_owner is owner and len(last.cost) == len(program.cost)
        height, at = (len(last.row_lo), len(last.matrix[2])) if is_warm else (0, 0)
        rows, cols, values = program.matrix
        starts = np.searchsorted(rows[at:], np.arange(height, len(program.row_lo) + 1))
        new = (
            _ByRows(starts, cols[at:], values[at:]),
            (program.row_lo[height:], program.row_hi[height:]),
        )
        if is_warm:
            highs.add_rows(*new)
            highs.change_cost(program.cost)
            moved = np.flatnonzero((program.lo != last.lo) | (program.hi != last.hi))
            highs.change_bounds(moved, (program.lo[moved], program.hi[moved]))
        else:
            highs.load(program.cost, new[0], (program.lo, program.hi), new[1])
        size = len(program.cost) + len(program.row_lo)
        # A new cost leaves the basis feasible, and new rows leave it optimal.
        is_new_cost = is_warm and not np.array_equal(program.cost, last.cost)
        strategy = _PRIMAL if is_new_cost else _DUAL
        highs.configure(primal_feasibility_tolerance=_LOOSE if program.is_rough else ENGINE)
        highs.configure(
            simplex_iteration_limit=_WARM_PIVOTS * size + 500, simplex_strategy=strategy
        )
        self._loaded = owner, program

    def _by_interior_points(self, program: Scaled, owner: object) -> tuple[Array, Array] | None:
        batch = program.batch()
        self._count_work(program, _INTERIOR_PIVOTS)
        solution = self._engines[0].solve(batch)
        if not solution.solved[0]:
            is_qp = len(program.H[2]) and not program.cones  # The simplex method judges it faster.
            if is_qp and not self.solve(replace(program, cost=0 * program.cost, H=joined()), owner):
                return None
            try:
                solution, shortfall = solve_all(self._engines, batch, 1.0)
            except Unsolvable:
                raise RelaxationFailure(may_be_unbounded=True) from None
            if shortfall is not None:
                if program.is_refuted_by(shortfall.dual[:, 0]):
                    return None
                raise RelaxationFailure
        return solution.v[:, 0], solution.dual[:, 0]

    def _count_work(self, program: Scaled, pivots: int) -> None:
        entries = len(program.matrix[2]) + len(program.cost)
        self.work += _SOLVE_WORK + entries * (_ENTRY_WORK + _PIVOT_WORK * max(pivots, 0))
