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
        options = _parse(sys.argv[1:] if argv is None else list(argv))
    except SystemExit as stop:
        return int(stop.code or 0)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            return int(options.run(options))
        except (Exception, KeyboardInterrupt) as error:
            return complain(error)


def _parse(words: list[str]) -> argparse.Namespace:
    """Overrides may stand between the options of `dpme study`, and Snakemake's follow `--`."""
    parser = _parser()
    if words[:1] != ["study"]:
        return parser.parse_args(words)
    end = words.index("--") if "--" in words else len(words)
    options, rest = parser.parse_known_args(words[:end])
    if unknown := [word for word in rest if word.startswith("-")]:
        parser.exit(2, f"dpme: error: {unknown[0]} is not an option. Put Snakemake's after --.\n")
    options.overrides += rest
    options.snakemake = words[end + 1 :]
    return options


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
    add("--method", metavar="NAME", help="auto (default), global, accelerated, dpme, highs, ...")
    add("--tol", type=float, help="tolerance on the KKT errors, and on the proved gap")
    add("--time-limit", type=float, metavar="SECONDS", help="for the solve (default: none)")
    add("--starts", type=int, metavar="N", help="run from N points and keep the best (default: 1)")
    add("--seed", type=int, metavar="N", help="for the starts and the samples (default: 0)")
    add("--engine", metavar="NAME", help="auto (default), kernel, highs, piqp, clarabel or gurobi")
    add("--threads", type=int, metavar="N", help="default: one for each core or MPI rank")
    add("--relax-integers", action="store_true", help="treat integer variables as continuous")
    risk = solve.add_mutually_exclusive_group().add_argument
    risk("--cvar", type=float, metavar="ALPHA", help="optimise the worst 1 - ALPHA of scenarios")
    risk("--worst-case", action="store_true", help="optimise the worst scenario")
    risk("--entropic", type=float, metavar="AVERSION", help="optimise the entropic risk")
    risk("--semideviation", type=float, metavar="W", help="add W times the upper semideviation")
    risk("--wasserstein", type=float, metavar="RADIUS", help="the worst mean within this radius")
    add("--distances", type=Path, metavar="FILE", help="for --wasserstein: S by S, .npy or .csv")
    add("--cvar-weight", type=float, metavar="W", help="for --cvar: its weight (default: 1)")
    add("--samples", type=int, metavar="N", help="draw N scenarios, and solve for those")
    add("--gap-interval", action="store_true", help="estimate how far x is from the true optimum")
    add("--batches", type=int, metavar="N", help="for the gap interval (default: 10)")
    add("--batch-size", type=int, metavar="N", help="scenarios in each batch (default: 1000)")
    add("--json", type=Path, metavar="FILE", help="write the result; - is standard output")
    add("--csv", type=Path, metavar="FILE", help="write each scenario's outcome, values and duals")
    add("--quiet", "-q", action="store_true", help="print only warnings and errors")

    init = commands.add_parser("init", help="copy the study's workflow and settings to a folder")
    init.set_defaults(run=_init)
    init.add_argument("folder", type=Path, metavar="DIR", help="where the study will live")

    _add_study(commands.add_parser("study", help="run a study, with Hydra's overrides"))

    ui = commands.add_parser("ui", help="browse this folder's study in MLflow")
    ui.set_defaults(run=_ui)
    ui.add_argument("--port", type=_port, default=5000, help="the local port (default: 5000)")
    return parser


def _add_study(study: argparse.ArgumentParser) -> None:
    study.description = "Run the study that this folder lies in, and write its report."
    study.epilog = "Options after -- go to Snakemake, as in: dpme study -- --profile profiles/slurm"
    study.set_defaults(run=_study)
    add = study.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="as in study=smoke instance.sigma=2,5")
    add("--cores", "-c", metavar="N", help="the most to use (default: all)")
    add("--multirun", "-m", action="store_true", help=argparse.SUPPRESS)  # Lists always sweep.
    instead = study.add_mutually_exclusive_group().add_argument
    instead("--dry-run", "-n", action="store_true", help="check the settings and count the jobs")
    instead("--list", action="store_true", help="list the solvers, families and keys")
    instead("--cfg", action="store_true", help="print the resolved config of each run")
    instead("--foreground", action="store_true", help="run one solver on one instance, to debug")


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


def _study(options: argparse.Namespace) -> int:
    with needing_extra("study", "dpme study"):
        from dpme.study import commands, front

        commands.enter_study()
        if options.list:
            return front.show_choices()
        if options.cfg:  # Hydra's users type --cfg job.
            return front.show_configs([word for word in options.overrides if word != "job"])
        if options.foreground:
            return front.run_in_foreground(options.overrides)
        counting = ["--dry-run", "--quiet", "rules", "host"] if options.dry_run else []
        # A cluster's profile has its own limit, and this machine's cores must not replace it.
        has_profile = any(
            word.startswith(("--profile", "--executor")) for word in options.snakemake
        )
        cores = [f"--cores={options.cores or 'all'}"] if options.cores or not has_profile else []
        return front.run(options.overrides, [*cores, *counting, *options.snakemake])


def _ui(options: argparse.Namespace) -> int:
    with needing_extra("study", "dpme ui"):
        from dpme.study.commands import ui

        return ui(options.port)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"dpme: warning: {message}", file=sys.stderr)
