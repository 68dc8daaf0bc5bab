"""The Schur-complement method on scenarios that are spread over MPI ranks.

Each rank scales and factors its own share. Rank 0 holds the first stage, and sees only sums.
"""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np

from dpme.engines import compile_passes
from dpme.engines.batch import Solution
from dpme.engines.extensive_solvers import Limits, Way, analysed
from dpme.engines.two_stage import TwoStageSolution
from dpme.model.canonical import First, Second
from dpme.model.fields import Array
from dpme.recourse.extensive import ScaledProblem, Totals, has_extensive_form
from dpme.recourse.local import LocalRecourse
from dpme.recourse.mpi import Remote
from dpme.recourse.sums import Place
from dpme.recourse.sweep import Sweep

if TYPE_CHECKING:  # They would import Numba.
    from dpme.engines.schur.second_stage import Lengths, Linearised, Move


def can_be_spread(first: First, second: Second) -> bool:
    """A risk measure's rows must be each scenario's own, with a cost that adds up over ranks."""
    return second.links is None and (second.risk is None or first.has_threshold)


class _Share:
    """What one rank holds."""

    def __init__(self, first: First, offset: float, part: LocalRecourse, place: Place) -> None:
        (second,) = part.inspect(lambda second: second)
        self._place, self._refusal = place, ""
        if has_extensive_form(second) and second.prob.any():
            self.scaled = ScaledProblem(first, second, part.facts.units, offset)
        else:
            self._refusal = "one rank's scenarios do not suit an interior-point run"

    def totals(self) -> Totals | str:
        return self._refusal or self.scaled.totals

    def join(self, totals: Totals) -> str:
        """Return why the method does not suit this share, if it does not."""
        self.scaled.join(totals)
        self._analysis = analysed(self.scaled.program, self._place.total)
        return self._analysis if isinstance(self._analysis, str) else ""

    def load(self) -> None:
        compile_passes(self.scaled.program.is_conic)

    def open(self, threads: int) -> int:
        """Return the degree of a scenario's barrier."""
        from dpme.engines.schur.second_stage import SecondStage

        assert not isinstance(self._analysis, str)
        pool = ThreadPoolExecutor(threads) if threads > 1 else None
        self._stage = SecondStage(self.scaled.program, *self._analysis, pool)
        return self._stage.degree

    def step(self, name: str, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return getattr(self._stage, name)(*arguments)

    def kept(self) -> Solution:
        return self._stage.kept

    def read(self, scaled_x: Array, first_dual: Array, x: Array) -> tuple[Sweep, bool, Array]:
        solution = TwoStageSolution(scaled_x, first_dual, self.kept())
        del self._stage  # A sweep may follow, and need the memory.
        joint = self.scaled.joint(solution, x, self._place)
        return joint.sweep, joint.is_feasible, joint.first_dual


class SpreadProblem:
    """Rank 0's handle on all shares. It stands for a `ScaledProblem`, and for its `SecondStage`."""

    def __init__(self, recourse: Remote, first: First, offset: float) -> None:
        self._shares = recourse.hold(partial(_Share, first, offset))
        self.count, self._ranks = recourse.facts.count, recourse.facts.ranks
        totals = self._shares.ask("totals")
        refusals = [each for each in totals if isinstance(each, str)]
        if self._shares.own is None:
            refusals.append("there are fewer scenarios than ranks")
        refusals = refusals or self._shares.ask("join", reduce(add, totals))
        self.refusal = next(filter(None, refusals), "")

    @property
    def way(self) -> Way:
        what = f"one interior-point run on {self._ranks} ranks"
        return Way(f"{what}, as the scenarios are convex and fit in memory", self._solve)

    @property
    def unit(self) -> float:
        return self._own.unit

    def point(self, scaled: Array) -> Array:
        return self._own.point(scaled)

    def read(self, solved: TwoStageSolution, x: Array) -> tuple[Sweep, bool, Array]:
        answers = self._shares.ask("read", solved.x, solved.first_dual, x)
        sweeps, are_feasible, first_duals = zip(*answers, strict=True)
        sweep = reduce(add, sweeps)
        return sweep, all(are_feasible) and self._own.resolves(sweep), first_duals[0]

    @property
    def _own(self) -> ScaledProblem:
        scaled: ScaledProblem = self._shares.own.scaled
        return scaled

    def _solve(self, limits: Limits) -> TwoStageSolution | None:
        """The solution's second stage is only rank 0's share."""
        began = time.perf_counter()
        self._shares.ask("load")
        from dpme.engines.schur import interior

        limits.loaded(time.perf_counter() - began)
        self.degree = max(self._shares.ask("open", limits.threads))
        with np.errstate(all="ignore"):
            first = interior.solve(self._own.program, self, limits.tol, limits.report)
        return first and TwoStageSolution(*first, self._shares.own.kept())

    def start(self, price: float) -> float:
        return float(self._sum("start", price))

    def linearise(self, x: Array, move: Move, rho: float) -> Linearised:
        sums: Linearised = self._sum("linearise", x, move, rho)
        return sums

    def correct(self, dx: Array, target: float) -> Array:
        return np.asarray(self._sum("correct", dx, target))

    def complete(self, dx: Array) -> Lengths:
        lengths: Lengths = self._sum("complete", dx)
        return lengths

    def keep(self) -> None:
        self._shares.ask("step", "keep")

    def _sum(self, name: str, *arguments: Any) -> Any:
        return reduce(add, self._shares.ask("step", name, *arguments))
