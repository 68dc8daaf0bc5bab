"""What each MPI rank runs: every case in turn, with the outcomes written to FOLDER/RANK.json.

The cases share one launch, so one that left the ranks out of step would also spoil the next.
"""

import json
import sys
from pathlib import Path

import numpy as np
from core_cases import newsvendor, sales, uniform_sales

import dpme
from dpme.methods import Accelerated, Polynomial, Sampled

DEMAND = np.random.default_rng(0).uniform(0, 100, 41)


def whole_problems():
    return {
        "accelerated": {"problem": dpme.families.power_planning(301, seed=2)},
        "dpme": {"problem": dpme.families.power_planning(301, seed=2), "method": "dpme"},
        "subsampled": {"problem": dpme.families.power_planning(4200, seed=3)},
        "one scenario": {"problem": newsvendor(sales([30]))},
    }


def cases(rank):
    mine = np.split(DEMAND, [10])[rank]

    def failing_sampler(rng, count):
        if rank == 1:
            raise OSError("the demand file is missing")
        return uniform_sales(rng, count)

    def failing_callback(row):
        raise ValueError("the callback failed")

    unbounded = dpme.Scenarios(q=[[1], [1], [1], [-1]], W=[[1]])
    infeasible = dpme.Scenarios(q=[1], W=[[1]], h_hi=[[1], [1], [1], [-1]])
    return {
        "unbounded": {"problem": newsvendor(unbounded)},
        "infeasible": {"problem": newsvendor(infeasible)},
        "failing sampler": {"problem": newsvendor(failing_sampler)},
        "failing callback": {"problem": newsvendor(sales(DEMAND)), "callback": failing_callback},
        "bad argument": {"problem": newsvendor(sales(DEMAND)), "tol": [1e-6, -1][rank]},
        "different problems": {"problem": newsvendor(sales(mine))},
        "bad shares": {"problem": newsvendor(sales(mine), share=0.4)},
        "no time": {"problem": newsvendor(sales(DEMAND)), "time_limit": 0},
        "shares": {"problem": newsvendor(sales(mine), share=len(mine) / len(DEMAND))},
        "sampler": {"problem": newsvendor(), "method": Accelerated(sampling_tol=1e-4)},
        "sampled": {"problem": newsvendor(), "method": Sampled(gamma=Polynomial(15, 1))},
        **whole_problems(),
    }


def outcome(comm, arguments):
    try:
        result = dpme.solve(comm=comm, **arguments)
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
    names = "status", "objective", "interval"
    return {"x": result.x.tolist(), **{name: getattr(result, name) for name in names}}


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD as comm

    outcomes = {name: outcome(comm, arguments) for name, arguments in cases(comm.rank).items()}
    Path(sys.argv[1], f"{comm.rank}.json").write_text(json.dumps(outcomes))
