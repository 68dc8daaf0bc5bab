"""What each section and option means."""

import pickle

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal
from smps_support import FILES, core_with, dense, edited, optimum, read, stoch, write

import dpme


def test_later_outcomes_of_a_block_inherit_from_its_first(tmp_path):
    blocks = stoch(
        "BLOCKS DISCRETE",
        *(" BL DAY LATER 0.5", " RHS DEMAND 11", " SELL COST -6"),
        *(" BL DAY LATER 0.3", " RHS DEMAND 22", " SPARE COST -1"),
        *(" BL DAY LATER 0.2", " SELL COST -7"),
    )
    found = dense(read(tmp_path, **blocks))
    assert_array_equal(found["h_hi"][:, 1], [11, 22, 11])
    assert_array_equal(found["q"], [[-6, -0.5], [-6, -1], [-7, -0.5]])


def test_scenarios_inherit_from_their_parents_and_root_is_the_core(tmp_path):
    tree = stoch(
        "SCENARIOS",
        *(" SC A 'ROOT' 0.1 NOW", " RHS DEMAND 11"),
        *(" SC B A 0.2 LATER", " SELL COST -6"),
        " SC C B 0.3 LATER",
        " SC D ROOT 0.4 LATER",
    )
    found = dense(read(tmp_path, **tree))
    assert_array_equal(found["h_hi"][:, 1], [11, 11, 11, 15])
    assert_array_equal(found["q"][:, 0], [-5, -6, -6, -5])
    assert_array_equal(found["prob"], [0.1, 0.2, 0.3, 0.4])


@pytest.mark.parametrize(
    ("mode", "demands"), [("REPLACE", [2, 3]), ("ADD", [17, 18]), ("MULTIPLY", [30, 45])]
)
def test_a_mode_applies_to_the_core_and_not_to_the_parent(tmp_path, mode, demands):
    lines = " SC A ROOT 0.5", " RHS DEMAND 2", " SC B A 0.5", " RHS DEMAND 3"
    found = dense(read(tmp_path, **stoch(f"SCENARIOS DISCRETE {mode}", *lines)))
    assert_array_equal(found["h_hi"][:, 1], demands)


def test_first_stage_data_that_all_scenarios_share_overrides_the_core(tmp_path):
    lines = " SC A ROOT 0.5 NOW", " RHS OVEN 9", " UP BND BAKE 8", " SC B A 0.5 LATER"
    problem = read(tmp_path, **stoch("SCENARIOS", *lines))
    assert (problem.first.a_hi[0], problem.first.x_hi[0], problem.scenario_count) == (9, 8, 2)


def test_random_first_stage_costs_and_constants_count_by_their_mean(tmp_path):
    lines = "INDEP", " BAKE COST 1 0.75", " BAKE COST 5 0.25", "INDEP UNIFORM", " RHS COST 2 6"
    problem = read(tmp_path, **stoch(*lines))
    assert (problem.first.c[0], problem.offset, problem.scenario_count) == (2, -4, 2)


def test_a_random_range_may_change_sign_on_an_equality(tmp_path):
    found = dense(read(tmp_path, **stoch("INDEP", " RANGE STOCK 2 0.5", " RANGE STOCK -3 0.5")))
    assert_array_equal(found["h_lo"][:, 0], [0, -3])
    assert_array_equal(found["h_hi"][:, 0], [2, 0])


def test_random_bounds_may_be_fixed_or_infinite_and_need_no_set_name(tmp_path):
    lines = " BL B 0.5", " FX BND SPARE 2", " BL B 0.5", " LO SPARE -1e30", " UP SELL 3"
    found = dense(read(tmp_path, **stoch("BLOCKS", *lines)))
    assert_array_equal(found["y_lo"], [[0, 2], [0, -inf]])
    assert_array_equal(found["y_hi"], [[40, 2], [3, 2]])


@pytest.mark.parametrize("sense", ["OBJSENSE MAX", "OBJSENSE\n    MAXIMIZE", "objsense\nmax"])
def test_a_maximum_is_reported_with_its_sign_and_constant(tmp_path, sense):
    core = FILES["cor"].replace("ROWS", f"{sense}\nROWS").replace("BOUNDS", " RHS COST -7\nBOUNDS")
    for cost, profit in ("COST      2", "COST -2"), ("COST      -", "COST "):
        core = core.replace(cost, profit)
    assert optimum(read(tmp_path, cor=core)) == pytest.approx(46.5 + 7)


@pytest.mark.parametrize(("header", "cost"), [("ROWS", 2), ("OBJNAME\n FLOUR\nROWS", 9)])
def test_only_one_free_row_is_the_objective(tmp_path, header, cost):
    core = FILES["cor"].replace(" L  OVEN", " N  FLOUR\n L  OVEN").replace("ROWS", header)
    problem = read(tmp_path, cor=core.replace("COLUMNS", "COLUMNS\n BAKE FLOUR 9"))
    assert problem.first.c[0] == cost
    assert problem._names.first_rows == ("OVEN",)


@pytest.mark.parametrize("rows", [("COST", "OVEN"), ("OVEN", "OVEN"), ("COST", "COST")])
def test_the_first_stage_may_have_no_rows(tmp_path, rows):
    problem = read(tmp_path, tim="PERIODS\n BAKE {} NOW\n SELL {} LATER\nENDATA".format(*rows))
    assert problem.first.A.shape == (0, 1)
    assert optimum(problem) == pytest.approx(-46.5)


