"""Models with nonlinear functions of x, against closed forms searched on grids."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special

import dpme
from dpme.model import blocks

SIZES = np.random.default_rng(0).uniform(8, 14, (12, 2))
SLOPE, COST = np.array([0.3, 0.4]), np.array([2.0, 1.5])
CURVES = {
    "exponential": lambda lib, p, size: lib.multiply(size, lib.exp(1 - lib.multiply(SLOPE, p))),
    "isoelastic": lambda lib, p, size: 5 * lib.multiply(size, p**-1.6),
    "logistic": lambda lib, p, size: size / (1 + lib.exp(lib.multiply(2 * SLOPE, p) - 4)),
    "truncated": lambda lib, p, size: lib.maximum(size - lib.multiply(4 * SLOPE, p), 0),
}


def shop(curve, joint=None, **options):
    """`joint` limits the total stock, which joins the two products if it is given."""
    price, stock = cp.Variable(2, "price", bounds=[2, 10]), cp.Variable(2, "stock", nonneg=True)
    sold, size = cp.Variable(2, "sold", nonneg=True), cp.Parameter(2)
    demand = sold <= CURVES[curve](cp, price, size)
    first = cp.Problem(cp.Maximize(-COST @ stock), [cp.sum(stock) <= joint] if joint else [])
    second = cp.Problem(cp.Maximize(price @ sold), [sold <= stock, demand])
    problem = dpme.TwoStageProblem(first, second, {size: SIZES}, first_variables=[price], **options)
    return problem, sold, demand


def best_profit(curve):
    """At any price, the best stock is one of the scenarios' demands."""
    prices = np.linspace(2, 10, 8001)[:, None, None]
    demand = CURVES[curve](np, prices, SIZES)
    sold = np.minimum(demand[:, :, None], demand[:, None]).mean(axis=2)
    return (prices * sold - COST * demand).max(axis=(0, 1)).sum()


def assert_proves(result, best, sign=1):
    assert result.status == "converged" and result.gap <= 1e-4
    assert result.objective == pytest.approx(best, rel=1e-4)
    assert sign * (result.bound - best) <= 1e-7 * abs(best)


@pytest.mark.parametrize("curve", CURVES)
def test_independent_products_are_proved_block_by_block(curve):
    problem = shop(curve)[0]
    model = problem._lower().model
    assert len(blocks.blocks(model.first, model.second)) == 2
    assert_proves(dpme.solve(problem, "global"), best_profit(curve), sign=-1)


@pytest.mark.parametrize("curve", ["logistic", "truncated"])
def test_joined_products_are_proved_in_one_tree(curve):
    problem = shop(curve, joint=100)[0]
    model = problem._lower().model
    assert len(blocks.blocks(model.first, model.second)) == 1
    assert_proves(dpme.solve(problem, "global"), best_profit(curve), sign=-1)


def test_blocks_add_up_to_the_whole_with_its_constants():
    x, y, d = cp.Variable(3, bounds=[0.5, 2]), cp.Variable(3, nonneg=True), cp.Parameter(3)
    cost = d @ y + d[0] + x[0] * cp.exp(-x[0]) + cp.sum_squares(y[2:] - x[2:]) - cp.sqrt(x[1])
    second = cp.Problem(cp.Minimize(cost), [y[:2] >= cp.multiply(d[:2], cp.log(1 + x[:2]))])
    data = {d: np.random.default_rng(1).uniform(1, 2, (4, 3))}
    problem = dpme.TwoStageProblem(cp.Problem(cp.Minimize(cp.norm1(x - 1))), second, data)
    result = dpme.solve(problem, "global")
    assert result.gap <= 1e-4
    assert result.bound == pytest.approx(dpme.evaluate(problem, result.x).objective, rel=1e-4)
    assert result.objective <= dpme.solve(problem, "accelerated", starts=3).objective + 1e-6


