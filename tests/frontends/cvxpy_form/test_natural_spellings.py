import cvxpy as cp
import numpy as np
import pytest
from modelling_catalogue import M, c
from modelling_oracle import COUNT, Case, by_arrays

import dpme

NOTHING = cp.Problem(cp.Minimize(0))


@pytest.mark.parametrize(
    ("natural", "by_the_rules", "is_convex"),
    [
        (
            lambda x, y, d: [cp.Maximize((d - y) @ y), y <= x],
            lambda x, y, d: [cp.Maximize(d @ y - cp.sum_squares(y)), y <= x],
            True,
        ),
        (
            lambda x, v, d: [(v - x - d) @ (v - x - d) + c @ v],
            lambda x, v, d: [cp.sum_squares(v - x - d) + c @ v],
            True,
        ),
        (
            lambda x, v, d: [cp.sum_squares(v - d) + v[0] * v[1] + x @ v],
            lambda x, v, d: [
                cp.quad_form(v, np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]))
                + (x - 2 * d) @ v
                + d @ d
            ],
            False,
        ),
        (
            lambda x, v: [2 * cp.sum_squares(v) - cp.sum_squares(v - x)],
            lambda x, v: [cp.sum_squares(v) + 2 * x @ v - x @ x],
            False,
        ),
        (
            lambda x, v, P, q: [v @ (P @ v + q) + (M @ v) @ v],
            lambda x, v, P, q: [cp.quad_form(v, P + M) + q @ v],
            True,
        ),
        (
            lambda x, v, d: [(d @ x) * ((v - d) @ v)],
            lambda x, v, d: [(d @ x) * (cp.sum_squares(v) - d @ v)],
            False,
        ),
        (
            lambda x, v, d: [(x[0] - 0.1) * cp.sum_squares(v - d) + x @ v],
            lambda x, v, d: [(x[0] - 0.1) * cp.sum_squares(v - d) + x @ v],
            False,
        ),
    ],
)
def test_products_of_y_have_the_value_of_the_squares(natural, by_the_rules, is_convex):
    case = Case(natural)
    second, x = case.problem()._lower().model.second, case.point()
    for s in range(COUNT):
        value = case.problem().sign * by_arrays(second, x, s)[0]
        assert value == pytest.approx(Case(by_the_rules).by_cvxpy(x, s), abs=1e-6)
    assert (len(second.cost_entries()) == 0) == is_convex


@pytest.mark.parametrize("seed", range(6))
def test_a_random_quadratic_in_mixed_units_has_its_closed_form(seed):
    rng = np.random.default_rng(seed)
    unit, root = 10.0 ** rng.integers(-3, 4, 4), rng.normal(size=(2, 2))
    first, second = (rng.normal(size=(4, 4)) * (rng.random((4, 4)) < 0.4) for _ in range(2))
    across, inner, scales = rng.normal(size=(4, 2)), root @ root.T + np.eye(2), rng.normal(size=3)
    x, y, scale = cp.Variable(4), cp.Variable(2), cp.Parameter()
    u, point = x / unit, rng.normal(size=4)
    cost = (scale if seed % 2 else 1) * (u @ (second @ u)) + u @ across @ y + y @ (inner @ y)
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(u @ (first @ u)), [cp.abs(u) <= 5]),
        cp.Problem(cp.Minimize(cost)),
        {scale: scales} if seed % 2 else {},
    )
    pull = point @ across
    expected = point @ (first + (scales.mean() if seed % 2 else 1) * second) @ point
    expected -= pull @ np.linalg.solve(inner, pull) / 4
    assert dpme.evaluate(problem, point * unit).objective == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("first_sign", [1, -1])
def test_a_samplers_quadratic_in_x_may_change_its_curvature(first_sign):
    x, H = cp.Variable(3, bounds=[0, 2]), cp.Parameter((2, 2))
    second = cp.Problem(cp.Minimize(x[:2] @ (H @ x[:2]) + H[0, 0] * x[2] * x[2]))

    def draw(rng, count):
        return {
            H: np.tile(np.eye(2) + 0.1, (count, 1, 1)) * first_sign * (-1 if count == 50 else 1)
        }

    problem = dpme.TwoStageProblem(NOTHING, second, draw, first_variables=[x])
    objective = dpme.evaluate(problem, [1, 2, 1], samples=50).objective
    assert objective == pytest.approx(-first_sign * (5.9 + 1.1), abs=1e-5)


def test_a_convex_product_stays_in_the_first_stage():
    x = cp.Variable(2)
    first = cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + x[0] * x[1]))
    problem = dpme.TwoStageProblem(first, NOTHING, {})
    np.testing.assert_allclose(problem._lower().model.first.P.toarray(), [[2, 1], [1, 2]])
    assert problem._lower().model.moved_cost is None


@pytest.mark.parametrize("start", [[0, 0], [15, 30]])
def test_price_times_the_lesser_of_stock_and_demand_matches_a_grid(start):
    price, stock, d = cp.Variable(bounds=[0, 20]), cp.Variable(bounds=[0, 40]), cp.Parameter()
    markets = np.random.default_rng(0).uniform(20, 40, 30)
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(0 * price - 4 * stock)),
        cp.Problem(cp.Maximize(price * cp.minimum(stock, d - price))),
        {d: markets},
    )
    p, q = np.meshgrid(np.linspace(10, 20, 201), np.linspace(10, 20, 201))
    best = (p * np.minimum(q[..., None], markets - p[..., None]).mean(-1) - 4 * q).max()
    result = dpme.solve(problem, "accelerated", x0=np.add(start, [0, 5]))
    assert best - 1e-4 <= result.objective <= best + 0.02


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("kind", ["mean", "unequal", "risk", "odds", "weight", "game"])
def test_a_concave_first_stage_cost_is_paid_once(kind, sense):
    x, y, d = cp.Variable(2, bounds=[0, 4]), cp.Variable(), cp.Parameter()
    aim, other = (cp.Minimize, cp.Maximize)[::sense]
    building = 3 * cp.sum(cp.power(x, 0.7)) + x[0] * x[1] + cp.abs(x[0] - 1)
    second = cp.Problem(aim(sense * y * (x[1] if kind == "weight" else 1)), [y >= d - x[0]])
    if kind == "game":
        second = cp.Problem(other(sense * y), [y <= d - x[0]])
    options, recourse = {
        "unequal": ({"prob": [0.25, 0.7499995]}, 0.25 + 0.7499995 * 5),
        "risk": ({"risk": dpme.CVaR(0.5)}, 5),
        "odds": ({"prob": cp.hstack([x[0] / 8, 1 - x[0] / 8])}, 4),
        "weight": ({}, 9),
    }.get(kind, ({}, 3))
    first = cp.Problem(aim(sense * building))
    problem = dpme.TwoStageProblem(first, second, {d: [3, 7]}, **options)
    x.value = np.array([2.0, 3.0])
    objective = dpme.evaluate(problem, x.value).objective
    assert sense * objective == pytest.approx(building.value + recourse, abs=2e-6)


def test_the_moved_cost_is_the_concave_part_and_its_domain_bounds_x():
    x = cp.Variable(2)
    first = cp.Problem(cp.Minimize([2, -1] @ cp.sqrt(x - 1)), [x <= 9])
    model = dpme.TwoStageProblem(first, NOTHING, {})._lower().model
    assert model.moved_cost(np.array([5.0, 2.0])) == pytest.approx(4)
    assert model.first.x_lo[0] == 1
