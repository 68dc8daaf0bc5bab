"""Labelled data must agree on its order, and its faults are told in its own terms."""

import datetime as dt
import re

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import dpme
from dpme.frontends.cvxpy import data

pytestmark = pytest.mark.filterwarnings("error")

CASES, SHOPS = ["low", "mid", "high"], ["north", "south", "west"]
DEMAND = pd.DataFrame([[10.0, 5, 1], [20, 50, 2], [60, 7, 9]], CASES, SHOPS)
PRICE = pd.DataFrame([[3.0, 2, 8], [4, 9, 1], [5, 6, 7]], CASES, SHOPS)
PROB = pd.Series([0.7, 0.2, 0.1], CASES)
STOCK = np.array([12.0, 6, 0])
COST = STOCK.sum() + PROB @ (PRICE * (DEMAND - STOCK).clip(lower=0)).sum(axis=1)
CYCLE = [2, 0, 1]
SHUFFLED = "list the same .* in different orders"


def model(demand, price=None, prob=None, sampler=None):
    x, y = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    d, p = cp.Parameter(3, name="demand"), cp.Parameter(3, name="price", value=np.ones(3))

    def draw(rng, n):
        return dict(zip((d, p), sampler(rng, n), strict=True))

    scenarios = {d: demand} | ({} if price is None else {p: price})
    stages = cp.Problem(cp.Minimize(cp.sum(x))), cp.Problem(cp.Minimize(p @ y), [y >= d - x])
    return dpme.TwoStageProblem(*stages, draw if sampler else scenarios, prob)


def cost(problem, x=STOCK, **options):
    return dpme.evaluate(problem, x, threads=1, **options).objective


def arrays(**changes):
    given = {"q": PRICE, "W": np.eye(3), "T": np.eye(3), "h_lo": DEMAND, "prob": PROB} | changes
    return dpme.BilinearProblem(dpme.FirstStage(np.ones(3)), dpme.Scenarios(**given))


def array_model(demand, price, prob):
    return arrays(h_lo=demand, q=price, prob=prob)


def as_xarray(table):
    return xr.DataArray(table, dims=("case", "shop")[: table.ndim])


FORMS = {
    "pandas": lambda table: table,
    "nullable": lambda table: table.astype("Float64"),
    "xarray": as_xarray,
    "rows": lambda table: [row for _, row in table.iterrows()] if table.ndim == 2 else table,
    "lists in a Series": lambda table: pd.Series(table.to_numpy().tolist(), table.index),
}
INDEXES = {
    "text": pd.Index(CASES),
    "default": pd.RangeIndex(3),
    "dates": pd.date_range("2025-01-01", periods=3, tz="UTC"),
    "two levels": pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
    "intervals": pd.CategoricalIndex(pd.interval_range(0, 3)),
    "with a gap": pd.Index([1.5, np.nan, 0.5]),
}


@pytest.mark.parametrize("build", [model, array_model])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_scenarios_in_another_order_are_refused(build, form):
    assert cost(build(form(DEMAND), form(PRICE), form(PROB))) == pytest.approx(COST)
    with pytest.raises(dpme.ModelError, match=f"(demand|q) and .*(price|h_lo) {SHUFFLED}"):
        build(form(DEMAND), form(PRICE.iloc[CYCLE]), None)
    with pytest.raises(dpme.ModelError, match=f"(demand|q) and prob {SHUFFLED}"):
        build(form(DEMAND), form(PRICE), form(PROB.iloc[CYCLE]))


@pytest.mark.parametrize("build", [model, array_model])
@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_any_kind_of_label_is_checked(build, index):
    demand, price, prob = (table.set_axis(index) for table in (DEMAND, PRICE, PROB))
    with pytest.raises(dpme.ModelError, match=SHUFFLED):
        build(demand, price, prob.iloc[CYCLE])
    assert cost(build(demand, price, prob.iloc[CYCLE].loc[index])) == pytest.approx(COST)


