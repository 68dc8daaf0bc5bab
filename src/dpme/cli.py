"""The `dpme` command. Its exit codes and its JSON result are described in docs/formats.md."""

from __future__ import annotations

import argparse
import io
import json
import math
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any

import dpme
from dpme._files import replacing
from dpme.errors import (
    DPMEError,
    InfeasibleError,
    ModelError,
    SolverUnavailableError,
    UnboundedError,
)
from dpme.problems.bilinear import BilinearProblem
from dpme.problems.fields import Array

__all__ = ["main"]

_RESULT_VERSION = 1
_MOST_LISTED = 20
_SETTINGS = ("method", "tol", "time_limit", "starts", "seed", "engine", "threads")
_STANDARD_OUTPUT = Path("-")


class _Exit(IntEnum):
    CONVERGED = 0
    INTERNAL_ERROR = 1
    BAD_INPUT = 2  # as in argparse
    NOT_CONVERGED = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    UNAVAILABLE = 6
    INTERRUPTED = 130  # a shell's code for SIGINT
    OUTPUT_CLOSED = 141  # and for SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            # Names from a file may not fit the terminal's encoding, and logs are often piped.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        options = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return int(options.run(options))
        except (Exception, KeyboardInterrupt) as error:
            return _complain(error)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dpme", description="Two-stage stochastic programs with nonconvex recourse."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    codes = ", ".join(f"{code} {code.name.lower().replace('_', ' ')}" for code in _Exit)
    solve = commands.add_parser(
        "solve",
        help="solve a problem in SMPS or .npz form",
        description="Solve a problem. Ctrl-C and the time limit give the best point so far.",
        epilog=f"Exit codes: {codes}.",
    )
    solve.set_defaults(run=_solve)
    add = solve.add_argument
    add("path", type=Path, metavar="PATH", help="an SMPS folder or file, or a saved .npz problem")
    add("--method", metavar="NAME", help="accelerated (default), dpme, sampled, ipopt, ...")
    add("--tol", type=float, help="tolerance on the KKT errors")
    add("--time-limit", type=float, metavar="SECONDS", help="for the solve (default: none)")
    add("--starts", type=int, metavar="N", help="run from N points and keep the best (default: 1)")
    add("--seed", type=int, metavar="N", help="for the starts and the samples (default: 0)")
    add("--engine", metavar="NAME", help="auto (default), kernel, piqp, clarabel or gurobi")
    add("--threads", type=int, metavar="N", help="default: one for each core or MPI rank")
    add("--relax-integers", action="store_true", help="treat integer variables as continuous")
    add("--json", type=Path, metavar="FILE", help="write the result; - is standard output")
    add("--quiet", "-q", action="store_true", help="print only warnings and errors")

    init = commands.add_parser("init", help="copy the study's workflow and settings to a folder")
    init.set_defaults(run=_init)
    init.add_argument("folder", type=Path, metavar="DIR", help="where the study will live")

    ui = commands.add_parser("ui", help="browse this folder's study in MLflow")
    ui.set_defaults(run=_ui)
    ui.add_argument("--port", type=_port, default=5000, help="the local port (default: 5000)")
    return parser


class _Version(argparse.Action):
    """Unlike argparse's own action, this looks the version up only when asked."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"dpme {_version()}")
        parser.exit()


def _version() -> str:
    from importlib.metadata import version

    return version("dpme")


def _port(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 2**16):
        raise argparse.ArgumentTypeError(f"'{text}' is not a number from 1 to 65535")
    return int(text)


def _init(options: argparse.Namespace) -> int:
    with _extra("study", "dpme init"):
        from dpme.study.commands import init

        return init(options.folder)


def _ui(options: argparse.Namespace) -> int:
    with _extra("study", "dpme ui"):
        from dpme.study.commands import ui

        return ui(options.port)


@contextmanager
def _extra(name: str, use: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise SolverUnavailableError(
            f"{use} needs {error.name}, which is not installed. Install the extra: dpme[{name}]."
        ) from None


def _solve(options: argparse.Namespace) -> int:
    comm = _communicator()
    if comm is None:
        return _run(options, None)
    if comm.rank:
        warnings.simplefilter("ignore")
    try:
        return _run(options, comm)
    except DPMEError as error:
        # Every rank raises these together, so one message is enough.
        code = _diagnosis(error)[0] if comm.rank else _complain(error)
        comm.Barrier()
    except (Exception, KeyboardInterrupt) as error:
        # This rank may be alone, and the others would wait for it forever.
        code = _complain(error)
        comm.Abort(code)
    return code


def _run(options: argparse.Namespace, comm: Any) -> int:
    speaks = comm is None or comm.rank == 0
    verbose = speaks and not options.quiet and options.json != _STANDARD_OUTPUT
    with _together(comm):
        if speaks and options.json:
            _require_writable(options.json, options.path)
        problem = _read(options.path, options.relax_integers)
    if comm is not None and len(set(comm.allgather(repr(problem)))) > 1:
        raise ModelError(
            f"The ranks read different problems from {options.path}. Give each the same files, "
            "and enough memory to enumerate the scenarios."
        )
    given = {name: value for name in _SETTINGS if (value := getattr(options, name)) is not None}
    result = dpme.solve(problem, comm=comm, verbose=verbose, **given)
    names = [problem._names.of("x", index) for index in range(len(result.x))]
    with _together(comm):
        try:
            if speaks and options.json:
                _write(options.json, _document(options.path, problem, result, names))
        finally:
            if verbose:
                print(_listing(names, result.x))
    codes = {"converged": _Exit.CONVERGED, "interrupted": _Exit.INTERRUPTED}
    return codes.get(result.status, _Exit.NOT_CONVERGED)


def _read(path: Path, relax_integers: bool) -> BilinearProblem:
    if os.path.isfile(path):
        from zipfile import is_zipfile

        if path.suffix.lower() == ".npz" or is_zipfile(path):
            return dpme.load(path)
    return dpme.read_smps(path, relax_integers)


def _communicator() -> Any:
    """MPI's world, if a launcher started this process as one of several."""
    variables = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE"]
    if "PMIX_RANK" in os.environ:
        variables.append("SLURM_STEP_NUM_TASKS")
    sizes = [os.environ.get(name, "") for name in variables]
    size = next((int(text) for text in sizes if text.isdecimal()), 1)
    if size < 2:
        return None
    with _extra("mpi", f"A solve on {size} ranks"):
        from mpi4py import MPI
    if MPI.COMM_WORLD.size != size:
        raise SolverUnavailableError(
            f"The launcher started {size} ranks, but MPI sees {MPI.COMM_WORLD.size}. "
            "Use the mpiexec of the MPI library that mpi4py loads."
        )
    return MPI.COMM_WORLD


