"""`solve`: check the arguments, and drive the method here or over MPI."""

import math
from dataclasses import replace
from typing import Any

from dpme.driver.arguments import find_method, make_setup
from dpme.driver.driver import Driver, Request
from dpme.driver.monitor import Callback
from dpme.driver.prices import Prices
from dpme.driver.result import Result
from dpme.errors import ModelError, UnsupportedProblemError
from dpme.frontends.lowered import Solvable, lower
from dpme.model import big_m, origin
from dpme.model.canonical import Model, Second
from dpme.protocol import Method, traits_of
from dpme.protocol.context import Traits
from dpme.recourse.linked import open_recourse
from dpme.support.clock import Clock
from dpme.support.memory import watching_memory
from dpme.support.ranks import together
from dpme.support.settings import require_count, require_positive


@watching_memory("The solve")
def solve(
    problem: Solvable,
    method: str | Method = "auto",
    x0: Any = None,
    tol: float | None = None,
    time_limit: float | None = None,
    starts: int = 1,
    seed: int = 0,
    engine: str = "auto",
    threads: int | None = None,
    comm: Any = None,
    callback: Callback | None = None,
    verbose: bool = False,
) -> Result:
    """Solve a two-stage problem. The result's `gap` says how near the optimum it is proved to be.

    Args:
        problem: A `BilinearProblem` or a `TwoStageProblem`.
        method: `auto`, `global`, `accelerated`, `dpme`, `sampled`, a baseline's name, or an object
            from `dpme.methods` or `dpme.baselines`. docs/methods.md compares them.
        x0: The first start, as a vector or by variable. By default the problem's own, or a
            central point.
        tol: What the relative KKT error must meet for `converged`, and with `global` or integers
            the proved gap too. By default 1e-6 for `auto` and `accelerated` without integers, and
            otherwise 1e-4.
        time_limit: Seconds for all starts together. Some are kept for scoring the last point.
        starts: How many starts to run. The best result is returned.
        seed: For the starts and all sampling.
        engine: What solves the subproblems: auto, kernel, highs, piqp, clarabel or gurobi.
        threads: By default one for each core, or one for each MPI rank.
        comm: An mpi4py communicator, all of whose ranks make this call.
        callback: Called with each row of the history, and "x", as a dict. Return True to stop.
        verbose: Print a log.
    """

    def read_arguments() -> Request:
        clock = Clock()
        with clock.phase("build"):
            lowered = lower(problem)
        model, chosen = lowered.model, find_method(method)
        if traits_of(chosen).presolves:
            with clock.phase("presolve"):
                model = _presolved(model)
        setup = make_setup(model, engine, 1 if threads is None and comm is not None else threads)
        tolerance = _tolerance(tol, model, chosen)
        if time_limit not in (None, math.inf):
            require_positive("time_limit", time_limit, zero=True)
        if callback is not None and not callable(callback):
            raise ModelError(f"callback is {callback!r}, but must be a function of one argument.")
        require_count("starts", starts)
        require_count("seed", seed, least=0)
        _require_suitable(chosen, model)
        start = model.start if x0 is None else lowered.point("x0", x0)
        start = None if start is None else start - model.origin
        limits = (tolerance, time_limit, starts, seed)
        return Request(setup, lowered, clock, chosen, start, *limits, callback, verbose)

    if comm is None:
        request = read_arguments()
        result = Driver(request).on(lambda seed: open_recourse(request.setup, seed))
    else:
        from dpme.recourse import mpi

        request = together(comm, read_arguments)
        result = mpi.lead_or_serve(comm, request.setup, lambda open_: Driver(request).on(open_))
    request.lowered.publish(result.x)
    return replace(result, _dual=Prices(request.lowered, request.setup, result.x, seed).of)


def _presolved(model: Model) -> Model:
    """The same problem, in numbers that suit the arithmetic."""
    if not isinstance(model.second, Second):
        return model
    first, second = big_m.tightened(model.first, model.second)
    return origin.centred(replace(model, first=first, second=second))


def _tolerance(tol: float | None, model: Model, method: Method) -> float:
    if tol is None:
        return Traits.tol if model.some_integer else traits_of(method).tol
    require_positive("tol", tol)
    return tol


def _require_suitable(method: Method, model: Model) -> None:
    traits = traits_of(method)
    if model.share is not None and not traits.decomposes:
        raise ModelError(f"{method.name} needs the whole problem, not one rank's share.")
    if (name := model.some_integer) and not traits.takes_integers:
        raise UnsupportedProblemError(
            f"{method.name} cannot take integer variables, such as {name}. "
            'Use method="auto" or "global", or relax them.'
        )