def test_values_duals_and_risk_are_those_of_the_true_model():
    problem, sold, limit = shop("exponential", risk=dpme.CVaR(0.75, 0.5))
    stock, price = np.array([6.0, 4.0]), np.array([5.0, 4.0])
    found = dpme.evaluate(problem, np.append(stock, price))
    demand = CURVES["exponential"](np, price, SIZES)
    revenue = np.minimum(demand, stock) @ price
    np.testing.assert_allclose(found.value(sold), np.minimum(demand, stock), atol=1e-6)
    np.testing.assert_allclose(found.dual(limit), price * (demand < stock), atol=1e-5)
    expected = (revenue.mean() + np.sort(revenue)[:3].mean()) / 2 - COST @ stock
    assert found.objective == pytest.approx(expected, rel=1e-7)


def test_the_envelopes_gradient_follows_the_curves():
    problem, z = shop("logistic")[0], np.array([6.0, 4.0, 5.0, 4.0])
    step = 1e-4 * np.array([0.5, -1.0, 0.7, 0.3])
    behind, here, ahead = (dpme.envelope(problem, z + k * step, 0.1) for k in (-1, 0, 1))
    assert here.gradient @ step == pytest.approx((ahead.value - behind.value) / 2, abs=1e-7)


def test_a_sampler_reaches_the_price_of_its_closed_form():
    price, sold, size = cp.Variable(bounds=[1, 9]), cp.Variable(), cp.Parameter(nonneg=True)
    second = cp.Problem(cp.Maximize((price - 1) * sold), [sold <= size * cp.exp(-price / 3)])
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(0)),
        second,
        lambda rng, n: {size: rng.uniform(5, 9, n)},
        first_variables=[price],
    )
    assert dpme.solve(problem).x == pytest.approx([4], abs=0.02)


@pytest.mark.parametrize("kind", ["logit", "product"])
def test_odds_are_proved(kind):
    up = np.array(list(itertools.product([0.0, 1.0], repeat=3)))
    outcomes = 30 - up @ [9, 7, 5] + 6 * up[:, 0] * up[:, 1]

    def prob(lib, x):
        if kind == "logit":
            return lib.exp(2 * up @ x) / lib.sum(lib.exp(2 * up @ x))
        return lib.hstack([lib.prod(lib.multiply(2 * u - 1, 0.4 + x / 2) + 1 - u) for u in up])

    x, y, d = cp.Variable(3, bounds=[0, 1]), cp.Variable(), cp.Parameter()
    stages = cp.Problem(cp.Minimize(2 * cp.sum_squares(x))), cp.Problem(cp.Minimize(y), [y >= d])
    result = dpme.solve(dpme.TwoStageProblem(*stages, {d: outcomes}, prob(cp, x)), "global")
    best = optimize.brute(lambda z: 2 * z @ z + prob(np, z) @ outcomes, [(0, 1)] * 3, Ns=5)
    assert_proves(result, 2 * best @ best + prob(np, best) @ outcomes)


def test_odds_are_proved_beside_a_capacity_that_has_no_bound():
    effort, capacity = cp.Variable(bounds=[0, 3]), cp.Variable(nonneg=True)
    short, need = cp.Variable(nonneg=True), cp.Parameter()
    needs, pull = np.array([1.0, 4, 9]), np.array([1.0, 0, -1])
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(2 * effort + capacity)),
        cp.Problem(cp.Minimize(4 * short), [short >= need - capacity]),
        {need: needs},
        cp.exp(pull * effort) / cp.sum(cp.exp(pull * effort)),
    )
    efforts = np.linspace(0, 3, 3001)[:, None]
    missed = 4 * np.maximum(needs[:, None] - needs, 0)
    best = (2 * efforts + needs + special.softmax(efforts * pull, axis=1) @ missed).min()
    assert_proves(dpme.solve(problem, "global"), best)


