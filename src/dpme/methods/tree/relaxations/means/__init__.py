"""The relaxation by means, for products x'D y whose optimum lies inside the box.

Taken over the scenarios, the products are z'm: one term for each factor z of x, whatever S is. All
else is convex in (x, m), and has cuts that hold in every node. `convexify.py` takes the convex part
out of z'm and envelopes the rest, on ranges that `model.py` narrows against the incumbent.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from dpme.errors import DPMEError
from dpme.methods.tree.node import Node, NodeModel, NoProof, Relaxation
from dpme.methods.tree.program import Program
from dpme.methods.tree.relaxations import vertices
from dpme.methods.tree.relaxations.means.bilinear import Bilinear
from dpme.methods.tree.relaxations.means.convexify import Split
from dpme.methods.tree.relaxations.means.model import MeansModel, State
from dpme.methods.tree.relaxations.means.surface import Surface
from dpme.methods.tree.relaxations.means.tilt import Tilt, balanced
from dpme.methods.tree.setting import Candidate, Setting
from dpme.methods.tree.solvers import RelaxationFailure
from dpme.model.fields import Array, Index
from dpme.model.structure import CONVEX_RECOURSE, Feature

_MOST_FACTORS = 200
_FEW_ENTRIES = 2
"""Simplices close so few entries in a handful of nodes, unless there is a risk measure."""
_STEP = 0.05
"""Of a factor's range, for the slope of the means."""
_JUST_INSIDE = 0.01
_ROUNDS_A_STEP, _ACCURACY = 20, 1e-7
_SWEEPS = 10
"""About so many sweeps, with their programs, make one round of narrowing a bound."""
_CURVED = 0.02
"""Of a product's size: the least square, on average, that is worth this relaxation."""


class Means(Relaxation):
    name = "the products' means"

    def __init__(self, setting: Setting, bilinear: Bilinear) -> None:
        self._setting, self._bilinear, self.root = setting, bilinear, setting.boxed
        self.integer, self.work = setting.context.region.first.integer, _SWEEPS * bilinear.work
        self._start = np.clip(setting.start, self.root.lo, self.root.hi)
        # The mean is below any risk measure, but not below a hinge.
        mean = Tilt(bilinear.second.prob, np.zeros(1 + bilinear.size))
        fallback = None if bilinear.second.hinge else mean
        self._surface = self._new_surface(self.root, self._start, fallback)
        ranges = self._surface.ranges
        for k in self._surface.open_means:
            y = bilinear.C.cols[bilinear.C.rows == k][0]
            raise NoProof(f"a bound on {setting.context.model.names.of('y', int(y))}")
        units = setting.recourse.facts.units.y[bilinear.C.cols]
        terms = np.abs(bilinear.C.entries.extremes()).max(axis=0) * units
        usual = np.bincount(bilinear.C.rows, terms, len(ranges[0]))
        self._sizes = np.where(
            ranges[1] > ranges[0], np.minimum(ranges[1] - ranges[0], 1e3 * usual), usual
        )
        self._split = self._split_by(np.zeros((len(usual), bilinear.size)))
        self._split = self._split_by(self._slopes())

    @property
    def is_promising(self) -> bool:
        """It needs a convex part to work with, or else scenarios in its programs."""
        width = np.diff(self._bilinear.factor_ranges(self.root.lo, self.root.hi), axis=0)[0]
        is_curved = self._split.a @ width**2 > _CURVED * self._sizes @ width
        return bool(is_curved or self._surface.aggregate is not None)

    def model(self, node: Node, program: Program) -> NodeModel:
        state = node.state or self._first_state(node, self._surface, self._start)
        if state.surface is None:
            near = np.clip(state.near, node.lo, node.hi)
            state = self._first_state(node, self._new_surface(node, near, self._surface.tilt), near)
        return MeansModel(
            self._setting, self._split, self._sizes, replace(node, state=state), program
        )

    def holds(self, node: Node, x: Array) -> bool:
        return node.state is None

    def _new_surface(self, node: Node, near: Array, fallback: Tilt | None) -> Surface:
        """`fallback` serves where the point has no recourse."""
        with suppress(DPMEError):
            fallback = balanced(self._bilinear, self._setting.scaffold, node, near)
        if fallback is None:
            raise NoProof("a feasible start")
        return Surface.of(self._setting, self._bilinear, fallback, node, near)

    def _first_state(self, node: Node, surface: Surface, near: Array) -> State:
        others = self._split.N.any(axis=0)
        z = self._bilinear.factor_ranges(node.lo, node.hi)
        z = np.hstack([z, [node.lo[others], node.hi[others]]])
        M = np.hstack([self._split.M, self._split.N[:, others]])
        u = surface.ranges - z[::-1] @ np.maximum(M, 0).T - z @ np.minimum(M, 0).T
        return State(surface, u, surface.pool.rows[: 3 * self._bilinear.blocks], near)

    def _split_by(self, slopes: Array) -> Split:
        bilinear, root, n1 = self._bilinear, self.root, self._bilinear.size
        is_pair, columns = ~bilinear.is_single, bilinear.pairs[:, 0].copy()
        columns[is_pair] = n1 + np.arange(is_pair.sum())
        width = np.diff(bilinear.factor_ranges(root.lo, root.hi), axis=0)[0]
        scale = np.append(self._setting.scaffold.scale, np.ones(is_pair.sum()))
        scale[columns[width > 0]] = width[width > 0]
        P, is_factor = self._setting.context.region.first.P, np.isin(np.arange(n1), bilinear.pairs)
        by_factors = slopes[:, bilinear.pairs[:, 0]] * bilinear.is_single
        return Split.of(by_factors, P.toarray(), columns, scale, slopes * ~is_factor)

    @cached_property
    def _curved(self) -> Index:
        """Entries with a quadratic cost and a range that move the rows, as advertising does."""
        is_curved = self._setting.context.region.first.P.diagonal() > 0
        is_bounded = np.isfinite(self.root.hi - self.root.lo)
        return np.intersect1d(np.flatnonzero(is_curved & is_bounded), self._bilinear.second.T.cols)

    def _slopes(self) -> Array:
        """Of the means near the start, by the factors and curved entries, with the rest optimal.

        A factor that is only in the cost makes the objective concave, so it has none of use.
        """
        bilinear, root, start = self._bilinear, self.root, self._start
        slopes, entries = np.zeros((len(self._sizes), bilinear.size)), bilinear.pairs[:, 0]
        in_rows = np.isin(
            entries, np.append(bilinear.second.T.cols, self._setting.context.region.first.A.indices)
        )
        is_moved = in_rows & bilinear.is_single & (root.lo < root.hi)[entries]
        few = self._surface.for_slopes(self._setting, start) if is_moved.any() else None
        if few is None or (here := self._means_at(start, few)) is None:
            return slopes
        for j in np.union1d(entries[is_moved], np.setdiff1d(self._curved, bilinear.pairs)):
            step = _STEP * (root.hi - root.lo)[j]
            for to in start[j] - step, start[j] + step:
                moved = np.where(np.arange(len(start)) == j, to, start)
                if (
                    root.lo[j] <= to <= root.hi[j]
                    and step > 0
                    and (there := self._means_at(moved, few)) is not None
                ):
                    slopes[:, j] = (there - here) / (to - start[j])
                    break
        return np.asarray(slopes * is_moved[:, None])

    def _means_at(self, x: Array, surface: Surface) -> Array | None:
        """With those entries fixed as in x, by cutting planes. None if that is infeasible."""
        is_fixed = np.isin(np.arange(len(x)), np.append(self._bilinear.pairs, self._curved))
        lo, hi = np.where(is_fixed, x, [self.root.lo, self.root.hi])
        node = replace(self.root, lo=lo, hi=hi, is_last_try=True)
        node = replace(node, state=self._first_state(node, surface, x))
        # Under a shared budget one entry would make up for every step, and hide its own slope.
        program = Program(self._setting.scaffold.around(is_fixed), lo, hi)
        model, z = self.model(node, program), self._bilinear.factors(x)
        assert isinstance(model, MeansModel)
        accuracy, means = _ACCURACY * program.unit, None
        with suppress(RelaxationFailure):
            for _ in range(_ROUNDS_A_STEP):
                while (relaxed := program.solve()) and model.recall(relaxed, accuracy):
                    pass
                if relaxed is None:
                    return None
                if surface.is_exact:
                    return model.means(relaxed)
                shortfall, means = model.sweep(relaxed, z, accuracy, _JUST_INSIDE)
                if shortfall <= accuracy:
                    break
        return means


