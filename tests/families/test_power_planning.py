import numpy as np
import pytest
from oracles import shared_table
from scipy.stats import truncnorm

import dpme
from dpme.families import power_planning
from dpme.methods import DPME, Geometric, Linear, Polynomial, Sampled

RANGES = {"fixed": {}, "sampling": {"cost_range": (2, 13), "price_range": (3, 10)}}


class MeritOrder:
    """The family, drawn afresh, with no LP: the cheapest plants fill the total demand first."""

    def __init__(self, count, seed, sigma=5.0, plants=5, locations=8, distributions=5, **ranges):
        def normal(size, ends):
            standard = (np.array(ends) - 1) / sigma
            return truncnorm.ppf(rng.rand(count, size), *standard, loc=1, scale=sigma)

        rng, self.plants = np.random.RandomState(seed), plants
        self.c = 5 * rng.rand(plants + distributions)
        self.cost = normal(plants, ranges.get("cost_range", (2, 4)))
        price = normal(locations, ranges.get("price_range", (3, 5)))
        p, demand = rng.rand(count, distributions), normal(locations, (2, 5))
        self.p = p / p.sum(axis=1, keepdims=True)
        self.demand, self.revenue = demand.sum(axis=1), np.vecdot(price, demand)

    def objective(self, x):
        capacity, mixture = np.split(x, [self.plants])
        filled = np.minimum(capacity[self.cost.argsort()].cumsum(axis=1), self.demand[:, None])
        recourse = np.vecdot(np.sort(self.cost), np.diff(filled, prepend=0)) - self.revenue
        return self.c @ x + np.mean(self.p @ mixture * recourse)


def reference(family, sigma, count):
    """The optimum of each seed."""
    rows = shared_table("reference/power_planning_optima.csv")
    key = family, sigma, count
    rows = [r for r in rows if (r["family"], float(r["sigma"]), int(r["scenarios"])) == key]
    return {int(row["seed"]): float(row["optimum"]) for row in rows}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"sigma": 0.5},
        {"sigma": 2, "cost_range": (1, 7), "price_range": (2, 3)},
        {"plants": 1, "locations": 1, "distributions": 1},
        {"plants": 3, "locations": 11, "distributions": 2},
        {"plants": 9, "locations": 4, "distributions": 7},
    ],
    ids=str,
)
def test_the_objective_is_that_of_the_merit_order(settings):
    problem, oracle = power_planning(60, seed=4, **settings), MeritOrder(60, 4, **settings)
    first = problem.first
    anywhere = np.random.default_rng(0).uniform(first.x_lo, first.x_hi)
    for x in anywhere, first.x_lo, problem.start:
        assert dpme.evaluate(problem, x).objective == pytest.approx(oracle.objective(x), rel=1e-7)
    result = dpme.solve(problem)
    assert result.status == "converged"
    assert result.objective == pytest.approx(oracle.objective(result.x), rel=1e-7)
    assert result.x[oracle.plants :].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "setting",
    [
        {"scenarios": 0},
        {"plants": 1.5},
        {"seed": -1},
        {"seed": 2**32},
        {"sigma": 0},
        {"cost_range": (4, 2)},
        {"price_range": (1, 2, 3)},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(dpme.ModelError, match=next(iter(setting))):
        power_planning(**setting)


@pytest.mark.parametrize(
    ("family", "sigma"), [("fixed", 5), ("sampling", 0.5), ("sampling", 2), ("sampling", 5)]
)
def test_accelerated_reaches_the_reference_optima_in_few_sweeps(family, sigma):
    optima, seeds = reference(family, sigma, 1000), range(1, 13)
    results = [dpme.solve(power_planning(1000, seed, sigma, **RANGES[family])) for seed in seeds]
    assert [r.objective for r in results] == pytest.approx([optima[s] for s in seeds], rel=1e-6)
    assert {r.status for r in results} == {"converged"}
    assert np.median([r.iterations for r in results]) <= 5


def test_starting_on_a_subsample_still_reaches_the_reference_optimum():
    optimum, result = reference("fixed", 5, 10_000)[3], dpme.solve(power_planning(10_000, 3))
    assert (result.status, result.objective) == ("converged", pytest.approx(optimum, rel=1e-6))
    assert result.history.scenarios.iloc[0] < result.history.scenarios.iloc[-1] == 10_000


@pytest.mark.parametrize("seed", range(1, 7))
def test_dpme_ends_just_above_the_reference_optimum(seed):
    optimum = reference("fixed", 5, 1000)[seed]
    excess = dpme.solve(power_planning(1000, seed), "dpme").objective - optimum
    assert -1e-6 <= excess <= 1e-3 * optimum


def test_schedules_follow_their_formulas():
    assert [Geometric(8, 0.5)(k) for k in range(3)] == [8, 4, 2]
    assert [Polynomial(36, 2)(k) for k in range(3)] == [36, 9, 4]
    assert [Linear(400)(k) for k in range(3)] == [400, 800, 1200]


@pytest.mark.parametrize("kind", [DPME, Sampled])
@pytest.mark.parametrize("gamma", [Geometric(15, 0.1), Polynomial(15, 2)], ids=repr)
@pytest.mark.parametrize("epsilon", [Geometric(1e-2, 0.5), Polynomial(1e-2, 1)], ids=repr)
def test_the_papers_methods_follow_each_schedule_to_the_optimum(kind, gamma, epsilon):
    problem, method = power_planning(500), kind(gamma=gamma, epsilon=epsilon)
    result = dpme.solve(problem, method)
    assert result.objective == pytest.approx(MeritOrder(500, 1).objective(result.x), rel=1e-7)
    assert result.objective == pytest.approx(dpme.solve(problem).objective, rel=1e-3)
    for outer, rows in result.history.query("gamma > 0").groupby("outer"):
        assert set(rows.gamma) == {gamma(outer)}
        *longer, last = rows.step > epsilon(outer) * gamma(outer)
        assert all(longer)
        assert not last or len(rows) == method.max_inner


@pytest.mark.parametrize("size", [Linear(100), Geometric(50, 3)], ids=repr)
def test_sampled_grows_its_sample_as_scheduled(size):
    problem = power_planning(1000)
    result = dpme.solve(problem, Sampled(sample_size=size))
    rows = result.history.query("gamma > 0")
    assert rows.scenarios.tolist() == [min(size(outer), 1000) for outer in rows.outer]
    assert rows.scenarios.nunique() > 1
    assert result.objective == pytest.approx(dpme.solve(problem).objective, rel=1e-3)
