"""The canonical form: plain, checked data, to which every public form is lowered.

    minimise    offset + c'x + x'Px/2 + sum_s prob_s odds_s(x) psi_s(x)
    subject to  a_lo <= A x <= a_hi,   x_lo <= x <= x_hi,   some x integer

    psi_s(x) =  min  (w0 + w'x) (q'y + y'Qy/2) + x'D y + f(x)'y
                subject to  h_lo <= T x + g(x) + W y <= h_hi,   y_lo <= y <= y_hi,   some y integer

A risk measure takes the place of the sum, and a hinge of psi_s that of psi_s. The last rows of
either stage may be conic. Linking rows (`links.py`) make the scenarios choose their y together.
Shapes: x has n1 entries and y has n2; there are m1 and m2 rows, and S scenarios, B at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

import numpy as np
import scipy.sparse as sp

from dpme.errors import ModelError
from dpme.model.cones import Cone, cone_rows
from dpme.model.editing import appended, stacked
from dpme.model.fields import Array, Index, Mask, Matrix, Span, Vector
from dpme.model.functions.enclosure import Enclosure
from dpme.model.functions.graph import Function
from dpme.model.hinge import Hinge
from dpme.model.links import Links
from dpme.model.risk import RiskMeasure, ThresholdMeasure, is_neutral, require_scenarios, takes_odds

SECOND_FIELDS = ("q", "W", "T", "h_lo", "h_hi", "y_lo", "y_hi", "D", "Q", "w0", "w")


class Odds(Protocol):
    """A smooth factor of each scenario's probability."""

    @property
    def is_affine(self) -> bool: ...

    def take(self, span: Span) -> Odds: ...

    def value(self, z: Array, span: Span) -> Array:
        """The factors at z, as (B,)."""

    def gradient(self, z: Array, span: Span) -> Array:
        """Their gradients, as (n1, B)."""

    def entries(self) -> Index:
        """The entries of x on which they depend."""

    def enclosure(self, lo: Array, hi: Array) -> Enclosure:
        """Of the factors on a box, with one quantity for each scenario."""


@dataclass(frozen=True, eq=False)
class First:
    c: Array
    A: sp.csr_array
    a_lo: Array
    a_hi: Array
    x_lo: Array
    x_hi: Array
    P: sp.csr_array
    integer: Mask
    cones: tuple[Cone, ...] = ()
    auxiliary: int = 0
    """So many trailing entries of x are not the user's. They follow from the others."""

    has_threshold: bool = False
    """The last of those is a risk measure's threshold, which each sweep sets for itself."""

    @property
    def size(self) -> int:
        """How many entries of x are the user's."""
        return len(self.c) - self.auxiliary

    @property
    def linear_rows(self) -> int:
        return len(self.a_lo) - cone_rows(self.cones)

    def with_auxiliary(self, c: Array, lo: Array) -> First:
        """With more continuous entries, which are in no row and have no upper bound."""
        A, P, n1 = self.A.copy(), self.P.copy(), len(self.c) + len(c)
        A.resize((A.shape[0], n1))
        P.resize((n1, n1))
        return replace(
            self,
            c=np.append(self.c, c),
            A=A,
            P=P,
            x_lo=np.append(self.x_lo, lo),
            x_hi=np.append(self.x_hi, np.full(len(c), np.inf)),
            integer=np.pad(self.integer, (0, len(c))),
            auxiliary=self.auxiliary + len(c),
        )


@dataclass(frozen=True, eq=False)
class Second:
    q: Vector
    W: Matrix
    T: Matrix
    h_lo: Vector
    h_hi: Vector
    y_lo: Vector
    y_hi: Vector
    D: Matrix
    Q: Matrix
    w0: Vector
    w: Vector
    prob: Array
    cones: tuple[Cone, ...] = ()
    concave: Function | None = None
    """f, where f(x)'y is concave in x for every y within its bounds."""
    nonlinear_costs: Function | None = None
    """f, where it is not."""
    nonlinear_rows: Function | None = None
    """g. It is zero in the conic rows."""
    odds: Odds | None = None
    weight_is_odds: bool = False
    """The user wrote w0 + w'x as a factor of the probability, so it is no part of an outcome."""
    risk: RiskMeasure | None = None
    hinge: Hinge | None = None
    """Takes psi_s to the scenario's outcome, before any odds or risk measure."""
    integer: Mask | None = None
    """The entries of y that are integers in every scenario, or None if there are none."""
    links: Links | None = None

    def __len__(self) -> int:
        return len(self.prob)

    def take(self, span: Span, prob: Array) -> Second:
        """Some of the scenarios, with new probabilities."""
        return replace(
            self,
            **{name: getattr(self, name).take(span) for name in SECOND_FIELDS},
            prob=prob,
            concave=self.concave and self.concave.take(span),
            nonlinear_costs=self.nonlinear_costs and self.nonlinear_costs.take(span),
            nonlinear_rows=self.nonlinear_rows and self.nonlinear_rows.take(span),
            odds=self.odds and self.odds.take(span),
            hinge=self.hinge and self.hinge.take(span),
            links=self.links and self.links.take(span),
        )

    def with_longer_x(self, n1: int) -> Second:
        """For an x with more entries, which it does not use."""
        w = appended(self.w, np.zeros(n1 - self.w.size))
        return replace(self, T=replace(self.T, width=n1), D=replace(self.D, height=n1), w=w)

    def with_more_y(self, q: Vector, lo: Array | float, hi: Array | float) -> Second:
        """With more continuous variables, which are in no row."""
        n2 = self.q.size + q.size
        return replace(
            self,
            q=stacked(self.q, q),
            W=replace(self.W, width=n2),
            y_lo=appended(self.y_lo, np.broadcast_to(lo, q.size)),
            y_hi=appended(self.y_hi, np.broadcast_to(hi, q.size)),
            D=replace(self.D, width=n2),
            Q=replace(self.Q, height=n2, width=n2),
            integer=None if self.integer is None else np.pad(self.integer, (0, q.size)),
        )

    @property
    def linear_rows(self) -> int:
        return self.W.height - cone_rows(self.cones)

    @property
    def cost_function(self) -> Function | None:
        return self.concave or self.nonlinear_costs

    def without_nonlinear_rows(self) -> Second:
        """A relaxation, in which those rows have no bounds."""
        if self.nonlinear_rows is None:
            return self
        is_free = np.isin(np.arange(self.W.height), self.nonlinear_rows.output.matrix.rows)[:, None]
        h_lo = Vector.from_columns(np.where(is_free, -np.inf, self.h_lo.columns()))
        h_hi = Vector.from_columns(np.where(is_free, np.inf, self.h_hi.columns()))
        return replace(self, h_lo=h_lo, h_hi=h_hi, nonlinear_rows=None)

    def fixed_values(self) -> Array:
        """The value of each y that is fixed alike in all scenarios, and NaN for the others."""
        values = np.where(self.y_lo.base == self.y_hi.base, self.y_lo.base, np.nan)
        values[self.y_lo.varying] = values[self.y_hi.varying] = np.nan
        return values

    def products(self) -> Mask:
        """The entries of D whose y can move. The others make a cost that is linear in x."""
        return np.isnan(self.fixed_values())[self.D.cols] if self.D.nnz else np.empty(0, bool)

    def cost_entries(self) -> Index:
        """The entries of x that make the problem nonconvex: in the cost, in the odds or in g."""
        others = [part.entries for part in (self.cost_function, self.nonlinear_rows) if part]
        others += [self.odds.entries()] if self.odds else []
        own = self.w.support(), self.D.rows[self.products()]
        return np.unique(np.concatenate([*own, *others])).astype(np.intp)


