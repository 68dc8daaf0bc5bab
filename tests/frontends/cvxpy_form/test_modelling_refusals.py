import cvxpy as cp
import numpy as np
import pytest
from modelling_oracle import Case

import dpme
from dpme.frontends.cvxpy import TwoStageProblem

OUTSIDE_THE_CLASS = [
    (lambda x, y: [-y @ y], "quadratic in y, with the wrong curvature"),
    (lambda x, y: [y[0] * y[1] + x @ x], "quadratic in y, with the wrong curvature"),
    (lambda x, y, q: [q @ cp.multiply(y, y)], "quadratic in y, with the wrong curvature"),
    (lambda x, y: [y[0] * cp.norm(y - x)], "give the factor a variable of its own"),
    (lambda x, y: [(x[0] - 1) * cp.norm(y - x)], "is convex, and its factor"),
    (lambda x, y: [cp.pos(x @ y - 1) - x @ y / 2], "not a nondecreasing function of one cost"),
    (lambda x, y: [cp.pos(x @ y - 1) + y[0]], "not a nondecreasing function of one cost"),
    (lambda x, y: [-cp.pos(x @ y - 1)], "a number of the right sign"),
    (lambda x, y: [x[0] * cp.pos(x @ y - 1)], "a number of the right sign"),
    (lambda x, y: [cp.sum(cp.pos(cp.multiply(x, y) - 1))], "neither convex nor concave"),
    (lambda x, y: [cp.pos(y @ y - 1)], "write a square with cp.square"),
    (lambda p, y: [p / y[0]], "divides by a variable"),
    (lambda x, y: [cp.norm(cp.multiply(x, y))], r"\(x \* y, 2\) is neither convex nor concave"),
    (lambda x, y: [cp.sqrt(cp.norm(y))], "is neither convex nor concave"),
    (lambda x, y: [cp.cumprod(y)[2]], "cumprod.* is neither convex nor concave"),
    (lambda x, y: [-cp.norm1(y)], r"norm1\(y\) is convex, and its factor can have the wrong sign"),
    (lambda x, y: [-cp.sum_squares(y - x)], "quadratic in y, with the wrong curvature"),
    (lambda x, y: [cp.sum(cp.log(y))], r"log\(y\) is concave, and its factor"),
    (lambda x, y: [cp.Maximize(cp.norm1(y))], "is convex, and its factor"),
    (lambda x, y: [(x - 1) @ cp.abs(y - 1)], r"abs\(.*\) is convex, and its factor"),
    (lambda x, y: [cp.log(x[0]) * cp.norm1(y)], r"norm1\(y\) is convex, and its factor"),
    (lambda x, y, q: [q @ cp.abs(y - 1)], "wrong sign in scenario 0"),
    (lambda x, y: [y[0], x @ y <= 1], r"constraint x @ y <= 1.0 is not convex.*only for a boolean"),
    (lambda x, y: [y[0], y / x <= 1], "a coefficient that depends on the first stage"),
    (lambda x, y: [y[0], y @ y <= 1], "y @ y is a product. Write a square with cp.square"),
    (lambda x, y: [y[0], y[0] * y[1] >= 1], "multiplies two variables.*geo_mean"),
    (lambda x, y: [y[0], 1 / y <= 1], "divides by a variable.*inv_pos"),
    (
        lambda x, y: [y[0], cp.norm1(y) >= 1],
        r"norm1\(y\) is convex, so .* on the smaller side",
    ),
    (lambda x, y: [y[0], cp.log(y) <= x], r"log\(y\) is concave, so .* only on the larger side"),
    (lambda x, y: [y[0], cp.abs(y) == x], r"abs\(y\) is convex, but must be affine there"),
    (lambda x, y, q: [y[0], q @ cp.abs(y) <= 1], "must be affine there.*nonneg=True"),
    (lambda x, y, P: [y[0], cp.quad_form(y, P) <= 1], "has a random matrix"),
    (lambda x, y: [y[0], cp.FiniteSet(y, [0, 1])], "FiniteSet"),
    (lambda x, y: [y[0] + cp.transforms.indicator([y <= 1])], "indicator"),
    (lambda x, y: [y[0] + cp.abs(cp.Variable(name="z", complex=True))], "z is complex"),
    (lambda x, y: [y[0] * cp.Parameter(name="rate")], "Parameter rate has no data"),
    (lambda x, y, q: [cp.log(q) @ y], r"log\(q\) is undefined in scenario 0"),
    (lambda x, y, a: [y[0] / (a - a)], "divides by zero"),
    (lambda x, y: [y[0] * np.nan], "NaN"),
]


