"""Ordinary models against the extensive form: python benchmarks/ordinary.py [SECTION ...].

Everything runs on one thread. Our time includes compiling the cvxpy model, and a library's is its
solve alone. Run it on an idle machine. It needs the `dev` extra, and prints Markdown.
"""

import csv
import inspect
import json
import subprocess
import sys
import tempfile
from dataclasses import asdict
from functools import partial
from pathlib import Path

import extensive
import numpy as np
from common import (
    Run,
    Skip,
    best_seconds,
    chosen,
    geometric_mean,
    heading,
    in_new_process,
    outside,
    outside_model,
    parser_for,
    quickest,
    row,
    run_sections,
    say,
    timed_solve,
)
from models import MODELS, machine_capacity
from speed import GAMMA, MPIEXEC, microseconds, perturb, with_matrices

import dpme
from dpme.engines.kernel.symbolic import plan_for
from dpme.engines.piqp import PiqpEngine
from dpme.families import power_planning

OUTSIDE_CONVEX = (
    "assemble_to_order",
    "capacity_storage",
    "cvar_portfolio",
    "facility",
    "hydro",
    "log_portfolio",
    "revenue_management",
    "transshipment",
)
LIBRARIES = {
    "Clarabel": extensive.with_clarabel,
    "HiGHS, interior point": partial(extensive.with_highs, solver="ipm", run_crossover="off"),
    "HiGHS, simplex": partial(extensive.with_highs, solver="simplex"),
}
COLUMNS = "problem", "S", "status", "error", "dpme (s)", "best library", "its seconds", "ratio"
_TOO_MANY_SCENARIOS = 1_000_000  # For a library on the extensive form.
_winners = {}


def remembered(options, key, measure):
    """A rival's name and Run, from the cache if one is given and holds them."""
    path, key = options.cache, key + ", tiny" * options.tiny
    cache = json.loads(path.read_text()) if path and path.exists() else {}
    if key not in cache:
        name, run = measure()
        cache[key] = name, asdict(run) | {"x": []}
        if path:
            path.with_suffix(".part").write_text(json.dumps(cache, indent=1))
            path.with_suffix(".part").replace(path)
    return cache[key][0], Run(**cache[key][1])


def best_library(program, seconds, favourite, only_favourite):
    """Each library is stopped once it has taken longer than the best so far."""
    solvers = dict(LIBRARIES)
    if program.cones or program.P.nnz:
        solvers = {"Clarabel": extensive.with_clarabel}
        solvers |= {} if program.cones else {"HiGHS, active set": extensive.with_highs}
    if only_favourite and favourite:
        solvers = {favourite: solvers[favourite]}
    best = f"{' and '.join(solvers)}, stopped", Run("failed", seconds)
    for name in sorted(solvers, key=lambda name: name != favourite):
        run = quickest(partial(solvers[name], program, best[1].seconds))
        if run.status == "converged" and run.seconds < best[1].seconds:
            best = name, run
    return best


def compare(options, name, count, make):
    """Print a problem's row, and return the library's time over ours."""

    def measure():
        problem = make()
        is_cvxpy = isinstance(problem, dict)
        program = extensive.of_cvxpy(**problem) if is_cvxpy else extensive.of_arrays(problem)
        return best_library(program, options.time_limit, _winners.get(name), options.winners_only)

    library, theirs = remembered(options, f"{name}, S = {count}", measure)
    _winners[name] = library
    ours = quickest(lambda: timed_solve(make(), time_limit=options.time_limit))
    # Where no library finished, the ratio is a lower bound, and our gap stands for the error.
    error = ours.error(theirs.objective) if theirs.status == "converged" else ours.gap
    ratio = theirs.seconds / ours.seconds
    times = f"{ours.seconds:.4f}", library, f"{theirs.seconds:.4f}", f"{ratio:.2f}x"
    row(name, f"{count:,}", ours.status, f"{error:.0e}", *times)
    return ratio


def _convex(options, factor, what):
    makers = {model.__name__: model for model in MODELS}
    try:
        makers = {name: outside_model(options, name)["parts"] for name in OUTSIDE_CONVEX} | makers
    except Skip as reason:
        say(f"The models from outside the project are left out, as {reason}.")
    heading(what, *COLUMNS)
    ratios = []
    for name in chosen(makers, options):
        count = factor * (4 if options.tiny else _default_count(makers[name]))
        ratios.append(compare(options, name, count, partial(makers[name], S=count)))
    if ratios:
        say(f"The geometric mean of these {len(ratios)} ratios is {geometric_mean(ratios):.1f}.")


def _default_count(make):
    return inspect.signature(make).parameters["S"].default


def convex(options):
    _convex(options, 1, "Convex models")


def tenfold(options):
    _convex(options, 10, "Convex models at ten times the scenarios")


def smps(options):
    folders = {path.name: path for path in outside(options, "smps").iterdir() if path.is_dir()}
    heading("SMPS problems, with integers relaxed", *COLUMNS)
    for name in chosen(sorted(folders), options):
        read = partial(dpme.read_smps, folders[name], relax_integers=True)
        count = (problem := read()).scenario_count
        if count is None or (options.tiny and count > 3):  # A sampler has no extensive form.
            continue
        if count < _TOO_MANY_SCENARIOS:
            compare(options, name, count, read)
            continue
        ours = timed_solve(problem, time_limit=options.time_limit)
        figures = ours.status, f"{ours.gap:.0e}", f"{ours.seconds:.3f}"
        row(name, f"{count:,}", *figures, "not run", "", "")


