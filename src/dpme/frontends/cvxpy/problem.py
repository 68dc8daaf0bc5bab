"""A two-stage problem written as two cvxpy problems."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from dpme.errors import InfeasibleError, ModelError
from dpme.frontends import archive, summary
from dpme.frontends.arrays.assignment import require_assignable
from dpme.frontends.arrays.problem import BilinearProblem
from dpme.frontends.cvxpy import data, slips
from dpme.frontends.cvxpy.across import checked
from dpme.frontends.cvxpy.lowering import LoweredFirst, LoweredSecond, sense
from dpme.frontends.cvxpy.shadows import Fixed
from dpme.frontends.cvxpy.translation import LoweredCvxpy, taken
from dpme.frontends.naming import listed
from dpme.model import sampling
from dpme.model.canonical import Model, Second
from dpme.model.risk import RiskMeasure, require_risk, require_samplable, require_scenarios
from dpme.model.sampling import Seed
from dpme.support.settings import require_count

_TRIAL_DRAW = 7
_MOST_PRINTED = 60
"""Variables of a stage. A model that is built in a loop may have thousands."""


class TwoStageProblem(summary.Summarised, archive.Savable):
    """Optimise the first stage's objective plus the expected optimal value of the second stage.

    `solve` sets the `.value` of the first-stage variables, x. Vectors such as `result.x` join them
    in the order of `first_stage.variables()` and then `first_variables`, each row by row. Print the
    problem to see each stage's variables. docs/modelling.md says which models are allowed.

    Args:
        first_stage: What is decided now. Its variables may be integer or boolean.
        second_stage: One scenario. Any variable that is not in x is decided after the scenario is
            known. With the opposite sense to the first stage, an adversary decides it.
        scenarios: A dict from each random Parameter to an array or table with one row a scenario,
            or a sampler `(rng, n)` that returns such a dict. Other Parameters keep their `.value`.
        prob: S numbers, by default 1/S, or a smooth expression of x with shape (S,).
        risk: A risk measure such as `CVaR`, to replace the expected value. It may be assigned
            to `problem.risk` between solves.
        first_variables: Further first-stage variables, which `first_stage` does not mention.
        across: Constraints on `mean`, `cvar` and `chance`, which hold across the scenarios.
    """

    def __init__(
        self,
        first_stage: cp.Problem,
        second_stage: cp.Problem,
        scenarios: Any,
        prob: Any = None,
        *,
        risk: RiskMeasure | None = None,
        first_variables: Iterable[cp.Variable] = (),
        across: Iterable[cp.Constraint] = (),
    ) -> None:
        require_risk(risk)
        self._risk = risk
        for name, stage in ("first_stage", first_stage), ("second_stage", second_stage):
            if not isinstance(stage, cp.Problem):
                raise ModelError(f"{name} must be a cvxpy.Problem, not {type(stage).__name__}.")
        further = _further(first_variables)
        self._variables = _first_variables(first_stage, further)
        self._stages = first_stage, second_stage
        known = (*self._variables, *second_stage.variables())
        self._across = checked(across, {variable.id for variable in known})
        self._sampler = scenarios if callable(scenarios) else None
        if self._sampler:
            if prob is not None:
                raise ModelError(
                    "prob cannot go with a sampler, whose draws are equally likely. To weight "
                    "them, multiply the second-stage objective by the weight."
                )
            scenarios = self._sampler(np.random.default_rng(0), _TRIAL_DRAW)
        self._sample = data.read(scenarios, _TRIAL_DRAW if self._sampler else None)
        self._require_second_stage(scenarios)
        ids = [variable.id for variable in further]
        slips.warn_of_misplaced_recourse(self._stages, ids, self._sample.values)
        self._prob = None if prob is None else self._read_probabilities(prob)
        self._compiled: LoweredCvxpy | None = None
        # Faults of the model show now. That it is infeasible is for `solve` to report.
        with suppress(InfeasibleError):
            self._lower()

    def __setattr__(self, name: str, value: Any) -> None:
        advice = "Build a new one. Only risk and a fixed Parameter's .value can be changed."
        require_assignable(self, name, ("risk",), advice)
        super().__setattr__(name, value)

    @property
    def risk(self) -> RiskMeasure | None:
        """The risk measure, or None for the expected value."""
        return self._risk

    @risk.setter
    def risk(self, risk: RiskMeasure | None) -> None:
        require_risk(risk)
        require_scenarios(risk, self.scenario_count)
        if isinstance(self._prob, cp.Expression) and (risk is None) != (self._risk is None):
            self._compiled = None  # Without risk, such probabilities become weights of the cost.
        self._risk = risk

    @property
    def sign(self) -> int:
        """1 to minimise and -1 to maximise."""
        return sense(self._stages[0])

    @property
    def scenario_count(self) -> int | None:
        """S, or None for a sampler."""
        return None if self._sampler else self._sample.count or 1

    def sample(self, count: int, seed: Seed = 0) -> TwoStageProblem:
        """The same model, with the same variables and risk, on `count` fixed scenarios.

        They are drawn from the sampler, or with replacement from fixed scenarios.

        Args:
            count: How many scenarios to draw.
            seed: A number, or a NumPy `Generator`.
        """
        require_count("count", count)
        require_samplable(self._risk)
        rng, prob = sampling.generator(seed, sampling.SAMPLE), self._prob
        if self._sampler:
            drawn = taken(self._draw(rng, count), slice(None), count)
        elif isinstance(prob, cp.Expression) and prob.variables():
            raise ModelError(
                "The probabilities depend on the first stage, so there is no one distribution to "
                "draw from. Solve with all the scenarios."
            )
        else:
            chosen, prob = sampling.resample(self._lower().model.scenarios.prob, count, rng)
            drawn = taken(self._sample, chosen, count)
        fixed = copy.copy(self)
        vars(fixed).update(_sampler=None, _sample=drawn, _prob=prob, _compiled=None)
        return fixed

    def __repr__(self) -> str:
        source = "a sampler" if self._sampler else f"{self.scenario_count:,} scenarios"
        names = ", ".join(variable.name() for variable in self._variables)
        return f"TwoStageProblem(first stage {names}; {source})"

    def _summary(self) -> dict[str, str]:
        try:
            lowered = self._lower()
        except InfeasibleError as error:
            return {"problem": repr(self), "infeasible": str(error)}
        stages = lowered.first.variables, lowered.second.variables
        first, second = (listed([*map(_shown, own)], _MOST_PRINTED) for own in stages)
        return summary.of_model(lowered.model, first, second)

    def _lower(self) -> LoweredCvxpy:
        """The risk measure and the limits in `across` go in last, so neither needs compiling."""
        self._compiled = lowered = self._compile()
        model, arrays, across = lowered.model, copy.copy(lowered.arrays), lowered.second.across
        if across and isinstance(second := model.second, Second) and second.links:
            lo, hi = across.bounds()
            links = replace(second.links, lo=lo, hi=hi)
            model = replace(model, second=replace(second, links=links))
        arrays.risk = self._risk
        return replace(lowered, model=model.with_risk(self._risk), arrays=arrays)

    def _compile(self) -> LoweredCvxpy:
        """Each stage again only if the `.value` of one of its Parameters has changed."""
        if (old := self._compiled) and old.second.fixed.have_changed():
            old = None
        if old and not old.first.fixed.have_changed():
            return old
        first = LoweredFirst(self._stages[0], self._variables)
        if old and (kept := old.with_first(first)):
            return kept
        fixed, prob = Fixed(), self._prob
        if isinstance(prob, cp.Expression) and not prob.variables():
            for parameter in prob.parameters():
                fixed.read(parameter)
            prob = prob.value
        numbers = None if isinstance(prob, cp.Expression) else prob
        has_risk = self._risk is not None
        second = LoweredSecond(
            self._stages[1], first, self._sample, prob, fixed, has_risk, self._across
        )
        sources: tuple[Any, Any] = second.scenarios(self._sample, numbers)
        if self._sampler:
            sources = (
                lambda rng, count: second.scenarios(self._draw(rng, count), None)[0],
                lambda rng, count: second.scenarios(self._draw(rng, count), None)[1],
            )
        shared: dict[str, Any] = {"offset": first.offset, "sign": first.sign}
        words: dict[str, Any] = {"description": second.description(), "remark": second.remark()}
        model = Model(
            first.canonical,
            sources[1],
            names=second.names,
            moved_cost=second.moved_cost,
            **shared,
            **words,
        )
        arrays = BilinearProblem(first.arrays, sources[0], **shared)
        return LoweredCvxpy(model, arrays, first, second, self._sample)

    def _draw(self, rng: np.random.Generator, count: int) -> data.Sample:
        assert self._sampler
        sample = data.read(self._sampler(rng, count), count, like=self._sample)
        before, now = self._sample.parameters, sample.parameters
        if changed := [(before | now)[key].name() for key in before.keys() ^ now.keys()]:
            raise ModelError(
                f"The sampler gave data for {', '.join(changed)} in only some of its calls. "
                "It must return the same Parameters every time."
            )
        return sample

    def _require_second_stage(self, scenarios: Mapping[Any, Any]) -> None:
        first = _parameter_ids(self._stages[0], self._variables)
        second = _parameter_ids(self._stages[1], self._stages[1].variables())
        second |= {parameter.id for limit in self._across for parameter in limit.parameters()}
        for parameter in scenarios:
            if parameter.id in first:
                raise ModelError(
                    f"Parameter {parameter.name()} has scenarios but appears in the first stage, "
                    "which is decided before they are known. Move that term to the second stage."
                )
            if parameter.id not in second:
                raise ModelError(
                    f"Parameter {parameter.name()} has scenarios but does not appear in the second "
                    "stage. Use it there, or leave it out."
                )

    def _read_probabilities(self, prob: Any) -> Any:
        if isinstance(prob, list | tuple) and any(isinstance(p, cp.Expression) for p in prob):
            prob = cp.hstack(prob)
        if not isinstance(prob, cp.Expression):
            self._sample, prob = self._sample.weighted(prob)
        elif random := [p.name() for p in prob.parameters() if p.id in self._sample.values]:
            raise ModelError(
                f"prob holds the random Parameter {random[0]}. It has one entry for each scenario, "
                "so write it with that Parameter's whole table of data instead."
            )
        if self._sample.count is None and prob.ndim == 1 and prob.size:
            self._sample = replace(self._sample, count=prob.size)
        if prob.shape != (self.scenario_count,):
            raise ModelError(
                f"prob has shape {prob.shape}, but there are {self.scenario_count} scenarios. "
                "Give one probability for each."
            )
        return prob


def _further(further: Any) -> list[cp.Variable]:
    is_one = isinstance(further, cp.Expression | str) or not isinstance(further, Iterable)
    variables = [further] if is_one else list(further)
    for variable in variables:
        if not isinstance(variable, cp.Variable):
            raise ModelError(
                f"first_variables holds {variable}, which is not a cvxpy Variable. List whole "
                "Variables: the objects themselves, not their names or slices."
            )
    return variables


def _first_variables(stage: cp.Problem, further: list[cp.Variable]) -> list[cp.Variable]:
    variables = {variable.id: variable for variable in [*stage.variables(), *further]}
    if not variables:
        raise ModelError(
            "first_stage has no variables. List the first-stage decisions in first_variables, or "
            "use them in its objective or its constraints."
        )
    return list(variables.values())


def _shown(variable: cp.Variable) -> str:
    kinds = [kind for kind in ("boolean", "integer") if variable.attributes[kind]]
    notes = ", ".join(filter(None, [" x ".join(map(str, variable.shape)), *kinds]))
    return f"{variable.name()} ({notes})" if notes else variable.name()


def _parameter_ids(stage: cp.Problem, variables: list[cp.Variable]) -> set[int]:
    """Those in the bounds of variables included."""
    limits = [limit for variable in variables for limit in variable.bounds or ()]
    sources = [stage, *(limit for limit in limits if isinstance(limit, cp.Expression))]
    return {parameter.id for source in sources for parameter in source.parameters()}
