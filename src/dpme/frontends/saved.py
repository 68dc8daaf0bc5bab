"""Loading a saved problem."""

from __future__ import annotations

import copy
import os
from dataclasses import dataclass, replace
from typing import Any

from dpme.frontends import archive, summary
from dpme.frontends.arrays.assignment import require_assignable
from dpme.frontends.arrays.problem import BilinearProblem, LoweredArrays
from dpme.frontends.extras import Extras
from dpme.model import sampling
from dpme.model.fields import Array
from dpme.model.risk import RiskMeasure, require_scenarios
from dpme.model.sampling import Seed


def load(path: str | os.PathLike[str]) -> Any:
    """Read the problem that `save` wrote to `path`.

    It is a `BilinearProblem`, unless it was a cvxpy model with more than those arrays, such as a
    cone. It can then be solved, evaluated, sampled and saved too, but only its `risk` changed.
    """
    return archive.read(path, _built)


def _built(extras: Extras, **arguments: Any) -> BilinearProblem | SavedProblem:
    arrays = BilinearProblem(**arguments)
    plain = arrays._without_risk()
    extras.require_fit(plain.first, plain.scenarios)
    require_scenarios(arrays.risk, len(plain.scenarios))
    return arrays if extras == Extras() else SavedProblem(arrays, extras)


class SavedProblem(summary.Summarised, archive.Savable):
    """A problem from `dpme.load` that arrays alone would misstate, and which so hides them."""

    def __init__(self, arrays: BilinearProblem, extras: Extras) -> None:
        self._arrays, self._extras = arrays, extras

    def __setattr__(self, name: str, value: Any) -> None:
        require_assignable(self, name, ("risk",))
        super().__setattr__(name, value)

    @property
    def risk(self) -> RiskMeasure | None:
        return self._arrays.risk

    @risk.setter
    def risk(self, risk: RiskMeasure | None) -> None:
        self._arrays.risk = risk

    @property
    def sign(self) -> int:
        return self._arrays.sign

    @property
    def scenario_count(self) -> int | None:
        return self._arrays.scenario_count

    def sample(self, count: int, seed: Seed = 0) -> SavedProblem:
        """As `BilinearProblem.sample`."""
        rng, links = sampling.generator(seed, sampling.SAMPLE), self._extras.links
        twin, drawn = copy.deepcopy(rng), self._arrays.sample(count, rng)
        if links is not None:
            second = summary.some_scenarios(self._lower().model)
            links = links.take(sampling.resample(second.prob, count, twin)[0])
        return SavedProblem(drawn, replace(self._extras, links=links))

    def __repr__(self) -> str:
        return repr(self._arrays).replace("BilinearProblem", "SavedProblem", 1)

    def _summary(self) -> dict[str, str]:
        return summary.of_array_model(self._lower().model)

    def _lower(self) -> LoweredSaved:
        now = self._arrays._checked()
        model = self._extras.added_to(now._without_risk())
        return LoweredSaved(model.with_risk(now.risk), now, self._extras)


@dataclass(frozen=True)
class LoweredSaved(LoweredArrays):
    """See `Lowered`."""

    extras: Extras

    def averaged(self, weights: Array) -> LoweredArrays:
        mean = super().averaged(weights)
        return replace(mean, model=replace(self.extras, links=None).added_to(mean.model))
