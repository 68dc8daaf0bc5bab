"""Constraints across the scenarios, against extensive forms that are written by hand."""

import cvxpy as cp
import numpy as np
import pytest
from risk_models import Supply, cvar_by_hand

import dpme
from dpme.frontends.cvxpy.lowering import LoweredSecond

KINDS = "mean", "cvar", "convex", "several"


def limits(model, kind):
    """As `across` has them, and as a function of all scenarios' shortages."""
    short, stock, prob = model.short, model.stock, model.prob
    return {
        "mean": ([dpme.mean(short) <= 0.8], lambda all_: [prob @ all_ <= 0.8]),
        "cvar": (
            [dpme.cvar(cp.sum(short), 0.75) <= 6],
            lambda all_: [cvar_by_hand(cp.sum(all_, axis=1), prob, 0.75) <= 6],
        ),
        "convex": (
            [0.1 * stock[1] + 2 >= dpme.mean(cp.norm(short))],
            lambda all_: [prob @ cp.norm(all_, axis=1) <= 0.1 * stock[1] + 2],
        ),
        "several": (
            [
                cp.sum(dpme.mean(short)) <= 0.05 * dpme.mean(cp.sum(model.demand)),
                dpme.mean(short[0] - short[1]) == 0.25,
                dpme.cvar(short[2], 0.5) / 2 + dpme.mean(short[2]) <= 1,
            ],
            lambda all_: [
                cp.sum(prob @ all_) <= 0.05 * prob @ model.demands.sum(axis=1),
                prob @ (all_[:, 0] - all_[:, 1]) == 0.25,
                cvar_by_hand(all_[:, 2], prob, 0.5) / 2 + prob @ all_[:, 2] <= 1,
            ],
        ),
    }[kind]


def check(model, kind, risk=None, method="auto"):
    across, by_hand = limits(model, kind)
    problem, expected = model.problem(risk, across=across), model.by_hand(risk, by_hand)
    assert risk or model.sign * (expected - model.by_hand()) > 1e-3  # The limit binds.
    result = dpme.solve(problem, method)
    assert result.status == "converged"
    assert result.objective == pytest.approx(expected, rel=1e-4 if model.integer else 1e-6)
    assert model.sign * (result.bound - expected) <= 1e-7 * abs(expected)
    assert dpme.evaluate(problem, result.x).objective == pytest.approx(result.objective, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "auto"),
        ({"count": 40}, "auto"),
        ({"sign": -1, "count": 6, "seed": 1}, "auto"),
        ({"sign": -1, "seed": 2}, "accelerated"),
        ({"curved": True, "seed": 3}, "auto"),
        ({"integer": True, "seed": 4, "count": 6}, "auto"),
        ({"seed": 5}, "clarabel"),
    ],
)
def test_a_limit_gives_the_optimum_of_the_extensive_form(kind, options, method):
    check(Supply(**options), kind, method=method)


@pytest.mark.parametrize("name", ["cvar", "worst", "entropic", "semideviation", "wasserstein"])
@pytest.mark.parametrize(
    ("options", "kind", "method"),
    [
        ({"sign": -1}, "cvar", "auto"),
        ({"curved": True, "seed": 1, "count": 8}, "mean", "auto"),
        ({}, "mean", "accelerated"),
    ],
)
def test_a_limit_goes_with_any_risk_measure(name, options, kind, method):
    model = Supply(**options)
    check(model, kind, model.measures[name], method)


def test_a_limit_goes_with_a_measure_that_has_no_rows():
    class Own:
        worst_case = dpme.Semideviation(0.8).worst_case

    model = Supply(count=6)
    across, by_hand = limits(model, "mean")
    result = dpme.solve(model.problem(Own(), across=across))
    expected = model.by_hand(dpme.Semideviation(0.8), by_hand)
    assert (result.status, result.objective) == ("converged", pytest.approx(expected, rel=1e-6))


def test_a_scenarios_duals_include_the_price_of_the_limit():
    stock, rush, short = (cp.Variable(nonneg=True) for _ in range(3))
    demand = cp.Parameter()
    met, some = stock + rush + short >= demand, short >= 0
    problem = dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(stock)),
        cp.Problem(cp.Minimize(5 * rush + 2 * short), [met, some]),
        {demand: [1.0, 10.0]},
        across=[dpme.mean(short) <= 1],
    )
    at = dpme.evaluate(problem, [4.0])
    assert at.dual(met) == pytest.approx([0, 5], abs=1e-6)
    assert at.dual(some) == pytest.approx([5, 0], abs=1e-6)


