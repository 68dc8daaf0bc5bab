"""The relaxation by means: its algebra, and proofs of optima inside the box."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from tree_models import investment, pricing

import dpme
from dpme.methods.tree.relaxations.means.convexify import Envelopes, Split


@pytest.mark.parametrize("seed", range(20))
def test_the_split_adds_up_to_the_products_and_the_quadratic_cost(seed):
    rng, columns = np.random.default_rng(seed), np.array([0, 2, 3])
    scale, root = 10 ** rng.uniform(-3, 3, 5), rng.normal(size=(seed % 6, 5))
    P = root.T @ root / np.outer(scale, scale)
    slopes = (rng.normal(size=(3, 3)) + seed % 4 * np.eye(3)) / np.outer(*[scale[columns]] * 2)
    split = Split.of(slopes, P, columns, scale)
    x, m = rng.normal(size=5) * scale, rng.normal(size=3) / scale[columns]
    z = x[columns]
    parts = split.a @ z**2 + z @ (m - split.M @ z) + np.sum((split.roots @ x) ** 2)
    assert parts == pytest.approx(z @ m + x @ P @ x / 2, abs=1e-8)
    assert (split.a >= 0).all()


def test_a_definite_slope_leaves_most_of_its_diagonal_to_the_envelopes():
    split = Split.of(7 * np.eye(3) - 0.3, np.zeros((4, 4)), np.arange(3), np.ones(4))
    assert (split.a > 0.99 * 6.1).all()  # which is the least eigenvalue


@pytest.mark.parametrize("seed", range(20))
def test_every_plane_is_below_the_function_and_the_best_is_its_envelope(seed):
    rng = np.random.default_rng(seed)
    a, z, u = rng.choice([0, 0.1, 5], 1), *np.sort(rng.normal(size=(2, 2, 1)), axis=1)
    envelopes, (at_z, at_u) = Envelopes(a, z, u), (rng.uniform(*z), rng.uniform(*u))
    grid_z, grid_u = np.meshgrid(np.linspace(*z[:, 0], 41), np.linspace(*u[:, 0], 5))

    def height_at_point(slope):
        in_u, height = envelopes.plane(slope)
        assert (
            height + slope * grid_z + in_u * grid_u <= (a * grid_z + grid_u) * grid_z + 1e-12
        ).all()
        return (height + slope * at_z + in_u * at_u).item()

    others = [height_at_point(np.array([slope])) for slope in np.linspace(-20, 20, 81)]
    assert height_at_point(envelopes.best_slope(at_z, at_u)) >= max(others) - 1e-12


@pytest.mark.parametrize("side", [0, 1])
def test_planes_hold_where_a_mean_has_no_bound_on_one_side(side):
    u = np.array([[-1.0], [2.0]])
    u[side] *= np.inf
    envelopes = Envelopes(np.array([0.5]), np.array([[1.0], [3.0]]), u)
    in_u, height = envelopes.plane(slope := np.array([2.5]))
    for z, at in itertools.product([1, 2, 3], u[1 - side] + (2 * side - 1) * np.array([0, 1, 1e6])):
        assert height + slope * z + in_u * at <= (0.5 * z + at) * z + 1e-9


def test_an_investment_is_proved_at_the_best_of_all_orders_of_merit():
    problem = investment()
    unit, demand = np.asarray(problem.scenarios.q)[0, :4], np.asarray(problem.scenarios.h_lo)
    price, best = problem.first.P.diagonal(), np.inf
    for order in itertools.permutations(range(4)):
        made = np.clip(demand - 30 * np.argsort(order), 0, 30).mean(axis=0)
        x = np.minimum(0.4 * unit * made / price, 1)
        best = min(best, price @ x**2 / 2 + unit * (1 - 0.4 * x) @ made)
    result = dpme.solve(problem, "global", x0=[1, 0, 0, 0])
    assert result.status == "converged"
    assert result.bound <= best * (1 + 1e-9)
    assert result.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"scenarios": 200}, {"risk": dpme.CVaR(0.5)}, {"hinge": True}, {"products": 1, "odds": True}],
    ids=["many scenarios", "cvar", "hinge", "odds"],
)
def test_the_default_proves_prices(options):
    problem = pricing(**options)
    result = dpme.solve(problem, threads=1)
    assert result.status == "converged" and result.gap <= 1e-4
    rng, first = np.random.default_rng(0), problem._lower().model.first
    lo, hi = first.x_lo[: first.size], first.x_hi[: first.size]
    for share in 1, 0.1, 0.01:
        x = np.clip(result.x + share * (hi - lo) * rng.normal(size=len(lo)), lo, hi)
        assert result.bound <= dpme.evaluate(problem, x).objective


@pytest.mark.parametrize("effort", [0.002, 0.005, 0.01, 0.02])
def test_a_search_may_run_out_of_work_at_any_step(effort):
    problem = pricing(products=4)
    result = dpme.solve(problem, dpme.methods.Auto(effort=effort))
    assert result.status == "converged"
    assert result.bound <= result.objective


@pytest.mark.parametrize("seed", range(10))
def test_the_split_adds_up_with_slopes_in_other_entries_too(seed):
    rng, columns = np.random.default_rng(seed), np.array([0, 1])
    P = np.diag([0, 0, *rng.uniform(0.1, 3, 2)])
    N = np.hstack([np.zeros((2, 2)), rng.normal(size=(2, 2)) * (1 + seed)])
    split = Split.of(np.diag(rng.uniform(1, 5, 2)), P, columns, np.ones(4), N)
    x, m = rng.normal(size=4), rng.normal(size=2)
    z, u = x[columns], m - split.M @ x[columns] - split.N @ x
    parts = split.a @ z**2 + z @ u + np.sum((split.roots @ x) ** 2)
    assert parts == pytest.approx(z @ m + x @ P @ x / 2, abs=1e-8)


@pytest.mark.parametrize("shared", ["stock", "capacity"])
def test_advertised_prices_under_a_shared_limit_are_proved_at_the_root(shared):
    rng, n = np.random.default_rng(0), 4
    cost, slope = rng.uniform(5, 15, n), rng.uniform(5, 9, n)
    markets = 4 * cost * slope + rng.uniform(0, 100, (1, n))
    price, stock = cp.Variable(n, bounds=[cost, 6 * cost]), cp.Variable(n, bounds=[0, 400])
    reach, sold, market = cp.Variable(n, bounds=[0, 60]), cp.Variable(n), cp.Parameter(n)
    demand, most = market - cp.multiply(slope, price) + 1.5 * reach, 100 * n
    first = cp.Maximize(-cost @ stock - cp.sum_squares(reach))
    rows = [sold >= 0, sold <= stock, sold <= demand]
    problem = dpme.TwoStageProblem(
        cp.Problem(first, [cp.sum(stock) <= most] * (shared == "stock")),
        cp.Problem(cp.Maximize(price @ sold), rows + [cp.sum(sold) <= most] * (shared != "stock")),
        {market: markets},
        first_variables=[price],
    )
    result = dpme.solve(problem)

    # With one scenario all that is stocked is sold, so the profit is concave in sales and reach.
    margin = markets[0] / slope - cost
    loss = sum(
        cp.quad_form(cp.hstack([sold[k], reach[k]]), np.array([[1, -0.75], [-0.75, b]]) / b)
        for k, b in enumerate(slope)
    )
    best = cp.Problem(cp.Maximize(margin @ sold - loss), [cp.sum(sold) <= most]).solve()
    assert result.objective == pytest.approx(best, rel=1e-5)
    assert best * (1 - 1e-6) <= result.bound <= best * (1 + 1e-4)
    assert result.history.nodes.max() == 1
