"""`dpme solve`, alone or as one of several MPI ranks."""

import argparse
import math
import os
import warnings
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

import dpme
from dpme.cli import output
from dpme.cli.exits import Exit, complain, diagnosis
from dpme.cli.launcher import communicator, together
from dpme.driver.result import Result
from dpme.errors import DPMEError, ModelError
from dpme.frontends import naming
from dpme.frontends.arrays.problem import BilinearProblem
from dpme.frontends.lowered import lower
from dpme.frontends.smps.files import locate
from dpme.frontends.summary import some_scenarios
from dpme.model.fields import Array
from dpme.support.settings import require_count

_SETTINGS = ("method", "tol", "time_limit", "starts", "seed", "engine", "threads")


def run_solve(options: argparse.Namespace) -> int:
    comm = communicator()
    if comm is None:
        return _run(options, None)
    if comm.rank:
        warnings.simplefilter("ignore")
    try:
        return _run(options, comm)
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, DPMEError) and not isinstance(error, MemoryError):
            # Every rank raises these together, so one message is enough.
            code = diagnosis(error)[0] if comm.rank else complain(error)
            comm.Barrier()
            return code
        # This rank may be alone, and the others would wait for it forever.
        code = complain(error)
        comm.Abort(code)
        return code


def _run(options: argparse.Namespace, comm: Any) -> int:
    speaks = comm is None or comm.rank == 0
    destinations = {
        f"--{name}": path for name in ("json", "csv") if (path := getattr(options, name))
    }
    verbose = speaks and not options.quiet and output.STANDARD_OUTPUT not in destinations.values()
    with together(comm):
        _require_consistent(options)
        if speaks:
            sources = [*_sources(options.path), *filter(None, [options.distances])]
            output.require_writable(destinations, sources)
        whole = problem = _read(options)
        if options.samples is not None:
            problem = whole.sample(options.samples, options.seed or 0)
    if comm is not None and len(set(comm.allgather((repr(whole), repr(problem))))) > 1:
        raise ModelError(
            f"The ranks read different problems from {options.path}. Give each the same files, "
            "and enough memory to enumerate the scenarios."
        )
    result = dpme.solve(problem, comm=comm, verbose=verbose, **_given(options, *_SETTINGS))
    known = lower(problem).model.names
    names = [known.of("x", index) for index in range(len(result.x))]
    document = output.document(options.path, problem, result, names, problem is not whole)

    def save() -> None:
        with together(comm):
            if speaks and options.json:
                output.write_json(options.json, document)

    # Whatever fails after the solve, its result is still shown and saved.
    with ExitStack() as afterwards:
        afterwards.callback(save)
        if verbose:
            afterwards.callback(lambda: print(output.listing(names, result.x, document)))
        if options.csv and _has_recourse(result, "--csv"):
            _write_table(options, problem, result.x, comm, speaks)
        is_wanted = options.gap_interval and result.status != "interrupted"
        if is_wanted and _has_recourse(result, "--gap-interval"):
            document["gap_interval"] = _gap_interval(options, whole, result.x, comm)
    codes = {"converged": Exit.CONVERGED, "interrupted": Exit.INTERRUPTED}
    return codes.get(result.status, Exit.NOT_CONVERGED)


def _given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options that were given, so that the others keep the library's defaults."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _require_consistent(options: argparse.Namespace) -> None:
    if options.cvar_weight is not None and options.cvar is None:
        raise ModelError("--cvar-weight needs --cvar ALPHA.")
    if (options.wasserstein is None) != (options.distances is None):
        raise ModelError("--wasserstein RADIUS and --distances FILE need each other.")
    for name, least in ("samples", 1), ("batches", 2), ("batch_size", 1):
        if (count := getattr(options, name)) is not None:
            flag = f"--{name.replace('_', '-')}"
            require_count(flag, count, least)
            if name != "samples" and not options.gap_interval:
                raise ModelError(f"{flag} needs --gap-interval.")


def _is_saved(path: Path) -> bool:
    from zipfile import is_zipfile

    return os.path.isfile(path) and (path.suffix.lower() == ".npz" or is_zipfile(path))


def _sources(path: Path) -> list[Path]:
    """The files that hold the problem. If they cannot be found, reading them will say so."""
    with suppress(ModelError):
        files = locate(path)
        return [path, files.core, files.time, files.stoch]
    return [path]


def _risk(options: argparse.Namespace) -> dpme.RiskMeasure | None:
    if options.cvar is not None:
        weight = {} if options.cvar_weight is None else {"weight": options.cvar_weight}
        return dpme.CVaR(options.cvar, **weight)
    if options.entropic is not None:
        return dpme.Entropic(options.entropic)
    if options.semideviation is not None:
        return dpme.Semideviation(options.semideviation)
    if options.wasserstein is not None:
        return dpme.Wasserstein(options.wasserstein, _distances(options.distances))
    return dpme.WorstCase() if options.worst_case else None


def _distances(path: Path) -> Any:
    try:
        if path.suffix.lower() == ".npy":
            return np.load(path)
        return np.loadtxt(path, delimiter=",", ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError, EOFError) as error:
        raise ModelError(
            f"--distances: {path} is not a .npy array, or a table of numbers between commas with "
            f"no header: {error}"
        ) from None


def _read(options: argparse.Namespace) -> BilinearProblem:
    risk = _risk(options)
    if _is_saved(options.path):
        from dpme.study.running.instances import load

        problem: BilinearProblem = load(options.path, options.relax_integers)
    else:
        problem = dpme.read_smps(options.path, options.relax_integers)
    problem.risk = risk or problem.risk
    return problem


def _has_recourse(result: Result, flag: str) -> bool:
    if not math.isfinite(result.objective):
        warnings.warn(f"{flag} is skipped: x leaves a scenario with no recourse.", stacklevel=1)
    return math.isfinite(result.objective)


def _write_table(
    options: argparse.Namespace, problem: BilinearProblem, x: Array, comm: Any, speaks: bool
) -> None:
    at = dpme.evaluate(problem, x, comm=comm, **_given(options, "seed", "engine", "threads"))
    with together(comm):
        if speaks:
            model = lower(problem).model
            rows = naming.every(model.names.second_rows, "", some_scenarios(model).W.height)
            output.write_csv(options.csv, at.to_frame({f"dual({row})": row for row in rows}))


def _gap_interval(
    options: argparse.Namespace, problem: BilinearProblem, x: Array, comm: Any
) -> list[float]:
    given = _given(options, "batches", "seed", "time_limit", "engine", "threads")
    if options.batch_size is not None:
        given["samples"] = options.batch_size
    if options.method == "global":  # Of the methods, only it proves more than the default.
        given |= _given(options, "method", "tol")
    return list(dpme.gap_interval(problem, x, comm=comm, **given))
