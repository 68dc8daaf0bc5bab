"""Between the canonical form's vectors and the user's cvxpy variables."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from dpme.errors import ModelError
from dpme.frontends import naming
from dpme.frontends.arrays import parsing
from dpme.frontends.arrays.problem import BilinearProblem, LoweredArrays, read_point
from dpme.frontends.cvxpy import text
from dpme.frontends.cvxpy.data import Sample
from dpme.frontends.cvxpy.forms import slices
from dpme.frontends.cvxpy.lowering import LoweredFirst, LoweredSecond
from dpme.frontends.labelled.labels import Labels
from dpme.model import sampling
from dpme.model.canonical import Model, Second
from dpme.model.fields import Array, Vector
from dpme.model.solved import Multiplier, Reading


@dataclass(frozen=True)
class LoweredCvxpy:
    """See `Lowered`."""

    model: Model
    arrays: BilinearProblem
    first: LoweredFirst
    second: LoweredSecond
    sample: Sample

    @property
    def index(self) -> Labels:
        return self.sample.index

    def with_first(self, first: LoweredFirst) -> "LoweredCvxpy | None":
        """With other data in the first stage, unless the second was compiled from what changed."""
        old, new, second = self.first.canonical, first.canonical, self.model.second
        is_same = all(np.array_equal(getattr(old, n), getattr(new, n)) for n in ("x_lo", "x_hi"))
        if not (is_same and isinstance(second, Second)) or first.moved or self.first.moved:
            return None
        if second.odds or second.weight_is_odds or (second.links and second.integer is not None):
            return None  # Probabilities are checked on X, and a chance takes its M from X.
        names = replace(self.model.names, x=first.names.x, first_rows=first.names.first_rows)
        model = replace(self.model, first=new, offset=first.offset, names=names)
        arrays = copy.copy(self.arrays)
        arrays.first, arrays.offset = first.arrays, first.offset
        return replace(self, model=model, arrays=arrays, first=first)

    def point(self, name: str, value: Any) -> Array:
        if isinstance(value, Mapping):
            variables = self.first.variables
            places = [_position(key, variables, "first-stage variable") for key in value]
            naming.require_each_once(name, places, [each.name() for each in variables])
            given = dict(zip(places, value.values(), strict=True))
            value = np.concatenate([_entries(name, v, given[k]) for k, v in enumerate(variables)])
        return read_point(name, value, self.model.first.size)

    def publish(self, x: Array) -> None:
        self.require_probabilities(x)
        for variable, span in zip(self.first.variables, slices(self.first.variables), strict=True):
            # The `.value` setter would refuse a point that misses a bound by the tolerance.
            variable.save_value(x[span].reshape(variable.shape).copy())

    def require_probabilities(self, x: Array) -> None:
        self.second.require_probabilities(x)

    def decisions(self) -> tuple[Sequence[str], Reading]:
        names = [name for v in self.second.variables for name in text.entries(v.name(), v.shape)]
        return names, Reading((len(names),), self.second.decisions)

    def value(self, variable: Any) -> Reading:
        earlier, own = self.first.variables, self.second.variables
        place = _position(variable, [*earlier, *own], "variable")
        if place < len(earlier):
            span = slices(earlier)[place]
            return Reading(earlier[place].shape, lambda solved: solved.x[span, None])
        place -= len(earlier)
        span = slices(own)[place]
        return Reading(own[place].shape, lambda solved: self.second.decisions(solved)[span])

    def dual(self, constraint: Any) -> Sequence[Reading]:
        return self.second.duals.readings(constraint, self.sample)

    def multiplier(self, constraint: Any) -> Multiplier:
        across = self.second.across
        if found := (across and across.multiplier(constraint)) or self.first.duals.multiplier(
            constraint
        ):
            return found
        raise ModelError(
            f"{text.show(constraint)} is not a constraint of the first stage or of across. Pass "
            "the same object that the problem was built with. For one of the second stage, call "
            "dpme.evaluate(problem, result.x).dual."
        )

    def averaged(self, weights: Array) -> LoweredArrays:
        values = {
            key: Vector(data.base, data.varying, sampling.mean(data, weights))
            for key, data in self.sample.values.items()
        }
        sample = replace(self.sample, count=1, values=values, index=None)
        scenarios, second = self.second.scenarios(sample, None)
        first, model = self.first, self.model
        arrays = BilinearProblem(first.arrays, scenarios, offset=model.offset, sign=model.sign)
        return LoweredArrays(
            replace(model, first=first.canonical, second=second, risk=None), arrays
        )


def taken(sample: Sample, chosen: Any, count: int) -> Sample:
    """Some of the scenarios, as if the user had given no others."""
    values = {
        key: Vector.from_columns(data.columns(chosen)).widened(count)
        for key, data in sample.values.items()
    }
    index = None if sample.index is None else sample.index[chosen]
    return replace(sample, count=count, values=values, is_complete=True, index=index)


def _position(key: Any, variables: Sequence[cp.Variable], what: str) -> int:
    """A variable is given as the object itself, or by its name."""
    names = [variable.name() for variable in variables]
    if isinstance(key, str):
        return naming.positions([key], names, what)[0]
    if not isinstance(key, cp.Variable):
        raise ModelError(f"{text.show(key)} is not a cvxpy Variable, or the name of one.")
    ids = [variable.id for variable in variables]
    if key.id not in ids:
        raise ModelError(
            f"This Variable {key.name()} is not a {what} of the problem, which has "
            f"{naming.listed(names)}."
        )
    return ids.index(key.id)


def _entries(argument: str, variable: cp.Variable, value: Any) -> Array:
    """One number serves for all entries."""
    where = f"In {argument}, the value of {variable.name()}"
    if value is None:
        raise ModelError(f"{where} is None. Solve the problem first, or give numbers.")
    numbers = parsing.numbers(where, value)
    if numbers.shape not in ((), variable.shape) and not numbers.size == variable.size == 1:
        raise ModelError(f"{where} has shape {numbers.shape}, but {variable.shape} is expected.")
    if not np.isfinite(numbers).all():
        raise ModelError(f"{where} is not finite.")
    return np.broadcast_to(numbers.ravel(), variable.size)
