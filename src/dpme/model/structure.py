"""What a problem has. Every route, relaxation and engine decides from this whether it takes one.

Each lists the features that it accepts, so one that it has never heard of is refused by name.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum

import numpy as np

from dpme.model.canonical import First, Second
from dpme.model.fields import Index
from dpme.model.risk import is_concave_in_odds


class Feature(Enum):
    """Whatever a linear program lacks. Each value completes "this problem has ..."."""

    FIRST_CONES = "conic constraints in its first stage"
    SECOND_CONES = "conic constraints in its second stage"
    FIRST_QUADRATIC = "a quadratic cost in its first stage"
    SECOND_QUADRATIC = "a quadratic cost in its second stage"
    FIRST_INTEGERS = "integers in its first stage"
    SECOND_INTEGERS = "integers in its second stage"
    PRODUCTS = "products of x and y in its cost"
    WEIGHTS = "a weight on its second stage's cost that depends on x"
    CONCAVE_COSTS = "a cost that is strictly concave in x"
    NONLINEAR_COSTS = "a cost that is a nonlinear function of x, and not concave"
    NONLINEAR_ROWS = "constraints in its second stage that are nonconvex in x"
    HINGE = "a product of x and y inside a nonlinear function"
    AFFINE_ODDS = "probabilities that depend on x, apart from the weight w0 + w'x"
    SMOOTH_ODDS = "probabilities that are nonlinear in x"
    RISK = "a risk measure"
    SEMIDEVIATION_ODDS = "a semideviation under probabilities that depend on x"
    LINKS = "constraints across its scenarios"


CONES = frozenset({Feature.FIRST_CONES, Feature.SECOND_CONES})
QUADRATIC = frozenset({Feature.FIRST_QUADRATIC, Feature.SECOND_QUADRATIC})
ODDS = frozenset({Feature.AFFINE_ODDS, Feature.SMOOTH_ODDS})
NONLINEAR = frozenset({Feature.NONLINEAR_COSTS, Feature.NONLINEAR_ROWS})
FIRST_STAGE = frozenset({Feature.FIRST_CONES, Feature.FIRST_QUADRATIC, Feature.FIRST_INTEGERS})
CONVEX = CONES | QUADRATIC | {Feature.RISK}
"""The features that a convex problem may have, beside `LINKS`, which each must accept by name."""
CONVEX_RECOURSE = CONVEX | FIRST_STAGE
INTEGERS = frozenset({Feature.FIRST_INTEGERS, Feature.SECOND_INTEGERS})
ARRAY_FORM = QUADRATIC | INTEGERS | {Feature.PRODUCTS, Feature.WEIGHTS, Feature.RISK}
"""The features that a `BilinearProblem` can hold."""


@dataclass(frozen=True, eq=False)
class Structure:
    features: frozenset[Feature]
    in_cost: Index
    """The entries of x that make the recourse nonconvex, through the cost or the odds."""
    in_rows: Index

    @classmethod
    def of(cls, first: First, second: Second) -> Structure:
        odds = second.odds
        present = {
            Feature.FIRST_CONES: first.cones,
            Feature.SECOND_CONES: second.cones,
            Feature.FIRST_QUADRATIC: first.P.nnz,
            Feature.SECOND_QUADRATIC: second.Q.nnz,
            Feature.FIRST_INTEGERS: first.integer.any(),
            Feature.SECOND_INTEGERS: second.integer is not None,
            Feature.PRODUCTS: second.products().any(),
            Feature.WEIGHTS: len(second.w.support()),
            Feature.CONCAVE_COSTS: second.concave,
            Feature.NONLINEAR_COSTS: second.nonlinear_costs,
            Feature.NONLINEAR_ROWS: second.nonlinear_rows,
            Feature.HINGE: second.hinge,
            Feature.AFFINE_ODDS: odds and odds.is_affine,
            Feature.SMOOTH_ODDS: odds and not odds.is_affine,
            Feature.RISK: second.risk,
            Feature.SEMIDEVIATION_ODDS: odds and not is_concave_in_odds(second.risk),
            Feature.LINKS: second.links,
        }
        features = frozenset(feature for feature, value in present.items() if value)
        in_rows = np.union1d(second.T.cols, (second.links.B if second.links else second.T).cols)
        return cls(features, second.cost_entries(), in_rows)

    def __or__(self, other: Structure) -> Structure:
        """Of two sets of scenarios together."""
        in_cost = np.union1d(self.in_cost, other.in_cost)
        in_rows = np.union1d(self.in_rows, other.in_rows)
        return Structure(self.features | other.features, in_cost, in_rows)

    def has(self, *features: Feature) -> bool:
        """Any of them."""
        return not self.features.isdisjoint(features)

    def refusal(self, accepted: Collection[Feature]) -> str:
        """A feature that is not accepted, in words, or "" if all are."""
        return next((f.value for f in Feature if f in self.features and f not in accepted), "")

    @property
    def is_convex(self) -> bool:
        return self.features <= CONVEX | {Feature.LINKS}

    @property
    def has_convex_recourse(self) -> bool:
        """The problem is then convex but for any integers in its first stage."""
        return self.features <= CONVEX_RECOURSE | {Feature.LINKS}

    @property
    def has_cross_terms(self) -> bool:
        """Equally good y can then give different gradients."""
        return self.has(Feature.PRODUCTS, Feature.CONCAVE_COSTS, *NONLINEAR)
