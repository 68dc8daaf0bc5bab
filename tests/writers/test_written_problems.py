"""What dpme writes is the same problem, to its own reader, to HiGHS and to SCIP."""

import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pyscipopt
import pytest
from core_cases import every_term, newsvendor, sales
from oracles import build
from random_problems import convex_model
from scipy.optimize import milp

import dpme
from dpme.baselines import equivalent
from dpme.model.canonical import Names
from dpme.model.structure import INTEGERS

each_writer = pytest.mark.parametrize("write", [dpme.write_mps, dpme.write_smps])


def drawn(seed, quadratic=False, has_integers=False):
    """With a constant, either sense, and rows and bounds that some scenarios lack."""
    rng = np.random.default_rng([seed, 1])
    problem = build(convex_model(seed, quadratic, boxed=True, most=(4, 4, 5)))
    first, scenarios = problem.first, problem.scenarios
    problem.offset, problem.sign = rng.normal(), int(rng.choice([1, -1]))
    for name, absent in ("h_lo", -np.inf), ("h_hi", np.inf):
        bounds = np.asarray(getattr(scenarios, name))
        setattr(scenarios, name, np.where(rng.random(bounds.shape) < 0.1, absent, bounds))
    if quadratic:
        scenarios.Q, scenarios.w0 = scenarios.Q.at(0), 1.5
    if has_integers:
        first.integer = rng.random(len(first.c)) < 0.5
        scenarios.integer = rng.random(scenarios.q.size) < 0.5
    return problem


def on_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("mip_rel_gap", 1e-7)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


def on_scip(path):
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.setParam("limits/gap", 1e-6)
    scip.optimize()
    assert scip.getStatus() in ("optimal", "gaplimit")
    return scip.getObjVal()


