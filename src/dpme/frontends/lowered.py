"""The one door from a public problem to the canonical form, and back to the user's variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

from dpme.errors import ModelError, UnsupportedProblemError
from dpme.frontends import summary
from dpme.frontends.arrays.problem import BilinearProblem, LoweredArrays
from dpme.frontends.labelled.labels import Labels
from dpme.model.canonical import Model
from dpme.model.fields import Array
from dpme.model.sampling import Seed
from dpme.model.solved import Multiplier, Reading
from dpme.model.structure import ARRAY_FORM, Structure


class Lowered(Protocol):
    """A problem's canonical form, and the translation of its variables."""

    @property
    def model(self) -> Model: ...

    @property
    def arrays(self) -> BilinearProblem:
        """As much of the problem as arrays can hold. See `in_array_form`."""

    @property
    def index(self) -> Labels:
        """The labels of fixed scenarios, if the user's data had any."""

    def point(self, name: str, value: Any) -> Array:
        """Read a first-stage point, a vector or by variable, from the user, who calls it `name`."""

    def publish(self, x: Array) -> None:
        """Hand the solution to the user's own variables."""

    def require_probabilities(self, x: Array) -> None:
        """Raise if probabilities that depend on x are not valid at it."""

    def decisions(self) -> tuple[Sequence[str], Reading]:
        """The name of each entry of the user's second-stage variables, and all of them joined."""

    def value(self, variable: Any) -> Reading:
        """One of the user's variables, of either stage."""

    def dual(self, constraint: Any) -> Sequence[Reading]:
        """The multiplier of a second-stage constraint. A cone's may have several parts."""

    def multiplier(self, constraint: Any) -> Multiplier:
        """That of a constraint of the first stage, or across the scenarios."""

    def averaged(self, weights: Array) -> LoweredArrays:
        """The problem without risk whose one scenario is a weighted mean of the user's data."""


class Solvable(Protocol):
    def _lower(self) -> Lowered: ...


class Problem(Solvable, Protocol):
    """A `BilinearProblem` or a `TwoStageProblem`."""

    def sample(self, count: int, seed: Seed = 0) -> Problem: ...


def lower(problem: Solvable) -> Lowered:
    if not hasattr(problem, "_lower"):
        raise ModelError(
            f"problem is a {type(problem).__name__}, not a BilinearProblem or a TwoStageProblem. "
            "For a file, call dpme.read_smps or dpme.load first."
        )
    return problem._lower()


def detached(lowered: Lowered) -> LoweredArrays:
    """The same problem, to be solved without setting the `.value` of the user's variables."""
    return LoweredArrays(lowered.model, lowered.arrays)


def require_unlinked(lowered: Lowered, function: str) -> None:
    if summary.some_scenarios(lowered.model).links is not None:
        raise ModelError(
            f"{function} solves scenarios or samples apart from the others, where a constraint "
            "across all of them has no meaning. Build the problem without across."
        )


def in_array_form(lowered: Lowered) -> BilinearProblem:
    """The problem as a user's own solver is shown it, unless the arrays leave something out."""
    model = lowered.model
    if lost := Structure.of(model.first, summary.some_scenarios(model)).refusal(ARRAY_FORM):
        raise UnsupportedProblemError(
            f"The solver reads run.problem, but arrays cannot hold this problem, which has {lost}. "
            'Use method="auto", or a solver that needs only run.envelope.'
        )
    return lowered.arrays
