"""The convex family's models as TwoStageProblem's arguments, so that compiling can be timed."""

import numpy as np
import scipy.sparse as sp

import dpme
from dpme.families import convex_models
from dpme.families.ordinary import SCENARIOS


def _model(name, seed):
    def parts(S=SCENARIOS[name], *sizes):
        return getattr(convex_models, name)(S, np.random.default_rng(seed), *sizes)

    parts.__name__ = name
    return parts


MODELS = tuple(_model(name, seed) for seed, name in enumerate(SCENARIOS, start=101))
crops = MODELS[2]


def machine_capacity(machines, scenarios, seed):
    """In array form: buy machine hours so that every job gets done, on one of three machines."""
    rng = np.random.default_rng(seed)
    jobs, routes = 2 * machines, np.arange(6 * machines)
    done = sp.csr_array((np.ones(len(routes)), (routes // 3, routes)))
    hours, machine = (
        10 ** rng.uniform(-2, 0.5, len(routes)),
        rng.integers(machines, size=len(routes)),
    )
    work = rng.uniform(1, 10, (scenarios, jobs))
    second = dpme.Scenarios(
        q=rng.uniform(0, 0.1, len(routes)),
        W=sp.vstack([sp.csr_array((hours, (machine, routes)), (machines, len(routes))), done]),
        T=-sp.eye_array(machines + jobs, machines),
        h_lo=np.hstack([np.full((scenarios, machines), -np.inf), work]),
        h_hi=np.hstack([np.zeros((scenarios, machines)), work]),
    )
    return dpme.BilinearProblem(dpme.FirstStage(c=rng.uniform(1, 10, machines)), second)
