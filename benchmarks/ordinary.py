"""Ordinary models against the extensive form: python benchmarks/ordinary.py [SECTION ...].

Everything runs on one thread. Our time includes compiling the cvxpy model, and a library's is its
solve alone. Run it on an idle machine. It needs the `dev` extra, and prints Markdown.
"""

import inspect
import json
from dataclasses import asdict
from functools import partial
from pathlib import Path

import extensive
from common import (
    Run,
    Skip,
    best_seconds,
    chosen,
    geometric_mean,
    heading,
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
from speed import GAMMA, microseconds, perturb, with_matrices

import dpme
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
    times = f"{ours.seconds:.3f}", library, f"{theirs.seconds:.3f}", f"{ratio:.2f}x"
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


def envelope(options):
    count = 200 if options.tiny else 100_000
    problem = with_matrices(power_planning(count), perturb)
    call = partial(dpme.envelope, problem, problem.start, GAMMA, threads=1)
    ours = 1e6 * best_seconds({"envelope": call}, repeats=3)["envelope"] / count
    some = min(count, 2000)
    fewer = with_matrices(power_planning(some), perturb)
    theirs = microseconds(fewer, [PiqpEngine(1e-8)], some, repeats=3)["piqp"]
    title = f"Power planning at S = {count:,}, W perturbed: microseconds a scenario"
    heading(title, "a whole call of envelope", "a reused PIQP model", "ratio")
    row(f"{ours:.1f}", f"{theirs:.1f}", f"{theirs / ours:.1f}x")


SECTIONS = convex, tenfold, smps, capacity, ipopt, envelope

if __name__ == "__main__":
    parser = parser_for(__doc__, SECTIONS)
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the rivals' times")
    parser.add_argument(
        "--winners-only", action="store_true", help="in tenfold, only the library that won convex"
    )
    parser.add_argument("--time-limit", type=float, default=600.0, help="for any one solve")
    run_sections(parser, SECTIONS)
