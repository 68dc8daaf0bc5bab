"""A quick run of every kind of hostile problem. run.py makes longer ones."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

import dpme
from hostile.claims import Case, OracleError, check
from hostile.kinds import KINDS, draw

SEEDS = {"mixed": 80, "interior": 4}
SEEDS_OF_OTHERS = 12
SECONDS = 1.0


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_no_claim_is_false_and_few_problems_are_given_up(kind):
    count, verdicts = SEEDS.get(kind, SEEDS_OF_OTHERS), {}
    for seed in range(count):
        case = draw(kind, seed)
        with suppress(OracleError):
            verdicts[seed] = check(case, case.optimum(), SECONDS)
    assert {seed: verdict for seed, verdict in verdicts.items() if verdict.is_fault} == {}
    # How many run out of time depends on the machine, so those do not count.
    sound = [v for v in verdicts.values() if v.outcome == "right" or v.reason == "time_limit"]
    assert count - len(sound) <= 1 + count // 20


def fixed_charge():
    """Opening costs 10, and then a demand of 3 costs 1 a unit instead of 5. At most one opens."""
    second = dpme.Scenarios(
        q=[1, 5], W=[[1, 1], [1, 0]], T=[[0], [-1e7]], h_lo=[3, -np.inf], h_hi=[np.inf, 0]
    )
    return Case(
        ingredients=[],
        text="",
        problem=lambda: dpme.BilinearProblem(dpme.FirstStage([10], x_hi=1, integer=True), second),
        optimum=lambda: (13.0, 13.0),
        cost_at=lambda x, slack: {0: 15.0, 1: 13.0}.get(x[0], np.inf),
        integer=np.ones(1, bool),
    )


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({}, ""),
        ({"bound": 13.01}, "false bound"),
        ({"x": np.zeros(1), "objective": 15.0}, "false optimum"),
        ({"x": np.full(1, 1 - 1e-12)}, "fractional integer"),
        ({"x": np.full(1, 2.0)}, "infeasible point"),
        ({"objective": 12.999}, "wrong objective"),
        ({"status": "stalled"}, "stalled"),
    ],
)
def test_the_check_catches_a_result_that_was_tampered_with(change, reason, monkeypatch):
    case = fixed_charge()
    result = replace(dpme.solve(case.problem()), **change)
    monkeypatch.setattr(dpme, "solve", lambda *_, **__: result)
    assert check(case, case.optimum(), SECONDS).reason.partition(" (")[0] == reason


@pytest.mark.parametrize("error", [dpme.InfeasibleError, dpme.UnboundedError, ValueError])
def test_the_check_catches_an_error_for_a_problem_that_has_an_optimum(error, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(dpme, "solve", fail)
    assert check(fixed_charge(), (13.0, 13.0), SECONDS).is_fault


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(528, id="an incumbent far along a ray"),
        pytest.param(1812, id="a faint ray beside a huge penalty"),
        pytest.param(935, id="cuts that only rounding breaks"),
        pytest.param(731, id="multipliers that cancel to within rounding"),
        pytest.param(1978, id="a square that shows no far origin"),
        pytest.param(477, id="a far variable with one bound"),
        pytest.param(1085, id="a penalty in a few scenarios"),
    ],
)
def test_problems_that_strain_the_arithmetic_are_solved(seed):
    case = draw("mixed", seed)
    assert check(case, case.optimum(), 30.0).outcome == "right"