def storm(options):
    """Its eight scenarios give each right-hand side its values, which are drawn independently."""
    few = dpme.read_smps(outside(options, "smps/stormG2_8"))
    count, rows = 16 if options.tiny else 1000, few.scenarios.W.shape[-2]
    drawn = np.random.default_rng(0).integers(few.scenario_count, size=(count, rows))

    def draw(arrays):
        del arrays["prob"]
        for name in "h_lo", "h_hi":
            values = np.broadcast_to(arrays[name], (few.scenario_count, rows))
            arrays[name] = np.take_along_axis(values, drawn, axis=0)

    heading("storm, with more scenarios", *COLUMNS)
    compare(options, "storm", count, partial(with_matrices, few, draw))


def capacity(options):
    heading("The capacity LP, with incomplete recourse", *COLUMNS)
    sizes = [(20, 2, 1), (100, 5, 2), (300, 2, 3), (300, 4, 4), (300, 20, 5)]
    for size in sizes[: 1 if options.tiny else None]:
        name = f"{size[0]} machines, seed {size[2]}"
        compare(options, name, size[1], partial(machine_capacity, *size))


def ipopt(options):
    count, ratios = 50 if options.tiny else 10_000, {"auto": [], "accelerated": []}
    columns = "seed", "method", "its seconds", "IPOPT's", "ratio", "excess over IPOPT"
    heading(f"Power planning at S = {count:,}, in a warm process", *columns)
    for seed in 1, 2, 3:
        problem = power_planning(count, seed)
        key = f"power planning, seed {seed}"
        theirs = remembered(options, key, lambda p=problem: ("IPOPT", timed_solve(p, "ipopt")))[1]
        for method, found in ratios.items():
            ours = quickest(partial(timed_solve, problem, method), repeats=5)
            found.append(theirs.seconds / ours.seconds)
            excess = (ours.objective - theirs.objective) / abs(theirs.objective)
            times = f"{ours.seconds:.3f}", f"{theirs.seconds:.1f}"
            row(seed, method, *times, f"{found[-1]:.0f}x", f"{excess:.0e}")
    for method, found in ratios.items():
        say(f"The geometric mean of the ratios is {geometric_mean(found):.0f} for {method}.")


def recorded(options):
    """Each solve is the first of its process."""
    count = 50 if options.tiny else 10_000
    overrides = "experiment=single", f"instance.scenarios={count}", "solver=auto,ipopt"
    with tempfile.TemporaryDirectory() as folder:
        for command in ("init", "."), ("study", *overrides, "--", "--cores", "1"):
            command = [sys.executable, "-m", "dpme", *command]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        with Path(folder, "results", "default", "runs.csv").open() as file:
            runs = {(run["seed"], run["solver"]): run for run in csv.DictReader(file)}
    title = f"Power planning at S = {count:,}, as a study records it"
    heading(title, "seed", "status", "auto (s)", "IPOPT (s)", "ratio")
    ratios = []
    for seed in sorted({seed for seed, _ in runs}):
        ours, theirs = (float(runs[seed, name]["solver_seconds"]) for name in ("auto", "ipopt"))
        ratios.append(theirs / ours)
        row(
            seed, runs[seed, "auto"]["status"], f"{ours:.3f}", f"{theirs:.1f}", f"{ratios[-1]:.0f}x"
        )
    say(f"The geometric mean of the ratios is {geometric_mean(ratios):.0f}.")


def envelope(options):
    some = 200 if options.tiny else 2000
    fewer = with_matrices(power_planning(some), perturb)
    title = "Power planning, W perturbed: microseconds a scenario"
    heading(title, "S", "a first call of envelope", "a reused PIQP model", "ratio")
    for count in (some,) if options.tiny else (10_000, 100_000):
        ours = theirs = np.inf
        for seed in range(1, 8):  # In turns, since a machine's speed drifts.
            problem = with_matrices(power_planning(count, seed), perturb)
            plan_for.cache_clear()
            call = partial(dpme.envelope, problem, problem.start, GAMMA, threads=1)
            ours = min(ours, 1e6 * best_seconds({"envelope": call}, repeats=1)["envelope"] / count)
            theirs = min(theirs, microseconds(fewer, [PiqpEngine(1e-8)], some, repeats=1)["piqp"])
        row(f"{count:,}", f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}x")


def ranks(options):
    """In transport each rank is given only its share. Memory is what the solve adds to a rank."""
    columns = "problem", "S", "status", "1 rank (s)", "2 ranks (s)", "speed-up"
    heading("The interior-point run on MPI ranks", *columns, "objectives differ by", "GB a rank")
    counts = {"transport": 20_000, "crops": 30_000, "rendezvous": 15_000}
    for name in chosen(counts, options):
        count = counts[name] // (20 if options.tiny else 1)
        one, two = (
            in_new_process("on_ranks.py", name, count, launcher=[*MPIEXEC, "-n", size])
            for size in "12"
        )
        times = f"{one['seconds']:.2f}", f"{two['seconds']:.2f}"
        ratio, error = one["seconds"] / two["seconds"], abs(two["objective"] / one["objective"] - 1)
        memory = f"{one['gb']:.2f}, {two['gb']:.2f}"
        row(name, f"{count:,}", two["status"], *times, f"{ratio:.2f}x", f"{error:.0e}", memory)


SECTIONS = convex, tenfold, smps, storm, capacity, ipopt, recorded, envelope, ranks

if __name__ == "__main__":
    parser = parser_for(__doc__, SECTIONS)
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the rivals' times")
    parser.add_argument(
        "--winners-only", action="store_true", help="in tenfold, only the library that won convex"
    )
    parser.add_argument("--time-limit", type=float, default=600.0, help="for any one solve")
    run_sections(parser, SECTIONS)