@pytest.mark.parametrize(("model", "message"), OUTSIDE_THE_CLASS)
def test_a_model_outside_the_class_is_shown_its_fault(model, message):
    with pytest.raises(dpme.ModelError, match=message):
        Case(model).problem()


@pytest.mark.parametrize(
    ("model", "term"),
    [
        (lambda x, y: [cp.Maximize(-cp.sum_squares(y - x))], "quad_over_lin"),
        (lambda x, y: [cp.Maximize(x @ y), cp.norm(y) <= 1], "norm"),
        (lambda x, y: [cp.Maximize(cp.log(x) @ y)], r"log\(x\)"),
        (lambda x, y: [cp.Maximize((x - y) @ y)], "products of variables"),
    ],
)
def test_a_nonlinear_adversary_is_refused(model, term):
    with pytest.raises(dpme.ModelError, match=f"must be linear.*{term}"):
        Case(model, cp.Minimize).problem()


@pytest.mark.parametrize(
    ("model", "prob", "message"),
    [
        (lambda x, y, q: [q @ y], lambda x: cp.floor(x) / 3, "prob must be smooth"),
        (lambda x, y, q: [q @ y], lambda x: x + cp.Variable(3), "no other variable"),
        (lambda x, y, q: [q @ y], lambda x: x[:2], r"shape \(2,\), but there are 3"),
        (lambda x, y, q: [q @ y], lambda x: [0.5, 0.5], r"shape \(2,\), but there are 3"),
        (lambda x, y, q: [q @ y], lambda x: [0.5, 0.5, 0.5], "sums to 1.5"),
    ],
)
def test_unusable_probabilities_are_refused(model, prob, message):
    case = Case(model, cp.Minimize)
    with pytest.raises(dpme.ModelError, match=message):
        case.problem(prob=prob(case.earlier["x"]))


def test_a_negative_probability_is_never_published():
    case = Case(lambda x, y, q: [q @ y])
    problem = case.problem(prob=case.earlier["x"] - 0.5)
    with pytest.raises(dpme.ModelError, match=r"prob is -0.25 in scenario 1"):
        problem._lower().publish(np.array([1, 0.25, 1]))


x, y = cp.Variable(name="x", bounds=[0, 1]), cp.Variable(2, name="y", nonneg=True)
d, e = cp.Parameter(2, name="d", nonneg=True), cp.Parameter(name="e")
FIRST = cp.Problem(cp.Minimize(x))
SECOND = cp.Problem(cp.Minimize(e * cp.sum_squares(y - d)), [y <= x])
GOOD = {d: np.ones((4, 2)), e: np.ones(4)}


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        (GOOD | {d: np.ones((4, 3))}, r"Parameter d has shape \(4, 3\), but \(S, 2\) is expected"),
        (GOOD | {d: np.ones((2, 4))}, r"Parameter d has shape \(2, 4\)"),
        (GOOD | {d: np.ones(2)}, r"Parameter d has shape \(2,\).*\.value"),
        (GOOD | {d: np.ones((0, 2))}, r"Parameter d has shape \(0, 2\)"),
        (GOOD | {e: 1.0}, r"Parameter e has shape \(\), but \(S,\) is expected"),
        (GOOD | {e: np.ones(5)}, "disagree on the number of scenarios: d has 4, e has 5"),
        (GOOD | {e: list("abcd")}, "Parameter e must be a regular array of real numbers"),
        (GOOD | {e: [1, 1, np.nan, 1]}, "Parameter e is NaN in scenario 2"),
        (GOOD | {d: np.eye(4, 2) - np.eye(4, 2, -3)}, "d breaks its declared sign.*scenario 3"),
        (GOOD | {"d": np.ones(4)}, "key 'd', but each key must be a cvxpy Parameter"),
        (GOOD | {cp.Parameter(name="f"): np.ones(4)}, "f has scenarios but does not appear"),
        ({d: GOOD[d]}, "Parameter e has no data"),
        ([1, 2], "scenarios is list"),
        (lambda rng, n: np.ones(n), "The sampler returned ndarray"),
        (lambda rng, n: GOOD, r"asked for \d+ scenarios: d has 4"),
    ],
)
def test_bad_data_names_its_parameter(scenarios, message):
    with pytest.raises(dpme.ModelError, match=message):
        TwoStageProblem(FIRST, SECOND, scenarios)


