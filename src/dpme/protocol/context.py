"""What dpme's own methods are given, and what they declare of themselves."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np

from dpme import tolerances
from dpme.certificate.judge import Judge
from dpme.certificate.multipliers import Multipliers
from dpme.certificate.oracle import Oracle
from dpme.certificate.precision import Precision
from dpme.master.problem import Master
from dpme.master.region import Region
from dpme.model.canonical import Model
from dpme.model.fields import Array
from dpme.model.structure import Structure
from dpme.recourse.local import Setup
from dpme.recourse.sweep import StoredRecourse
from dpme.support.clock import Clock

Stop = Literal["finished", "iteration_limit", "time_limit", "interrupted"]


class Halt(Exception):
    """Ends a run at a limit, from any depth. The last recorded point stands."""

    def __init__(self, stop: Stop) -> None:
        super().__init__(stop)
        self.stop = stop


@dataclass(frozen=True)
class Traits:
    """The defaults are what may be assumed of a user's own solver."""

    tol: float = tolerances.PROOF
    """The default, which is the paper's too."""
    decomposes: bool = False
    """It needs only sweeps, so each MPI rank may hold just its own scenarios."""
    diagnoses: bool = False
    """It raises on an infeasible or unbounded problem, where others just stall."""
    takes_integers: bool = True
    keeps_start: bool = False
    """It never ends above its start, or above any point that it has evaluated exactly."""
    presolves: bool = False
    """It may be given the problem with another origin, and with any "big M" shrunk."""
    tries_proof: bool = False
    """The message says whether the point is proved optimal, and if not, how to prove it."""
    must_prove: bool = False
    """`converged` also needs the proved gap to meet the tolerance."""
    publishes_claim: bool = False
    """Its claimed bound also fills `Result.bound`, as the manual promises of Gurobi."""
    prepare: Callable[[], None] | None = None
    """Loads a library, so that a timed run need not."""


class Listener(Protocol):
    """Keeps the history and the log."""

    deadline: float

    def report(self, x: Array | None, columns: dict[str, float]) -> None: ...

    def say(self, text: str) -> None: ...

    def discount(self, seconds: float) -> None:
        """Leave time spent on loading a solver off the clock."""


@dataclass
class Silence:
    """Listens to work that is no part of the history."""

    deadline: float

    def report(self, x: Array | None, columns: dict[str, float]) -> None:
        pass

    def say(self, text: str) -> None:
        pass

    def discount(self, seconds: float) -> None:
        self.deadline += seconds


@dataclass(frozen=True)
class Context:
    """One solve from one start. Values are those of the canonical form, without its offset."""

    model: Model
    recourse: StoredRecourse
    region: Region
    precision: Precision
    oracle: Oracle
    clock: Clock
    listener: Listener
    x0: Array
    tol: float
    threads: int
    rng: np.random.Generator
    is_first_start: bool = True

    @classmethod
    def of(
        cls, setup: Setup, recourse: StoredRecourse, clock: Clock, listener: Listener, **run: Any
    ) -> Context:
        """With a region and an oracle of its own. `run` gives x0, tol and rng."""
        model, region = setup.model, Region(setup.model, recourse.facts.units, setup.engine)
        tools = Precision(region, model.offset), Oracle(recourse, region, clock), clock, listener
        return cls(model, recourse, region, *tools, threads=setup.threads, **run)

    @property
    def structure(self) -> Structure:
        return self.recourse.facts.structure

    @property
    def master(self) -> Master:
        return Master(self.region, self.clock)

    @property
    def multipliers(self) -> Multipliers:
        return Multipliers(self.master, self.precision, self.structure.has_convex_recourse)

    @property
    def judge(self) -> Judge:
        return Judge(self.oracle, self.multipliers)

    def fixing_integers(self, x: Array) -> Context:
        return replace(self, region=self.region.fixing_integers(x))

    def seconds_left(self) -> float:
        return self.listener.deadline - time.perf_counter()

    def check_time(self) -> None:
        """Every loop that need not sweep calls this. A sweep reads the clock itself."""
        if self.seconds_left() <= 0:
            raise Halt("time_limit")

    def record(self, x: Array | None, objective: float, **columns: float) -> None:
        """Add a row to the history. `x` is the best point so far, which Ctrl-C returns."""
        self.listener.report(x, {"objective": objective, **columns})

    def record_exact(self, x: Array | None, objective: float, **columns: float) -> None:
        """The same, for work on all the scenarios and without an envelope."""
        self.record(x, objective, gamma=0.0, scenarios=self.recourse.facts.count, **columns)