@pytest.mark.parametrize("form", [pd.DataFrame, as_xarray])
@pytest.mark.parametrize(
    ("axis", "difference"),
    [(0, "'mid', 'high' .* 'high', 'mid'"), (1, "'south', 'west' .* 'west', 'south'")],
)
def test_the_refusal_shows_the_first_difference_and_a_fix_that_works(form, axis, difference):
    price = form(PRICE.take([0, 2, 1], axis=axis))
    with pytest.raises(dpme.ModelError, match=f"position 1, the former has {difference}") as told:
        model(form(DEMAND), price, PROB)
    fix = re.search(r"\.loc\[.*\]", str(told.value))[0]
    assert cost(model(form(DEMAND), eval(f"price{fix}"), PROB)) == pytest.approx(COST)


@pytest.mark.parametrize("build", [model, array_model])
def test_the_series_of_a_list_must_share_one_order(build):
    with pytest.raises(dpme.ModelError, match=rf"\(item 0\) and .* \(item 2\) {SHUFFLED}"):
        build([DEMAND.iloc[0], DEMAND.iloc[1], DEMAND.iloc[2, CYCLE]], PRICE, PROB)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_frames_of_a_list_are_checked_on_both_axes(axis):
    with pytest.raises(dpme.ModelError, match=SHUFFLED):
        data.read({cp.Parameter((3, 3)): [DEMAND, PRICE.take(CYCLE, axis=axis)]})


def test_windows_of_a_time_series_go_by_position():
    series, window = pd.Series([1.0, 2, 3], INDEXES["dates"]), cp.Parameter(2)
    values = data.read({window: [series.iloc[:2], series.iloc[1:]]}).values[window.id]
    np.testing.assert_array_equal(values, [[1, 2], [2, 3]])


@pytest.mark.parametrize("build", [model, array_model])
@pytest.mark.parametrize("strip", [np.asarray, pl.from_pandas, lambda t: t.reset_index(drop=True)])
def test_data_without_labels_goes_by_position(build, strip):
    assert cost(build(strip(DEMAND), PRICE, PROB)) == pytest.approx(COST)
    assert cost(build(DEMAND, PRICE, strip(PROB))) == pytest.approx(COST)


@pytest.mark.parametrize("build", [model, array_model])
def test_a_doubtful_pairing_by_position_warns(build):
    with pytest.warns(UserWarning, match="and prob have different labels"):
        assert cost(build(DEMAND, PRICE, PROB.rename(str.upper))) == pytest.approx(COST)


TWINS = ["a", "a", "b"]


@pytest.mark.parametrize("build", [model, array_model])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            (DEMAND, PRICE, PROB.iloc[CYCLE].rename({"mid": "medium"})),
            "and prob share only some labels .* 'mid', .* 'medium'",
        ),
        (
            (DEMAND.set_axis(TWINS), PRICE.set_axis(TWINS), PROB.set_axis(TWINS[::-1])),
            "and prob list the same scenarios in different orders.* Labels repeat",
        ),
        ((DEMAND, PRICE.T, PROB), "Transpose it"),
        (
            [xr.DataArray(np.ones((3, 3)), dims=tuple(dims)) for dims in ("sk", "ks")] + [None],
            "Transpose it",
        ),
        (([DEMAND.iloc[0], DEMAND.iloc[1, :2]], None, None), r"item 1 \('mid'\) has shape \(2,\)"),
    ],
)
def test_labels_that_disagree_are_refused(build, given, message):
    with pytest.raises(dpme.ModelError, match=message):
        build(*given)


@pytest.mark.parametrize("form", [pd.DataFrame, as_xarray, pl.from_pandas])
def test_parameters_with_their_columns_in_different_orders_are_refused(form):
    with pytest.raises(dpme.ModelError, match=r"demand and .* price .* 'north', .* has 'west', "):
        model(form(DEMAND), form(PRICE.iloc[:, CYCLE]))


