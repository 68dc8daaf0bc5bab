"""A convex two-stage program in scaled form, and its solution.

    minimise    first(x) + sum_s weight_s second_s(v_s)

Each is a program of `batch.py`, and the rows of scenario s also have the term T_s x. The first
stage's rows may have the term sum_s weight_s L_s v_s. Those that do are the linking rows.
"""

from dataclasses import dataclass, field

import numpy as np

from dpme.engines.batch import Batch, Solution
from dpme.model.fields import Array, Index


@dataclass(frozen=True)
class TwoStage:
    first: Batch  # of one program
    second: Batch
    t_rows: Index
    t_cols: Index
    t: Array  # (nnz, S), or (nnz, 1) if shared
    weight: Array  # (S,): positive, with a sum near 1 over all MPI ranks
    constant: float
    offset: float
    """The gap is relative to the objective with its constant, and with or without the offset."""
    least_terms: float
    """The objective is rounded as if its terms were at least this large."""
    l_rows: Index = field(default_factory=lambda: np.empty(0, np.intp))  # rows of the first stage
    l_cols: Index = field(default_factory=lambda: np.empty(0, np.intp))  # variables of a scenario
    link: Array = field(default_factory=lambda: np.empty((0, 1)))  # the entries of L, shaped as t

    @property
    def is_conic(self) -> bool:
        return bool(self.first.pattern.cones or self.second.pattern.cones)

    @property
    def linking_rows(self) -> Index:
        return np.unique(self.l_rows)


@dataclass(frozen=True)
class TwoStageSolution:
    x: Array
    first_dual: Array
    second: Solution
    """Each scenario's multipliers are those of its own program, without its weight, and with the
    cost c - L_s' first_dual."""


@dataclass(frozen=True)
class Figures:
    """How near an iterate is to the optimum."""

    gap: float  # the sum of s * z
    objective: float
    terms: float  # the size of the objective's terms
    inexactness: float  # what the residuals may be worth
    primal: float  # the largest relative residuals
    dual: float

    def __add__(self, other: "Figures") -> "Figures":
        sums = (
            getattr(self, n) + getattr(other, n)
            for n in ("gap", "objective", "terms", "inexactness")
        )
        gap, objective, terms, inexactness = sums
        return Figures(
            gap,
            objective,
            terms,
            inexactness,
            max(self.primal, other.primal),
            max(self.dual, other.dual),
        )
