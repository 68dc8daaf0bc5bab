"""The `dpme` command. Its exit codes and its JSON result are described in docs/formats.md."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dpme.cli.exits import Exit, complain, needing_extra
from dpme.cli.output import version
from dpme.cli.solving import run_solve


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
            return complain(error)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="dpme", description="Two-stage stochastic programs with nonconvex recourse."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    codes = ", ".join(f"{code} {code.name.lower().replace('_', ' ')}" for code in Exit)
    solve = commands.add_parser(
        "solve",
        help="solve a problem in SMPS or .npz form",
        description="Solve a problem. Ctrl-C and the time limit give the best point so far.",
        epilog=f"Exit codes: {codes}.",
    )
    solve.set_defaults(run=run_solve)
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
        print(f"dpme {version()}")
        parser.exit()


def _port(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 2**16):
        raise argparse.ArgumentTypeError(f"'{text}' is not a number from 1 to 65535")
    return int(text)


def _init(options: argparse.Namespace) -> int:
    with needing_extra("study", "dpme init"):
        from dpme.study.commands import init

        return init(options.folder)


def _ui(options: argparse.Namespace) -> int:
    with needing_extra("study", "dpme ui"):
        from dpme.study.commands import ui

        return ui(options.port)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"dpme: warning: {message}", file=sys.stderr)
