"""What a study plans to run, and what it refuses before any job starts."""

import shutil
from pathlib import Path

import pytest
from manual import ROOT

import dpme
from dpme.study import targets
from dpme.study.planning.planner import make_plan

pytestmark = pytest.mark.usefixtures("project")

SINGLE = "experiment=single "
SIZES = [1_000, 5_000, 10_000, 30_000, 80_000, 120_000, 500_000]
ETAS = {
    0.5: [100, 200, 400, 800],
    2: [100, 200, 400, 800, 1600],
    5: [100, 400, 1600, 3200, 6400],
}


def cells(overrides):
    return make_plan(overrides)[0].cells


def test_the_paper_study_is_the_published_protocol():
    planned = cells("study=paper")
    seeds = {
        (cell.solver, cell.instance["scenarios"]): len(cell.seeds)
        for cell in planned
        if cell.experiment == "fixed" and not cell.excuse
    }
    for solver in "dpme", "accelerated", "auto":
        assert [seeds[solver, size] for size in SIZES] == [100] * 6 + [10]
    assert [seeds.get(("ipopt", size)) for size in SIZES] == [10, 10, 10, 10, 1, None, None]

    sampling = [cell for cell in planned if cell.experiment == "sampling"]
    assert [
        (cell.instance["sigma"], cell.method["sample_size"]["rate"])
        for cell in sampling
        if cell.solver == "sampled"
    ] == [(sigma, eta) for sigma, etas in ETAS.items() for eta in etas]
    assert len(sampling) == 14 + 3 * 3
    for cell in sampling:
        assert cell.seeds == list(range(1, 101))
        assert (cell.instance["cost_range"], cell.instance["price_range"]) == ([2, 13], [3, 10])


def test_the_default_study_has_the_papers_cells_and_shares_their_runs():
    default, paper = cells(""), cells("study=paper")
    assert [cell.key for cell in default] == [cell.key for cell in paper]
    ipopt = [c for c in default if c.solver == "ipopt" and c.experiment == "fixed"]
    assert [cell.excuse for cell in ipopt] == [None] * 3 + ["skipped"] * 4


def test_every_shipped_solver_is_valid():
    planned = cells(SINGLE + "solver=glob(*)")
    assert {cell.solver for cell in planned} == {p.stem for p in Path("conf/solver").iterdir()}


def test_the_shipped_settings_are_the_librarys_defaults():
    for cell in cells(SINGLE + "solver=auto,global,accelerated,dpme,ipopt"):
        built = targets.build(cell.method)
        assert (built, built.name) == (type(built)(), cell.solver)


def test_a_sweep_is_the_product_of_its_lists():
    plan, _ = make_plan(
        "name=mine experiment=single instance.scenarios=500,2000 instance.sigma=2 "
        "solver=dpme,sampled replications=2"
    )
    assert plan.name == "mine"
    assert [(c.instance["scenarios"], c.instance["sigma"], c.solver) for c in plan.cells] == [
        (size, 2, solver) for size in (500, 2000) for solver in ("dpme", "sampled")
    ]
    assert {tuple(cell.seeds) for cell in plan.cells} == {(1, 2)}


def test_a_schedule_is_swept_only_for_solvers_that_have_one():
    planned = cells(
        SINGLE + "solver=accelerated,dpme schedule=geometric,polynomial "
        "schedule.gamma.factor=range(0.25,0.75,0.25)"
    )
    assert [cell.axes for cell in planned] == [
        {},
        {"schedule": "geometric", "schedule.gamma.factor": 0.25},
        {"schedule": "geometric", "schedule.gamma.factor": 0.5},
        {"schedule": "polynomial"},
    ]
    assert planned[2].method["gamma"]["factor"] == 0.5


def test_an_override_replaces_the_experiments_axis():
    planned = cells("experiment=sampling instance.sigma=5 solver=sampled")
    assert [cell.axes["solver.eta"] for cell in planned] == ETAS[5]
    planned = cells("experiment=sampling solver=sampled solver.eta=7")
    assert [(c.instance["sigma"], c.axes["solver.eta"]) for c in planned] == [(s, 7) for s in ETAS]
    assert {cell.solver for cell in cells("study=smoke solver=accelerated")} == {"accelerated"}


