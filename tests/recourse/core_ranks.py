"""What each MPI rank runs: every case in turn, with the outcomes written to FOLDER/RANK.json.

The cases share one launch, so one that left the ranks out of step would also spoil the next.
"""

import json
import os
import signal
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
from core_cases import newsvendor, sales, uniform_sales
from global_cases import case
from threadpoolctl import threadpool_info, threadpool_limits

import dpme
from dpme.methods import Accelerated, Polynomial, Sampled

DEMAND = np.random.default_rng(0).uniform(0, 100, 41)
RISK = dpme.CVaR(alpha=0.7, weight=0.6)


def lots():
    first = dpme.FirstStage([2.1, 3.2, 6.1], x_hi=1, integer=True)
    second = dpme.Scenarios([4, 6], [[3, 5]], [[2, 3, 5]], DEMAND[:9, None] / 7, integer=True)
    return dpme.BilinearProblem(first, second, risk=RISK)


def whole_problems():
    return {
        "accelerated": {"problem": dpme.families.power_planning(301, seed=2)},
        "dpme": {"problem": dpme.families.power_planning(301, seed=2), "method": "dpme"},
        "subsampled": {"problem": dpme.families.power_planning(4200, seed=3)},
        "one scenario": {"problem": newsvendor(sales([30]))},
        "products": {
            "problem": dpme.families.interdiction(30, rows=2, columns=3),
            "method": "global",
        },
        "vertices": {"problem": case("cvar_nonconvex", 2).problem, "method": "global"},
        "integers": {"problem": case("integer_cvar", 1).problem},
        "integer recourse": {"problem": lots()},
        "risk": {"problem": newsvendor(sales(DEMAND), risk=RISK)},
    }


def convex_problems(rank=None):
    """Each is large enough to be spread. With a rank, the shares hold only that rank's part."""
    rng, count, size = np.random.default_rng(0), 1500, 12
    demand, prob = rng.lognormal(0, 0.5, (count, size)), rng.dirichlet(np.ones(count))
    demand[400:] *= 30  # So the ranks' own units differ.
    own = slice(None) if rank is None else np.split(np.arange(count), [400])[rank]
    price, cost = rng.uniform(2, 3, size), rng.uniform(0.5, 1, size)

    def shares(curvature=0.0, risk=None):
        W, Q = np.eye(size) + np.eye(size, k=1) / 2, curvature * np.eye(size)
        weights = prob[own] / prob[own].sum()
        second = dpme.Scenarios(
            q=-price, Q=Q, W=W, T=-np.eye(size), h_hi=np.zeros(size), y_hi=demand[own], prob=weights
        )
        first = dpme.FirstStage(c=cost, A=np.ones((1, size)), a_hi=[200.0])
        share = None if rank is None else prob[own].sum()
        return {"problem": dpme.BilinearProblem(first, second, share=share, risk=risk)}

    x, y, r = cp.Variable(size, nonneg=True), cp.Variable(size, nonneg=True), cp.Parameter(size)
    outcome = cp.Minimize(r @ x / 100 - cp.sum(cp.log(y + r)) + cp.norm(y - 1))
    stages = cp.Problem(cp.Minimize(0.01 * cp.norm(x))), cp.Problem(outcome, [y <= x])
    return {
        "linear shares": shares(),
        "quadratic shares": shares(0.05),
        "shares under CVaR": shares(risk=RISK),
        "shares under an entropic risk": shares(risk=dpme.Entropic(0.01)),
        "cones, and x in the cost": {"problem": dpme.TwoStageProblem(*stages, {r: demand})},
    }


def cases(rank, process_ids):
    mine = np.split(DEMAND, [10])[rank]
    share = len(mine) / len(DEMAND)

    def failing_sampler(rng, count):
        if rank == 1:
            raise OSError("the demand file is missing")
        return uniform_sales(rng, count)

    def failing_callback(row):
        raise ValueError("the callback failed")

    def terminate(row):
        """As Open MPI does on Ctrl-C, and SLURM at a job's time limit."""
        if row["iteration"] == 3:
            for process_id in reversed(process_ids):
                os.kill(process_id, signal.SIGTERM)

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
        "terminated": {
            "problem": newsvendor(sales(DEMAND)),
            "x0": [0],
            "callback": terminate,
            "engine": "piqp",
        },
        "risk on shares": {"problem": newsvendor(sales(mine), share=share, risk=RISK)},
        "risk on a sampler": {"problem": newsvendor(risk=RISK)},
        "shares": {"problem": newsvendor(sales(mine), share=share)},
        "sampler": {"problem": newsvendor(), "method": Accelerated(sampling_tol=1e-4)},
        "sampled": {"problem": newsvendor(), "method": Sampled(gamma=Polynomial(15, 1))},
        **whole_problems(),
        **convex_problems(rank),
    }


def outcome(comm, arguments):
    try:
        result = dpme.solve(comm=comm, **arguments)
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}
    names = "status", "objective", "interval", "gap"
    sweeps = int(result.history.filter(["step"]).count().sum())
    return {
        "x": result.x.tolist(),
        "sweeps": sweeps,
        **{name: getattr(result, name) for name in names},
    }


def blas_threads(comm):
    """For each rank, the threads that BLAS had at the solve's last draw. It has 2 outside."""
    seen = []

    def sampler(rng, count):
        seen.append(max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"))
        return uniform_sales(rng, count)

    with threadpool_limits(2, user_api="blas"):
        dpme.solve(newsvendor(sampler), comm=comm)
    return comm.allgather(seen[-1])


if __name__ == "__main__":
    from mpi4py.MPI import COMM_WORLD as comm

    mine = cases(comm.rank, comm.allgather(os.getpid()))
    outcomes = {name: outcome(comm, arguments) for name, arguments in mine.items()}
    outcomes["blas threads"] = blas_threads(comm)
    Path(sys.argv[1], f"{comm.rank}.json").write_text(json.dumps(outcomes))
