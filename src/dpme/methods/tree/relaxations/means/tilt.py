"""A weighted mean that lies below a risk measure or a hinge, and so is linear in the means."""

from dataclasses import dataclass

import numpy as np

from dpme.errors import InfeasibleError
from dpme.methods.tree.node import Node
from dpme.methods.tree.program import Program, Scaffold
from dpme.methods.tree.relaxations.means.bilinear import Bilinear
from dpme.model.fields import Array, Index
from dpme.model.risk import Reweighting
from dpme.recourse.sums import Place

_ROUNDS = 40
_RADIUS = 0.02
"""In long steps: wide enough to see the kinks around a point, and narrow enough to be convex."""
_SETTLED = 1e-5
"""Of the objective's terms."""


@dataclass(frozen=True)
class Tilt:
    """The second stage costs at least sum_s weights_s psi_s(x) + (1, x)'affine, for every x."""

    weights: Array
    affine: Array


def balanced(bilinear: Bilinear, scaffold: Scaffold, node: Node, x: Array) -> Tilt:
    """The tilt under which x is about as good as its neighbours in the node.

    At an optimum many outcomes tie, and only the right mixture of their weights leaves it optimal.
    The multipliers of a few rounds of cutting planes near x give that mixture.
    """
    s, n1 = bilinear.second, bilinear.size
    if s.risk is None and s.hinge is None:
        return Tilt(s.prob, np.zeros(1 + n1))
    # An entry outside the subproblems, such as a threshold, must balance exactly, so is left free.
    # Below the root x is no optimum, and the entries in which the cost is convex must find one.
    is_inside = np.isin(np.arange(n1), np.append([] if node.depth else s.T.cols, bilinear.pairs))
    radius = np.where(is_inside, _RADIUS * scaffold.scale, np.inf)
    program = Program(scaffold, np.maximum(node.lo, x - radius), np.minimum(node.hi, x + radius))
    place = Place(0, len(s), s.risk is not None and not scaffold.region.first.has_threshold)
    group, free = place.group(slice(0, len(s))), np.full(place.groups, np.inf)
    levels = program.add_columns(-free, free, program.unit / place.groups, cost=1.0)
    cols, least = np.column_stack([np.tile(np.arange(n1), (len(free), 1)), levels]), np.inf
    seen: list[tuple[Index, Array, Array]] = []
    member = 1.0 * (group == np.arange(len(free))[:, None])
    for _ in range(_ROUNDS):
        try:
            weights, affine, cuts, x = _tangents(bilinear, x)
        except InfeasibleError:
            if not seen:
                raise
            break
        cuts = member @ cuts.T
        values = np.column_stack([-cuts[:, 1:], np.ones(len(free))])
        seen.append(
            (program.add_rows(cols, values, cuts[:, 0], np.inf), weights, affine @ member.T)
        )
        least = min(least, scaffold.region.cost(x) + cuts.sum(axis=0) @ np.append(1, x))
        if (relaxed := program.solve()) is None:
            return Tilt(weights, affine.sum(axis=1))
        dual = relaxed.dual
        if least - relaxed.bound <= _SETTLED * program.unit:
            break
        x = relaxed.x
    shares = np.maximum([dual[rows] for rows, _, _ in seen], 0)
    shares[-1, shares.sum(axis=0) == 0] = 1
    mixed = list(zip(shares / shares.sum(axis=0), seen, strict=True))
    return Tilt(
        np.sum([share[group] * weights for share, (_, weights, _) in mixed], axis=0),
        np.sum([affine @ share for share, (_, _, affine) in mixed], axis=0),
    )


def _tangents(bilinear: Bilinear, x: Array) -> tuple[Array, Array, Array, Array]:
    """Each scenario's share of the tilt that is exact at x, its tangent, and x with any threshold.

    The affine parts and the tangents multiply (1, x), and are (1 + n1, S).
    """
    s, (psi, gradient) = bilinear.second, bilinear.outcomes(x)
    outcome, rate, slope = psi, np.ones(len(s)), np.zeros(gradient.shape)
    if s.hinge is not None:
        outcome, rate, slope = s.hinge.at(x, slice(0, len(s)), psi)
    share, weights = s.prob * outcome, s.prob
    if s.risk is not None:
        worst = Reweighting.of(s.risk, outcome, s.prob)
        share, weights = s.prob * worst.terms, worst.weights
    slope = slope * weights
    if s.risk is not None and worst.threshold is not None:
        x, slope[-1] = np.append(x[:-1], worst.threshold), s.prob - weights
    weights = weights * rate
    tangent = slope + weights * gradient
    affine = np.vstack([share - weights * psi - x @ slope, slope])
    return weights, affine, np.vstack([share - x @ tangent, tangent]), x