@contextmanager
def _together(comm: Any) -> Iterator[None]:
    """Raise on all ranks a dpme error that any of them meets in the block."""
    if comm is None:
        yield
        return
    failure = None
    try:
        yield
    except DPMEError as error:
        failure = error
    for rank, found in enumerate(comm.allgather(failure)):
        if found is not None:
            raise type(found)(f"On rank {rank}: {found}") if rank else found


def _is_stream(path: Path) -> bool:
    """Devices and pipes are written to, never replaced."""
    return path.is_char_device() or path.is_fifo() or path == Path("/dev/stdout")


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ModelError(f"Cannot write {path}: {error.strerror}.") from None


def _require_writable(path: Path, source: Path) -> None:
    with _writing(path):
        if path == _STANDARD_OUTPUT or _is_stream(path):
            return
        if path.is_dir():
            raise ModelError(f"Cannot write {path}: it is a folder. Give --json a file's name.")
        if path.exists() and os.path.exists(source) and path.samefile(source):
            raise ModelError(f"--json would overwrite the problem, {path}. Choose another name.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()


def _write(path: Path, document: dict[str, Any]) -> None:
    text = json.dumps(document, indent=2, allow_nan=False) + "\n"
    if path == _STANDARD_OUTPUT:
        print(text, end="")
        return
    with _writing(path), path.open("ab") if _is_stream(path) else replacing(path.resolve()) as file:
        file.write(text.encode())


def _document(
    path: Path, problem: BilinearProblem, result: Any, names: list[str]
) -> dict[str, Any]:
    def number(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    return {
        "format_version": _RESULT_VERSION,
        "dpme_version": _version(),
        "problem": str(path),
        "scenarios": problem.scenario_count,
        "sense": "min" if problem.sign == 1 else "max",
        "status": result.status,
        "message": result.message,
        "objective": number(result.objective),
        "interval": None if result.interval is None else [*map(number, result.interval)],
        "kkt_abs": number(result.kkt_abs),
        "kkt_rel": number(result.kkt_rel),
        "iterations": int(result.iterations),
        "seconds": number(result.seconds),
        "names": names,
        "x": [*map(number, result.x)],
    }


def _listing(names: list[str], x: Array) -> str:
    """The solution by name. Of a long one, the largest entries, in their own order."""
    shown = sorted(sorted(range(len(x)), key=lambda index: -abs(x[index]))[:_MOST_LISTED])
    width = max(len(names[index]) for index in shown)
    lines = ["", "First-stage solution"]
    lines += [f"  {names[index]:<{width}}  {x[index] + 0.0:>16.9g}" for index in shown]
    if len(shown) < len(x):
        lines.append(f"  ... and {len(x) - len(shown):,} no larger in size; --json lists them all.")
    return "\n".join(lines)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"dpme: warning: {message}", file=sys.stderr)


def _diagnosis(error: BaseException) -> tuple[_Exit, str]:
    for kind, code in (
        (InfeasibleError, _Exit.INFEASIBLE),
        (UnboundedError, _Exit.UNBOUNDED),
        (SolverUnavailableError, _Exit.UNAVAILABLE),
        (ModelError, _Exit.BAD_INPUT),
        (DPMEError, _Exit.INTERNAL_ERROR),
    ):
        if isinstance(error, kind):
            return code, str(error)
    if isinstance(error, KeyboardInterrupt):
        return _Exit.INTERRUPTED, "Interrupted."
    if isinstance(error, MemoryError):
        return _Exit.BAD_INPUT, "Out of memory. Use fewer scenarios, or a larger machine."
    if isinstance(error, OSError):
        return _Exit.BAD_INPUT, str(error)
    return _Exit.INTERNAL_ERROR, (
        f"Unexpected {type(error).__name__}: {error}. This is a bug in dpme; "
        "set PYTHONDEVMODE=1 for the traceback."
    )


def _complain(error: BaseException) -> _Exit:
    if isinstance(error, BrokenPipeError):
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _Exit.OUTPUT_CLOSED
    if sys.flags.dev_mode:
        sys.excepthook(type(error), error, error.__traceback__)
    code, message = _diagnosis(error)
    print(f"dpme: error: {message}", file=sys.stderr)
    return code
