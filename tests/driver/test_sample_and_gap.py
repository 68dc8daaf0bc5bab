"""`problem.sample` and `gap_interval`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from answer_cases import pricing, shop, uniform

import dpme
from dpme.driver import repeated

FIRST = dpme.FirstStage(c=[1], x_hi=100)


def sales(demand, prob=None):
    return dpme.Scenarios(q=[-4], W=[[1]], T=[[-1]], h_hi=0, y_hi=demand, prob=prob)


def arrays(**options):
    return dpme.BilinearProblem(FIRST, lambda rng, n: sales(uniform(rng, (n, 1))), **options)


def outcomes(problem, **options):
    return dpme.evaluate(problem, [100], **options).outcomes


@pytest.mark.parametrize("problem", [arrays(), shop(uniform).problem], ids=["arrays", "cvxpy"])
def test_a_sample_repeats_by_seed_and_is_independent_of_evaluate(problem):
    drawn = problem.sample(30)
    assert (type(drawn), drawn.scenario_count, problem.scenario_count) == (type(problem), 30, None)
    assert np.array_equal(outcomes(drawn), outcomes(problem.sample(30, seed=0)))
    for other in outcomes(problem.sample(30, seed=1)), outcomes(problem, samples=30):
        assert not np.isclose(outcomes(drawn), other).any()


def test_a_sample_keeps_the_sense_the_constant_and_the_risk():
    drawn = arrays(offset=7, sign=-1, risk=dpme.CVaR(0.9)).sample(10)
    at = dpme.evaluate(drawn, [100])
    assert at.objective == pytest.approx(at.outcomes.min() - 107)


@pytest.mark.parametrize("form", ["arrays", "cvxpy"])
def test_fixed_scenarios_are_drawn_by_probability_with_their_labels(form):
    demand, prob = pd.DataFrame({"sold": [10.0, 20, 30]}, ["low", "never", "high"]), [0.8, 0, 0.2]
    problem = dpme.BilinearProblem(FIRST, sales(demand, prob))
    problem = shop(demand["sold"], prob=prob).problem if form == "cvxpy" else problem
    frame = dpme.evaluate(problem.sample(2000), [100]).to_frame()
    assert frame["sold"].to_numpy() == pytest.approx(demand["sold"][frame.index].to_numpy())
    assert dict(frame.groupby(level=0)["prob"].sum()) == pytest.approx(
        {"low": 0.8, "high": 0.2}, abs=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize(("risk", "gap"), [(None, 24.5), (dpme.CVaR(0.5), 0.25)])
def test_the_interval_covers_a_known_gap(risk, gap):
    # The profit of stocking x is 3x - x^2/50, and that of its worse half 3x - x^2/25.
    problem = arrays(risk=risk)
    found = [dpme.gap_interval(problem, [40], 100, 4, seed) for seed in range(20)]
    lower, upper = np.transpose(found)
    assert not lower.any()
    assert (upper >= gap).sum() >= 17
    assert np.median(upper) < gap + 10


def test_a_maximiser_has_the_same_interval_and_keeps_its_values():
    model = shop(uniform)
    model.stock.value = 40
    found = dpme.gap_interval(model.problem, {model.stock: 40}, 100, 3)
    assert found == pytest.approx(dpme.gap_interval(arrays(), [40], 100, 3), rel=1e-4)
    assert model.stock.value == 40


def test_a_convex_batch_that_converged_needs_no_bound(monkeypatch):
    expected = dpme.gap_interval(arrays(), [40], 50, 2)
    monkeypatch.setattr(
        repeated, "solve", lambda *a, **k: replace(dpme.solve(*a, **k), bound=-np.inf)
    )
    assert dpme.gap_interval(arrays(), [40], 50, 2) == pytest.approx(expected, rel=1e-4)


def test_a_nonconvex_interval_rests_on_a_proved_bound():
    problem = pricing(lambda rng, n: rng.uniform(68, 72, n))
    assert 10 <= dpme.gap_interval(problem, [3], 20, 3)[1] < 11  # the best price is 4
    with pytest.raises(dpme.ModelError, match="needs a proved bound"):
        dpme.gap_interval(problem, [3], 20, 3, method="accelerated")


@pytest.mark.parametrize(
    ("call", "fault"),
    [
        (lambda: arrays().sample(0), "count is 0"),
        (lambda: arrays().sample(5, seed=-1), "seed is -1"),
        (lambda: dpme.BilinearProblem(FIRST, sales(1), share=0.5).sample(5), "one rank's share"),
        (lambda: dpme.gap_interval(arrays(), [40], batches=1), "batches is 1"),
        (lambda: dpme.gap_interval(arrays(), [140]), "breaks the first stage's constraints by 40"),
    ],
)
def test_bad_requests_are_refused(call, fault):
    with pytest.raises(dpme.ModelError, match=fault):
        call()
