"""Values, slopes and enclosures of compiled functions, against cvxpy and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
from modelling_oracle import compiled

from dpme.model.functions.graph import NoEnclosure, Undefined

DATA = np.random.default_rng(3).uniform(0.5, 2, (4, 3))
SHARED = {
    "logit": lambda x, d: cp.exp(1 - x) / (1 + cp.sum(cp.exp(1 - x))),
    "powers": lambda x, d: cp.hstack([x**-1.5, (x - 1) ** 3, (x - 1) ** 2, cp.sqrt(x), 1 / -x]),
    "logarithms": lambda x, d: cp.log(x) + cp.entr(x) - cp.log1p(x[0] * x) + cp.logistic(1 - 3 * x),
    "products": lambda x, d: cp.prod(x - 1) + cp.multiply(x, 1 - x) + x[0] * cp.xexp(x),
    "kinks": lambda x, d: cp.minimum(x, x[::-1] ** 2, 1.2) + cp.abs(x - 1) + cp.huber(x - 1, 0.2),
    "sums of squares": lambda x, d: cp.quad_over_lin(x - 1, x[0]) / (1 + cp.norm1(x - 1)),
}
RANDOM = {
    "truncated": lambda x, d: cp.pos(d - x),
    "elasticity": lambda x, d: cp.exp(-cp.multiply(d, cp.log(x))),
    "shares": lambda x, d: cp.multiply(d, x) / (d @ cp.exp(x)) - cp.maximum(d, 1 / x),
}
EVERY = SHARED | RANDOM


def function_and_values(model):
    x, d = cp.Variable(3), cp.Parameter(3)
    expr = model(x, d)

    def values(point):
        x.value, columns = point, []
        for d.value in DATA:
            columns.append(np.ravel(expr.value))
        return np.array(columns).T

    return compiled(expr, [x], {d: DATA}), values


@pytest.mark.parametrize("name", EVERY)
def test_values_are_cvxpys_and_slopes_are_their_differences(name):
    function, values = function_and_values(EVERY[name])
    rng, span = np.random.default_rng(0), np.array([2, 0])
    z, expected = rng.uniform(0.3, 1.7, 3), values
    found = np.broadcast_to(function.value(z, span), expected(z)[:, span].shape)
    np.testing.assert_allclose(found, expected(z)[:, span], rtol=1e-12)
    weights = rng.normal(size=found.shape)
    rises = [(expected(z + h) - expected(z - h))[:, span] * weights for h in 1e-6 * np.eye(3)]
    slopes = function.gradient(z, span, weights)
    np.testing.assert_allclose(slopes, np.sum(rises, axis=1) / 2e-6, rtol=1e-6, atol=1e-7)


def enclosures(name, function, lo, hi):
    return [
        function.enclosure(lo, hi),
        *([function.close_enclosure(lo, hi)] if name in SHARED else []),
    ]


@pytest.mark.parametrize("name", EVERY)
def test_an_enclosure_holds_the_function_on_boxes_of_any_width(name):
    function, rng = function_and_values(EVERY[name])[0], np.random.default_rng(1)
    for width in 0.0, 1e-12, 1e-3, 0.1, 1.0, 10.0:
        lo = rng.uniform(0.01, 1.2, 3)
        hi = lo + width * rng.random(3)
        for found in enclosures(name, function, lo, hi):
            for e in np.vstack([rng.uniform(-1, 1, (20, 3)), rng.choice([-1.0, 1], (10, 3))]):
                value = function.value((lo + hi + e * (hi - lo)) / 2)
                slack = 1e-11 * (1 + np.abs(value))
                line = found.centre[:, 0] + np.einsum("nkb,k->nb", found.slopes, e)
                assert (np.abs(value - line) <= found.radius[:, 0] + slack).all()
                assert ((found.lo[:, 0] - slack <= value) & (value <= found.hi[:, 0] + slack)).all()


@pytest.mark.parametrize("name", ["logit", "powers", "logarithms", "products", "elasticity"])
def test_the_error_of_an_enclosure_is_of_second_order(name):
    function, lo = function_and_values(EVERY[name])[0], np.array([0.6, 0.9, 1.3])
    wide, narrow = (function.enclosure(lo, lo + h).radius.max() for h in (1e-2, 1e-3))
    assert narrow < wide / 80


def test_the_parts_of_a_box_give_a_closer_enclosure():
    function, lo = function_and_values(SHARED["logit"])[0], np.ones(3)
    whole, close = enclosures("logit", function, lo, lo + 0.5)
    assert (close.radius < whole.radius / 2).all()


def test_a_pole_or_an_edge_leaves_no_bound_on_its_own_entry_alone():
    x = cp.Variable(3)
    function = compiled(cp.hstack([1 / x[0], cp.log(x[1]), cp.sqrt(x[2])]), [x])
    for found in enclosures("logit", function, np.array([-1.0, 0, 0]), np.ones(3)):
        assert np.isinf(found.radius.ravel()).tolist() == [True, True, False]
        assert not np.isnan(found.table).any()


def test_a_random_exponent_is_a_power_in_each_scenario():
    x, e = cp.Variable(), cp.Parameter()
    function = compiled(cp.power(x, e), [x], {e: [-1.5, 0.5]})
    np.testing.assert_allclose(function.value(np.array([4.0])), [[0.125, 2]])


def test_terms_are_named_where_they_fail():
    x = cp.Variable(2, name="x")
    with pytest.raises(Undefined, match=r"log\(x\[1\]\) has no finite value"):
        compiled(cp.log(x[0]) + cp.log(x[1]), [x]).value(np.array([1.0, -1.0]))
    with pytest.raises(NoEnclosure, match="norm"):
        compiled(cp.exp(cp.norm(x)), [x]).enclosure(np.zeros(2), np.ones(2))


@pytest.mark.parametrize(
    "of_data",
    [
        lambda d: cp.quad_form(d, np.diag([1.0, 2, 3]) + 0.5),
        lambda d: cp.quad_over_lin(d - 1, d[0]),
        lambda d: cp.norm1(cp.vstack([d - 1, d]), axis=0),
        lambda d: cp.prod(cp.vstack([d - 1, d]), axis=1),
    ],
)
def test_a_reduction_of_random_data_has_cvxpys_value(of_data):
    function, values = function_and_values(lambda x, d: x[0] * of_data(d))
    np.testing.assert_allclose(function.value(np.ones(3)), values(np.ones(3)), rtol=1e-12)
