"""The relaxation by enclosures, for functions of x in the rows, the cost or the probabilities.

Functions that all scenarios share become variables (`lifted.py`). Otherwise each node has a
recourse of its own, in which they are affine (`enclosed.py`, and `floors.py` for probabilities).
If products of x and y are left, `corners.py` bounds them. The
errors are of second order in the width of the box, so even an optimum inside it is proved.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dpme.errors import DPMEError, UnboundedError
from dpme.methods.tree.cuts import CutModel, Pool
from dpme.methods.tree.node import Node, NodeModel, NoProof, Relaxation
from dpme.methods.tree.program import Program, Relaxed
from dpme.methods.tree.relaxations.corners import CornerModel, Surface, box_corners
from dpme.methods.tree.relaxations.enclosed import Enclosed, Errors, TooWide, in_products
from dpme.methods.tree.relaxations.floors import Probabilities, Split, least_outcomes
from dpme.methods.tree.relaxations.lifted import Lifted, TiedSpace, Ties
from dpme.methods.tree.relaxations.simplices import Space
from dpme.methods.tree.setting import Candidate, Setting
from dpme.model.fields import Array
from dpme.model.functions.graph import NoEnclosure
from dpme.model.structure import CONVEX_RECOURSE, NONLINEAR, ODDS, Feature
from dpme.recourse.sweep import Query, StoredRecourse, Sweep

_MOST_ENTRIES = 5
"""Of x in products. Their box has 2 to that power corners."""
_LOPSIDED = 0.03
"""Of the widest range. The errors are estimates, and could otherwise split one entry for ever."""
_NARROWEST = 1e-9
"""Of the root's box: a narrower range is not split."""
_LEAST_SWEEPS = 100
"""For each corner: what the first forty nodes take, before which the gap is seldom below 100%."""
_CUT_WORK = 700.0
"""Of making a cut and lifting it into the program."""
_NODE_WORK = 5000.0
"""Of enclosing and rewriting, beside as much again as a sweep. See `Facts.work`."""


class Smooth(Relaxation):
    name = "enclosures"

    def __init__(self, setting: Setting) -> None:
        context, structure, recourse = setting.context, setting.structure, setting.recourse
        self.root, self.integer = setting.boxed, context.region.first.integer
        self.oracle, self.recourse, self.start = context.oracle, recourse, setting.start
        self.entries = structure.in_cost
        self.in_products = np.unique(np.concatenate(recourse.inspect(in_products)))
        if len(self.in_products) > _MOST_ENTRIES:
            raise NoProof(f"at most {_MOST_ENTRIES} entries of x that multiply y, beside functions")
        self.tilts = structure.has(Feature.RISK) and len(self.in_products) > 0
        self.lifted: Lifted | None = None
        if recourse.facts.ranks == 1 and Lifted.takes(second := recourse.inspect(lambda s: s)[0]):
            self.lifted = Lifted(recourse, second)
        is_exact_in_z = self.lifted or not structure.has(*_ENCLOSED_COSTS, *ODDS)
        self.is_nested = bool(is_exact_in_z) and not self.tilts
        self.odds: Probabilities | None = None
        self.floors: Array | None = None
        """The outcomes, where x moves only their probabilities."""
        self.moving = self.in_floors = np.empty(0, np.intp)
        """The entries of x in which the weights are affine, and those that narrow the floors."""
        if structure.has(*ODDS):
            self._take_odds(setting)
        in_corners = np.union1d(self.in_products, self.moving)
        self.space = Space(context.region, in_corners, self.root, setting.scaffold.scale)
        self.work = recourse.facts.work * min(2 ** len(in_corners), 2)
        if self.floors is None:
            self.least_work = _LEAST_SWEEPS * 2 ** len(in_corners) * recourse.facts.work

    def _take_odds(self, setting: Setting) -> None:
        second, box = self.recourse.inspect(lambda s: s)[0], (self.root.lo, self.root.hi)
        self.odds = Probabilities(second, box, np.clip(self.start, *box))
        others = np.setdiff1d(self.odds.entries, self.in_products)
        if not (second.T.nnz or second.D.nnz or setting.structure.refusal(_PURE)):
            self.floors = _NodeRecourse(self, self.root).floors()
        elif len(others) + len(self.in_products) <= _MOST_ENTRIES and not self.tilts:
            self.moving = others
        if self.floors is None and len(self.moving) < len(self.odds.entries):
            # The weights then err at first order, unless the outcomes come near their floors.
            in_rows = setting.structure.in_rows
            self.in_floors = in_rows[np.isfinite(self.root.hi - self.root.lo)[in_rows]]
            self.entries = np.union1d(self.entries, self.in_floors)

    def widths(self, node: Node) -> Array:
        """As shares of the root's, for the entries that are branched on."""
        widths, entries = np.zeros(len(node.lo)), self.entries
        whole = (self.root.hi - self.root.lo)[entries]
        widths[entries] = (node.hi - node.lo)[entries] / np.where(whole > 0, whole, np.inf)
        return widths

    def model(self, node: Node, program: Program) -> NodeModel:
        return _SmoothModel(self, node, program)