@pytest.mark.parametrize(
    ("first", "message"),
    [
        (cp.Minimize(x), "first_stage must be a cvxpy.Problem"),
        (cp.Problem(cp.Minimize(0)), "has no variables"),
        (cp.Problem(cp.Minimize(e * x)), "e has scenarios but appears in the first stage"),
        (cp.Problem(cp.Minimize(x), [cp.abs(x) >= 1]), "first-stage constraint .* second problem"),
        (cp.Problem(cp.Minimize(cp.Variable(2, "n", integer=[(5,)])[0])), "n of shape .* has int"),
    ],
)
def test_a_bad_first_stage_is_refused(first, message):
    with pytest.raises(dpme.ModelError, match=message):
        TwoStageProblem(first, SECOND, GOOD)


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (lambda n: {d: np.ones((n, 2)), e: -np.ones(n)}, "wrong sign in scenario 0"),
        (lambda n: {d: np.ones((n, 2))}, "data for e in only some of its calls"),
    ],
)
def test_every_draw_of_a_sampler_is_checked(later, message):
    def sampler(rng, n):
        return later(n) if n == 100 else {d: np.ones((n, 2)), e: np.ones(n)}

    problem = TwoStageProblem(FIRST, SECOND, sampler)
    with pytest.raises(dpme.ModelError, match=message):
        problem._lower().model.draw(np.random.default_rng(0), 100)


def test_a_sampler_takes_no_probabilities():
    with pytest.raises(dpme.ModelError, match="prob cannot go with a sampler"):
        TwoStageProblem(FIRST, SECOND, lambda rng, n: GOOD, prob=np.full(4, 0.25))


@pytest.mark.parametrize(
    ("matrix", "message"), [([[1, 2], [0, 1]], "symmetric"), ([[1, 2], [2, 1]], "semidefinite")]
)
def test_a_random_matrix_must_be_what_it_is_declared(matrix, message):
    P = cp.Parameter((2, 2), name="P", PSD=True)
    second = cp.Problem(cp.Minimize(cp.quad_form(y, P)))
    with pytest.raises(dpme.ModelError, match=f"declared {message} but isn't in scenario 1"):
        TwoStageProblem(FIRST, second, {P: [np.eye(2), matrix]})


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (y <= e, r"scenario 1: y\[0\] must be at least 0 and at most -1"),
        (e >= 0, r"scenario 1: \(0.0 <= e\) is false"),
    ],
)
def test_contradictory_bounds_are_reported_when_solving(constraint, message):
    problem = TwoStageProblem(FIRST, cp.Problem(cp.Minimize(y[0]), [constraint]), {e: [1, -1]})
    with pytest.raises(dpme.InfeasibleError, match=message):
        _ = problem._lower().model


def test_a_concave_term_outside_its_domain_is_named():
    concave = Case(lambda x, y: [cp.log(x - 1) @ y]).problem()._lower().model.second.concave
    with pytest.raises(dpme.ModelError, match=r"log\(x.*inside its domain"):
        concave.value(np.array([0.5, 2, 2]), slice(None))
