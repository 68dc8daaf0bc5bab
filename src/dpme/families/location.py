"""Two location problems with a binary first stage: one with CVaR, and one with integer recourse."""

import numpy as np
import scipy.sparse as sp

from dpme.frontends.arrays.problem import BilinearProblem
from dpme.frontends.arrays.stages import FirstStage, Scenarios
from dpme.model.measures.cvar import CVaR
from dpme.support.settings import require_count


def facility_location(
    scenarios: int = 500, seed: int = 1, sites: int = 12, customers: int = 30, *, alpha: float = 0.9
) -> BilinearProblem:
    """Open facilities, then serve random demands from them at a cost that grows with distance.

    x[i] is 1 if site i opens. The open sites must be able to meet the largest demand together.
    The objective is the cost of opening plus the CVaR of the cost of serving.

    Args:
        scenarios: How many to draw.
        seed: For all the data.
        sites: How many may open.
        customers: How many have a demand.
        alpha: CVaR's level. At 0 it is the mean.
    """
    rng = _generator(seed, scenarios=scenarios, sites=sites, customers=customers)
    distance = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((customers, 2)), axis=2)
    most, capacity = rng.uniform(20, 100, customers), rng.uniform(1, 3, sites)
    capacity *= 2.5 * most.sum() / capacity.sum()
    opening = rng.uniform(60, 100, sites) * np.sqrt(capacity)
    demand = most * rng.random((scenarios, customers))
    serving = Scenarios(
        q=(40 * distance).ravel(),
        W=sp.vstack([_by_customer(sites, customers), -_by_site(np.ones((sites, customers)))]),
        T=np.vstack([np.zeros((customers, sites)), np.diag(capacity)]),
        h_lo=np.hstack([demand, np.zeros((scenarios, sites))]),
    )
    first = FirstStage(opening, [capacity], a_lo=most.sum(), x_hi=1, integer=True)
    return BilinearProblem(first, serving, risk=CVaR(alpha))


def server_location(
    scenarios: int = 50, seed: int = 1, sites: int = 5, clients: int = 25
) -> BilinearProblem:
    """Place servers, then assign each client that turns up to exactly one (Ntaimo and Sen's model).

    x[i] is 1 if site i gets a server. An assignment is binary, earns a revenue and uses as much of
    the server's capacity. Any use beyond the capacity costs 1,000 a unit.

    Args:
        scenarios: How many to draw. Each client is present in half of them.
        seed: For all the data.
        sites: How many may get a server.
        clients: How many there are.
    """
    rng = _generator(seed, scenarios=scenarios, sites=sites, clients=clients)
    placing, use = rng.integers(40, 81, sites), rng.integers(1, 26, (sites, clients))
    capacity = np.ceil(1.5 * use.max(axis=0).sum() / sites)
    present = 1.0 * (rng.random((scenarios, clients)) < 0.5)
    is_assignment = np.arange(use.size + sites) < use.size
    assigning = Scenarios(
        q=np.append(-use, np.full(sites, 1000)),
        W=sp.block_array(
            [[_by_customer(sites, clients), None], [_by_site(use), -sp.eye_array(sites)]]
        ),
        T=np.vstack([np.zeros((clients, sites)), -capacity * np.eye(sites)]),
        h_lo=np.hstack([present, np.full((scenarios, sites), -np.inf)]),
        h_hi=np.hstack([present, np.zeros((scenarios, sites))]),
        y_hi=np.where(is_assignment, 1, np.inf),
        integer=is_assignment,
    )
    return BilinearProblem(FirstStage(placing, x_hi=1, integer=True), assigning)


def _generator(seed: int, **counts: int) -> np.random.Generator:
    for name, count in counts.items():
        require_count(name, count)
    require_count("seed", seed, least=0)
    return np.random.default_rng(seed)


def _by_customer(sites: int, customers: int) -> sp.sparray:
    """Sums over the sites, of variables that are listed site by site."""
    return sp.hstack([sp.eye_array(customers)] * sites)


def _by_site(weights: np.ndarray) -> sp.sparray:
    return sp.block_diag([sp.csr_array(1.0 * row[None]) for row in weights])
