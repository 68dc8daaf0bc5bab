"""Power planning with decision-dependent probabilities (section 6 of the paper)."""

from collections.abc import Sequence

import numpy as np

from dpme.errors import ModelError
from dpme.frontends.arrays import parsing
from dpme.frontends.arrays.problem import BilinearProblem
from dpme.frontends.arrays.stages import FirstStage, Scenarios
from dpme.model.fields import Array, Vector
from dpme.support.memory import require_memory
from dpme.support.settings import require_count, require_positive

_CAPACITY = (8.0, 15.0)
_DEMAND = (2.0, 5.0)
_LINE_LIMIT = 5.0


def power_planning(
    scenarios: int = 1000,
    seed: int = 1,
    sigma: float = 5.0,
    cost_range: Sequence[float] = (2, 4),
    price_range: Sequence[float] = (3, 5),
    *,
    plants: int = 5,
    locations: int = 8,
    distributions: int = 5,
) -> BilinearProblem:
    """Choose plant capacities and a mixture of distributions, then meet each scenario's demand.

    x holds the capacities, then the mixture's weights; y[i * locations + j] flows from plant i
    to location j. Costs, prices and demands are normal with mean 1 and standard deviation
    `sigma`, truncated to their ranges. The paper's capacities of 8 to 15 grow in proportion to
    the locations per plant, so that every demand can be met at any size.

    Args:
        scenarios: How many to draw.
        seed: For all the data.
        sigma: The standard deviation before truncation.
        cost_range: The least and the greatest unit cost of production.
        price_range: The least and the greatest price.
        plants: How many there are.
        locations: How many there are.
        distributions: How many are mixed.
    """
    sizes = {"plants": plants, "locations": locations, "distributions": distributions}
    for name, count in {"scenarios": scenarios, **sizes}.items():
        require_count(name, count)
    require_count("seed", seed, least=0)
    require_positive("sigma", sigma)
    if seed >= 2**32:
        raise ModelError(f"seed is {seed}, but must be below 2**32.")
    entries = plants * locations + plants + 2 * (locations + distributions)
    require_memory(8.0 * scenarios * entries, f"Power planning with {scenarios:,} scenarios")

    # The order of the draws is that of the authors' experiments.
    rng = np.random.RandomState(seed)
    c = 5 * rng.rand(plants + distributions)
    cost = _truncated_normal(rng.rand(scenarios, plants), sigma, "cost_range", cost_range)
    price = _truncated_normal(rng.rand(scenarios, locations), sigma, "price_range", price_range)
    p = rng.rand(scenarios, distributions).T.copy()
    p /= p.sum(axis=0)
    demand = _truncated_normal(rng.rand(scenarios, locations), sigma, "demand", _DEMAND)

    first = _first_stage(c, plants, growth=(locations / 8) / (plants / 5))
    start = np.concatenate([first.x_hi[:plants], np.eye(distributions)[0]])
    return BilinearProblem(first, _dispatch(cost, price, p, demand), start=start)


def _truncated_normal(uniform: Array, sigma: float, name: str, limits: Sequence[float]) -> Array:
    """Map (S, n) uniforms to (n, S) draws, in logs of the upper tail, where the range lies."""
    from scipy.special import log_ndtr, ndtri_exp

    ends = parsing.numbers(name, limits)
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise ModelError(f"{name} is {limits!r}, but must be two increasing numbers.")
    near, far = log_ndtr((1 - ends) / sigma)
    draws = uniform.T.copy()
    for row in draws:
        row[:] = 1 - sigma * ndtri_exp(near + np.log1p(row * np.expm1(far - near)))
    return draws


def _first_stage(c: Array, plants: int, growth: float) -> FirstStage:
    is_weight = np.arange(len(c)) >= plants
    least, most = (growth * limit for limit in _CAPACITY)
    budget = ((least + most) * c[:plants].sum() + c[plants:].min() + c[plants:].max()) / 2
    return FirstStage(
        c=c,
        A=[c, is_weight],
        a_lo=[-np.inf, 1],
        a_hi=[budget, 1],
        x_lo=np.where(is_weight, 0, least),
        x_hi=np.where(is_weight, 1, most),
    )


def _dispatch(cost: Array, price: Array, p: Array, demand: Array) -> Scenarios:
    plants, locations, n1 = len(cost), len(price), len(cost) + len(p)
    margin = (cost[:, None] - price[None]).reshape(plants * locations, -1)
    output = np.kron(np.eye(plants), np.ones(locations))
    delivery = np.kron(np.ones(plants), np.eye(locations))
    return Scenarios(
        q=_after(np.empty(0), margin),
        W=np.vstack([output, delivery]),
        T=np.vstack([-np.eye(plants, n1), np.zeros((locations, n1))]),
        h_lo=_after(np.full(plants, -np.inf), demand),
        h_hi=_after(np.zeros(plants), demand),
        y_hi=_LINE_LIMIT,
        w0=0.0,
        w=_after(np.zeros(plants), p),
    )


def _after(shared: Array, random: Array) -> Vector:
    """Shared entries followed by random ones, without a copy."""
    base = np.concatenate([shared, random[:, 0]])
    return Vector(base, np.arange(len(shared), len(base)), random)