Draw = Callable[[np.random.Generator, int], Second]


@dataclass(frozen=True)
class Names:
    """What messages call the variables and rows. Any that are left out go by number."""

    x: tuple[str, ...] = ()
    y: tuple[str, ...] = ()
    first_rows: tuple[str, ...] = ()
    second_rows: tuple[str, ...] = ()

    def of(self, kind: Literal["x", "y", "first_rows", "second_rows"], index: int) -> str:
        names = getattr(self, kind)
        if kind in ("x", "y"):
            return str(names[index]) if index < len(names) else f"{kind}[{index}]"
        return f"row {names[index] if index < len(names) else index}"


@dataclass(frozen=True, eq=False)
class Model:
    first: First
    second: Second | Draw
    offset: float = 0.0
    sign: int = 1
    """-1 if the data is the negative of an objective to maximise."""
    share: float | None = None
    """Under MPI: the scenarios are this rank's alone, and have so much of the probability."""
    start: Array | None = None
    names: Names = field(default_factory=Names)
    risk: RiskMeasure | None = None
    description: str = ""
    """For the log: what the user's model was found to be, and why."""
    remark: str = ""
    """For every result's message: a reading of the model that the user may not expect."""
    moved_cost: Callable[[Array], float] | None = None
    """The part of every psi_s(x) that is the user's first-stage cost, and so is no outcome."""

    origin: Array | float = 0.0
    """The user's x is this plus the leading entries of ours."""

    @property
    def scenario_count(self) -> int | None:
        """S, or None for a sampler."""
        return len(self.second) if isinstance(self.second, Second) else None

    @property
    def some_integer(self) -> str:
        """The name of an integer variable of x or of fixed scenarios, or "" if there is none."""
        if self.first.integer.any():
            return self.names.of("x", int(self.first.integer.argmax()))
        integer = self.second.integer if isinstance(self.second, Second) else None
        return "" if integer is None else self.names.of("y", int(integer.argmax()))

    @property
    def scenarios(self) -> Second:
        """For a caller that has ruled out a sampler."""
        assert isinstance(self.second, Second)
        return self.second

    def draw(self, rng: np.random.Generator, count: int) -> Second:
        assert not isinstance(self.second, Second)
        return self.second(rng, count)

    def reported(self, objective: float) -> float:
        """A value of the minimisation, as the user sees it."""
        return self.sign * (objective + self.offset)

    def reported_x(self, x: Array) -> Array:
        return x[: self.first.size] + self.origin

    def with_risk(self, risk: RiskMeasure | None) -> Model:
        """With the measure's threshold added to x, if it has one."""
        if is_neutral(risk):
            return self
        if self.share is None:
            require_scenarios(risk, self.scenario_count)
        first, second = self.first, self.second
        # Linked scenarios give one cut together, so a threshold in x would gain nothing.
        added = isinstance(risk, ThresholdMeasure) and not getattr(second, "links", None)
        first = first.with_auxiliary(np.zeros(int(added)), np.full(int(added), -np.inf))

        def widened(s: Second) -> Second:
            if s.odds is not None and not takes_odds(risk):
                raise ModelError(
                    f"{risk!r} cannot take probabilities that depend on x, since worst_case gives "
                    "no slope by them. dpme's own measures can."
                )
            return replace(s.with_longer_x(len(first.c)), risk=risk)

        return replace(
            self,
            first=replace(first, has_threshold=added),
            second=widened(second)
            if isinstance(second, Second)
            else lambda rng, count: widened(self.draw(rng, count)),
            risk=risk,
        )
