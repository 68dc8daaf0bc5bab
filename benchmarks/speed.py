"""Speed, as ratios from one run: python benchmarks/speed.py [SECTION ...].

Run it on an idle machine. It needs the `dev` extra, and prints Markdown.
"""

import argparse
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from common import (
    best_seconds,
    describe_machine,
    geometric_mean,
    heading,
    in_new_process,
    row,
    transport,
)

import dpme
from dpme.engines.clarabel import ClarabelEngine
from dpme.engines.gurobi import GurobiEngine
from dpme.engines.piqp import PiqpEngine
from dpme.families import interdiction, power_planning
from dpme.frontends.lowered import lower
from dpme.model.canonical import SECOND_FIELDS
from dpme.recourse.local import Setup, open_locally
from dpme.recourse.sweep import Query

GAMMA = 1e-3
MPIEXEC = [str(Path(sys.executable).with_name("mpiexec")), "-launcher", "fork"]
MPIEXEC += ["-hosts", "127.0.0.1", "-iface", "lo"]


def with_matrices(problem, change):
    """The problem, with `change` applied to its second stage's dense arrays."""
    names = *SECOND_FIELDS, "prob"
    arrays = {name: np.asarray(getattr(problem.scenarios, name)) for name in names}
    change(arrays)
    return dpme.BilinearProblem(problem.first, dpme.Scenarios(**arrays), start=problem.start)


def perturb(arrays):
    shape = (len(arrays["q"]), *arrays["W"].shape)
    arrays["W"] = arrays["W"] * np.random.default_rng(0).uniform(0.9, 1.1, shape)


def add_dense_column(arrays):
    arrays["T"][:, 0] = -0.01


def microseconds(problem, engines, some, repeats):
    """For each subproblem: a whole cold sweep on the kernel, and each library's solves alone.

    A library reuses one model, and its batch is built off the clock.
    """
    z = np.full(len(problem.first.c), 10.0) if problem.start is None else problem.start
    gamma = np.full(len(z), GAMMA)
    recourse = open_locally(Setup(lower(problem).model, "kernel", 1), 0)
    batch = recourse._subproblems.pose(slice(0, some), Query(z, gamma)).batch
    jobs = {engine.name: partial(engine.solve, batch) for engine in engines}
    seconds = best_seconds({"kernel": partial(recourse.sweep, Query(z, gamma)), **jobs}, repeats)
    counts = {"kernel": problem.scenario_count}
    return {name: 1e6 * value / counts.get(name, some) for name, value in seconds.items()}


