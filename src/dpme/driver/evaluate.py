"""The objective and the envelope at a given point."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from dpme.certificate.estimates import FRESH_SAMPLES, around
from dpme.driver.arguments import make_setup
from dpme.driver.evaluation import Evaluation
from dpme.errors import ModelError
from dpme.frontends.lowered import Lowered, Problem, Solvable, lower
from dpme.master.region import Region
from dpme.model.canonical import Second
from dpme.model.fields import Array
from dpme.model.risk import risk_terms
from dpme.model.solved import Reading
from dpme.recourse.local import Setup, open_locally
from dpme.recourse.solutions import Solutions, probabilities, unweighted
from dpme.recourse.sums import Place
from dpme.recourse.sweep import Query
from dpme.scaling.units import find_units
from dpme.support.memory import watching_memory
from dpme.support.ranks import together
from dpme.support.settings import require_count, require_positive

_VALUE = Reading((), lambda solved: solved.outcome[0][None])


@dataclass(frozen=True, eq=False)
class Envelope:
    """What `envelope` returns."""

    value: float
    """The weighted mean of the envelopes, in the model's sense."""
    gradient: Array
    """Its gradient at z, or a supergradient where the cost has a kink."""


@watching_memory("The evaluation")
def evaluate(
    problem: Solvable,
    x: Any,
    samples: int | None = None,
    seed: int = 0,
    engine: str = "auto",
    threads: int | None = None,
    comm: Any = None,
) -> Evaluation:
    """Fix the first stage at x, and solve the second stage in every scenario.

    Args:
        problem: A `BilinearProblem` or a `TwoStageProblem`.
        x: A vector such as `result.x`, or a dict from each first-stage variable, or its name, to
            its value.
        samples: For a sampler, how many scenarios to draw. By default 20,000.
        seed: For those draws, which are independent of those of `solve` and `sample`.
        engine: What solves the subproblems, as in `solve`.
        threads: By default one for each core, or one for each MPI rank.
        comm: An mpi4py communicator, all of whose ranks make this call. Each gets the objective,
            and the outcomes of the scenarios that its `problem` has. After that, any rank may
            read values and duals alone.

    Raises:
        InfeasibleError: A scenario has no feasible recourse at x.
    """

    def prepare() -> tuple[_Fixing, bool]:
        lowered, count = lower(problem), FRESH_SAMPLES if samples is None else samples
        require_count("samples", count, least=2)
        require_count("seed", seed, least=0)
        given = lowered.point("x", x)
        if is_sampled := lowered.model.scenario_count is None:
            lowered = lower(cast(Problem, problem).sample(count, np.random.default_rng(seed)))
        workers = 1 if threads is None and comm is not None else threads
        return _Fixing(lowered, make_setup(lowered.model, engine, workers), given), is_sampled

    if comm is None:
        fixing, is_sampled = prepare()
    else:
        fixing, is_sampled = together(comm, prepare)
    return fixing.evaluate(comm, is_sampled)


class _Fixing:
    """A problem of fixed scenarios, with its first stage fixed at a point."""

    def __init__(self, lowered: Lowered, setup: Setup, x: Array) -> None:
        self._lowered, self._setup = lowered, setup
        model = lowered.model
        lowered.require_probabilities(x)
        self._second = unweighted(model.scenarios)
        self._units = find_units(model.first, self._second)
        self._region = Region(model, self._units, setup.engine)
        self._x = self._region.complete(x)
        self._prob = probabilities(model.scenarios, self._x) * (model.share or 1)

    def evaluate(self, comm: Any = None, is_sampled: bool = False) -> Evaluation:
        model, solutions = self._lowered.model, self._solutions(self._second)
        if comm is not None:
            own, values, prob = self._on_ranks(comm)
        elif model.share in (None, 1):
            own = values = solutions.read([_VALUE])[0]
            prob = self._prob
        else:
            raise ModelError("This problem is one rank's share. Pass comm=, on every rank.")
        first_cost = self._region.cost(self._x)
        moved = model.moved_cost(self._x[: model.first.size]) if model.moved_cost else 0.0
        terms = risk_terms(model.risk, values, prob)
        mean = float(prob @ terms)
        objective = model.reported(first_cost + mean)
        spread = float(prob @ (terms - mean) ** 2)
        return Evaluation(
            objective=objective,
            interval=around(objective, spread, len(terms)) if is_sampled else None,
            violation=self._region.violation(self._x)[0],
            first_stage=model.reported(first_cost + moved * prob.sum()),
            outcomes=model.sign * (own - moved) + 0.0,
            prob=self._prob,
            _lowered=self._lowered,
            _solutions=solutions,
        )

    def _solutions(self, second: Second, place: Place | None = None) -> Solutions:
        return Solutions(self._setup, second, self._units, self._x, place)

    def _on_ranks(self, comm: Any) -> tuple[Array, Array, Array]:
        """The values of this problem's scenarios, and the values and probabilities of all."""
        from dpme.recourse import mpi

        model = self._lowered.model
        span, place = mpi.part_of(comm, model, self._x[: model.first.size])
        prob = self._prob[span]

        def solve_own() -> Array:
            solutions = self._solutions(self._second.take(span, prob), place)
            return solutions.read([_VALUE])[0] if len(prob) else np.empty(0)

        mine = together(comm, solve_own)
        values, weights = map(np.concatenate, zip(*comm.allgather((mine, prob)), strict=True))
        return values if model.share is None else mine, values, weights


def envelope(
    problem: Problem, z: Any, gamma: float, engine: str = "auto", threads: int | None = None
) -> Envelope:
    """The weighted mean of the partial Moreau envelopes at z, without the first-stage cost.

    Args:
        problem: A `BilinearProblem` or a `TwoStageProblem`, with fixed scenarios.
        z: A first-stage point, given as `x` is to `evaluate`.
        gamma: The envelope's parameter. The envelope nears the recourse function as it falls to 0.
        engine: What solves the subproblems, as in `solve`.
        threads: By default one for each core.
    """
    lowered = lower(problem)
    model, setup = lowered.model, make_setup(lowered.model, engine, threads)
    require_positive("gamma", gamma)
    if model.scenario_count is None:
        raise ModelError("envelope needs fixed scenarios. Draw some with problem.sample(count).")
    given = lowered.point("z", z)
    point = np.append(given, np.zeros(model.first.auxiliary))
    sweep = open_locally(setup, 0).sweep(
        Query(point, np.full(len(point), float(gamma)), checks_rows=False)
    )
    return Envelope(model.sign * sweep.value, model.sign * sweep.gradient[: len(given)])