def build(setting: Setting) -> Means | None:
    structure = setting.structure
    if not structure.has(Feature.PRODUCTS) or not (setting.is_at_hand and setting.has_room):
        return None
    has_odds, has_weights = structure.has(Feature.AFFINE_ODDS), structure.has(Feature.WEIGHTS)
    is_linear = not structure.has(Feature.SECOND_QUADRATIC, Feature.RISK, Feature.HINGE)
    if has_odds and (has_weights or not is_linear):
        raise NoProof("a linear, risk-neutral cost, as x is in both the probabilities and the cost")
    is_only_way = has_odds or {Feature.HINGE, Feature.SECOND_CONES} <= structure.features
    is_few = len(setting.entries) <= _FEW_ENTRIES and not structure.has(Feature.RISK)
    is_rivalled = vertices.suits(setting) and not is_only_way
    if (has_weights and not is_linear) or (is_rivalled and is_few):
        return None
    if {Feature.LINKS, Feature.RISK} <= structure.features:
        return None  # Its tilt is that of scenarios that choose alone.
    if setting.is_extreme and not is_only_way:
        return None
    bilinear = Bilinear(
        setting.context, setting.recourse.inspect(lambda second: second)[0], setting.start
    )
    if len(bilinear.pairs) > _MOST_FACTORS:
        raise NoProof(f"at most {_MOST_FACTORS} entries of x, or pairs of them, in the cost")
    if not np.isfinite(bilinear.factor_ranges(setting.boxed.lo, setting.boxed.hi)).all():
        raise NoProof("bounds on every entry of x in the second stage's cost")
    means = Means(setting, bilinear)
    return None if is_rivalled and not means.is_promising else means


CANDIDATE = Candidate(
    CONVEX_RECOURSE
    | {Feature.PRODUCTS, Feature.WEIGHTS, Feature.AFFINE_ODDS, Feature.HINGE}
    | {Feature.LINKS},
    build,
)
