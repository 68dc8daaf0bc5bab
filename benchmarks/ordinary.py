"""Ordinary models against the extensive form and the release: python benchmarks/ordinary.py.

Everything runs on one thread. Our time includes compiling the cvxpy model, and a library's is its
solve alone. Run it on an idle machine. It needs the `dev` extra, and prints Markdown.
"""

import csv
import inspect
import json
import os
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
    target,
    timed_solve,
    transport,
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
OUTSIDE_NONCONVEX = (
    "maxflow_interdiction",
    "price_newsvendor",
    "retrofit_mixture",
    "scale_economies",
)
LIBRARIES = {
    "Clarabel": extensive.with_clarabel,
    "HiGHS, interior point": partial(extensive.with_highs, solver="ipm", run_crossover="off"),
    "HiGHS, simplex": partial(extensive.with_highs, solver="simplex"),
}
COLUMNS = "problem", "S", "status", "error", "dpme (s)", "best library", "its seconds", "ratio"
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
    """Print a problem's row, and return the ratio and whether it keeps within both limits."""

    def measure():
        problem = make()
        is_cvxpy = isinstance(problem, dict)
        program = extensive.of_cvxpy(**problem) if is_cvxpy else extensive.of_arrays(problem)
        return best_library(program, options.time_limit, _winners.get(name), options.winners_only)

    library, theirs = remembered(options, f"{name}, S = {count}", measure)
    _winners[name] = library
    # Ten times the allowance shows a miss well enough.
    limit = min(options.time_limit, 10 * (1.5 * theirs.seconds + 0.2))
    ours = quickest(lambda: timed_solve(make(), time_limit=limit))
    # Where no library finished, the ratio is a lower bound, and our gap stands for the error.
    error = ours.error(theirs.objective) if theirs.status == "converged" else ours.gap
    ratio = theirs.seconds / ours.seconds
    times = f"{ours.seconds:.3f}", library, f"{theirs.seconds:.3f}", f"{ratio:.2f}x"
    row(name, f"{count:,}", ours.status, f"{error:.0e}", *times)
    is_right = ours.status == "converged" and error <= 1e-5
    return ratio, is_right, ours.seconds <= 1.5 * theirs.seconds + 0.2


def limits_hold(what, outcomes):
    for text, index in ("converges within 1e-5", 1), ("takes at most 1.5 times + 0.2 s", 2):
        misses = [name for name, outcome in outcomes.items() if not outcome[index]]
        but = f", except on {'; '.join(misses)}" if misses else ""
        target(f"{what}: the default {text}{but}.", not misses)


def _convex(options, factor, what):
    makers = {model.__name__: model for model in MODELS}
    try:
        makers = {name: outside_model(name)["parts"] for name in OUTSIDE_CONVEX} | makers
    except Skip as reason:
        print(f"\nThe outside models are left out, as {reason}.")
    heading(what, *COLUMNS)
    outcomes = {}
    for name in chosen(makers, options):
        count = factor * (4 if options.tiny else _default_count(makers[name]))
        outcomes[name] = compare(options, name, count, partial(makers[name], S=count))
    if outcomes:
        mean = geometric_mean([outcome[0] for outcome in outcomes.values()])
        target(f"{what}: {mean:.1f} times as fast on {len(outcomes)} (at least 5).", mean >= 5)
        limits_hold(what, outcomes)


def _default_count(make):
    return inspect.signature(make).parameters["S"].default


def convex(options):
    _convex(options, 1, "Convex models")


def tenfold(options):
    _convex(options, 10, "Convex models at ten times the scenarios")


def smps(options):
    with outside("smps/optima.csv").open() as file:
        lines = {line["name"]: line for line in csv.DictReader(file) if not line["half_width"]}
    heading("SMPS problems with exact optima", *COLUMNS)
    outcomes = {}
    for name in chosen(lines, options):
        count = int(lines[name]["scenarios"])
        if options.tiny and count > 3:
            continue
        read = partial(dpme.read_smps, outside(f"smps/{name}"), relax_integers=True)
        if count < 1e6:
            outcomes[name] = compare(options, name, count, read)
            continue
        ours = timed_solve(read(), time_limit=options.time_limit)
        error = ours.error(float(lines[name]["optimum"]))
        row(
            name,
            f"{count:,}",
            ours.status,
            f"{error:.0e}",
            f"{ours.seconds:.3f}",
            "not run",
            "",
            "",
        )
        outcomes[name] = np.nan, ours.status == "converged" and error <= 1e-5, True
    limits_hold("SMPS problems", outcomes)


def capacity(options):
    heading("The capacity LP, with incomplete recourse", *COLUMNS)
    sizes = [(20, 2, 1), (100, 5, 2), (300, 2, 3), (300, 4, 4), (300, 20, 5)]
    outcomes = {}
    for size in sizes[: 1 if options.tiny else None]:
        name = f"{size[0]} machines, seed {size[2]}"
        outcomes[name] = compare(options, name, size[1], partial(machine_capacity, *size))
    limits_hold("The capacity LP", outcomes)