def test_the_array_form_checks_rows_and_variables():
    rng = np.random.default_rng(0)
    x, y, rows = list("abc"), list("defg"), list("hij")

    def table(*axes):
        values = rng.random([len(axis) for axis in axes])
        return pd.Series(values, *axes) if len(axes) == 1 else pd.DataFrame(values, *axes)

    def square(axis):
        root = table(axis, axis)
        return root @ root.T

    first = {"c": table(x), "A": table(rows, x), "a_hi": table(rows), "x_hi": table(x)}
    first |= {"P": square(x), "integer": pd.Series([True, False, False], x)}
    second = {"q": table(CASES, y), "W": table(rows, y), "T": table(rows, x), "D": table(x, y)}
    second |= {"h_lo": table(CASES, rows), "y_hi": table(y), "Q": square(y), "w": table(x)}
    for stage, given in (dpme.FirstStage, first), (dpme.Scenarios, second):
        for name, value in given.items():
            for axis in range(value.ndim):
                mixed = value.take(np.roll(range(value.shape[axis]), 1), axis=axis)
                with pytest.raises(dpme.ModelError, match=SHUFFLED):
                    stage(**given | {name: mixed})
        built = stage(**given)
        for name, value in given.items():
            found = getattr(built, name)
            found = found.toarray() if hasattr(found, "toarray") else np.asarray(found)
            np.testing.assert_allclose(found, value.to_numpy(), err_msg=name)


def test_both_stages_and_every_point_share_the_order_of_x():
    first, stock = dpme.FirstStage(pd.Series(1.0, SHOPS)), pd.Series(STOCK, SHOPS)
    problem = dpme.BilinearProblem(first, arrays().scenarios, start=stock)
    np.testing.assert_array_equal(problem.start, STOCK)
    assert cost(problem, stock) == pytest.approx(COST)
    with pytest.raises(dpme.ModelError, match=f"first stage and x {SHUFFLED}"):
        cost(problem, stock.iloc[CYCLE])
    with pytest.raises(dpme.ModelError, match=f"first stage and start {SHUFFLED}"):
        dpme.BilinearProblem(first, arrays().scenarios, start=stock.iloc[CYCLE])
    mixed = pd.DataFrame(np.eye(3), SHOPS, SHOPS).iloc[:, CYCLE]
    with pytest.raises(dpme.ModelError, match="entries of x in different orders"):
        dpme.BilinearProblem(first, arrays(T=mixed).scenarios)


def test_a_sampler_is_checked_within_a_draw_and_between_draws():
    calls = []

    def plain(rng, n):
        rows = rng.integers(3, size=n)
        return [table.iloc[rows].reset_index(drop=True) for table in (DEMAND, PRICE)]

    def reversed_rows(rng, n):
        demand, price = plain(rng, n)
        return demand, price.iloc[::-1]

    def moving_columns(rng, n):
        calls.append(n)
        return [table.iloc[:, CYCLE] if len(calls) > 1 else table for table in plain(rng, n)]

    for draw, noun in (reversed_rows, "scenarios"), (moving_columns, "columns"):
        with pytest.raises(dpme.ModelError, match=f"the same {noun} in different orders"):
            cost(model(None, sampler=draw), samples=20)


def test_later_draws_may_be_shuffles_of_each_other_by_chance():
    d, p = cp.Parameter(3), cp.Parameter(3)
    first = data.read({d: DEMAND, p: PRICE}, 3)
    later = data.read({d: DEMAND, p: PRICE.iloc[CYCLE]}, 3, like=first)
    np.testing.assert_array_equal(later.values[p.id].at(0), PRICE.loc["high"])


def test_a_sampler_may_draw_from_each_table_separately():
    def draw(rng, n):
        return [table.sample(n, replace=True, random_state=rng) for table in (DEMAND, PRICE)]

    def bare(rng, n):
        return [table.to_numpy() for table in draw(rng, n)]

    costs = [cost(model(None, sampler=sampler), samples=20) for sampler in (draw, bare)]
    assert costs[0] == costs[1]