def test_evaluate_honours_the_limit_and_names_it_where_it_cannot():
    model = Supply()
    across, by_hand = limits(model, "mean")
    problem, x = model.problem(across=across), np.array([22.0, 20.0, 21.0])
    at = dpme.evaluate(problem, x)
    assert at.objective == pytest.approx(model.by_hand(None, by_hand, at=x), rel=1e-7)
    assert (model.prob @ at.value(model.short)).max() == pytest.approx(0.8, rel=1e-6)
    alone = dpme.evaluate(model.problem(), x)
    assert at.objective > alone.objective + 1
    assert at.outcomes[model.prob == 0] == pytest.approx(alone.outcomes[model.prob == 0])
    with pytest.raises(dpme.InfeasibleError, match=r"\(mean\(short\) <= 0.8\)\[1\]"):
        dpme.evaluate(problem, [60, 0, 60])


@pytest.mark.parametrize("method", ["auto", "accelerated", "global"])
@pytest.mark.parametrize("integer", [False, True])
def test_a_limit_that_no_plan_meets_is_named(method, integer):
    model = Supply(count=20, integer=integer and method != "accelerated")
    model.most.value = 30
    across = [dpme.mean(model.rush) <= 100, dpme.cvar(cp.sum(model.short), 0.9) <= 3]
    with pytest.raises(dpme.InfeasibleError, match=r"meet the limit \(cvar\(sum\(short"):
        dpme.solve(model.problem(across=across), method)


def test_a_frontier_compiles_the_second_stage_once(monkeypatch):
    model, limit = Supply(), cp.Parameter(value=0.8)
    problem = model.problem(across=[dpme.mean(model.short) <= limit + 0.01 * model.stock])
    monkeypatch.setattr(LoweredSecond, "__init__", None)
    for limit.value, model.most.value, name in [
        (0.5, 99, "cvar"),
        (1, 70, "mean"),
        (0.7, 72, "worst"),
    ]:
        problem.risk = model.measures[name]
        expected = model.by_hand(
            problem.risk, lambda all_: [model.prob @ all_ <= limit + 0.01 * model.stock]
        )
        assert dpme.solve(problem).objective == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda m: dpme.mean(cp.square(m.short)) >= 1, "only an upper limit"),
        (lambda m: dpme.cvar(m.short[0], 0.9) >= 1, "only an upper limit"),
        (lambda m: dpme.mean(cp.abs(m.short)) == 1, "An equation needs"),
        (lambda m: dpme.chance(m.short >= 1) <= 0.1, "make its opposite likely"),
        (lambda m: dpme.chance(cp.square(m.short) >= 1) >= 0.9, "not convex"),
        (lambda m: dpme.mean(m.short) <= m.rush, "rush differs by scenario"),
        (lambda m: dpme.mean(m.short) <= m.demand, "demand differs by scenario"),
        (lambda m: dpme.mean(m.short) @ dpme.mean(m.demand) <= 1, "not linear in its statistics"),
        (lambda m: cp.norm(dpme.mean(m.short)) <= 1, "not linear in its statistics"),
        (lambda m: dpme.mean(dpme.mean(m.short)) <= 1, "a statistic of a statistic"),
        (lambda m: cp.mean(m.short) <= 1, "dpme.mean its scenarios"),
        (lambda m: dpme.mean(m.short), "no constraint on dpme.mean"),
        (lambda m: dpme.mean(m.short <= 1), "Write the limit outside"),
        (lambda m: dpme.mean(cp.Variable(name="z")) <= 1, "z, which is in neither stage"),
        (lambda m: dpme.mean(m.short) <= cp.Parameter(name="most"), "most has no data"),
        (lambda m: dpme.mean(m.short) <= np.nan, "not a finite number"),
        (lambda m: dpme.cvar(m.short, 0.9) <= 1, "takes a scalar"),
        (lambda m: dpme.cvar(m.short[0], 90) <= 1, "alpha is 90"),
        (lambda m: dpme.chance(m.short) >= 0.9, "takes a constraint"),
    ],
)
def test_what_cannot_be_meant_is_refused_with_the_reason(write, message):
    model = Supply()
    with pytest.raises(dpme.ModelError, match=message):
        model.problem(across=[write(model)])


def test_a_statistic_in_a_stage_is_sent_to_across():
    model = Supply()
    model.first.append(dpme.mean(model.stock) <= 1)
    with pytest.raises(dpme.ModelError, match=r"Put its constraint in across"):
        model.problem()


@pytest.mark.parametrize(
    "use",
    [
        lambda problem: dpme.solve(problem, "dpme"),
        lambda problem: dpme.envelope(problem, np.ones(3), 0.1),
        dpme.assess,
        lambda problem: dpme.gap_interval(problem, np.ones(3)),
    ],
)
def test_what_takes_scenarios_one_at_a_time_refuses_a_limit(use):
    model = Supply()
    with pytest.raises(dpme.ModelError, match="across"):
        use(model.problem(across=limits(model, "mean")[0]))
