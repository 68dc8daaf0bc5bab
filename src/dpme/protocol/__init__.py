"""What a solver implements, and what it is given. See docs/extending.md."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dpme.certificate.judge import Evidence
from dpme.frontends.arrays.problem import BilinearProblem
from dpme.model.fields import Array
from dpme.protocol.context import Context, Stop, Traits

__all__ = ["Method", "Outcome", "Run"]


@dataclass(frozen=True)
class Outcome:
    """Where a solver stopped, and why. Only the judge can call the point converged.

    Args:
        x: The first-stage point.
        iterations: How many the solver took.
        stop: `finished`, `iteration_limit`, `time_limit` or `interrupted`.
        message: Text to add to the result's.
        bound: The solver's own lower bound, without the problem's offset. The result shows it as
            `claimed_bound`, apart from what dpme proves.
    """

    x: Array
    iterations: int
    stop: Stop = "finished"
    message: str = ""
    _evidence: Evidence | None = None
    bound: float = -math.inf


@dataclass(frozen=True, init=False)
class Run:
    """One solve from one start. Values here are those of the minimisation that the arrays hold."""

    x0: Array
    """The point to start from."""
    tol: float
    """The tolerance that the point will be judged by."""
    threads: int
    """How many the solver may use."""
    rng: np.random.Generator
    """For any random choice, so that a seed repeats the solve."""
    _context: Context
    _problem: Callable[[], BilinearProblem]

    def __init__(
        self,
        problem: BilinearProblem | None = None,
        x0: Array | None = None,
        tol: float | None = None,
        threads: int | None = None,
        rng: np.random.Generator | None = None,
        _context: Context | None = None,
        _problem: Callable[[], BilinearProblem] | None = None,
    ) -> None:
        # `problem` is no field, or `dataclasses.replace` and `repr` would read it and be refused.
        reader = _problem if problem is None else lambda: problem
        vars(self).update(
            x0=x0, tol=tol, threads=threads, rng=rng, _context=_context, _problem=reader
        )

    @property
    def problem(self) -> BilinearProblem:
        """The problem as arrays, however the user wrote it.

        If it has something that arrays cannot hold, such as a cone, reading this raises an error
        that is both a `ModelError` and a `SolverUnavailableError`.
        """
        return self._problem()

    def seconds_left(self) -> float:
        """The time until the limit, or infinity."""
        return self._context.seconds_left()

    def record(self, x: Array | None, objective: float, **columns: float) -> None:
        """Add a row to the history. `x` is the best point so far, which Ctrl-C returns.

        `objective` is the solver's own estimate, without the problem's offset.
        """
        self._context.record(x, objective, **columns)

    def envelope(self, z: Array, gamma: float) -> tuple[float, Array]:
        """The value and gradient of the mean partial Moreau envelope: one sweep."""
        context = self._context
        sweep = context.oracle.visit(context.recourse, _padded(z, context), gamma).sweep
        return sweep.value, sweep.gradient[: len(z)]


class Method(Protocol):
    """A solver with its settings."""

    @property
    def name(self) -> str:
        """What logs and messages call it."""

    def run(self, run: Run) -> Outcome:
        """Solve `run.problem` from `run.x0`."""


class Builtin(ABC):
    """One of dpme's own methods, which see more of a solve than `Run` shows."""

    def run(self, run: Run) -> Outcome:
        """Solve from `run.x0`. `dpme.solve` calls this."""
        whole = run._context
        x0 = _padded(run.x0, whole)
        return self._solve(replace(whole, x0=x0, tol=run.tol, threads=run.threads, rng=run.rng))

    @abstractmethod
    def _solve(self, context: Context) -> Outcome: ...

    @abstractmethod
    def _traits(self) -> Traits: ...


def traits_of(method: Method) -> Traits:
    traits: Callable[[], Traits] = getattr(method, "_traits", Traits)
    return traits()


def _padded(x: Array, context: Context) -> Array:
    """`Run` does not show a risk measure's threshold."""
    return np.append(x, np.zeros(len(context.model.first.c) - len(x)))
