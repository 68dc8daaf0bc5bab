"""Timing and printing for the benchmarks. Importing it needs only dpme's public names."""

import argparse
import json
import platform
import runpy
import subprocess
import sys
import time
import warnings
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

import numpy as np

import dpme

LIBRARIES = "dpme", "numba", "cvxpy", "clarabel", "highspy", "piqp", "pyscipopt"


class Skip(Exception):
    """A section cannot run here, for the reason given."""


def outside(options, name):
    """A file or folder under --data. docs/performance.md says where each one comes from."""
    if options.data is None:
        raise Skip(f"it needs {name} in a folder that --data names")
    if not (options.data / name).exists():
        raise Skip(f"{options.data / name} does not exist")
    return options.data / name


def outside_model(options, name):
    """The names that a model's script defines."""
    return runpy.run_path(str(outside(options, f"models/{name}.py")))


def say(text):
    print(f"\n{text}", flush=True)


def parser_for(description, sections):
    parser = argparse.ArgumentParser(description=description)
    names = ", ".join(section.__name__ for section in sections)
    parser.add_argument("sections", nargs="*", help=f"any of {names}; by default all")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="holds the public problems")
    parser.add_argument("--only", default="", help="only problems whose names contain this")
    parser.add_argument("--tiny", action="store_true", help="try the script, at sizes too small")
    return parser


def run_sections(parser, sections):
    """Call the chosen sections with the options."""
    options, by_name = parser.parse_args(), {each.__name__: each for each in sections}
    if unknown := set(options.sections) - set(by_name):
        parser.error(f"no such section: {', '.join(unknown)}")
    if options.data and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    warnings.simplefilter("ignore", UserWarning)
    describe_machine()
    print("\n" + ", ".join(f"{name} {version(name)}" for name in LIBRARIES))
    dpme.engines.compile_kernel()
    warm_up()
    for name in options.sections or by_name:
        try:
            by_name[name](options)
        except Skip as reason:
            say(f"The section {name} is skipped, as {reason}.")


def chosen(names, options):
    return [name for name in names if options.only in name]


def warm_up():
    """Load cvxpy and the compiled code, which no timing should include."""
    from models import crops

    for problem in dpme.families.power_planning(64), dpme.TwoStageProblem(**crops(32, 2, 4)):
        dpme.solve(problem, "accelerated", engine="kernel", threads=1)
        dpme.solve(problem, threads=1)


@dataclass
class Run:
    """A timed solve. One that raised an error has the error's name as its status."""

    status: str
    seconds: float
    objective: float = np.nan
    bound: float = np.nan
    gap: float = np.inf
    x: list = field(default_factory=list)

    def error(self, optimum, floor=0.0):
        """The objective's distance from the optimum, relative to that or to the floor."""
        error = abs(self.objective - optimum) / max(abs(optimum), floor)
        return np.inf if np.isnan(error) else error

    def proves(self):
        return self.status == "converged" and self.gap <= 1e-4

    def cells(self):
        return self.status, f"{self.objective:.8g}", f"{self.gap:.1e}", f"{self.seconds:.2f}"

    def checked_cells(self, optimum):
        """The cells, then the bound beside a known optimum, which it must not pass."""
        error = self.error(optimum, floor=1)
        return *self.cells(), f"{self.bound:.8g}", f"{optimum:.8g}", f"{error:.0e}"


RUN_COLUMNS = "status", "objective", "gap", "seconds"
CHECKED_COLUMNS = *RUN_COLUMNS, "bound", "known optimum", "error"


def timed_solve(problem, *method, threads=1, **options):
    """A problem given as TwoStageProblem's arguments is compiled on the clock."""
    began = time.perf_counter()
    try:
        problem = dpme.TwoStageProblem(**problem) if isinstance(problem, dict) else problem
        result = dpme.solve(problem, *method, threads=threads, **options)
    except dpme.DPMEError as error:
        print(f"{type(error).__name__}: {error}", file=sys.stderr)
        return Run(type(error).__name__, time.perf_counter() - began)
    seconds = time.perf_counter() - began
    return Run(
        result.status, seconds, result.objective, result.bound, result.gap, result.x.tolist()
    )


def quickest(job, repeats=20, enough=1.0):
    """The quickest Run of a job, which is repeated only until it has had enough seconds."""
    runs = [job()]
    while len(runs) < repeats and sum(run.seconds for run in runs) < enough:
        runs.append(job())
    return min(runs, key=lambda run: run.seconds)


def best_seconds(jobs, repeats):
    """Each job's least time. The jobs take turns, so that a slow spell affects them alike."""
    times = {name: [] for name in jobs}
    for _ in range(repeats):
        for name, job in jobs.items():
            began = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - began)
    return {name: min(seconds) for name, seconds in times.items()}


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def heading(title, *columns):
    print(f"\n## {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def describe_machine():
    from dpme.recourse.local import core_count
    from dpme.study.running.provenance import processor

    print(f"{processor()}, {core_count()} cores, Python {platform.python_version()}")


def peak_gb():
    """This process's memory. Unlike getrusage, it does not start from the parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def in_new_process(script, *arguments, launcher=()):
    """Run a script, and read the JSON that it prints."""
    command = [*launcher, sys.executable, str(Path(__file__).with_name(script))]
    command += map(str, arguments)
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def transport(scenarios, plants=20, markets=30, seed=1, curvature=0.0):
    """Buy capacity, then ship along three routes to each market or pay for unmet demand."""
    rng = np.random.default_rng(seed)
    source = np.concatenate([rng.choice(plants, 3, replace=False) for _ in range(markets)])
    routes = np.arange(len(source))
    W = np.zeros((plants + markets, len(routes) + markets))
    W[source, routes] = W[plants + routes // 3, routes] = 1
    W[plants:, len(routes) :] = np.eye(markets)
    demand = rng.lognormal(0, 0.5, (scenarios, markets)) * 10 ** rng.uniform(0, 2, markets)
    second = dpme.Scenarios(
        q=np.append(rng.uniform(0, 2, len(routes)), rng.uniform(5, 30, markets)),
        Q=curvature * np.eye(W.shape[1]),
        W=W,
        T=-np.eye(plants + markets, plants),
        h_lo=np.hstack([np.full((scenarios, plants), -np.inf), demand]),
        h_hi=np.hstack([np.zeros((scenarios, plants)), demand]),
    )
    return dpme.BilinearProblem(dpme.FirstStage(c=rng.uniform(1, 3, plants)), second)