class _NodeRecourse:
    """Below the recourse in one node. Many nodes are closed by their parent's cuts, unswept."""

    def __init__(self, owner: Smooth, node: Node) -> None:
        self._owner, self._box = owner, (node.lo, node.hi)
        self._weighted: dict[bytes, StoredRecourse] = {}
        self._surface = partial(self.sweep, None)
        self.steepest = np.zeros(len(owner.lifted.slope) if owner.lifted else 0)
        """The largest slope in each v so far. At a kink, one sweep may show none."""

    @cached_property
    def _enclosed(self) -> StoredRecourse:
        if self._owner.lifted:
            return self._owner.lifted.recourse
        self._owner.oracle.work += _NODE_WORK + self._owner.recourse.facts.work
        return self._owner.recourse.rewritten(Enclosed(self._box))

    @cached_property
    def split(self) -> Split:
        owner = self._owner
        assert owner.odds is not None
        owner.oracle.work += _NODE_WORK + owner.recourse.facts.count * len(owner.odds.entries)
        floors = self.floors() if owner.floors is None else owner.floors
        return owner.odds.split(self._box, floors, owner.moving)

    def floors(self) -> Array:
        entries = self._owner.in_products
        corners = box_corners(self._box[0][entries], self._box[1][entries])
        self._owner.oracle.work += (1 + len(corners)) * self._owner.recourse.facts.work
        return least_outcomes(self._enclosed, self._box, entries, corners)

    def surface_at(self, x: Array) -> Surface:
        """A risk is not concave in the cost, but lies above the mean under its weights at x."""
        if not self._owner.tilts:
            return self._surface
        recourse = self._at(x)
        sweep = self._ask(recourse, x, x)
        if not sweep.is_feasible:
            return lambda point, held: _seen_from(point, sweep, x)
        return partial(self.sweep, (recourse.tilted(), sweep.penalty))

    def sweep(self, tilt: tuple[StoredRecourse, float] | None, x: Array, z: Array) -> Sweep:
        recourse, penalty = tilt or (self._at(z), 0.0)
        sweep = self._ask(recourse, x, z)
        if tilt:
            sweep = replace(sweep.pooled(), values=np.array([sweep.value - penalty]))
        if self._owner.odds is None or not sweep.is_feasible:
            return sweep
        split, weights = self.split, self.split.weights(z)
        sweep = sweep.pooled().times(weights.sum())
        rest = split.constant + split.slope @ x - weights @ split.floors
        return replace(sweep, values=sweep.values + rest, gradients=sweep.gradients + split.slope)

    def _ask(self, recourse: StoredRecourse, x: Array, z: Array) -> Sweep:
        oracle, lifted = self._owner.oracle, self._owner.lifted
        oracle.work += _CUT_WORK
        if lifted is None:
            return oracle.sweep(recourse, Query(x, held=z, checks_rows=False))
        sweep = lifted.read(oracle.sweep(recourse, lifted.query(x, z)), x)
        slope = sweep.gradient if sweep.is_feasible else sweep.feasibility_cuts[0].normal
        lifted.slope = slope[len(slope) - len(lifted.slope) :]
        self.steepest = np.maximum(self.steepest, np.abs(lifted.slope))
        return sweep

    def _at(self, z: Array) -> StoredRecourse:
        """With the probabilities at z, scaled to a sum of 1."""
        if self._owner.odds is None:
            return self._enclosed
        if (key := z[self._owner.moving].tobytes()) not in self._weighted:
            try:
                weights = self.split.weights(z)
            except TooWide:  # No x in the box has a recourse, which feasibility cuts will show.
                return self._enclosed
            prob = (
                weights / weights.sum()
                if weights.any()
                else np.full(len(weights), 1 / len(weights))
            )
            self._weighted[key] = self._enclosed.rewritten(lambda s: replace(s, prob=prob))
        return self._weighted[key]


