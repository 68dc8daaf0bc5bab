"""Solve a convex model on this process's MPI ranks, and print the figures as JSON: NAME S."""

import json
import sys

import numpy as np
from common import peak_gb, transport, warm_up
from models import MODELS
from mpi4py.MPI import COMM_WORLD as comm

import dpme


def own_share(whole):
    """Only the demands vary, so the rest is shared."""
    arrays = {name: np.asarray(getattr(whole.scenarios, name)) for name in ("q", "W", "T")}
    for name in "h_lo", "h_hi":
        rows = np.asarray(getattr(whole.scenarios, name))
        arrays[name] = np.array_split(rows, comm.size)[comm.rank].copy()
    share = len(arrays["h_lo"]) / whole.scenario_count
    return dpme.BilinearProblem(whole.first, dpme.Scenarios(**arrays), share=share)


name, count = sys.argv[1], int(sys.argv[2])
warm_up()
dpme.engines.compile_everything()
before = peak_gb()
if name == "transport":
    problem = own_share(transport(count))
else:
    problem = dpme.TwoStageProblem(**{model.__name__: model for model in MODELS}[name](S=count))
result = min((dpme.solve(problem, comm=comm) for _ in range(2)), key=lambda run: run.seconds)
peaks = comm.gather(peak_gb() - before)
if comm.rank == 0:
    figures = {name: getattr(result, name) for name in ("status", "seconds", "objective")}
    print(json.dumps(figures | {"gb": max(peaks)}))
