import itertools
import runpy
from pathlib import Path

import numpy as np
import pytest
from manual import ROOT, blocks
from scipy.optimize import minimize

import dpme


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_pricing_beats_a_grid_search_and_plots_envelopes_below_the_recourse(run):
    script = run("pricing.py")
    market, spot = script["scenarios"].values()
    price, stock = np.meshgrid(np.linspace(2, 12, 51), np.linspace(0, 10, 51))
    price, stock = price[..., None], stock[..., None]
    profit = np.maximum(price - spot, 0) * np.minimum(stock, market - price) + (spot - 5) * stock
    assert -script["result"].objective == pytest.approx(profit.mean(axis=-1).max(), abs=0.02)

    curves = np.array([script["recourse"], *script["envelopes"].values()])
    assert (np.diff(curves, axis=0) <= 1e-6).all()
    bends = np.diff(curves[0], 2)
    assert bends.min() < -0.1 < 0.1 < bends.max()
    assert Path("envelopes.png").stat().st_size > 10_000


def test_network_interdiction_finds_the_best_pair_of_arcs(run):
    script = run("network_interdiction.py")
    capacity, works = script["scenarios"].values()
    sides = ({"s", *side} for k in range(6) for side in itertools.combinations("abcde", k))
    cuts = np.array([[a in side and b not in side for a, b in script["arcs"]] for side in sides])
    attacks = (np.isin(range(12), pair) for pair in itertools.combinations(range(12), 2))
    best = min(((capacity * (1 - works * x)) @ cuts.T).min(axis=1).mean() for x in attacks)
    assert script["result"].objective == pytest.approx(best, abs=1e-5)
    assert (script["flows"] @ script["inflow"]["t"]).mean() == pytest.approx(best, abs=1e-5)


def test_conic_recourse_converges_and_says_why_it_is_conic(run, capsys):
    script = run("conic_recourse.py")
    assert script["result"].status == "converged"
    assert script["low"] - 0.3 < script["result"].objective < script["high"] + 0.3
    assert "conic, because of norm(trip, 2)" in capsys.readouterr().out


def test_power_planning_reaches_the_familys_optimum(run):
    expected = dpme.solve(dpme.families.power_planning(1000, 1)).objective
    assert run("power_planning.py")["result"].objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_manuals_blocks_run_and_agree_with_their_comments():
    names = {}
    exec("\n".join(blocks("docs/modelling.md")), names)
    assert names["effort"].value == pytest.approx(10 / 21, abs=1e-3)
    np.testing.assert_allclose(names["attack"].value, [0, 0, 1], atol=1e-4)
    assert (names["hedge"].value, names["trucks"].value) == pytest.approx((12, 3), abs=1e-3)
    careful, neutral = (dpme.solve(names[name], "accelerated").x for name in ("careful", "problem"))
    assert (careful < neutral).all()
    assert sum(link.value for link in names["links"]) == pytest.approx(1)
    profit, cost = (dpme.solve(names[name]).objective for name in ("problem", "arrays"))
    assert profit == pytest.approx(-cost, rel=1e-5)


def test_several_prices_are_proved_and_no_local_search_passes_the_bound(run):
    script = run("several_prices.py")
    result, markets, response = script["result"], script["markets"], script["response"]

    def loss(v):
        sold = np.minimum(v[4:], markets - response @ v[:4])
        return np.array([12, 15, 18, 21]) @ v[4:] - (sold @ v[:4]).mean()

    best = -minimize(loss, np.repeat([40.0, 50.0], 4), method="Powell").fun
    assert result.status == "converged"
    assert best <= result.bound <= result.objective * (1 + 1e-4)
    assert result.objective == pytest.approx(best, rel=1e-3)
