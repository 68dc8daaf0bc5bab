"""A two-stage problem in array form."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dpme.errors import ModelError
from dpme.frontends import archive, naming, summary
from dpme.frontends.arrays import parsing, validation
from dpme.frontends.arrays.arguments import FIRST_AXES, SCENARIOS, SECOND_AXES, X
from dpme.frontends.arrays.assignment import require_assignable
from dpme.frontends.arrays.stages import (
    FirstStage,
    Scenarios,
    canonical_first,
    canonical_second,
    fitted,
    require_one_order,
)
from dpme.frontends.labelled import tables
from dpme.frontends.labelled.labels import Axis, Labels
from dpme.model import sampling
from dpme.model.canonical import SECOND_FIELDS, Model, Names, Second
from dpme.model.fields import Array
from dpme.model.risk import RiskMeasure, require_risk, require_samplable
from dpme.model.sampling import Seed
from dpme.model.solved import Multiplier, Reading
from dpme.support.settings import require_count, require_positive

Sampler = Callable[[np.random.Generator, int], Scenarios]
_OPTIONS = ("start", "offset", "sign", "share", "risk")


class BilinearProblem(summary.Summarised, archive.Savable):
    """Minimise `offset + c'x + x'Px/2 + sum_s prob_s psi_s(x)`, given as arrays.

    Each argument is also an attribute, which may be assigned between solves.

    Args:
        first: A `FirstStage`, which has c, P and the constraints on x.
        scenarios: A `Scenarios`, which defines psi_s, or a sampler `(rng, n)` that returns one.
        start: The point that `solve` starts from unless it is given one.
        offset: A constant of the objective.
        sign: -1 if the arrays hold the negative of an objective to maximise. Every reported value
            is then negated back.
        share: For MPI: `scenarios` are this rank's alone, and have so much of the probability.
        risk: A risk measure such as `CVaR`, to replace the mean of psi_s.
    """

    _source: _Source | None = None

    def __init__(
        self,
        first: FirstStage,
        scenarios: Scenarios | Sampler,
        *,
        start: Any = None,
        offset: float = 0.0,
        sign: int = 1,
        share: float | None = None,
        risk: RiskMeasure | None = None,
        _names: Names | None = None,
    ) -> None:
        if not isinstance(first, FirstStage):
            raise ModelError(f"first must be a dpme.FirstStage, not {type(first).__name__}.")
        if not isinstance(scenarios, Scenarios) and not callable(scenarios):
            raise ModelError(
                "scenarios must be a dpme.Scenarios or a sampler (rng, n) -> Scenarios, "
                f"not {type(scenarios).__name__}."
            )
        if sign not in (1, -1):
            raise ModelError(f"sign is {sign!r}, but must be 1 or -1.")
        constant = parsing.numbers("offset", offset)
        if constant.ndim or not np.isfinite(constant):
            raise ModelError(f"offset is {offset!r}, but must be one finite number.")
        if share is not None:
            require_positive("share", share)
            if not isinstance(scenarios, Scenarios):
                raise ModelError("share is for fixed scenarios. Ranks divide a sampler's draws.")
        require_risk(risk)
        self.first, self.share, self.risk = first, share, risk
        first = first._checked()
        size, labels = len(first.c), first.axis_labels.get(X)
        if isinstance(scenarios, Scenarios):
            self.scenarios: Scenarios | Sampler = fitted(scenarios, size)
            require_one_order(first, self.scenarios)
            self._source = _Source(scenarios, dict(vars(scenarios)), dict(vars(self.scenarios)))
        else:
            self.scenarios = scenarios
        self.start = None if start is None else read_point("start", start, size, labels)
        self.offset = float(constant)
        self.sign = int(sign)
        self._names = _names or Names()

    def __setattr__(self, name: str, value: Any) -> None:
        part = "first" if name in FIRST_AXES else "scenarios" if name in SECOND_AXES else ""
        advice = part and f"Assign to its {part}.{name}."
        require_assignable(self, name, ("first", "scenarios", *_OPTIONS), advice)
        super().__setattr__(name, value)
        if name == "scenarios":
            self._source = None

    @property
    def scenario_count(self) -> int | None:
        """S, or None for a sampler."""
        return len(self.scenarios) if isinstance(self.scenarios, Scenarios) else None

    def sample(self, count: int, seed: Seed = 0) -> BilinearProblem:
        """The same problem, with the same names and risk, on `count` fixed scenarios.

        They are drawn from the sampler, or with replacement from fixed scenarios.

        Args:
            count: How many scenarios to draw.
            seed: A number, or a NumPy `Generator`.
        """
        require_count("count", count)
        require_samplable(self.risk)
        now, rng = self._checked(), sampling.generator(seed, sampling.SAMPLE)
        sampling.require_all_scenarios(now.share, "sample")
        if isinstance(source := now.scenarios, Scenarios):
            chosen, prob = sampling.resample(source.prob, count, rng)
            fields = {name: getattr(source, name).take(chosen) for name in SECOND_FIELDS}
            labels = {
                axis: index[chosen] if axis == SCENARIOS else index
                for axis, index in source.axis_labels.items()
            }
            drawn = Scenarios(**fields, prob=prob, integer=source.integer, _labels=labels)
        else:
            drawn = _checked_draw(source(rng, count), count)
        options = {name: getattr(now, name) for name in _OPTIONS}
        return BilinearProblem(now.first, drawn, _names=self._names, **options)

    def __repr__(self) -> str:
        return f"BilinearProblem({self.first!r}, {self.scenarios!r})"

    def _summary(self) -> dict[str, str]:
        return summary.of_array_model(self._lower().model)

    def _checked(self) -> BilinearProblem:
        """A copy that has passed the checks again, since any attribute may have been assigned."""
        if self._source:
            self._source.warn_of_lost_assignments(self.scenarios)
        first = self.first._checked() if isinstance(self.first, FirstStage) else self.first
        options = {name: getattr(self, name) for name in _OPTIONS}
        return BilinearProblem(first, self.scenarios, _names=self._names, **options)

    def _lower(self) -> LoweredArrays:
        now = self._checked()
        return LoweredArrays(now._without_risk().with_risk(now.risk), now)

    def _without_risk(self) -> Model:
        """The canonical form of a problem that has just been checked."""
        first, source, n1 = canonical_first(self.first), self.scenarios, len(self.first.c)

        def draw(rng: np.random.Generator, count: int) -> Second:
            assert callable(source)
            sample = _checked_draw(source(rng, count), count)
            require_one_order(self.first, sample)
            return canonical_second(sample, n1)

        second = canonical_second(source, n1) if isinstance(source, Scenarios) else draw
        labels = source.axis_labels if isinstance(source, Scenarios) else {}
        names = naming.with_labels(self._names, self.first.axis_labels, labels)
        return Model(first, second, self.offset, self.sign, self.share, self.start, names)


@dataclass(frozen=True, eq=False)
class _Source:
    """The user's `Scenarios`, with its attributes and those of the problem's copy at the start."""

    scenarios: Scenarios
    given: dict[str, Any]
    copied: dict[str, Any]

    def warn_of_lost_assignments(self, copy: object) -> None:
        """Not an error, because one `Scenarios` may be changed to build the next problem."""
        for name in SECOND_AXES:
            is_assigned = getattr(self.scenarios, name) is not self.given[name]
            if is_assigned and getattr(copy, name) is self.copied[name]:
                warnings.warn(
                    f"{name} was assigned on the Scenarios after this problem had copied them, so "
                    f"the old {name} is used. To change it, assign to problem.scenarios.{name}.",
                    stacklevel=2,
                )


@dataclass(frozen=True)
class LoweredArrays:
    """See `Lowered`. The array form's variables are the canonical form's, and have only names."""

    model: Model
    arrays: BilinearProblem

    @property
    def index(self) -> Labels:
        source = self.arrays.scenarios
        return source.axis_labels.get(SCENARIOS) if isinstance(source, Scenarios) else None

    def point(self, name: str, value: Any) -> Array:
        size, labels = self.model.first.size, self.arrays.first.axis_labels.get(X)
        is_series = getattr(value, "ndim", 0) == 1 and hasattr(value, "keys")
        if is_series and labels is None and set(value.keys()) & set(self.model.names.x):
            value = dict(value)
        if isinstance(value, Mapping):
            names = naming.every(self.model.names.x, "x", size)
            places = naming.positions(value, names, "first-stage variable")
            naming.require_each_once(name, places, names)
            given = list(value.values())
            value = [given[k] for k in np.argsort(places)]
        return read_point(name, value, size, labels)

    def publish(self, x: Array) -> None:
        pass

    def require_probabilities(self, x: Array) -> None:
        pass

    def decisions(self) -> tuple[Sequence[str], Reading]:
        names = naming.every(self.model.names.y, "y", self._scenarios.q.size)
        return names, Reading((len(names),), lambda solved: solved.y)

    def value(self, variable: Any) -> Reading:
        x, y = naming.every(self.model.names.x, "x", self.model.first.size), self.decisions()[0]
        if isinstance(variable, str) and variable in x and variable not in y:
            entry = x.index(variable)
            return Reading((), lambda solved: solved.x[entry, None, None])
        [entry] = naming.positions([variable], y, "second-stage variable")
        return Reading((), lambda solved: solved.y[entry, None])

    def dual(self, constraint: Any) -> Sequence[Reading]:
        names = naming.every(self.model.names.second_rows, "", self._scenarios.W.height)
        [row] = naming.positions([constraint], names, "second-stage row")
        return [Reading((), lambda solved: self.model.sign * solved.dual[row, None])]

    def multiplier(self, constraint: Any) -> Multiplier:
        model, links = self.model, getattr(self.model.second, "links", None)
        names = naming.every(model.names.first_rows, "", len(model.first.a_lo))
        names = [*names, *(links.names if links else ())]
        [row] = naming.positions([constraint], names, "first-stage row")
        return lambda duals: [model.sign * np.append(duals.rows, duals.links)[row]]

    def averaged(self, weights: Array) -> LoweredArrays:
        model, source = self.model, self._scenarios
        means: dict[str, Any] = {
            name: sampling.averaged(getattr(source, name), weights) for name in SECOND_FIELDS
        }
        options: dict[str, Any] = {"offset": model.offset, "sign": model.sign, "start": model.start}
        scenarios = Scenarios(**means, integer=source.integer)
        return BilinearProblem(self.arrays.first, scenarios, _names=model.names, **options)._lower()

    def _lower(self) -> LoweredArrays:
        return self

    @property
    def _scenarios(self) -> Scenarios:
        assert isinstance(self.arrays.scenarios, Scenarios)
        return self.arrays.scenarios


def as_arrays(model: Model) -> LoweredArrays:
    """A canonical form of fixed scenarios that dpme itself has made, as a problem."""
    first, second = model.first, model.scenarios
    scenarios = Scenarios(**{name: getattr(second, name) for name in SECOND_AXES})
    stage = FirstStage(**{name: getattr(first, name) for name in FIRST_AXES})
    return LoweredArrays(model, BilinearProblem(stage, scenarios))


def read_point(name: str, value: Any, size: int, labels: Labels = None) -> Array:
    """Read a first-stage vector from the user. A labelled one must be in the order of `labels`."""
    table = tables.read(name, value)
    if table.values.ndim == 1:
        Axis(X, labels, "The first stage").check(table, 0)
    point = np.atleast_1d(table.values)
    if point.shape != (size,):
        raise ModelError(f"{name} has shape {point.shape}, but x has {size} entries.")
    field = parsing.vector(name, point, size)
    validation.require_finite(name, field)
    return field.base


def _checked_draw(sample: object, count: int) -> Scenarios:
    if not isinstance(sample, Scenarios):
        raise ModelError(f"The sampler returned {type(sample).__name__}, not dpme.Scenarios.")
    sample = sample._checked()
    if len(sample) != count:
        raise ModelError(
            f"The sampler was asked for {count} scenarios and returned {len(sample)}. "
            "Give each random array a leading axis of length n."
        )
    return sample
