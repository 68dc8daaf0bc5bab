"""`dpme study`, and what people type out of habit from Hydra and Snakemake."""

import sys
import time
from pathlib import Path

import pytest
import yaml
from study_support import finished, output_of, plan_with

import dpme
from dpme.cli import main
from dpme.study import command_line, console, store
from dpme.study.advice import in_study_terms
from dpme.study.planning.planner import make_plan
from dpme.study.time_left import TimeLeft

pytestmark = pytest.mark.usefixtures("project")


def test_the_list_has_every_option_with_its_keys_also_from_a_subfolder(monkeypatch, capsys):
    options = [path.stem for path in Path("conf").glob("*/*.yaml")]
    monkeypatch.chdir("conf/solver")
    assert main(["study", "--list"]) == 0
    words = capsys.readouterr().out.split()
    assert {*options, "instance.sigma=5", "solver.starts=10", "time_limit=1800"} <= set(words)


def test_the_config_is_printed_resolved_for_each_point(capsys):
    capsys.readouterr()
    words = ["experiment=single", "solver=dpme", "--cfg", "job", "schedule.gamma.start=1,2"]
    assert main(["study", *words, "name=my study"]) == 0
    configs = list(yaml.safe_load_all(capsys.readouterr().out))
    assert [(c["name"], c["solver"]["gamma"]["start"]) for c in configs] == [
        ("my study", 1),
        ("my study", 2),
    ]


@pytest.mark.slow
def test_the_foreground_solves_one_instance_and_stores_nothing(capsys):
    assert main(["study", "--foreground", "solver=dpme", "instance.scenarios=20", "seed=3"]) == 0
    expected = dpme.solve(dpme.families.power_planning(20, 3), "dpme").objective
    assert f"{expected:.6f}"[:-1] in capsys.readouterr().out
    assert not Path("results").exists()


def test_the_foreground_shows_where_a_users_code_fails_and_refuses_a_sweep(capsys):
    Path("broken.py").write_text("def make():\n    return 1 / 0")
    Path("conf/instance/broken.yaml").write_text("_target_: broken.make")
    assert main(["study", "--foreground", "instance=broken"]) == 1
    assert 'broken.py", line 2' in capsys.readouterr().err
    assert main(["study", "--foreground", "instance.sigma=1,2"]) == 2
    assert "instance.sigma=1" in capsys.readouterr().err


def test_outside_a_study_and_with_snakemakes_options_it_says_what_to_do(monkeypatch, capsys):
    assert main(["study", "--forcerun", "track_runs"]) == 2
    assert "Put Snakemake's after --" in capsys.readouterr().err
    monkeypatch.chdir("..")
    assert main(["study"]) == 2
    assert "dpme init" in capsys.readouterr().err


def test_snakemakes_config_and_configfile_are_overrides():
    config = yaml.safe_load("""
        experiment: single
        solver: [dpme, ipopt]
        instance: {sigma: "2,5", cost_range: [2, 13], scenarios: 7}
        overrides: instance.scenarios=9 name='a b'
    """)
    plan, _ = make_plan(command_line.overrides(config))
    assert plan.name == "a b"
    assert [(c.instance["sigma"], c.solver) for c in plan.cells] == [
        (sigma, solver) for sigma in (2, 5) for solver in ("dpme", "ipopt")
    ]
    assert {(c.scenarios, *c.instance["cost_range"]) for c in plan.cells} == {(9, 2, 13)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "answer"),
    [
        ("snakemake -c1 --config instance.sigma=2", "`dpme study instance.sigma=2`"),
        ("snakemake -c1 --configfile conf/study/smoke.yaml", "`dpme study study=smoke`"),
        ("snakemake --report", "results/<name>/report.html"),
        ("dpme study experiment=single instance.sigam=2", "Did you mean instance.sigma?"),
    ],
)
def test_what_cannot_work_gets_one_line_and_starts_no_job(words, answer):
    lines = output_of([sys.executable, "-m", *words.split()], succeeds=False).splitlines()
    (line,) = (line for line in lines if not line.startswith("Using workflow specific profile"))
    assert answer in line
    assert not Path("results").exists()


def test_advice_names_study_keys():
    advice = 'Pass relax_integers=True, or use method="auto".'
    keys = " In a study, set solver= or instance.relax_integers= instead."
    assert in_study_terms(advice) == advice + keys
    assert in_study_terms("solver.tol=0 and Solver(tol=0) fail.").endswith("fail.")


def test_only_a_report_of_other_settings_is_said_to_be_replaced(capsys):
    plan = plan_with("experiment=single instance.sigma=2", lambda *_: finished(1))
    store.write(store.plan_file("abc"), plan.to_json())
    store.write(store.report_receipt(plan.name, "abc"), "")
    for overrides, warns in ("instance.sigma=2.0 retry=true", False), ("instance.sigma=3", True):
        console.warn_of_replacement(make_plan(f"experiment=single {overrides}")[0])
        assert ("(experiment=single instance.sigma=2)" in capsys.readouterr().err) == warns


def test_the_time_left_grows_with_the_scenarios_to_come(monkeypatch):
    plan, _ = make_plan("experiment=single instance.scenarios=10,1000")
    left = TimeLeft({c.key: c for c in plan.cells}, [(c.key, seed) for c, seed in plan.runs()])
    for began in 0, 3, 6:  # One at a time, each with 1 s of solving and 2 s around it.
        monkeypatch.setattr(time, "monotonic", lambda end=began + 3: end)
        left.note(plan.cells[0], began, 1.0)
    assert left.seconds() == pytest.approx(3 * (2 + 100))
