"""Every proof rests on the cuts. Each is checked at all x at once, by one program for HiGHS."""

import numpy as np
import pytest
from core_cases import close_to, every_term, opened, with_complete_recourse
from oracles import build, convex_optimum, objective_at, with_cvar
from random_problems import bilinear_model, convex_model, in_other_units

import dpme
from dpme.master.cuts import Bundle, Point
from dpme.recourse.sweep import Query

SMALL = 4, 4, 4
ROUNDING = 1e-7
"""Of the oracles, on values that are mostly from 1 to 100."""


def in_box(model, seed):
    return np.random.default_rng([seed, 3]).uniform(model[0]["x_lo"], model[0]["x_hi"])


def recourse_alone(model, scenario=None):
    """The model without the first stage's costs and rows, and perhaps with one scenario only."""
    first, s = model
    bare = {"c": 0 * first["c"], "P": 0 * first["P"], "a_lo": first["a_lo"] - np.inf}
    s = s if scenario is None else {name: data[[scenario]] for name, data in s.items()}
    return first | bare | {"a_hi": first["a_hi"] + np.inf}, s


def clearance(model, z, height, slope):
    """The least, over all feasible x, of the objective less height + slope'(x - z)."""
    first, s = model
    return convex_optimum((first | {"c": first["c"] - slope}, s)) + slope @ z - height


def held_at(model, z):
    """The convex model whose cost is this one's at z."""
    first, s = model
    weight = s["w0"] + s["w"] @ z
    costs = {"q": weight[:, None] * s["q"] + z @ s["D"], "Q": weight[:, None, None] * s["Q"]}
    return first, s | costs | {"D": 0 * s["D"], "w": 0 * s["w"], "w0": np.ones(len(weight))}


def clearances(model, z, sweep):
    """Of each scenario's cut. So few scenarios have a group each."""
    heights = sweep.values + sweep.smoothing - sweep.errors
    return [
        clearance(recourse_alone(model, k), z, heights[k], sweep.gradients[k])
        for k in np.flatnonzero(np.isfinite(heights))
    ]


def assert_supports(found):
    """Valid, and not merely because `errors` has lowered the cuts out of the way."""
    assert min(found) > -ROUNDING
    assert max(found) < 1e-5


@pytest.mark.parametrize("engine", ["kernel", "piqp", "clarabel"])
@pytest.mark.parametrize("seed", range(8))
def test_an_exact_cut_supports_the_recourse(seed, engine):
    model = with_complete_recourse(convex_model(seed, seed >= 6, boxed=True, most=SMALL))
    z = in_box(model, seed)
    assert_supports(clearances(model, z, opened(build(model), engine)[0].sweep(Query(z))))


@pytest.mark.parametrize("seed", range(10, 22))
def test_an_envelopes_cut_supports_the_recourse_even_from_an_infeasible_point(seed):
    model = convex_model(seed, quadratic=seed >= 19, boxed=True, most=SMALL)
    z, gamma = in_box(model, seed), np.full(len(model[0]["c"]), 10.0 ** -(seed % 4))
    sweep = opened(build(model))[0].sweep(Query(z, gamma))
    # The cut touches at the proximal point, which the box need not hold.
    (first, s), slopes = model, np.abs(sweep.gradients)
    reach = (gamma * slopes / s["prob"][:, None]).max()
    wider = first | {"x_lo": first["x_lo"] - reach, "x_hi": first["x_hi"] + reach}, s
    assert_supports(np.array(clearances(wider, z, sweep)) / (1 + slopes.max()))


@pytest.mark.parametrize("seed", range(30, 39))
def test_a_cut_holds_in_any_units(seed):
    model = with_complete_recourse(convex_model(seed, boxed=True, most=SMALL))
    quantity, price = [(1e6, 1e5), (1e-4, 1e-3), (1e3, 1e-6)][seed % 3]
    z, money = in_box(model, seed), quantity * price
    sweep = opened(build(in_other_units(model, quantity, price)))[0].sweep(Query(z * quantity))
    height, slope = (sweep.value - sweep.errors.sum()) / money, sweep.gradient / price
    assert_supports([clearance(recourse_alone(model), z, height, slope)])


