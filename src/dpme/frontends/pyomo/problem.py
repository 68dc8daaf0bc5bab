"""A problem that was read from Pyomo: arrays, which also answer to Pyomo's components."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dpme.errors import ModelError
from dpme.frontends import naming
from dpme.frontends.arrays import parsing
from dpme.frontends.arrays.problem import BilinearProblem, LoweredArrays
from dpme.model.fields import Array
from dpme.model.sampling import Seed
from dpme.model.solved import Multiplier, Reading, Solved


class PyomoProblem(BilinearProblem):
    """What `from_pyomo` returns: a `BilinearProblem` under Pyomo's names.

    `evaluate` takes its x as a model that holds the values, or as a dict or `ComponentMap` whose
    keys are variables or their names. `Evaluation.value` and `dual` take a component of any
    scenario's model, or its name. An indexed one gives a column for each index.
    """

    _own: int
    """So many leading entries of y are the user's."""

    def by_name(self, result: Any) -> dict[str, float]:
        """The first-stage decision, as a dict from each variable's name to its value.

        Args:
            result: What `solve` returned.
        """
        x = self._lower().point("result.x", getattr(result, "x", result))
        return dict(zip(self._names.x, x.tolist(), strict=True))

    def load_into(self, model: Any, solution: Any, scenario: Hashable = None) -> None:
        """Set the values of a Pyomo model's variables. Those that are fixed keep theirs.

        Args:
            model: A model from the scenario creator.
            solution: What `evaluate` returned, which sets both stages. What `solve` returned sets
                only the first.
            scenario: With an evaluation, the name of the model's scenario.
        """
        from dpme.frontends.pyomo.reading import variables_by_name

        if hasattr(solution, "outcomes"):
            values = self._both_stages(solution, scenario)
        elif scenario is None:
            values = self.by_name(solution)
        else:
            raise ModelError(
                "A result holds only the first stage. To load a scenario's second stage too, pass "
                "dpme.evaluate(problem, result.x) in its place."
            )
        variables = variables_by_name(model)
        if missing := [name for name in self._names.x if name not in variables]:
            raise ModelError(f"The model has no variable {missing[0]}, so it is another problem's.")
        for name, value in values.items():
            if name in variables and not variables[name].fixed:
                # Pyomo would warn of a value that misses a bound by the tolerance.
                variables[name].set_value(value, skip_validation=True)

    def sample(self, count: int, seed: Seed = 0) -> PyomoProblem:
        """The same problem on `count` scenarios, which are drawn with replacement.

        Args:
            count: How many scenarios to draw.
            seed: A number, or a NumPy `Generator`.
        """
        return as_pyomo(super().sample(count, seed), self._own)

    def _lower(self) -> LoweredPyomo:
        lowered = super()._lower()
        return LoweredPyomo(lowered.model, lowered.arrays, self._own)

    def _both_stages(self, evaluation: Any, scenario: Hashable) -> dict[str, float]:
        lowered = evaluation._lowered
        if lowered.model.names != self._names:
            raise ModelError("The evaluation is of another problem.")
        if scenario not in lowered.index:
            some = naming.listed([str(name) for name in lowered.index])
            raise ModelError(f"scenario is {scenario!r}, but must be one of the names: {some}.")
        y = evaluation.y[lowered.index.get_indexer_for([scenario])[0]]
        names, x = self._names, evaluation._solutions.x
        # The first leaves out a risk measure's variables, and the second the copies of x.
        first, second = (
            zip(names.x, x.tolist(), strict=False),
            zip(names.y, y.tolist(), strict=False),
        )
        return dict(first) | dict(second)


def as_pyomo(arrays: BilinearProblem, own: int) -> PyomoProblem:
    problem = PyomoProblem.__new__(PyomoProblem)
    vars(problem).update(vars(arrays), _own=own)
    return problem