def test_lists_quotes_and_seeds_are_read_as_typed():
    first, second = cells(SINGLE + "instance.cost_range=[2, 4], [2,13] seed=7,3 skip='not today")
    assert (first.instance["cost_range"], second.instance["cost_range"]) == ([2, 4], [2, 13])
    assert (first.seeds, first.excuse, first.reason) == ([3, 7], "skipped", "not today")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("study=smok", "Did you mean smoke?"),
        (SINGLE + "solver=dmpe", "Did you mean dpme?"),
        (SINGLE + "instance.sigam=2", "Did you mean instance.sigma?"),
        (SINGLE + "replicatons=2", "Did you mean replications?"),
        (SINGLE + "solvers=dpme", "Did you mean solver?"),
        (SINGLE + "sigma=2", "Did you mean instance.sigma?"),
        (SINGLE + "solver=dpme solver.gamma.start=2", "Did you mean schedule.gamma.start?"),
        (SINGLE + "+solver.efort=2", "Did you mean effort?"),
        (SINGLE + "samples=0", "samples is 0"),
        (SINGLE + "batches=1", "batches is 1"),
        (SINGLE + "gap_interval=yes", "true or false"),
        (SINGLE + "schedule=polynomial", "no solver has a schedule"),
        (SINGLE + "instance.sigma=2,-1", "sigma is -1"),
        (SINGLE + "instance.scenarios=many", "scenarios is 'many'"),
        (SINGLE + "solver=dpme schedule.gamma.start=0", "start is 0"),
        (SINGLE + "solver=sampled solver.eta=-5", "eta is -5"),
        (SINGLE + "solver.engine=gpu", "engine is 'gpu'"),
        (SINGLE + "replications=0", "replications is 0"),
        (SINGLE + "replications=1,2", "cannot be swept"),
        (SINGLE + "seed=1,-2", "seed is -2"),
        (SINGLE + "seed=1 replications=2", "leave out replications"),
        (SINGLE + "name=../up", "names a folder"),
        (SINGLE + "~threads", "threads cannot be deleted"),
        (SINGLE + "~solver.tol", "solver.tol cannot be deleted"),
        (SINGLE + "instance=smps", "instance.path has no default"),
        (SINGLE + "instance.sigma=interval(1,2)", "infinitely many"),
        (SINGLE + "instance.sigma", "Cannot read instance.sigma"),
    ],
)
def test_a_bad_override_is_named(overrides, message):
    with pytest.raises(dpme.ModelError) as refusal:
        make_plan(overrides)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("path", "text", "message"),
    [
        ("study/mine", "experiments: {fixd: []}", "Did you mean fixed?"),
        ("study/mine", "experiments: {single: [{sett: threads=2}]}", "Did you mean set?"),
        ("study/mine", "experiments: {single: [{set: thread=2}]}", "Did you mean threads?"),
        ("study/mine", "experiments: {single: [{when: sead>1, set: threads=2}]}", "no key sead"),
        ("solver/mine", "_target_: [", "Cannot read conf/"),
        ("solver/mine", "_target_: nowhere.Solver", "Cannot import nowhere.Solver"),
        ("instance/mine", "{_target_: dpme.families.interdiction, row: 2}", "Did you mean rows?"),
    ],
)
def test_a_bad_config_file_is_named(path, text, message):
    Path(f"conf/{path}.yaml").write_text(text)
    with pytest.raises(dpme.ModelError) as refusal:
        make_plan(SINGLE + path.replace("/", "="))
    assert message in str(refusal.value)


def test_a_whole_number_may_have_an_exponent():
    Path("conf/instance/big.yaml").write_text("{defaults: [interdiction, _self_], scenarios: 1e3}")
    planned = cells(SINGLE + "instance.scenarios=1e4,2e4 solver.starts=1e1")
    assert [cell.run_name(1) for cell in planned] == [f"auto S={s}0000 seed=1" for s in (1, 2)]
    assert cells(SINGLE + "instance=big")[0].scenarios == 1000


def test_a_rule_can_list_seeds_until_a_later_one_counts_them():
    Path("conf/study/mine.yaml").write_text(
        "experiments: {single: [{set: 'seed=3,7'}, {when: solver=dpme, set: seed=5}]}"
    )
    both = "study=mine solver=accelerated,dpme "
    assert [cell.seeds for cell in cells(both)] == [[3, 7], [5]]
    assert [cell.seeds for cell in cells(both + "replications=2")] == [[1, 2]] * 2


def test_an_experiments_title_follows_the_family_that_runs():
    shutil.copytree(ROOT / "tests/smps/stall", "stall")
    plan, _ = make_plan("experiment=fixed,single instance=smps instance.path=stall solver=dpme")
    assert [experiment.title for experiment in plan.experiments] == [
        "stall (fixed)",
        "stall",
    ]
    assert "Power" not in str(plan.experiments)
    assert make_plan("experiment=fixed solver=dpme")[0].experiments[0].title == "Fixed scenarios"