def test_odds_are_proved_where_some_prices_leave_no_recourse():
    price, sold, size = cp.Variable(bounds=[1, 6]), cp.Variable(bounds=[0, 4]), cp.Parameter()
    sizes, pull = np.array([8.0, 12.0]), np.array([0.2, -0.2])
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Maximize(-price)),
        cp.Problem(cp.Maximize(3 * sold), [sold == size * cp.exp(-price / 2)]),
        {size: sizes},
        cp.exp(pull * price) / cp.sum(cp.exp(pull * price)),
    )
    least = 2 * np.log(3)
    best = special.softmax(pull * least) @ sizes - least
    assert_proves(dpme.solve(problem, "global"), best, sign=-1)


def wavy(x):
    """It has a local minimum near 1.9, and its least value near -1."""
    return (x + 1) ** 2 * (x - 2) ** 2 + x


@pytest.mark.parametrize("is_integer", [False, True])
def test_a_first_stage_cost_may_be_any_function(is_integer):
    x, y = cp.Variable(bounds=[-2, 5], integer=is_integer), cp.Variable(nonneg=True)
    d = cp.Parameter()
    stages = cp.Problem(cp.Minimize(wavy(x))), cp.Problem(cp.Minimize(y), [y >= d - x / 4])
    problem = dpme.TwoStageProblem(*stages, {d: [2, 4]})
    grid = np.arange(-2, 5, 1 if is_integer else 1e-4)
    result = dpme.solve(problem)
    assert_proves(result, (wavy(grid) + 3 - grid / 4).min())
    assert dpme.evaluate(problem, result.x).first_stage == pytest.approx(wavy(result.x[0]))


def test_the_default_tries_more_starts_where_it_has_no_bound():
    x, y = cp.Variable(2, bounds=[-2, 5]), cp.Variable()
    # A norm inside a function has no enclosure.
    second = cp.Problem(cp.Minimize(y), [y >= wavy(x[0]) + cp.exp(-cp.norm(x + 9))])
    problem = dpme.TwoStageProblem(cp.Problem(cp.Minimize(0)), second, {}, first_variables=[x])
    assert dpme.solve(problem, "accelerated").x[0] == pytest.approx(1.94, abs=0.01)
    result = dpme.solve(problem)
    assert result.x[0] == pytest.approx(-1.05, abs=0.01)
    assert result.bound == -np.inf and "A proof would need norm" in result.message


def test_the_default_reopens_a_product_that_the_start_has_closed():
    problem = shop("truncated", joint=100)[0]
    start, best = [3.0, 0.0, 5.0, 10.0], best_profit("truncated")
    assert dpme.solve(problem, "accelerated", x0=start).objective < 0.9 * best
    without_a_tree = dpme.methods.Auto(effort=1e-3)
    assert dpme.solve(problem, without_a_tree, x0=start).objective == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("has_enclosure", [True, False])
def test_integers_in_both_stages_may_meet_a_curve(has_enclosure):
    price = cp.Variable(2, integer=True, bounds=[1, 4])
    crates, size = cp.Variable(integer=True, nonneg=True), cp.Parameter()
    distance = cp.norm1(price - 0.5) if has_enclosure else cp.norm(price - 0.5, 3)
    second = cp.Problem(cp.Maximize(price[0] * crates), [crates <= size * cp.exp(-distance / 2)])
    sizes = np.array([9.0, 14.0, 23.0])
    problem = dpme.TwoStageProblem(cp.Problem(cp.Maximize(price[1] / 2)), second, {size: sizes})
    profits = []
    for price.value in np.array(list(itertools.product(range(1, 5), repeat=2))):
        sold = np.floor(sizes * np.exp(-distance.value / 2))
        profits.append(price.value @ [sold.mean(), 0.5])
    assert_proves(dpme.solve(problem), max(profits), sign=-1)


