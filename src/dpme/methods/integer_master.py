"""Benders' method with HiGHS on its master, for very many integers and large scenarios.

The tree would need many thousands of nodes there, each with a row for every scenario. HiGHS's
cutting planes need few, and it pays to solve its master again after each sweep.
"""

import numpy as np

from dpme.engines.batch import Batch, joined, triplets
from dpme.engines.highs import Highs
from dpme.engines.highs_integer import LEAN, IntegerPrograms, Scales
from dpme.master.layers import layers
from dpme.methods.highs_search import Progress, record, search
from dpme.methods.route import Attempt, Route
from dpme.methods.tree.cuts import CutRows
from dpme.methods.tree.relaxations.variable_bounds import VariableBounds
from dpme.model.fields import Array
from dpme.model.ranges import rounded
from dpme.model.structure import Feature
from dpme.protocol.context import Halt

_FEWEST_INTEGERS = 100
_ROOT_ROUNDS, _ROOT_GAP = 12, 0.01
"""The master is first an LP, for so many rounds or until its cuts are this near to the recourse."""
_ROUGH, _NEAR = 0.02, 0.05
"""Masters are solved only to the first gap, until the problem's own gap is below the second."""
_DEEP = 0.5
"""A search is given up once a point that breaks new cuts is this far down the gap, or further."""
_MARGIN = 0.9
"""Of the tolerance, for the last master."""
_UNUSED = 0.1
"""An integer that has moved less than this from a whole number is rounded back to it."""
_WHEN_TIGHT = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
"""Mixing rows leave a tree of so few nodes that these steps would take most of the time."""
_FAINT = 1e-7
"""Of a row's unit. A smaller entry, which HiGHS might drop, is moved into the row's limit."""


def _run(attempt: Attempt) -> None:
    context = attempt.context
    first, facts = context.model.first, context.recourse.facts
    lo, hi = rounded(first.x_lo, first.x_hi, first.integer)
    is_many = first.integer.sum() >= _FEWEST_INTEGERS and facts.groups >= _FEWEST_INTEGERS
    if not (context.is_first_start and is_many and np.isfinite(hi - lo).all()):
        return
    switches = VariableBounds((lo, hi), first.integer & (lo == 0) & (hi == 1))
    if not any(context.recourse.inspect(switches.count)):  # With those, the tree is small.
        _Master(attempt, lo, hi).run()


INTEGER_MASTER = Route(
    frozenset({Feature.FIRST_INTEGERS, Feature.SECOND_QUADRATIC, Feature.SECOND_CONES}), _run
)


class _Outdated(Exception):
    """HiGHS's best point breaks a new cut, so the rest of its search would prove too little."""


