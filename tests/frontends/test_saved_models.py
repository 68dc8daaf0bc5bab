"""Format version 3: integer recourse, every built-in risk measure, and cvxpy's models."""

import dataclasses
import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from core_cases import newsvendor, sales

import dpme
from dpme.cli import main
from dpme.model.measures import MEASURES

VERSION_3 = Path(__file__).with_name("format_version_3.npz")
"""`version_3_problem`, as first saved. Users have such files, so never write it again."""
NEEDS = np.array([[2.0, 5], [4, 3], [7, 1]])
DISTANCES = np.abs(np.subtract.outer([0, 1, 3], [0, 1, 3]))
RISKS = [
    dpme.CVaR(0.5, 0.5),
    dpme.WorstCase(),
    dpme.Entropic(0.3),
    dpme.Semideviation(1),
    dpme.Wasserstein(0.2, DISTANCES),
]


def shop(first=cp.sum, second=cp.sum, integer=False, **options):
    size = cp.Variable(2, name="size", bounds=[0, 9])
    bought, need = cp.Variable(2, name="bought", nonneg=True, integer=integer), cp.Parameter(2)
    options = {name: value(size) if callable(value) else value for name, value in options.items()}
    return dpme.TwoStageProblem(
        cp.Problem(cp.Minimize(first(size))),
        cp.Problem(cp.Minimize(2 * second(bought)), [size + bought >= need]),
        {need: NEEDS},
        **options,
    )


def version_3_problem():
    return shop(cp.norm, cp.norm, risk=RISKS[-1])


def reloaded(problem, folder, version):
    problem.save(folder / "p.npz")
    with np.load(folder / "p.npz") as archive:
        assert archive["format_version"] == version
    return dpme.load(folder / "p.npz")


def odds(size):
    return 1 / 3 + np.array([1, 0, -1]) * size[0] / 30


@pytest.mark.parametrize(
    ("make", "version"),
    [
        (shop, 1),
        (lambda: shop(risk=RISKS[0]), 2),
        (lambda: shop(lambda x: cp.norm1(x - 1), risk=RISKS[0]), 3),
        (lambda: shop(cp.log_sum_exp, lambda y: cp.sum(y**1.5)), 3),
        (lambda: shop(second=lambda y: cp.lambda_max(cp.diag(y) + 1)), 3),
        (lambda: shop(prob=odds), 3),
        (version_3_problem, 3),
    ],
)
def test_a_cvxpy_model_loads_with_its_optimum_and_names(make, version, tmp_path):
    problem = make()
    loaded = reloaded(reloaded(problem, tmp_path, version), tmp_path, version)
    before, after = dpme.solve(problem, threads=1), dpme.solve(loaded, threads=1)
    assert (after.objective, after.x.shape) == (pytest.approx(before.objective), (2,))
    at, true = dpme.evaluate(loaded, {"size[0]": 3, "size[1]": 2}), dpme.evaluate(problem, [3, 2])
    assert at.outcomes == pytest.approx(true.outcomes)
    assert at.value("bought[0]") == pytest.approx(true.value("bought")[:, 0])


def test_a_file_of_format_version_3_still_opens():
    problem = dpme.load(VERSION_3)
    # At (3, 2) the scenarios cost 6, 2 sqrt(2) and 8. The radius moves 0.2 from the second to
    # the first, which gains more for its distance than any other move.
    worst = (6 + 2 * 2**0.5 + 8) / 3 + 0.2 * (6 - 2 * 2**0.5)
    assert dpme.evaluate(problem, [3, 2]).objective == pytest.approx(13**0.5 + worst)


@pytest.mark.parametrize("risk", RISKS, ids=repr)
def test_every_built_in_measure_is_saved(risk, tmp_path):
    assert {type(each) for each in RISKS} == set(MEASURES)
    problem = newsvendor(sales([2, 5, 9]), risk=risk)
    loaded = reloaded(problem, tmp_path, 2 if isinstance(risk, dpme.CVaR) else 3)
    assert (type(loaded), type(loaded.risk)) == (dpme.BilinearProblem, type(risk))
    np.testing.assert_equal(dataclasses.asdict(loaded.risk), dataclasses.asdict(risk))