def _seen_from(point: Array, infeasible: Sweep, x: Array) -> Sweep:
    """The feasibility cuts of a sweep at x, as if it had been at another point."""
    cuts = infeasible.feasibility_cuts
    moved = (replace(cut, excess=cut.excess + float(cut.normal @ (point - x))) for cut in cuts)
    return replace(infeasible, feasibility_cuts=tuple(moved))


class _SmoothModel(NodeModel):
    def __init__(self, owner: Smooth, node: Node, program: Program) -> None:
        self._owner, self._recourse = owner, _NodeRecourse(owner, node)
        self._proves, self._negligible, self._state = True, 0.0, node.state
        self._inner, self._width = NodeModel(), len(node.lo)
        self._ties: Ties | None = None
        if owner.floors is not None:
            program.add_cost(self._recourse.split.slope, self._recourse.split.constant)
            return
        try:
            self._inner = self._open(node, program)
            self.size = self._inner.size
        except (TooWide, UnboundedError):
            self._proves = False

    def _open(self, node: Node, program: Program) -> NodeModel:
        owner, recourse, space = self._owner, self._recourse, self._owner.space
        start = np.clip(owner.start, node.lo, node.hi)
        if owner.lifted:
            owner.oracle.work += _NODE_WORK
            self._ties = ties = owner.lifted.ties(node)
            v = slice(self._width, None)
            program.add_columns(ties.node.lo[v], ties.node.hi[v], ties.scale)
            node, space, self._width = ties.node, TiedSpace(space, ties), len(ties.node.lo)
            start = np.append(start, node.centre[v])
        inner: CornerModel | CutModel
        if owner.odds or len(owner.in_products):
            inner = CornerModel(space, node, program, recourse.surface_at, owner.is_nested)
        else:
            groups, sweep = owner.recourse.facts.groups, lambda x: recourse.sweep(None, x, x)
            inner = CutModel(node, program, groups, sweep, Pool(node), False)
            if self._ties:
                rows = self._ties.rows
                program.add_rows(np.arange(self._width), rows[:, 1:], -rows[:, 0], np.inf)
        if node.state is None:
            inner.begin_at(start)
        return inner

    def _with_v(self, relaxed: Relaxed) -> Relaxed:
        return replace(relaxed, x=relaxed.v[: self._width])

    @property
    def proves(self) -> bool:
        """False once a sweep finds the box too wide for the relaxed recourse to have a bound."""
        return self._proves

    def recall(self, relaxed: Relaxed, threshold: float) -> bool:
        self._negligible = threshold
        return self._inner.recall(self._with_v(relaxed), threshold)

    def refine(self, relaxed: Relaxed, threshold: float) -> float:
        try:
            return self._inner.refine(self._with_v(relaxed), threshold) if self._proves else 0.0
        except (TooWide, UnboundedError):
            self._proves = False
            return 0.0

    def handed_down(self, relaxed: Relaxed) -> object:
        return self._inner.handed_down(relaxed) if self._proves else self._state

    def branch(self, node: Node, relaxed: Relaxed) -> list[Node]:
        """Halve the entry of x that hides most, or where nothing tells, the widest."""
        owner = self._owner
        entries, width = owner.entries, owner.widths(node)[owner.entries]
        errors = self._errors(node, relaxed) if self._proves else np.full(len(node.lo), np.inf)
        if errors is None or not (width > _NARROWEST).any():
            return []
        errors = np.where(
            (width > _NARROWEST) & (width > _LOPSIDED * width.max()), errors[entries], 0
        )
        j = int(entries[(errors if 0 < errors.sum() < np.inf else width).argmax()])
        middle = (node.lo[j] + node.hi[j]) / 2
        if owner.integer[j]:
            return node.split(j, np.floor(middle), np.floor(middle) + 1)
        return node.split(j, middle, middle)

    def _errors(self, node: Node, relaxed: Relaxed) -> Array | None:
        """How much cost each entry of x hides at the solution, or None if the node is exact."""
        owner, x, point = self._owner, relaxed.x, self._with_v(relaxed).x
        if owner.floors is not None:
            errors = self._recourse.split.errors
            return errors if errors.sum() > self._negligible else None
        try:
            true = owner.oracle.sweep(owner.recourse, Query(x, checks_rows=False)).value
            enclosed = self._recourse.sweep(None, point, point).value
        except (DPMEError, TooWide):
            true = enclosed = np.inf
        if not np.isfinite(true + enclosed):
            return np.full(len(x), np.inf)
        spread, of_products = np.zeros(len(x)), 0.0
        if isinstance(inner := self._inner, CornerModel) and len(z := owner.space.entries):
            whole = (owner.root.hi - owner.root.lo)[z]
            spread[z] = inner.spread(relaxed) / np.where(whole > 0, whole, np.inf) ** 2
            of_products = enclosed - inner.value
        if max(true - enclosed, of_products) <= self._negligible:
            return None
        of_functions = self._of_functions(node, x, enclosed)
        return _shared(true - enclosed, of_functions) + _shared(of_products, spread)

    def _of_functions(self, node: Node, x: Array, enclosed: float) -> Array:
        owner, units = self._owner, self._owner.recourse.facts.units
        if self._ties:
            return np.asarray(self._recourse.steepest @ self._ties.errors)
        question = Errors((node.lo, node.hi), units.cost / units.second_rows, units.y)
        errors = np.sum(owner.recourse.inspect(question), axis=0)
        if owner.odds:
            split, widths = self._recourse.split, owner.widths(node)
            lost = split.lost * max(enclosed - split.constant - float(split.slope @ x), 0.0)
            share = widths[owner.in_floors] / (widths[owner.odds.entries].max() or 1.0)
            lost[owner.in_floors] = np.maximum(lost[owner.in_floors], lost.max() * share)
            errors += split.errors + lost
        return np.asarray(errors)