def sweeps():
    engines = [PiqpEngine(1e-8), GurobiEngine(), ClarabelEngine(1e-8)]
    names = [engine.name for engine in engines]
    heading("A cold sweep: microseconds a subproblem, one thread", "problem", "kernel", *names)
    for name, problem in {
        "power planning": power_planning(8000),
        "power planning, W perturbed": with_matrices(power_planning(8000), perturb),
        "interdiction, 5 x 5": interdiction(4000),
        "transport": transport(2000),
        "transport, quadratic": transport(2000, curvature=0.1),
    }.items():
        times = microseconds(problem, engines, problem.scenario_count // 16, repeats=9)
        cells = (f"{times[n]:.0f} ({times[n] / times['kernel']:.1f}x)" for n in names)
        row(name, f"{times['kernel']:.1f}", *cells)


def sizes():
    columns = ("problem", "variables", "rows", "kernel", "piqp", "auto picks")
    heading("Larger subproblems: microseconds each, one thread", *columns)
    problems = [
        ("power planning", power_planning(256, plants=n, locations=2 * n)) for n in (10, 30)
    ]
    problems += [("transport", transport(128, n, 2 * n)) for n in (30, 100, 300)]
    problems += [
        ("transport, dense T column", with_matrices(transport(64, n, 2 * n), add_dense_column))
        for n in (10, 30, 60, 120)
    ]
    for name, problem in problems:
        times = microseconds(problem, [PiqpEngine(1e-8)], some=16, repeats=3)
        library = f"{times['piqp']:,.0f} ({times['piqp'] / times['kernel']:.2g}x)"
        recourse = open_locally(Setup(lower(problem).model, "auto", 1), 0)
        choice = recourse._envelope_engines[0].name
        shape = (problem.scenarios.q.size, problem.scenarios.W.height)
        row(name, *shape, f"{times['kernel']:,.0f}", library, choice)


def solves():
    columns = ("problem", "seeds", "rival", "accelerated (s)", "rival (s)", "ratio")
    heading("Whole solves, one thread: geometric means", *columns, "worst excess over the rival")
    local = partial(dpme.solve, method="accelerated", threads=1)
    ipopt, paper = {"method": "ipopt"}, {"method": "dpme", "engine": "gurobi"}
    for name, family, seeds, rival, options in (
        ("power planning, S = 10,000", partial(power_planning, 10_000), 5, "IPOPT", ipopt),
        ("power planning, S = 10,000", partial(power_planning, 10_000), 2, "dpme on Gurobi", paper),
        ("transport, S = 1,000", lambda seed: transport(1000, seed=seed), 2, "IPOPT", ipopt),
    ):
        problems = (family(seed) for seed in range(1, seeds + 1))
        pairs = [(local(p), dpme.solve(p, threads=1, **options)) for p in problems]
        ours, theirs = (geometric_mean([pair[k].seconds for pair in pairs]) for k in (0, 1))
        excess = max((a.objective - b.objective) / abs(b.objective) for a, b in pairs)
        row(
            name,
            seeds,
            rival,
            f"{ours:.3f}",
            f"{theirs:.1f}",
            f"{theirs / ours:.0f}x",
            f"{excess:.0e}",
        )


def growth():
    heading("Power planning by size, one thread", "S", "status", "sweeps", "seconds", "peak GB")
    seconds = {}
    for count in 1000, 10_000, 50_000, 500_000, 1_000_000:
        run = in_new_process("one_solve.py", count, 1)
        seconds[count] = run["seconds"]
        row(
            f"{count:,}",
            run["status"],
            run["sweeps"],
            f"{run['seconds']:.3f}",
            f"{run['peak_gb']:.2f}",
        )
    print(f"\nS = 500,000 takes {seconds[500_000] / seconds[50_000]:.1f} times as long as 50,000.")


def parallel():
    heading("Power planning at S = 500,000", "workers", "seconds", "speed-up", "objective")
    workers = {
        "1 thread": ([1], []),
        "2 threads": ([2], []),
        "1 rank": ([1, "mpi"], [*MPIEXEC, "-n", "1"]),
        "2 ranks": ([1, "mpi"], [*MPIEXEC, "-n", "2"]),
    }
    runs = {name: [] for name in workers}
    side_by_side = []
    for _ in range(4):
        with ThreadPoolExecutor(2) as pool:
            pair = pool.map(lambda _: in_new_process("one_solve.py", 500_000, 1), range(2))
            side_by_side.append(max(run["seconds"] for run in pair))
        for name, (arguments, launcher) in workers.items():
            runs[name].append(
                in_new_process("one_solve.py", 500_000, *arguments, launcher=launcher)
            )
    best = {name: min(each, key=lambda run: run["seconds"]) for name, each in runs.items()}
    for name, run in best.items():
        alone = best["1 rank" if "rank" in name else "1 thread"]["seconds"]
        row(
            name,
            f"{run['seconds']:.2f}",
            f"{alone / run['seconds']:.2f}x",
            f"{run['objective']:.10f}",
        )
    ceiling = 2 * best["1 thread"]["seconds"] / min(side_by_side)
    print(f"\nTwo separate solves side by side get {ceiling:.2f}x from this machine's two cores.")
    two = best["2 ranks"]
    print(
        f"\nOn two ranks, a sweep's exchange and fixed costs take {1e3 * two['exchange']:.1f} ms, "
        f"and the solve spends {1e3 * two['serial']:.0f} ms outside its {two['sweeps']} sweeps."
    )


def startup():
    heading("Start-up, with the kernel cached", "command", "seconds", "over importing NumPy")
    with tempfile.TemporaryDirectory() as folder:
        commands = {"import numpy": ["-c", "import numpy"]}
        for count in 3, 100:
            power_planning(count).save(path := Path(folder, f"{count}.npz"))
            commands[f"dpme solve, S = {count}"] = ["-m", "dpme", "solve", path]
        run = partial(subprocess.run, check=True, capture_output=True)
        jobs = {name: partial(run, [sys.executable, *words]) for name, words in commands.items()}
        seconds = best_seconds(jobs, repeats=7)
    for name, value in seconds.items():
        row(name, f"{value:.3f}", f"{value / seconds['import numpy']:.1f}x")


SECTIONS = {each.__name__: each for each in (sweeps, sizes, solves, growth, parallel, startup)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    describe_machine()
    dpme.engines.compile_kernel()
    for section in chosen:
        SECTIONS[section]()