def test_integer_recourse_is_saved(tmp_path):
    loaded = reloaded(shop(integer=True), tmp_path, 3)
    assert (loaded.first.integer.tolist(), loaded.scenarios.integer.tolist()) == ([0, 0], [1, 1])


def limited(kind):
    size, short, need = cp.Variable(nonneg=True), cp.Variable(bounds=[0, 9]), cp.Parameter()
    limit = {
        "mean": dpme.mean(need * short) <= 0.5 * size,
        "cvar": dpme.cvar(short, 0.5) <= 1,
        "chance": dpme.chance(short <= 0.5) >= 0.75,
    }[kind]
    stages = cp.Problem(cp.Minimize(size)), cp.Problem(cp.Minimize(short), [size + short >= need])
    return dpme.TwoStageProblem(*stages, {need: np.arange(1.0, 9)}, across=[limit])


@pytest.mark.parametrize("kind", ["mean", "cvar", "chance"])
def test_constraints_across_the_scenarios_are_saved(kind, tmp_path):
    problem = limited(kind)
    loaded = reloaded(problem, tmp_path, 3)
    for use in lambda each: each, lambda each: each.sample(6, seed=2):
        optimum = dpme.solve(use(problem)).objective
        assert dpme.solve(use(loaded)).objective == pytest.approx(optimum, rel=1e-5)


def test_a_loaded_model_keeps_its_cones_in_every_use(tmp_path):
    problem = shop(cp.norm, cp.norm)
    loaded = reloaded(problem, tmp_path, 3)
    for use in (
        lambda each: dpme.solve(each.sample(5, seed=1)).objective,
        lambda each: dpme.assess(each).mean_value,
    ):
        assert use(loaded) == pytest.approx(use(problem), rel=1e-5)
    loaded.risk = dpme.WorstCase()
    assert dpme.evaluate(loaded, [3, 2]).objective == pytest.approx(13**0.5 + 8)
    assert "2 variables (size[0], size[1])" in str(loaded)
    with pytest.raises(dpme.ModelError, match="would not change"):
        loaded.offset = 1


def test_the_command_line_solves_version_3(tmp_path):
    result, table = tmp_path / "r.json", tmp_path / "t.csv"
    options = "--relax-integers", "--json", result, "--csv", table
    assert main(["solve", "-q", *map(str, (VERSION_3, *options))]) == 0
    found = json.loads(result.read_text())
    assert found["risk"] == {"measure": "Wasserstein", "radius": 0.2}
    assert found["names"] == ["size[0]", "size[1]"]
    assert found["objective"] == pytest.approx(dpme.solve(version_3_problem()).objective)
    assert '"bought[1]"' in table.read_text()


class Own(dpme.CVaR):
    pass


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: shop(risk=Own()), "risk measure of your own, Own"),
        (lambda: shop(lambda x: cp.sum(cp.sqrt(x))), "concave|nonlinear"),
        (lambda: shop(prob=lambda x: odds(x**2 / 9)), "nonlinear"),
    ],
)
def test_what_the_format_lacks_is_refused_before_anything_is_written(make, cause, tmp_path):
    with pytest.raises(dpme.ModelError, match=f"cannot be saved: .*({cause})"):
        make().save(tmp_path / "p.npz")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "changes",
    [
        {"auxiliary": 3},
        {"auxiliary": -1},
        {"second_integer": [1]},
        {"first_cones.kind": ["box"]},
        {"first_cones.kind": ["pow"]},
        {"first_cones.size": [9]},
        {"second_cones.size": [5]},
        {"second_cones.size": [-3]},
        {"second_cones.power": []},
        {"has_links": True},
        {"risk": "Future"},
        {"risk.radius": -1.0},
        {"risk.distances": np.zeros((2, 2))},
    ],
    ids=str,
)
def test_a_damaged_file_of_version_3_is_refused_by_name(changes, tmp_path):
    with np.load(VERSION_3) as archive:
        np.savez(tmp_path / "altered.npz", **dict(archive) | changes)
    with pytest.raises(dpme.ModelError, match=r"altered\.npz"):
        dpme.load(tmp_path / "altered.npz")
