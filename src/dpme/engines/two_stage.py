"""A convex two-stage program in scaled form, and its solution.

    minimise    first(x) + sum_s weight_s second_s(v_s)

Each is a program of `batch.py`, and the rows of scenario s also have the term T_s x.
"""

from dataclasses import dataclass

from dpme.engines.batch import Batch, Solution
from dpme.model.fields import Array, Index


@dataclass(frozen=True)
class TwoStage:
    first: Batch  # of one program
    second: Batch
    t_rows: Index
    t_cols: Index
    t: Array  # (nnz, S), or (nnz, 1) if shared
    weight: Array  # (S,): positive, with a sum near 1
    constant: float
    offset: float
    """The gap is relative to the objective with its constant, and with or without the offset."""
    least_terms: float
    """The objective is rounded as if its terms were at least this large."""


@dataclass(frozen=True)
class TwoStageSolution:
    x: Array
    first_dual: Array
    second: Solution
    """Each scenario's multipliers are those of its own program, without its weight."""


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