def assert_all_agree(problem, folder, optimum=None):
    optimum = dpme.solve(problem, threads=1).objective if optimum is None else optimum
    dpme.write_mps(problem, mps := folder / "whole.mps")
    smps = dpme.write_smps(problem, folder / "parts")
    dpme.write_mps(dpme.read_smps(smps), again := folder / "again.mps")
    found = [on_highs(mps), on_scip(mps), on_scip(smps), on_highs(again)]
    assert found == pytest.approx([optimum] * 4, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("seed", range(25))
def test_highs_and_scip_find_our_optimum(seed, tmp_path):
    assert_all_agree(drawn(seed), tmp_path)


@pytest.mark.parametrize("seed", range(8))
def test_integers_of_both_stages_are_marked(seed, tmp_path):
    problem = drawn(seed, has_integers=True)
    whole = equivalent.build(problem._lower().model, "milp", INTEGERS)
    rows = whole.A, whole.row_lo, whole.row_hi
    best = milp(whole.g, integrality=whole.integer, bounds=(whole.lo, whole.hi), constraints=rows)
    assert_all_agree(problem, tmp_path, problem.sign * (best.fun + problem.offset))


def contents(problem):
    """Each scenario's numbers, with the rows that stand for bounds and upper sides folded back."""
    model = problem._lower().model
    first, s, names = model.first, model.second, model.names
    found = {name: getattr(first, name) for name in ("c", "x_lo", "x_hi", "integer")}
    found |= {"P": first.P.toarray(), "prob": s.prob, "ends": [model.offset, model.sign]}
    found["whole"] = np.zeros(s.q.size) if s.integer is None else s.integer
    for k, row in enumerate(first.A.toarray()):
        found[(names.first_rows or {k: f"first[{k}]"})[k]] = [*row, first.a_lo[k], first.a_hi[k]]
    for at in range(len(s)):
        weight, rows = s.w0.at(at), np.hstack([s.T.at(at).toarray(), s.W.at(at).toarray()])
        found[at, "q"], found[at, "Q"] = weight * s.q.at(at), weight * s.Q.at(at).toarray()
        found[at, "D"] = s.D.at(at).toarray()
        for k, unit in enumerate(np.eye(rows.shape[1])[len(first.c) :]):
            found[at, f"bound(y[{k}])"] = [*unit, s.y_lo.at(at)[k], s.y_hi.at(at)[k]]
        for k, row in enumerate(rows):
            name = names.second_rows[k] if names.second_rows else f"second[{k}]"
            key = at, name[6:-1] if name.startswith("upper(") else name
            *before, lo, hi = found.get(key, [*row, -np.inf, np.inf])
            assert before == list(row)
            found[key] = [*row, max(lo, s.h_lo.at(at)[k]), min(hi, s.h_hi.at(at)[k])]
    is_idle = {key for key in found if list(np.ravel(found[key])[-2:]) == [-np.inf, np.inf]}
    return {k: v for k, v in found.items() if k not in is_idle and "empty()" not in str(k)}


@pytest.mark.parametrize("seed", range(60))
def test_smps_reads_back_as_the_same_problem(seed, tmp_path):
    problem = drawn(seed, quadratic=seed % 2, has_integers=seed % 3 == 0)
    if seed % 4 == 1:
        shape = len(problem.first.c), problem.scenarios.q.size
        problem.scenarios.D = np.random.default_rng(seed).normal(size=shape)
        problem.scenarios.y_hi = np.asarray(problem.scenarios.y_hi) + 1
    dpme.write_smps(problem, tmp_path)
    before, after = contents(problem), contents(dpme.read_smps(tmp_path))
    assert before.keys() == after.keys()
    for key, numbers in before.items():
        np.testing.assert_allclose(after[key], numbers, rtol=1e-15, atol=1e-14, err_msg=str(key))


@pytest.mark.parametrize("seed", range(4))
def test_a_quadratic_cost_is_written(seed, tmp_path):
    problem = drawn(seed, quadratic=True)
    dpme.write_mps(problem, path := tmp_path / "p.mps")
    optimum = dpme.solve(problem, threads=1).objective
    assert [on_highs(path), on_scip(path)] == pytest.approx([optimum] * 2, rel=1e-5, abs=1e-5)


def test_products_are_written_for_scip(tmp_path):
    problem = dpme.families.power_planning(3, plants=2, locations=2)
    dpme.write_mps(problem, tmp_path / "p.mps")
    assert on_scip(tmp_path / "p.mps") == pytest.approx(dpme.solve(problem).objective, rel=1e-4)


@pytest.mark.parametrize(
    "risk",
    [dpme.CVaR(0.6, 0.5), dpme.WorstCase(), dpme.Semideviation(0.5)],
    ids=repr,
)
def test_a_risk_measure_is_written_as_rows(risk, tmp_path):
    problem = newsvendor(sales([2, 5, 9]))
    neutral, problem.risk = dpme.solve(problem).objective, risk
    dpme.write_mps(problem, tmp_path / "p.mps")
    assert on_highs(tmp_path / "p.mps") == pytest.approx(dpme.solve(problem).objective, rel=1e-5)
    assert on_highs(tmp_path / "p.mps") != pytest.approx(neutral, rel=1e-3)


@pytest.mark.parametrize(
    ("limit", "size"),
    [
        (lambda short: dpme.mean(short) <= 0.375, 6),
        (lambda short: dpme.cvar(short, 0.75) <= 1, 6.5),
        (lambda short: dpme.chance(short <= 0.5) >= 0.75, 5.5),
    ],
    ids=["mean", "cvar", "chance"],
)
def test_only_the_extensive_form_holds_limits_across_the_scenarios(limit, size, tmp_path):
    x, short, need = cp.Variable(nonneg=True), cp.Variable(bounds=[0, 9]), cp.Parameter()
    stages = cp.Problem(cp.Minimize(x)), cp.Problem(cp.Minimize(short), [x + short >= need])
    needs = np.arange(1.0, 9)
    problem = dpme.TwoStageProblem(*stages, {need: needs}, across=[limit(short)])
    dpme.write_mps(problem, tmp_path / "p.mps")
    assert on_highs(tmp_path / "p.mps") == pytest.approx(size + np.maximum(needs - size, 0).mean())
    with pytest.raises(dpme.ModelError, match="across its scenarios"):
        dpme.write_smps(problem, tmp_path / "p")


def shop(cost):
    size = cp.Variable(2, name="size", bounds=[0, 9])
    bought, need = cp.Variable(2, name="bought", nonneg=True), cp.Parameter(2)
    first = cp.Problem(cp.Minimize(cp.norm1(size - 1)))
    second = cp.Problem(cp.Minimize(cost(size, bought, need)), [size + bought >= need])
    return dpme.TwoStageProblem(first, second, {need: [[2, 5], [4, 3], [7, 1]]})


def test_a_cvxpy_model_with_a_random_first_stage_cost_stays_linear(tmp_path):
    assert_all_agree(shop(lambda x, y, need: 3 * cp.sum(y) + need @ x / 10), tmp_path)
    text = (tmp_path / "whole.mps").read_text()
    assert "size[1]" in text
    assert "bought[0]@2" in text


def test_stages_without_rows_and_a_single_scenario_are_written(tmp_path):
    first = dpme.FirstStage([-1, 0], x_lo=[-np.inf, -3], x_hi=[-2, np.inf], integer=[0, 1])
    scenarios = dpme.Scenarios(q=[2], W=np.empty((0, 1)), y_lo=1)
    assert_all_agree(dpme.BilinearProblem(first, scenarios), tmp_path, 4)


AWKWARD = [
    *("two words", "two_words", "RHS", "rhs of a", "OBJ", "objective", "MINIMUM", "NAME", "*", "$"),
    *("", "1e5", "UP", "SC", "'MARKER'", "BOUNDS", "bnd", "Zürich\t東", "a\nENDATA", "long" * 99),
    *("same", "same", "same#2", "ROOT", "MAX", "a", "A", "y@0", "E", "RANGES"),
]


def test_awkward_names_change_nothing(tmp_path):
    n, rng = len(AWKWARD), np.random.default_rng(0)
    first = dpme.FirstStage(rng.uniform(1, 2, n), np.eye(n), a_hi=rng.uniform(1, 9, n))
    scenarios = dpme.Scenarios(
        q=rng.uniform(1, 5, (n, n)),
        W=np.eye(n) * rng.uniform(1, 2, (n, 1, n)),
        T=np.eye(n),
        h_lo=rng.uniform(0, 9, (n, n)),
        prob=pd.Series(1 / n, [*AWKWARD[:20], *range(n - 20)]),
    )
    for order in AWKWARD, AWKWARD[::-1]:
        for names in Names(x=order, first_rows=order), Names(y=order, second_rows=order):
            problem = dpme.BilinearProblem(first, scenarios, _names=names)
            assert_all_agree(problem, tmp_path)
    assert {"two_words", "Zürich_東", "1e5"} < set(dpme.read_smps(tmp_path / "parts")._names.y)


class Own:
    def worst_case(self, outcomes, prob):
        return prob, 0.0


def with_risk(risk, **changes):
    problem = newsvendor(sales([3, 5]), risk=risk)
    for name, value in changes.items():
        setattr(problem.scenarios, name, value)
    return problem


@each_writer
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (newsvendor, "sampler"),
        (lambda: newsvendor(sales([1]), share=0.5), "share"),
        (lambda: shop(lambda x, y, need: cp.norm(y)), "conic constraints in its second stage"),
        (lambda: shop(lambda x, y, need: cp.sum(y + cp.sqrt(x))), "concave|nonlinear"),
        (lambda: build(every_term()), "weight"),
        (lambda: with_risk(dpme.Entropic(1)), "risk measure"),
        (lambda: with_risk(Own()), "risk measure"),
        (lambda: with_risk(dpme.CVaR(), Q=[[1]]), "risk measure"),
    ],
)
def test_what_a_format_lacks_is_refused_before_anything_is_written(write, make, cause, tmp_path):
    with pytest.raises(dpme.ModelError, match=cause):
        write(make(), tmp_path / "p")
    assert not list(tmp_path.iterdir())


def test_smps_refuses_random_products(tmp_path):
    with pytest.raises(dpme.ModelError, match="differs between scenarios"):
        dpme.write_smps(with_risk(None, D=[[[1]], [[2]]]), tmp_path)


@each_writer
def test_a_failed_write_leaves_the_old_files(write, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    write(drawn(0), tmp_path / "p.smps")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    monkeypatch.setattr("dpme.writers.program._open", full)
    monkeypatch.setattr("dpme.writers.smps.entry", full)
    problem = newsvendor(sales([3, 5]))
    problem.first.x_lo = -np.inf if write is dpme.write_mps else 0
    with pytest.raises(dpme.ModelError, match=r"Cannot write .*No space"):
        write(problem, tmp_path / "p.smps")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    with pytest.raises(dpme.ModelError, match=r"Cannot .*absent"):
        write(drawn(0), tmp_path / "absent" / "p")