def _shared(error: float, sizes: Array) -> Array:
    """An error, divided in proportion to the sizes. Where they say nothing, it is infinite."""
    if 0 < sizes.sum() < np.inf and error < np.inf:
        return np.asarray(max(error, 0) * sizes / sizes.sum())
    return np.full(len(sizes), np.inf if error > 0 and sizes.any() else 0.0)


_ENCLOSED_COSTS = frozenset({Feature.CONCAVE_COSTS, Feature.NONLINEAR_COSTS})
_PURE = (CONVEX_RECOURSE | ODDS) - {Feature.RISK}
"""With these, and no x in the rows or the cost, each scenario's outcome is a number."""


def _build(setting: Setting) -> Smooth | None:
    structure, recourse = setting.structure, setting.recourse
    if not structure.has(*NONLINEAR, *ODDS):
        return None
    if structure.has(Feature.WEIGHTS) and structure.has(Feature.SECOND_QUADRATIC):
        raise NoProof("no weight that depends on x on a quadratic cost, beside functions of x")
    if not setting.has_room:
        raise NoProof("more memory")
    if structure.has(*ODDS) and recourse.facts.ranks > 1:
        raise NoProof("all scenarios on one rank, since the probabilities are nonlinear")
    try:
        smooth, box = Smooth(setting), (setting.boxed.lo, setting.boxed.hi)
        recourse.inspect(Errors(box, recourse.facts.units.second_rows, recourse.facts.units.y))
        if smooth.odds:
            smooth.odds.split(box, np.zeros(recourse.facts.count), smooth.moving)
    except NoEnclosure as term:
        raise NoProof(f"{term} written with sums, products, exp, log and powers") from None
    except (TooWide, UnboundedError):
        raise NoProof("a second stage that has an optimum in every scenario") from None
    if structure.has(Feature.HINGE) and (smooth.odds or len(smooth.in_products)):
        raise NoProof(f"a model without {Feature.HINGE.value}, beside functions of x")
    return smooth


CANDIDATE = Candidate(
    CONVEX_RECOURSE
    | NONLINEAR
    | ODDS
    | _ENCLOSED_COSTS
    | {Feature.PRODUCTS, Feature.WEIGHTS, Feature.HINGE},
    _build,
)
