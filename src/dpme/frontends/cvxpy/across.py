"""Lower the constraints across scenarios to linking rows.

Each statistic becomes the mean of an expression that one scenario can evaluate:

    mean(e)          e
    cvar(e, alpha)   t + pos(e - t) / (1 - alpha),   for a t that all scenarios share
    chance(g <= 0)   b,   for a binary b with g <= M (1 - b)
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.constraints import Equality, Inequality

from dpme.errors import ModelError
from dpme.frontends.cvxpy import affine, text
from dpme.frontends.cvxpy.forms import Form, slices, stack
from dpme.frontends.cvxpy.rows import RowLayout
from dpme.frontends.cvxpy.shadows import Fixed
from dpme.frontends.cvxpy.slots import MatrixTable, Table
from dpme.frontends.cvxpy.stage import SIGN_HINT, Rows, Stage
from dpme.frontends.cvxpy.statistics import Chance, Mean, Statistic, TailMean, has_statistic
from dpme.model.canonical import First, Names, Second
from dpme.model.chance import with_big_m
from dpme.model.fields import Array, Index
from dpme.model.links import Links
from dpme.model.solved import Multiplier
from dpme.model.structure import CONVEX_RECOURSE, Feature, Structure

_ACCEPTED = CONVEX_RECOURSE | {
    *(Feature.SECOND_INTEGERS, Feature.PRODUCTS, Feature.WEIGHTS, Feature.CONCAVE_COSTS)
}


def checked(across: Any, known: Collection[int]) -> tuple[Any, ...]:
    """The user's list, given the ids of both stages' variables."""
    limits = tuple(across) if isinstance(across, Iterable) else (across,)
    for limit in limits:
        if not (isinstance(limit, Inequality | Equality) and any(map(has_statistic, limit.args))):
            raise ModelError(
                f"across holds {text.show(limit)}, which is no constraint on dpme.mean, dpme.cvar "
                "or dpme.chance. What must hold in every scenario belongs in the second stage. "
                "cp.mean averages an expression's entries, and dpme.mean its scenarios."
            )
        for variable in limit.variables():
            if variable.id not in known:
                raise ModelError(
                    f"{_label(limit)} has the variable {variable.name()}, which is in neither "
                    "stage. Use it in the second stage, or list it in first_variables."
                )
    return tuple({limit.id: limit for limit in limits}.values())


class Across:
    """Adds its columns and rows to the second stage, before that is laid out."""

    def __init__(self, stage: Stage, limits: Sequence[Any], random: Collection[int]) -> None:
        self._stage, self.limits, self._random = stage, limits, random
        self._thresholds: list[Form] = []
        self._binaries: list[Form] = []
        self._constants: list[list[tuple[int, Any]]] = []
        self._form = stack([self._lowered(limit) for limit in limits]).tidy()
        self._names = tuple(n for c in limits for n in text.entries(f"({_label(c)})", c.shape))

    def bounds(self) -> tuple[Array, Array]:
        """From the `.value` that the limits' Parameters have now."""
        lo, hi = [], []
        for limit, terms in zip(self.limits, self._constants, strict=True):
            for parameter in (p for _, term in terms for p in term.parameters()):
                Fixed().read(parameter)  # which says so if it has no value
            bound = np.zeros(limit.shape) - sum(sign * np.asarray(t.value) for sign, t in terms)
            is_equation = isinstance(limit, Equality)
            if not (np.isfinite(bound) | ((bound > 0) & (not is_equation))).all():
                raise ModelError(f"The limit in {_label(limit)} is not a finite number.")
            hi.append(np.ravel(bound))
            lo.append(hi[-1] if is_equation else np.full(limit.size, -np.inf))
        return np.concatenate(lo), np.concatenate(hi)

    def multiplier(self, constraint: Any) -> Multiplier | None:
        """None if the constraint is not one of the limits."""
        spans = dict(zip((limit.id for limit in self.limits), slices(self.limits), strict=True))
        if (span := spans.get(getattr(constraint, "id", None))) is None:
            return None
        if any(Chance in side.atoms() for side in constraint.args):
            raise ModelError(
                f"{_label(constraint)} has no multiplier, since the optimum moves in steps as a "
                "chance's limit does. Solve again with another limit, and compare."
            )
        return lambda duals: [-duals.links[span].reshape(constraint.shape)[()]]

    def linked(
        self, first: First, second: Second, layout: RowLayout, theta: Array, names: Names
    ) -> Second:
        if reason := Structure.of(first, second).refusal(_ACCEPTED):
            raise refusal(reason)
        form, k = self._form, self._form.size
        own, earlier = form.terms(form.right > 0), form.terms(form.left > 0)
        links = Links(
            MatrixTable(earlier, earlier.entry, earlier.left - 1, (k, len(first.c))).matrix(theta),
            MatrixTable(own, own.entry, layout.column[own.right], (k, layout.width)).matrix(theta),
            Table(form.terms(form.symbol == 0)).vector(theta),
            *self.bounds(),
            self._names,
            np.sort(_columns(self._thresholds, layout)),
        )
        second = replace(second, links=links)
        if not self._binaries:
            return second
        return with_big_m(first, second, _columns(self._binaries, layout), names)

    def _lowered(self, limit: Any) -> Form:
        """Its left side less its right, without the terms that `bounds` evaluates."""
        terms = [
            (sign, term)
            for sign, side in zip((1, -1), limit.args, strict=True)
            for term in (side.args if isinstance(side, AddExpression) else [side])
        ]
        is_number = [not (self._varies(term) or has_statistic(term)) for _, term in terms]
        self._constants.append(
            [term for term, is_so in zip(terms, is_number, strict=True) if is_so]
        )
        forms = [
            self._term(term, sign, limit).scaled(sign).broadcast(limit.shape)
            for (sign, term), is_so in zip(terms, is_number, strict=True)
            if not is_so
        ]
        return sum(forms[1:], forms[0])

    def _term(self, term: Any, sign: int, limit: Any) -> Form:
        stage, binaries = self._stage, list[tuple[Any, Chance]]()
        inner = self._in_one_scenario(term, limit, binaries)
        # A binary may be 0 where its event holds, so it counts as concave.
        concave = {id(b): cp.minimum(b, 1) for b, _ in binaries}
        probe = stage.shadows.of(inner.tree_copy(concave) if concave else inner)
        if isinstance(limit, Equality):
            is_allowed = probe.is_affine()
        else:
            is_allowed = probe.is_convex() if sign > 0 else probe.is_concave()
        if not is_allowed:
            raise ModelError(
                f"{_label(limit)} in across is not convex. The mean of a convex expression, and a "
                "cvar, take only an upper limit. The mean of a concave one, and a chance, take "
                "only a lower limit: to make an event rare, make its opposite likely. An equation "
                f"needs the mean of an affine expression. {SIGN_HINT}"
            )
        for binary, statistic in binaries:
            self._switch(binary, statistic)
        return stage.graph(stage.shadows.of(inner), _label(limit))

    def _in_one_scenario(self, expr: Any, limit: Any, binaries: list[tuple[Any, Chance]]) -> Any:
        """An expression whose mean is `expr`."""
        if isinstance(expr, Mean):
            return expr.args[0]
        if isinstance(expr, Statistic):
            variable = cp.Variable(name=f"an auxiliary of {_label(expr)}")
            [form] = self._stage.declare([variable], every_entry=False)
            if isinstance(expr, TailMean):
                self._thresholds.append(form)
                return variable + cp.pos(cp.sum(expr.args[0]) - variable) / (1 - expr.alpha)
            assert isinstance(expr, Chance)
            self._binaries.append(form)
            binaries.append((variable, expr))
            return variable
        holds = [has_statistic(arg) for arg in expr.args]
        if not any(holds):
            self._require_first_stage(expr, limit)
            return expr
        is_product = isinstance(expr, affine.PRODUCTS)
        is_divisor = isinstance(expr, DivExpression) and holds[1]
        if not affine.covers(expr) or is_divisor or (is_product and all(holds)):
            raise ModelError(
                f"{_label(limit)} in across is not linear in its statistics. They may be added, "
                "and multiplied by numbers. Write any other function inside them."
            )
        return expr.copy([self._in_one_scenario(arg, limit, binaries) for arg in expr.args])

    def _switch(self, binary: Any, statistic: Chance) -> None:
        """Rows g + b <= 0, which stay as they are until `with_big_m` finds M."""
        stage, label = self._stage, _label(statistic)
        b = stage.graph(stage.shadows.of(binary), label)
        stage.require(b, ">=", label)
        stage.require(b - Form.constant(1.0), "<=", label)
        for constraint in statistic.event:
            sides = [_without_abs(constraint.expr)]
            if isinstance(constraint, Equality):
                sides.append(-constraint.expr)
            for side in map(stage.shadows.of, sides):
                if not side.is_convex():
                    raise ModelError(
                        f"In {label}, the constraint is not convex by cvxpy's rules. {SIGN_HINT}"
                    )
                form, size = stage.graph(side, label) + b, side.size
                names = text.entries(label, side.shape)
                stage.pinned.append(Rows(form, np.zeros(size, bool), np.ones(size, bool), names))

    def _varies(self, expr: Any) -> bool:
        return bool(expr.variables()) or any(p.id in self._random for p in expr.parameters())

    def _require_first_stage(self, expr: Any, limit: Any) -> None:
        late = [v for v in expr.variables() if self._stage.depends_on(v) == "own"]
        late += [p for p in expr.parameters() if p.id in self._random]
        if late:
            raise ModelError(
                f"In {_label(limit)}, {late[0].name()} differs by scenario, but stands outside "
                f"every statistic. Write dpme.mean({late[0].name()}), or move it inside one."
            )


def refusal(reason: str) -> ModelError:
    return ModelError(f"across cannot go with a problem that has {reason}.")


def _label(limit: Any) -> str:
    return re.sub(r"\bSum\(", "sum(", text.as_written(text.show(limit))).replace(
        ", None, False)", ")"
    )


def _columns(forms: Sequence[Form], layout: RowLayout) -> Index:
    return np.asarray(layout.column[stack(forms).right])


def _without_abs(expr: Any) -> Any:
    """The epigraph of a maximum has a range where its argument has, and that of abs has none."""
    if expr.is_affine():
        return expr
    args = [_without_abs(arg) for arg in expr.args]
    if isinstance(expr, cp.abs | cp.norm1) and args[0].is_affine():
        size = cp.maximum(args[0], -args[0])
        return size if isinstance(expr, cp.abs) else cp.sum(size, axis=expr.axis)
    return expr.copy(args)