def test_the_labels_of_the_scenarios_are_kept():
    bare = DEMAND.to_numpy()
    for build, labels in (
        (model, lambda problem: problem._sample.index),
        (array_model, lambda problem: problem._lower().index),
    ):
        assert labels(build(DEMAND, PRICE, PROB)).tolist() == CASES
        assert labels(build(bare, bare, PROB)).tolist() == CASES
        assert labels(build(bare, bare, None)) is None


DAYS = [dt.date(2025, 3, day) for day in (1, 2, 3)]
POLARS = pl.from_pandas(DEMAND)
HOLE = r"is NaN in scenario 2 \('high'\), column 'north'"
FAULTS = {
    "NaN": (DEMAND.replace(60, np.nan), HOLE),
    "NA": (DEMAND.astype("Float64").mask(DEMAND == 60), HOLE),
    "NA among objects": (DEMAND.astype(object).mask(DEMAND == 60, pd.NA), HOLE),
    "NaN in xarray": (as_xarray(DEMAND.replace(60, np.nan)), HOLE),
    "null": (POLARS.with_columns(south=pl.Series([1, None, 3])), "scenario 1.*column 'south'"),
    "text": (DEMAND.assign(south=["1", "2,5", "3"]), "column 'south' has '2,5' in row 'mid'"),
    "dates": (DEMAND.assign(west=pd.to_datetime(DAYS)), "column 'west' holds dates"),
    "zoned dates": (DEMAND.assign(west=INDEXES["dates"]), "column 'west' has Timestamp"),
    "polars dates": (POLARS.with_columns(west=pl.Series(DAYS)), "column 'west' holds dates"),
    "polars durations": (POLARS.with_columns(west=dt.timedelta(1)), "'west' holds durations"),
    "polars times": (POLARS.with_columns(west=dt.time(9)), "column 'west' has datetime.time"),
    "polars categories": (POLARS.with_columns(west=pl.lit("a", pl.Categorical)), "'west' has 'a'"),
    "polars struct": (POLARS.with_columns(west=pl.Series(DAYS)).to_struct(), "'west' holds dates"),
    "list of polars": ([POLARS["north"], POLARS["south"], pl.Series(DAYS)], "item 2.* dates"),
    "lazy": (POLARS.lazy(), r"\.collect\(\)"),
    "arrow dates": (pa.table({"a": [1, 2, 3], "b": [1, 2, 3], "day": DAYS}), "column 'day'"),
    "date in a list": ([[1.0, 2.0, np.datetime64(5, "ns")]] * 3, "datetime64.* row 0, column 2"),
}


@pytest.mark.parametrize(("build", "name"), [(model, "demand"), (array_model, "h_lo")])
@pytest.mark.parametrize(("demand", "message"), FAULTS.values(), ids=FAULTS)
def test_a_bad_cell_or_column_is_named(build, name, demand, message):
    with pytest.raises(dpme.ModelError, match=f"{name}.*{message}"):
        build(demand, PRICE, PROB)


@pytest.mark.parametrize("build", [model, array_model])
def test_infinity_is_named_where_it_is_wrong_and_kept_where_it_lifts_a_limit(build):
    with pytest.raises(dpme.ModelError, match=r"inf in scenario 1 \('mid'\), column 'south'"):
        build(DEMAND, PRICE.replace(9, np.inf), PROB)
    lifted = build(DEMAND.replace(60, -np.inf), PRICE, PROB)
    assert cost(lifted) == pytest.approx(COST - 0.1 * 5 * (60 - 12))


def test_an_extra_column_shows_in_the_message():
    with pytest.raises(dpme.ModelError, match="Its columns are 'north', 'south', 'west', 'id'"):
        model(DEMAND.assign(id=[1, 2, 3]))
