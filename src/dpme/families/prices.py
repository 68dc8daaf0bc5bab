"""A newsvendor who also sets prices. Revenue is price times sales, so its optimum is interior."""

import numpy as np

from dpme.frontends.arrays.problem import BilinearProblem
from dpme.frontends.arrays.stages import FirstStage, Scenarios
from dpme.support.settings import require_count

_HIGHEST_MARKUP = 4.0


def pricing(scenarios: int = 100, seed: int = 1, products: int = 5) -> BilinearProblem:
    """Set prices and buy stock, then sell up to a random demand that falls with the price.

    x holds the prices, each from 1 to 4 times the product's unit cost, and then the stocks. A
    product's demand is linear in all prices, and rises a little with those of the others. The
    objective is the expected profit, which is maximised.

    Args:
        scenarios: How many to draw.
        seed: For all the data.
        products: How many prices there are.
    """
    require_count("scenarios", scenarios)
    require_count("products", products)
    require_count("seed", seed, least=0)
    rng, n = np.random.default_rng(seed), products
    cost, own = rng.uniform(4, 20, n), rng.uniform(3, 8, n)
    slopes = np.diag(own) - (1 - np.eye(n)) * rng.uniform(0, 1.5 / n, (n, n))
    # No price within its range takes a demand below zero.
    market = _HIGHEST_MARKUP * cost * own * rng.uniform(1, 1.4, (scenarios, n))
    eye, zero = np.eye(n), np.zeros((n, n))
    first = FirstStage(
        c=np.append(0 * cost, cost),
        x_lo=np.append(cost, 0 * cost),
        x_hi=np.append(_HIGHEST_MARKUP * cost, np.full(n, np.inf)),
    )
    sales = Scenarios(
        q=np.zeros(n),
        D=np.vstack([-eye, zero]),
        W=np.vstack([eye, eye]),
        T=np.block([[slopes, zero], [zero, -eye]]),
        h_hi=np.hstack([market, 0 * market]),
    )
    return BilinearProblem(first, sales, sign=-1)
