"""Small problems with known answers."""

import numpy as np
import pytest

import dpme
from dpme.frontends.lowered import lower
from dpme.master.region import Region
from dpme.recourse.local import Setup, open_locally

COST, PRICE, MOST_DEMAND = 1.0, 4.0, 100.0
BEST_ORDER = MOST_DEMAND * (1 - COST / PRICE)


def sales(demand):
    """Sell no more than was ordered, and no more than is demanded."""
    return dpme.Scenarios(q=[-PRICE], W=[[1]], T=[[-1]], h_hi=0, y_hi=np.reshape(demand, (-1, 1)))


def uniform_sales(rng, count):
    return sales(rng.uniform(0, MOST_DEMAND, count))


def newsvendor(scenarios=uniform_sales, **keywords):
    return dpme.BilinearProblem(dpme.FirstStage(c=[COST], x_hi=MOST_DEMAND), scenarios, **keywords)


def newsvendor_cost(order, risk=None):
    """The exact expectation or risk, for uniform demand."""
    risk = risk or dpme.CVaR(alpha=0)

    def mean_sales(most):
        return min(order, most) - min(order, most) ** 2 / (2 * most)

    worst = mean_sales((1 - risk.alpha) * MOST_DEMAND)
    return COST * order - PRICE * (
        (1 - risk.weight) * mean_sales(MOST_DEMAND) + risk.weight * worst
    )


def least_newsvendor_cost(risk):
    return min(newsvendor_cost(order, risk) for order in np.linspace(0, MOST_DEMAND, 10_001))


def opened(problem, engine="auto"):
    """A problem's recourse and region, as a method gets them."""
    model = lower(problem).model
    recourse = open_locally(Setup(model, engine, 1), 0)
    return recourse, Region(model, recourse.facts.units, engine)


def close_to(expected, tolerance):
    """Relative, but absolute where the value is below 1."""
    return pytest.approx(expected, rel=tolerance, abs=tolerance)


def first_stage_violation(model, x):
    first = model[0]
    rows = first["A"] @ x
    excess = (first["x_lo"] - x, x - first["x_hi"], first["a_lo"] - rows, rows - first["a_hi"])
    return np.concatenate(excess).max()


def with_complete_recourse(model, penalty=8.0):
    """Every row may be missed at a price, so that any x has a recourse."""
    first, s = model
    m = s["W"].shape[1]

    def wider(array, value):
        return np.concatenate([array, np.broadcast_to(value, (*array.shape[:-1], 2 * m))], -1)

    return first, s | {
        "W": wider(s["W"], np.hstack([np.eye(m), -np.eye(m)])),
        "q": wider(s["q"], penalty),
        "D": wider(s["D"], 0.0),
        "Q": np.pad(s["Q"], ((0, 0), (0, 2 * m), (0, 2 * m))),
        "y_lo": wider(s["y_lo"], 0.0),
        "y_hi": wider(s["y_hi"], np.inf),
    }


def every_term(seed=0, count=12):
    """A model in which no array is zero, and every second-stage one is random."""
    rng = np.random.default_rng(seed)
    n1, n2, m2 = 3, 4, 2
    first = {
        "c": rng.normal(size=n1),
        "P": np.eye(n1) + 0.2,
        "A": np.ones((1, n1)),
        "a_lo": np.array([0.5]),
        "a_hi": np.array([2.5]),
        "x_lo": np.full(n1, -0.25),
        "x_hi": np.ones(n1),
    }
    root = rng.normal(size=(count, n2, n2))
    return first, {
        "q": 3 * rng.normal(size=(count, n2)),
        "Q": root @ root.transpose(0, 2, 1) / n2 + 0.1 * np.eye(n2),
        "W": np.eye(m2, n2) + rng.uniform(-0.2, 0.2, (count, m2, n2)),
        "T": rng.uniform(-1, 1, (count, m2, n1)),
        "D": rng.normal(size=(count, n1, n2)),
        "h_lo": -rng.random((count, m2)),
        "h_hi": rng.random((count, m2)),
        "y_lo": -rng.uniform(4, 5, (count, n2)),
        "y_hi": rng.uniform(4, 5, (count, n2)),
        "w0": rng.uniform(1, 2, count),
        "w": rng.uniform(-0.2, 0.2, (count, n1)),
        "prob": rng.dirichlet(np.full(count, 3.0)),
    }