@dataclass(frozen=True)
class LoweredPyomo(LoweredArrays):
    """See `Lowered`. Components are known by name, so those of any scenario's model serve."""

    own: int

    def point(self, name: str, value: Any) -> Array:
        if hasattr(value, "component_objects"):
            value = self._held_by(value)
        if isinstance(value, Mapping):
            pairs = [pair for item in value.items() for pair in self._by_entry(name, *item)]
            places = naming.positions([key for key, _ in pairs], self._x, "first-stage variable")
            naming.require_each_once(name, places, self._x)
            if unset := [key for key, number in pairs if number is None]:
                raise ModelError(f"In {name}, {unset[0]} has no value.")
            value = [pairs[k][1] for k in np.argsort(places)]
        return super().point(name, value)

    def decisions(self) -> tuple[Sequence[str], Reading]:
        return self._y, Reading((self.own,), lambda solved: solved.y[: self.own])

    def value(self, variable: Any) -> Reading:
        names = (*self._x, *self._y)
        entries, shape = _entries(variable, names)
        places, n1 = np.array(naming.positions(entries, names, "variable"), np.intp), len(self._x)
        is_first = places < n1

        def read(solved: Solved) -> Array:
            values = np.empty((len(places), solved.y.shape[1]))
            values[is_first] = solved.x[places[is_first], None]
            values[~is_first] = solved.y[places[~is_first] - n1]
            return values

        return Reading(shape, read)

    def dual(self, constraint: Any) -> Sequence[Reading]:
        first, second = self.model.names.first_rows, self.model.names.second_rows
        entries, shape = _entries(constraint, (*first, *second))
        if shared := sorted(set(entries) & set(first)):
            raise ModelError(
                f"{shared[0]} is a constraint of the first stage, so it has no multiplier in each "
                "scenario. Ask result.dual for it."
            )
        rows = naming.positions(entries, second, "active constraint")
        return [Reading(shape, lambda solved: self.model.sign * solved.dual[rows])]

    def multiplier(self, constraint: Any) -> Multiplier:
        first, second = self.model.names.first_rows, self.model.names.second_rows
        entries, shape = _entries(constraint, (*first, *second))
        rows = naming.positions(entries, first, "first-stage constraint")
        return lambda duals: [self.model.sign * duals.rows[rows].reshape(shape)[()]]

    @property
    def _x(self) -> Sequence[str]:
        return self.model.names.x

    @cached_property
    def _y(self) -> Sequence[str]:
        return self.model.names.y[: self.own]

    def _held_by(self, model: Any) -> dict[str, Any]:
        from dpme.frontends.pyomo.reading import variables_by_name

        variables = variables_by_name(model)
        return {name: variables[name].value for name in self._x if name in variables}

    def _by_entry(self, argument: str, key: Any, value: Any) -> list[tuple[str, Any]]:
        """An indexed variable has one number for all entries, one for each, or a dict by index."""
        entries, shape = _entries(key, self._x)
        if not shape:
            return [(entries[0], value)]
        if isinstance(value, Mapping) or hasattr(value, "iloc"):
            return [(_entry_name(key, index), each) for index, each in value.items()]
        numbers = parsing.numbers(f"In {argument}, the value of {key}", value)
        if numbers.shape not in ((), shape):
            raise ModelError(
                f"In {argument}, the value of {key} has shape {numbers.shape}, not {shape}."
            )
        return list(zip(entries, np.broadcast_to(numbers, shape), strict=True))


def _entries(key: Any, names: Sequence[str]) -> tuple[list[str], tuple[int, ...]]:
    """The names of the entries of a component, which may be given by name, and their shape."""
    if isinstance(key, str):
        indexed = [name for name in names if name.startswith(f"{key}[") and name.endswith("]")]
        return (indexed, (len(indexed),)) if indexed and key not in names else ([key], ())
    if not hasattr(key, "parent_component"):
        raise ModelError(f"{key!r} is not a Pyomo variable or constraint, or the name of one.")
    if key.is_indexed():
        return [entry.name for entry in key.values()], (len(key),)
    return [key.name], ()


def _entry_name(variable: Any, index: Any) -> str:
    from pyomo.core.base.component_namer import index_repr

    return f"{variable if isinstance(variable, str) else variable.name}{index_repr(index)}"