def ring(centre, radius, is_outside):
    """The nearest point to `centre` that leaves a recourse: on one side of a circle."""
    x, y, r = cp.Variable(2, bounds=[-3, 3]), cp.Variable(nonneg=True), cp.Parameter()
    room = cp.sum_squares(x) - r if is_outside else r - cp.sum_squares(x)
    first = cp.Problem(cp.Minimize(cp.sum_squares(x - centre)))
    return dpme.TwoStageProblem(
        first, cp.Problem(cp.Minimize(0), [y == room]), {r: [radius**2] * 2}
    )


@pytest.mark.parametrize("start", [[0.1, 0.0], [3.0, -3.0], [-2.0, 0.5]])
@pytest.mark.parametrize(("centre", "is_outside"), [([0.6, 0.8], True), ([2.4, 3.2], False)])
def test_a_descent_follows_a_curved_edge_of_the_recourse(centre, is_outside, start):
    result = dpme.solve(ring(np.array(centre), 2, is_outside), "accelerated", x0=start)
    assert result.status == "converged"
    assert result.x == pytest.approx([1.2, 1.6], abs=3e-3)


def test_only_the_tree_may_call_curved_rows_infeasible():
    feasible = ring(np.zeros(2), 4.2, is_outside=True)  # Only the box's corners are left.
    assert dpme.solve(feasible, "accelerated", x0=[0.1, 0.0]).status in ("stalled", "converged")
    assert dpme.solve(feasible, x0=[0.1, 0.0]).objective == pytest.approx(4.2**2, rel=1e-4)
    with pytest.raises(dpme.InfeasibleError):
        dpme.solve(ring(np.zeros(2), 4.3, is_outside=True))


@pytest.mark.parametrize(
    ("curve", "limits", "message"),
    [
        (lambda p: p[0] ** -1.5, lambda p: [p <= 9], r"power\(p\[0\], -1.5\) has no finite value"),
        (lambda p: 1 / (p[0] - 2), lambda p: [p <= 9], r"no finite value or slope at x = \[2"),
        (lambda p: p[0] * cp.log(5 - cp.sum(p)), lambda p: [p <= 3], r"log\(5.0 - .*\[3. 3.\]"),
        (lambda p: cp.exp(-p[1]), lambda p: [p[0] <= 9], r"p\[1\] is in .*exp.* no upper bound"),
    ],
)
def test_a_function_with_no_value_or_no_range_is_named(curve, limits, message):
    p, y = cp.Variable(2, "p", nonneg=True), cp.Variable()
    stages = (
        cp.Problem(cp.Minimize(cp.sum(p)), limits(p)),
        cp.Problem(cp.Minimize(y), [y == curve(p)]),
    )
    with pytest.raises(dpme.ModelError, match=message):
        dpme.solve(dpme.TwoStageProblem(*stages, {}))


def test_rows_of_the_first_stage_may_give_the_range_and_the_domain():
    p, y = cp.Variable(2, nonneg=True), cp.Variable()
    first = cp.Problem(cp.Minimize(0), [cp.sum(p) <= 4])
    second = cp.Problem(cp.Minimize(y), [y == -p[0] * cp.log(5 - cp.sum(p))])
    grid = np.linspace(0, 4, 40001)
    result = dpme.solve(dpme.TwoStageProblem(first, second, {}), "global")
    assert_proves(result, (-grid * np.log(5 - grid)).min())


def switched(bounds):
    on, y = cp.Variable(2, "on", boolean=True), cp.Variable(2, "y")
    short, need, most = cp.Variable(nonneg=True), cp.Parameter(), cp.Parameter(2)
    rows = [on @ cp.multiply([2, 1], y) + short >= need, *bounds(y, most)]
    second = cp.Problem(cp.Minimize(cp.sum(cp.abs(y)) + 9 * short + 0 * most[0]), rows)
    data = {need: [3, 9], most: [[2, 5], [3, 2]]}
    return dpme.TwoStageProblem(cp.Problem(cp.Minimize(np.array([4, 7.5]) @ on)), second, data)