@pytest.mark.parametrize("gamma", [None, 0.1])
@pytest.mark.parametrize("seed", range(40, 48))
def test_the_cuts_of_cvar_hold_for_every_x_and_threshold(seed, gamma):
    model = with_complete_recourse(convex_model(seed, boxed=True, most=(4, 4, 6)))
    alpha, weight = [(0.5, 1), (0.9, 1), (0.7, 0.4)][seed % 3]
    z = np.append(in_box(model, seed), 0)
    recourse = opened(build(model, risk=dpme.CVaR(alpha, weight)))[0]
    sweep = recourse.sweep(Query(z, gamma and np.full(len(z), gamma)))
    z[-1], heights = sweep.threshold, sweep.values + sweep.smoothing - sweep.errors

    found = []
    for k, prob in enumerate(model[1]["prob"]):
        first, s = with_cvar(recourse_alone(model, k), alpha, weight)
        first["x_lo"][-1], first["x_hi"][-1] = z[-1] - 100, z[-1] + 100
        found.append(
            clearance((first | {"c": prob * first["c"]}, s), z, heights[k], sweep.gradients[k])
        )
    assert min(found) > -ROUNDING
    assert sweep.gradient[-1] == pytest.approx(0, abs=1e-12)
    if gamma is None:
        whole = with_cvar(recourse_alone(model), alpha, weight)
        assert_supports([clearance(whole, z, heights.sum(), np.append(sweep.gradient[:-1], 0))])


@pytest.mark.parametrize("seed", range(8))
def test_with_the_cost_held_a_cut_supports_what_is_left(seed):
    first, s = with_complete_recourse(every_term(seed, count=3))
    model = first, s | {"Q": s["Q"] * (seed >= 6)}
    z, held = in_box(model, seed), in_box(model, seed + 100)
    sweep = opened(build(model))[0].sweep(Query(z, held=held))
    assert_supports(clearances(held_at(model, held), z, sweep))


@pytest.mark.parametrize("seed", range(8))
def test_the_moments_give_a_cut_for_any_weights(seed):
    first, s = with_complete_recourse(every_term(seed, count=5))
    model = recourse_alone((first, s | {"Q": s["Q"] * (seed >= 6), "D": 0 * s["D"]}))
    x = in_box(model, seed)
    moments = opened(build(model))[0].sweep(Query(x)).moments
    cuts = {tuple(z): np.append(1, z) @ moments for z in (x, first["x_lo"], in_box(model, 99))}
    assert_supports([clearance(held_at(model, z), x, cut[0], cut[1:]) for z, cut in cuts.items()])


@pytest.mark.parametrize("seed", range(6))
def test_a_nonconvex_sweep_has_the_true_value_and_claims_no_proof(seed):
    model = with_complete_recourse(every_term(seed, count=2))
    z = in_box(model, seed)
    sweep = opened(build(model))[0].sweep(Query(z))
    assert sweep.value == close_to(objective_at(recourse_alone(model), z), 1e-7)
    assert sweep.errors.min() > 1e100


@pytest.mark.parametrize("engine", ["kernel", "piqp"])
def test_feasibility_cuts_cut_off_their_point_and_no_feasible_one(engine):
    count = 0
    for seed in range(40):
        first, s = bilinear_model(seed, most=(4, 6, 4))
        model = first | {"x_lo": first["x_lo"] - 9, "x_hi": first["x_hi"] + 9}, s
        z = in_box(model, seed)
        first, s = recourse_alone(model)
        feasible = first, s | {"q": 0 * s["q"]}
        sweep = opened(build(model), engine)[0].sweep(Query(z))
        assert sweep.is_feasible == np.isfinite(objective_at(model, z)), f"seed {seed}"
        for cut in sweep.feasibility_cuts:
            assert cut.excess > 0
            assert clearance(feasible, z, cut.excess, cut.normal) > -ROUNDING, f"seed {seed}"
            count += 1
    assert count >= 15, "too few points were infeasible to test the cuts"


@pytest.mark.parametrize("gamma", [0, 0.5])
@pytest.mark.parametrize("seed", range(50, 54))
def test_a_bundle_seen_from_any_centre_stays_below_the_recourse(seed, gamma):
    model = recourse_alone(with_complete_recourse(convex_model(seed, boxed=True, most=SMALL)))
    recourse, points = opened(build(model))[0], [in_box(model, seed + k) for k in range(4)]
    centre = Point(points[0], 0.0, recourse.sweep(Query(points[0])))
    bundle = Bundle.of(centre)
    for x in points[1:]:
        gammas = np.full(len(x), gamma) if gamma else None
        bundle.add(Point(x, 0.0, recourse.sweep(Query(x, gammas)), gamma))

    cuts = bundle.seen_from(centre, np.ones(len(centre.x)), None)
    heights = centre.sweep.values[cuts.group] - cuts.error - cuts.inexactness
    assert len(heights) == 4 * len(model[1]["prob"])
    for k, height, slope in zip(cuts.group, heights, cuts.gradient, strict=True):
        assert clearance(recourse_alone(model, k), centre.x, height, slope) > -ROUNDING