@pytest.mark.parametrize(
    ("lines", "bounds"),
    [
        ([" FR BND SPARE"], (-inf, inf)),
        ([" FR SPARE 0.0"], (-inf, inf)),
        ([" UP BND SPARE 3", " MI BND SPARE 0"], (-inf, 3)),
        ([" UP BND SPARE 3", " PL SPARE"], (0, inf)),
        ([" UP BND SPARE 0"], (0, 0)),
        ([" UP BND SPARE -1", " LO BND SPARE -4"], (-4, -1)),
        ([" BV BND SPARE"], (0, 1)),
        ([" LI BND SPARE 2", " UI BND SPARE 5"], (2, 5)),
    ],
)
def test_bound_types(tmp_path, lines, bounds):
    found = dense(dpme.read_smps(write(tmp_path, **core_with(*lines)), relax_integers=True))
    assert (found["y_lo"][0, 1], found["y_hi"][0, 1]) == bounds


@pytest.mark.parametrize(
    ("texts", "warning", "array", "values"),
    [
        (core_with(" UP BND SPARE -1"), "line 19: SPARE has a negative upper", "y_lo", [0, -inf]),
        (core_with(" UP MORE SPARE 1"), "BOUNDS sets BND, MORE share no entry", "y_hi", [40, 1]),
        (core_with(" UP B SPARE 1", " UP B SELL 1"), "line 19: .* B is not", "y_hi", [40, inf]),
        (edited("cor", "BOUNDS", " B STOCK 1 OVEN 9\nBOUNDS"), "B is not used", "h_lo", [0, -inf]),
        (edited("sto", "LATER", "STAGE2"), "taken as the second", "h_hi", [0, 10]),
        (edited("sto", "0.45", "0.44"), "sums to 0.99", "prob", 0.3),
        (stoch(), "no random data", "h_hi", [0, 15]),
        (
            edited("cor", "    SPARE", " M 'MARKER' 'INTORG'\n    SPARE"),
            "SPARE is integer with no bounds",
            "y_hi",
            [40, inf],
        ),
    ],
)
def test_a_doubtful_reading_comes_with_a_warning(tmp_path, texts, warning, array, values):
    with pytest.warns(UserWarning, match=warning):
        problem = dpme.read_smps(write(tmp_path, **texts), relax_integers=True)
    assert_array_equal(dense(problem)[array][0], values)


@pytest.mark.parametrize(
    "lines",
    [
        ["QUADOBJ"],
        ["QSECTION COST"],
        ["QMATRIX", " SELL BAKE -3", " SPARE SELL 1"],
    ],
)
def test_a_quadratic_objective_splits_by_stage(tmp_path, lines):
    triangle = " BAKE BAKE 2", " BAKE SELL -3", " SELL SELL 4 SPARE 1", " SPARE SPARE 5"
    problem = read(tmp_path, **core_with(*lines, *triangle))
    assert_array_equal(problem.first.P.toarray(), [[2]])
    assert_array_equal(np.asarray(problem.scenarios.D), [[-3, 0]])
    assert_array_equal(np.asarray(problem.scenarios.Q), [[4, 1], [1, 5]])


def test_a_sampler_draws_each_distribution_independently(tmp_path):
    mixed = stoch(
        *("INDEP NORMAL ADD", " RHS DEMAND 5 LATER 9"),
        *("INDEP UNIFORM MULTIPLY", " SELL COST 1 LATER 2"),
        *("BLOCKS", " BL B 0.2", " BAKE STOCK -2", " UP BND SELL 20", " BL B 0.8"),
        *(" BAKE STOCK -3", " UP BND SELL 30"),
    )
    problem = read(tmp_path, **mixed)
    sample = problem.scenarios(np.random.default_rng(1), 100_000)
    demand, price = np.asarray(sample.h_hi)[:, 1], np.asarray(sample.q)[:, 0]
    batch, limit = np.asarray(sample.T)[:, 0, 0], np.asarray(sample.y_hi)[:, 0]
    assert_allclose([demand.mean(), demand.var()], [20, 9], rtol=0.02)
    assert_allclose([price.min(), price.mean(), price.max()], [-10, -7.5, -5], rtol=0.01)
    assert_array_equal(limit, -10 * batch)
    assert (batch == -2).mean() == pytest.approx(0.2, abs=0.01)
    assert_allclose(np.corrcoef([demand, price, batch]), np.eye(3), atol=0.02)


@pytest.mark.parametrize("count", [1, 5])
def test_a_sampler_is_repeatable_and_can_be_pickled(tmp_path, count):
    problem = read(tmp_path, **stoch("INDEP UNIFORM", " FX BND SELL 1 2"))
    first, again = (
        copy._lower().model.draw(np.random.default_rng(3), count)
        for copy in (problem, pickle.loads(pickle.dumps(problem)))
    )
    assert len(first) == count
    assert_array_equal(first.y_lo.values, again.y_hi.values)


def grid(*sizes):
    places = "RHS DEMAND", "RHS STOCK", "SELL COST"
    lines = [
        f" {place} {i} {1 / n}" for place, n in zip(places, sizes, strict=True) for i in range(n)
    ]
    return stoch("INDEP DISCRETE", *lines)


@pytest.mark.parametrize(("size", "count"), [(100, 1_000_000), (101, None)])
def test_up_to_a_million_combinations_are_enumerated(tmp_path, size, count):
    assert read(tmp_path, **grid(100, 100, size)).scenario_count == count


def test_combinations_that_do_not_fit_in_memory_become_a_sampler(tmp_path, monkeypatch):
    monkeypatch.setattr("dpme.support.memory.available_bytes", lambda: 10**7)
    assert read(tmp_path, **grid(100, 100, 100)).scenario_count is None