def scripts(options):
    calls = [("capacity_lp_stalls.py", *size) for size in ((), (60, 3, 2), (300, 2, 3))]
    calls = [("hydro_no_engine.py",), *calls][: 1 if options.tiny else None]
    paths = [outside(f"cases/{call[0]}") for call in calls]
    heading("Outside scripts", "script", "exit status")
    codes = []
    for path, call in zip(paths, calls, strict=True):
        command = [sys.executable, path, *map(str, call[1:])]
        codes.append(subprocess.run(command, capture_output=True).returncode)
        row(" ".join(map(str, call)), codes[-1])
    target("The outside scripts exit with 0.", not any(codes))
    heading("Small hydro models", *COLUMNS)
    make, outcomes = outside_model("hydro")["parts"], {}
    for count, months in [(3, 2), (8, 3), (20, 6), (5, 24)][: 1 if options.tiny else None]:
        name = f"hydro, {months} months"
        outcomes[name] = compare(options, name, count, partial(make, S=count, T=months))
    limits_hold("Small hydro models", outcomes)


def _in_checkout(source, *arguments):
    found = in_new_process("one_version.py", *arguments, env=os.environ | {"PYTHONPATH": source})
    if not Path(found["source"]).is_relative_to(source):
        raise RuntimeError(f"dpme was imported from {found['source']}, and not from {source}.")
    return "release", Run(**found["run"])


def release(options):
    if options.release is None:
        raise Skip("no checkout of the release is given by --release")
    count = 8 if options.tiny else 1000
    term = dpme.read_smps(outside("smps/20term"))
    draws = term.scenarios(np.random.default_rng(0), count)
    arrays = {
        "20term": (dpme.BilinearProblem(term.first, draws, offset=term.offset), 4),
        "transport": (transport(count), 4),
        "dense_bilinear": (outside_model("dense_bilinear")["build"](S=count), 2),
    }
    sources = str(Path(dpme.__file__).parents[1]), str(options.release.resolve() / "src")
    columns = "status", "objective", "seconds"
    heading("Against the release", "problem", *columns, *(f"its {c}" for c in columns), "ratio")
    ratios = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in chosen([*arrays, *(() if options.tiny else OUTSIDE_NONCONVEX)], options):
            problem, least = arrays.get(name, (None, 2))
            arguments = [Path(folder, f"{name}.npz") if problem else name]
            arguments += ["accelerated"] * (least == 2)
            if problem:
                problem.save(arguments[0])
            ours = _in_checkout(sources[0], *arguments)[1]
            measure = partial(_in_checkout, sources[1], *arguments)
            theirs = remembered(options, f"{name}, the release", measure)[1]
            ratios[name] = theirs.seconds / ours.seconds, least, ours.status
            cells = [(r.status, f"{r.objective:.8g}", f"{r.seconds:.3f}") for r in (ours, theirs)]
            row(name, *cells[0], *cells[1], f"{ratios[name][0]:.1f}x")
    for name, (ratio, least, status) in ratios.items():
        text = f"{name}: {status}, {ratio:.1f} times as fast as the release (at least {least})."
        target(text, ratio >= least and status == "converged")


def ipopt(options):
    count, ratios, errors = 50 if options.tiny else 10_000, [], []
    columns = "seed", "accelerated (s)", "IPOPT (s)", "ratio", "excess over IPOPT"
    heading(f"Power planning at S = {count:,}", *columns)
    for seed in 1, 2, 3:
        problem = power_planning(count, seed)
        ours = quickest(partial(timed_solve, problem, "accelerated"), repeats=5)
        key = f"power planning, seed {seed}"
        theirs = remembered(options, key, lambda p=problem: ("IPOPT", timed_solve(p, "ipopt")))[1]
        ratios.append(theirs.seconds / ours.seconds)
        errors.append((ours.objective - theirs.objective) / abs(theirs.objective))
        times = f"{ours.seconds:.3f}", f"{theirs.seconds:.1f}"
        row(seed, *times, f"{ratios[-1]:.0f}x", f"{errors[-1]:.0e}")
    mean = geometric_mean(ratios)
    text = f"accelerated is {mean:.0f} times as fast as IPOPT (at least 500), and ends no higher."
    target(text, mean >= 500 and np.max(errors) <= 1e-5)


def envelope(options):
    count = 200 if options.tiny else 100_000
    problem = with_matrices(power_planning(count), perturb)
    call = partial(dpme.envelope, problem, problem.start, GAMMA, threads=1)
    ours = 1e6 * best_seconds({"envelope": call}, repeats=3)["envelope"] / count
    some = min(count, 2000)
    fewer = with_matrices(power_planning(some), perturb)
    theirs = microseconds(fewer, [PiqpEngine(1e-8)], some, repeats=3)["piqp"]
    title = f"Power planning at S = {count:,}, W perturbed: microseconds a scenario"
    heading(title, "a whole call of envelope", "a reused PIQP model")
    row(f"{ours:.1f}", f"{theirs:.1f}")
    target(f"envelope is {theirs / ours:.1f} times as fast (at least 12).", theirs >= 12 * ours)


SECTIONS = convex, tenfold, smps, capacity, scripts, release, ipopt, envelope

if __name__ == "__main__":
    parser = parser_for(__doc__, SECTIONS)
    parser.add_argument("--release", type=Path, help="a checkout of the release to compare with")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the rivals' times")
    parser.add_argument(
        "--winners-only", action="store_true", help="in tenfold, only the library that won convex"
    )
    parser.add_argument("--time-limit", type=float, default=600.0, help="for any one solve")
    run_sections(parser, SECTIONS)
