"""From a scenario creator to the answer, against mpi-sppy: python benchmarks/from_pyomo.py.

Each solver runs in a process of its own, on one thread. Times leave out imports, but include the
building of the Pyomo models. Memory is the growth of the process's peak. Progressive hedging is
stopped once it has had --patience times dpme's time.
"""

import argparse
import importlib
import json
import os
import resource
import signal
import sys
import time

import numpy as np
from common import describe_machine, heading, in_new_process, row

import dpme

MODELS = {"farmer": 1.0, "apl1p": 0.001}
"""mpi-sppy's examples, each with a penalty at which its progressive hedging converges."""


class Clocked:
    """A creator that adds up its own time."""

    def __init__(self, creator):
        self.creator, self.seconds = creator, 0.0

    def __call__(self, name):
        began = time.perf_counter()
        model = self.creator(name)
        self.seconds += time.perf_counter() - began
        return model


def with_dpme(creator, names, _rho):
    began = time.perf_counter()
    problem = dpme.from_pyomo(creator, names)
    reading = time.perf_counter() - began - creator.seconds
    result = dpme.solve(problem, threads=1)
    return {"status": result.status, "objective": result.objective, "reading": reading}


def extensive_form(creator, names, _rho):
    from mpisppy.opt.ef import ExtensiveForm

    whole = ExtensiveForm({"solver": "appsi_highs"}, names, creator, suppress_warnings=True)
    results = whole.solve_extensive_form(solver_options={"threads": 1})
    status = str(results.solver.termination_condition)
    return {"status": status, "objective": whole.get_objective_value()}


def progressive_hedging(creator, names, rho):
    from mpisppy.opt.ph import PH

    options = {
        "solver_name": "highs",
        "PHIterLimit": 1000,
        "defaultPHrho": rho,
        "convthresh": 1e-2,
        "iter0_solver_options": {"threads": 1},
        "iterk_solver_options": {"threads": 1},
    } | dict.fromkeys(("verbose", "display_progress", "display_timing"), False)
    hedging = None
    try:
        hedging = PH(options, names, creator)
        return {"status": "converged", "objective": hedging.ph_main()[1]}
    except KeyboardInterrupt:
        return {"status": f"stopped in iteration {getattr(hedging, '_PHIter', 0)}"}


SOLVERS = {
    "dpme": with_dpme,
    "mpi-sppy, extensive form": extensive_form,
    "mpi-sppy, progressive hedging": progressive_hedging,
}


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(model, count, solver, limit):
    example = importlib.import_module(f"mpisppy.tests.examples.{model}")
    names, solve = [f"scen{k}" for k in range(count)], SOLVERS[solver]
    warm_up = with_dpme if solve is with_dpme else extensive_form  # to load the libraries
    warm_up(Clocked(example.scenario_creator), names[:64], None)
    creator, memory = Clocked(example.scenario_creator), peak_megabytes()
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, limit)
    began = time.perf_counter()
    found = solve(creator, names, MODELS[model])
    seconds = time.perf_counter() - began
    signal.setitimer(signal.ITIMER_REAL, 0)
    memory = peak_megabytes() - memory
    return found | {"seconds": seconds, "building": creator.seconds, "memory": memory}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["farmer"], help=" or ".join(MODELS))
    parser.add_argument("--scenarios", type=int, default=10_000)
    parser.add_argument("--patience", type=float, default=5)
    parser.add_argument("--one", nargs=2, metavar=("SOLVER", "SECONDS"), help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        solver, limit = options.one
        with os.fdopen(os.dup(1), "w") as answer:
            os.dup2(2, 1)  # mpi-sppy prints its progress
            json.dump(measure(options.models[0], options.scenarios, solver, float(limit)), answer)
        return
    describe_machine()
    columns = "status", "objective", "seconds", "against dpme", "building", "reading", "memory, MB"
    heading(f"Pyomo models of {options.scenarios:,} scenarios", "model", "solver", *columns)
    for model in options.models:
        ours = None
        for solver, solve in SOLVERS.items():
            limit = options.patience * ours if solve is progressive_hedging else 0
            arguments = model, "--scenarios", options.scenarios, "--one", solver, limit
            run = in_new_process("from_pyomo.py", *arguments)
            ours = ours or run["seconds"]
            times = run["seconds"], run["seconds"] / ours, run["building"], run.get("reading")
            cells = ["" if each is None else f"{each:.1f}" for each in times]
            objective = f"{run.get('objective', np.nan):.8g}".replace("nan", "")
            row(model, solver, run["status"], objective, *cells, f"{run['memory']:,.0f}")


if __name__ == "__main__":
    main()