def test_a_boolean_times_a_bounded_variable_is_exact():
    problem = switched(lambda y, most: [y >= -1, y <= most])
    costs = {
        (0, 0): 54,
        (1, 0): 4 + (1.5 + 30) / 2,
        (0, 1): 7.5 + 34,
        (1, 1): 11.5 + (1.5 + 14) / 2,
    }
    for x, cost in costs.items():
        assert dpme.evaluate(problem, list(x)).objective == pytest.approx(cost, abs=1e-6)
    assert_proves(dpme.solve(problem), min(costs.values()))
    with pytest.raises(dpme.ModelError, match=r"needs an upper bound on y\[0\]"):
        switched(lambda y, most: [y >= 0])


def with_cost(cost, bounds, in_first=False):
    x, y, d = cp.Variable(bounds=bounds), cp.Variable(), cp.Parameter()
    early, late = (cost(x), 0) if in_first else (0 * x, cost(x))
    stages = cp.Problem(cp.Minimize(early)), cp.Problem(cp.Minimize(y + late), [y >= d])
    return dpme.TwoStageProblem(*stages, {d: [-1.0, 1.0]})


@pytest.mark.parametrize("in_first", [False, True])
def test_a_sixth_power_of_a_curve_that_changes_sign_is_not_taken_for_convex(in_first):
    def cost(x):
        return -0.1 * x - (x**2 - 1) ** 6

    result = dpme.solve(with_cost(cost, [-1, 1.2], in_first), x0=[1.2])
    assert_proves(result, cost(np.linspace(-1, 1.2, 20_001)).min())


def test_a_concave_cost_is_not_followed_past_a_divisors_domain():
    problem = with_cost(lambda x: x - cp.quad_over_lin(1, -x) - 0.3 * (x - 1) ** 2, [0.2, 3])
    with pytest.raises(dpme.ModelError, match="inside its domain"):
        dpme.solve(problem, x0=[3])


def test_a_cube_counts_as_nonnegative_only_where_its_base_is():
    def problem(least):
        x, y, d = cp.Variable(bounds=[least, 3]), cp.Variable(), cp.Parameter()
        limit = cp.square(cp.abs(y) + cp.exp(x) * (x - 1) ** 3) <= 0.01
        second = cp.Problem(cp.Minimize(cp.abs(y) + d), [limit])
        return dpme.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, {d: [-1.0, 1.0]})

    assert dpme.solve(problem(least=1)).objective == pytest.approx(1)
    with pytest.raises(dpme.ModelError, match="not convex"):
        problem(least=0)


@pytest.mark.parametrize("as_limit", [False, True])
def test_a_square_that_needs_a_nonnegative_cube_keeps_its_domain_beside_a_function(as_limit):
    x, y, d = cp.Variable(bounds=[-1, 1]), cp.Variable(), cp.Parameter()
    square, limits = cp.square(cp.abs(y) + x**3), [y <= 5 + x * cp.exp(x)]
    cost = cp.abs(y) + d + (0 if as_limit else 20 * square)
    second = cp.Problem(cp.Minimize(cost), limits + [square <= 0.01] * as_limit)
    problem = dpme.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, {d: [-1.0, 1.0]})
    assert dpme.solve(problem).objective == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda x, y: 2 * x**3 * cp.abs(y), "factor can have the wrong sign"),
        (lambda x, y: (x * cp.exp(x)) ** 3 * cp.abs(y), "factor can have the wrong sign"),
        (lambda x, y: cp.square(cp.abs(y) + (cp.exp(x) - 1) ** 3), "base of a power"),
    ],
)
def test_a_cube_that_may_be_negative_lends_no_curvature(cost, message):
    x, y, d = cp.Variable(bounds=[-1, 1]), cp.Variable(bounds=[-1, 1]), cp.Parameter()
    second = cp.Problem(cp.Minimize(cost(x, y) + d), [y <= 5 + x * cp.exp(x)])
    with pytest.raises(dpme.ModelError, match=message):
        dpme.TwoStageProblem(cp.Problem(cp.Minimize(x)), second, {d: [-1.0, 1.0]})