class _Master:
    """Its variables are x and a level for each group of scenarios."""

    def __init__(self, attempt: Attempt, lo: Array, hi: Array) -> None:
        self._attempt, self._context, self._box = attempt, attempt.context, (lo, hi)
        context, first = attempt.context, attempt.context.model.first
        start = attempt.incumbents.best or context.oracle.visit(
            context.recourse, context.region.project(context.x0)
        )
        self._groups, self._nodes = context.recourse.facts.groups, 0
        self._unit = context.precision.magnitude(start) / self._groups
        self._x_unit = np.where(first.integer, 1.0, context.region.scale(start.x))
        self._swept = {start.x.tobytes()}
        self._cuts = CutRows.of_optimality(start.sweep, start.x)
        self._cuts += CutRows.of_feasibility(start.sweep, start.x)

    def run(self) -> None:
        """Returns without a proof where HiGHS's word does not hold. The tree then takes over."""
        context, incumbents = self._context, self._attempt.incumbents
        context.listener.say("Benders' method with HiGHS on its master, as there are many integers")
        self._cut_at_root()
        is_rough = True
        while not self._attempt.is_finished:
            known = len(self._cuts)
            try:
                x = self._search(max(_ROUGH * is_rough, _MARGIN * self._attempt.tol), is_rough)
            except _Outdated:
                continue
            if x is None:
                return
            self._cut(x)
            is_cut, best = len(self._cuts) > known, incumbents.best
            self._record()
            if not (is_cut or is_rough):
                return
            is_far = best is None or context.judge.proved_gap(best) > _NEAR
            is_rough = is_rough and is_cut and is_far

    def _cut_at_root(self) -> None:
        """Cuts at fractional points make the later masters' bounds much higher."""
        for _ in range(_ROOT_ROUNDS):
            (programs, is_mixed), highs = self._programs(), Highs()
            programs.load(highs, 0, relaxed=True)
            with self._context.clock.phase("master"):
                if highs.solve() != "optimal":
                    return
            x = self._x(programs, highs.solution()[0])
            if is_mixed:  # Only an integer point, past the known cuts, shows the layers below them.
                side = np.where(self._cuts.gradient.sum(axis=0) < 0, 1 - _UNUSED, _UNUSED)
                x = np.where(self._context.model.first.integer, np.floor(x + side), x)
            before = self._levels(x, self._cuts).sum()
            if not self._cut(x):
                return
            if self._levels(x, self._cuts).sum() - before <= _ROOT_GAP * self._unit * self._groups:
                return

    def _search(self, gap: float, is_rough: bool) -> Array | None:
        """The master's point. Its bound is proved if our own value of that point agrees."""
        context, best = self._context, self._attempt.incumbents.best
        cuts = self._cuts  # More may come during the search.
        programs, is_mixed = self._programs()
        plain = self._programs(mixes=False)[0]  # Mixing rows can hide that a cut's slope is faint.
        if not (programs.is_trusted and plain.is_trusted):
            return None
        unit = self._unit / programs.cost_factor[0]
        highs = Highs(mip_rel_gap=gap, mip_abs_gap=0.0, **plain.options | programs.options | LEAN)
        highs.configure(**_WHEN_TIGHT if is_mixed else {})
        programs.load(highs, 0, context.model.offset / self._unit)
        if best is not None:
            highs.suggest(best.x / self._x_unit)

        def follow(progress: Progress) -> None:
            if progress.nodes:
                self._record(progress.nodes)
            if is_rough or progress.point is None:
                return
            is_cut = self._cut(self._rounded(programs, progress.point))
            value, bound = np.array([progress.value, progress.bound]) * unit
            gap = self._attempt.incumbents.objective + context.model.offset - bound
            if is_cut and value - bound < _DEEP * gap:
                raise _Outdated

        with context.clock.phase("master"):
            status = search(context, highs, follow)
        self._nodes += highs.nodes
        x = None
        if status in ("optimal", "stopped", "interrupted") and highs.has_point:
            x = self._rounded(programs, highs.solution()[0])
            value, bound = np.array([highs.objective, highs.integer_bound]) * unit
            ours = context.region.cost(x) + self._levels(x, cuts).sum() + context.model.offset
            noise = (1 - _MARGIN) * self._attempt.tol * abs(ours)
            if not bound - noise <= ours <= value + noise:
                return None
            context.oracle.prove(min(bound, ours) - context.model.offset)
        if status in ("stopped", "interrupted"):
            raise Halt("time_limit" if status == "stopped" else "interrupted")
        return x

    def _record(self, nodes: int = 0) -> None:
        incumbents, bound = self._attempt.incumbents, self._context.oracle.bound
        x = incumbents.best.x if incumbents.best else None
        record(self._context, x, incumbents.objective, bound, self._nodes + nodes)

    def _x(self, programs: IntegerPrograms, point: Array) -> Array:
        return np.clip(programs.scaled(point)[: len(self._x_unit)] * self._x_unit, *self._box)

    def _rounded(self, programs: IntegerPrograms, point: Array) -> Array:
        x = self._x(programs, point)
        return np.where(self._context.model.first.integer, x.round() + 0.0, x)

    def _levels(self, x: Array, cuts: CutRows) -> Array:
        levels = np.full(self._groups + 1, -np.inf)
        np.maximum.at(levels, cuts.group, cuts.height + cuts.gradient @ x)
        return levels[:-1]  # The last is that of the feasibility cuts.

    def _cut(self, x: Array) -> bool:
        """Sweep at x, and add the cuts that it breaks. Were there any?"""
        if x.tobytes() in self._swept:
            return False
        self._swept.add(x.tobytes())
        sweep = self._context.oracle.visit(self._context.recourse, x).sweep
        found = CutRows.of_optimality(sweep, x) + CutRows.of_feasibility(sweep, x)
        negligible = (1 - _MARGIN) / 2 * self._attempt.incumbents.tolerance
        self._cuts += (broken := found.broken(x, self._levels(x, self._cuts), negligible))
        return len(broken) > 0

    def _programs(self, mixes: bool = True) -> tuple[IntegerPrograms, bool]:
        """The master, and whether mixing rows stand for most of its cuts."""
        first, cuts, x_unit = self._context.model.first, self._cuts, self._x_unit
        lo, hi = (end / x_unit for end in self._box)
        slope, is_level = -cuts.gradient * x_unit, cuts.group >= 0
        unit = np.where(is_level, self._unit, np.abs(slope).max(axis=1, initial=1e-300))
        slope /= unit[:, None]
        faint = np.where(np.abs(slope) < _FAINT, slope, 0)
        floor = cuts.height / unit - np.maximum(faint * lo, faint * hi).sum(axis=1)
        (i, j, a), row_unit = triplets(first.A), self._context.region.row_units(x_unit)
        at, free, slope = np.flatnonzero(is_level), np.full(self._groups, np.inf), slope - faint
        own = cuts.group[is_level & mixes], slope[is_level & mixes], floor[is_level & mixes]
        mixing, least, count = layers(*own, (lo, hi), first.integer, self._groups)
        floor, zeros = np.append(floor, least), np.zeros(count)
        matrix = joined(
            triplets(slope),
            (at, len(lo) + cuts.group[at], np.ones(len(at))),
            (len(cuts) + mixing[0], *mixing[1:]),
            (len(floor) + i, j, a * x_unit[j] / row_unit[i]),
        )
        batch = Batch.single(
            np.concatenate([first.c * x_unit / self._unit, np.ones(self._groups), zeros]),
            joined(),
            matrix,
            (np.concatenate([lo, -free, zeros]), np.concatenate([hi, free, zeros + 1])),
            (
                np.append(floor, first.a_lo / row_unit),
                np.append(np.full(len(floor), np.inf), first.a_hi / row_unit),
            ),
        )
        integer = np.pad(first.integer, (0, self._groups + count))
        scales = Scales(np.ones(len(integer)), np.ones(batch.pattern.m), integer)
        return IntegerPrograms(batch, scales, 1.0), 2 * count > slope[at].any(axis=1).sum()
