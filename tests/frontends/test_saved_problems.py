from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from core_cases import every_term, newsvendor, sales
from oracles import build
from random_problems import convex_model

import dpme

VERSION_1 = Path(__file__).with_name("format_version_1.npz")
"""`version_1_problem`, as first saved. Users have such files, so never write it again."""
VERSION_2 = Path(__file__).with_name("format_version_2.npz")
"""`version_2_problem`, likewise."""
RISK = dpme.CVaR(alpha=0.8, weight=0.25)


def version_1_problem():
    first = dpme.FirstStage(c=[1, 2], A=[[1, 1]], a_hi=4, x_hi=[3, np.inf], P=[[2, 0], [0, 0]])
    scenarios = dpme.Scenarios(
        q=[[-3, 1], [-5, 1]],
        W=[[1, -1]],
        T=[[[-1, 0]], [[-2, 0]]],
        h_hi=0,
        y_hi=[[2, 0], [9, 0]],
        D=[[0, 0], [0.5, 0]],
        Q=[[0.25, 0], [0, 1]],
        w0=[1, 2],
        w=[0, 0.125],
        prob=[0.75, 0.25],
    )
    return dpme.BilinearProblem(first, scenarios, start=[1, 1], offset=10, sign=-1)


def version_2_problem(integer=(True, False), risk=RISK):
    problem = version_1_problem()
    problem.first.integer, problem.risk = np.array(integer), risk
    return problem


def assert_same(problem, other):
    def dense(value):
        return value.toarray() if sp.issparse(value) else np.asarray(value)

    for stage, names in zip(("first", "scenarios"), every_term(), strict=True):
        for name in names:
            arrays = (dense(getattr(getattr(each, stage), name)) for each in (problem, other))
            np.testing.assert_array_equal(*arrays, err_msg=name, strict=True)
    assert (problem.offset, problem.sign) == (other.offset, other.sign)
    np.testing.assert_array_equal(problem.first.integer, other.first.integer, strict=True)
    assert problem.risk == other.risk
    np.testing.assert_equal(problem.start, other.start)


@pytest.mark.parametrize(
    "make",
    [
        version_1_problem,
        lambda: build(every_term()),
        lambda: build(convex_model(3, quadratic=True)),
        lambda: newsvendor(sales([5])),
        lambda: newsvendor(sales([5, 5, 5])),
        lambda: dpme.families.power_planning(20),
        lambda: dpme.families.interdiction(3, rows=2, columns=2),
    ],
)
def test_a_saved_problem_loads_unchanged(make, tmp_path):
    problem = make()
    problem.save(tmp_path / "p.npz")
    assert_same(dpme.load(str(tmp_path / "p.npz")), problem)
    assert [path.name for path in tmp_path.iterdir()] == ["p.npz"]


def test_shared_data_is_saved_once(tmp_path):
    wide = dpme.Scenarios(q=np.ones(50), W=np.ones((2000, 20, 50)), w0=np.arange(2000))
    newsvendor(wide).save(tmp_path / "p.npz")
    assert (tmp_path / "p.npz").stat().st_size < 100_000


def test_a_file_of_format_version_1_still_opens():
    problem = dpme.load(VERSION_1)
    assert_same(problem, version_1_problem())
    # At x = (1, 0) the two scenarios sell 1 and 2.
    cost = 10 + 1 + 1 + 0.75 * (-3 + 0.125) + 0.25 * 2 * (-10 + 0.5)
    assert dpme.evaluate(problem, [1, 0]).objective == pytest.approx(-cost)


def test_a_file_of_format_version_2_still_opens():
    assert_same(dpme.load(VERSION_2), version_2_problem())


@pytest.mark.parametrize(
    ("integer", "risk", "version"),
    [([False, False], None, 1), ([False, True], None, 2), ([False, False], dpme.CVaR(0, 1), 2)],
)
def test_only_integers_or_risk_raise_the_version(integer, risk, version, tmp_path):
    problem = version_2_problem(integer, risk)
    problem.save(tmp_path / "p.npz")
    with np.load(tmp_path / "p.npz") as archive:
        assert archive["format_version"] == version
    assert_same(dpme.load(tmp_path / "p.npz"), problem)


def altered(folder, changes):
    with np.load(VERSION_2) as archive:
        arrays = {
            key: value for key, value in (dict(archive) | changes).items() if value is not None
        }
    np.savez(folder / "altered.npz", **arrays)
    return folder / "altered.npz"


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    with pytest.raises(dpme.ModelError, match=r"altered\.npz.*version is 99.*Upgrade"):
        dpme.load(altered(tmp_path, {"format_version": 99}))


@pytest.mark.parametrize(
    "changes",
    [
        {"format_version": None},
        {"integer": None},
        {"integer": [2, 0]},
        {"cvar": None},
        {"cvar": [0.5]},
        {"cvar": [1.5, 1]},
        {"q.base": None},
        {"W.rows": [0, 5]},
        {"W.cols": [-1, 0]},
        {"W.cols": [0.5, 1]},
        {"q.varying": [7]},
        {"q.values": [1.0, 2.0]},
        {"q.values": [[np.nan, 2.0]]},
        {"prob": [0.5, 0.25, 0.25]},
        {"prob": np.array([0.75, 0.25], dtype=object)},
    ],
    ids=str,
)
def test_a_file_with_a_bad_array_is_refused_by_name(changes, tmp_path):
    with pytest.raises(dpme.ModelError, match=r"altered\.npz"):
        dpme.load(altered(tmp_path, changes))


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"NAME  not an archive\n",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(np.float64(0.75).tobytes(), np.float64(0.76).tobytes()),
    ],
    ids=["empty", "text", "truncated", "changed bytes"],
)
def test_a_damaged_file_is_refused_by_name(damage, tmp_path):
    (tmp_path / "p.npz").write_bytes(damage(VERSION_1.read_bytes()))
    with pytest.raises(dpme.ModelError, match=r"p\.npz is damaged"):
        dpme.load(tmp_path / "p.npz")


def test_a_missing_file_or_folder_is_named(tmp_path):
    with pytest.raises(dpme.ModelError, match=r"Cannot read .*absent\.npz"):
        dpme.load(tmp_path / "absent.npz")
    with pytest.raises(dpme.ModelError, match=r"Cannot write .*absent"):
        version_1_problem().save(tmp_path / "absent" / "p.npz")


def test_a_sampler_or_a_share_cannot_be_saved(tmp_path):
    with pytest.raises(dpme.ModelError, match="sampler cannot be saved"):
        newsvendor().save(tmp_path / "p.npz")
    with pytest.raises(dpme.ModelError, match="share of a problem cannot be saved"):
        newsvendor(sales([1]), share=0.5).save(tmp_path / "p.npz")
