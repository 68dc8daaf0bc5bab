"""Solve power planning in this process, and print the figures as JSON: S THREADS [mpi]."""

import json
import sys
import time

from common import peak_gb

import dpme
from dpme.certificate.oracle import Oracle

scenarios, threads = int(sys.argv[1]), int(sys.argv[2])
comm = None
if sys.argv[3:] == ["mpi"]:
    from mpi4py.MPI import COMM_WORLD as comm

sweeps, visit = [], Oracle.visit


def timed_visit(*arguments):
    began = time.perf_counter()
    point = visit(*arguments)
    sweeps.append(time.perf_counter() - began)
    return point


def measure(problem):
    sweeps.clear()
    result = dpme.solve(problem, "accelerated", threads=threads, comm=comm)
    return {
        "seconds": result.seconds,
        "serial": result.seconds - sum(sweeps),
        "objective": result.objective,
        "status": result.status,
        "sweeps": result.iterations,
    }


Oracle.visit = timed_visit
large = dpme.families.power_planning(scenarios)
figures = min((measure(large) for _ in range(3)), key=lambda run: run["seconds"])
figures["peak_gb"] = peak_gb()
measure(dpme.families.power_planning(32))  # So few that a sweep is all overhead.
if comm is None or comm.rank == 0:
    print(json.dumps(figures | {"exchange": min(sweeps)}))
