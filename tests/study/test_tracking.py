"""Logging to a store that several folders share."""

import shutil
from pathlib import Path

import psutil
import pytest
from study_support import finished, plan_with

from dpme.study import local_store, tracking
from dpme.study.commands import init

pytestmark = pytest.mark.slow

ONE_RUN = "name=s experiment=single solver=dpme replications=1"


@pytest.fixture
def team(project, empty_store, tmp_path, monkeypatch):
    from mlflow import MlflowClient

    uri = f"sqlite:///{shutil.copy(empty_store, tmp_path / 'team.db')}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    return MlflowClient(uri)


def log_attempt(number):
    plan = plan_with(ONE_RUN, lambda *_: finished(number, started=number))
    tracking.track(plan, plan.cells)
    return plan


def attempts(client, name="s/single"):
    runs = client.search_runs([client.get_experiment_by_name(name).experiment_id])
    return sorted(run.data.metrics["objective"] for run in runs)


@pytest.mark.parametrize("is_copy", [False, True])
def test_a_folder_replaces_only_its_own_runs(team, project, tmp_path, monkeypatch, is_copy):
    log_attempt(1)
    other = tmp_path / "other"
    shutil.copytree(project, other) if is_copy else init(other)
    monkeypatch.chdir(other)
    log_attempt(2)
    assert attempts(team) == [1, 2]
    log_attempt(3)
    assert attempts(team) == [1, 3]
    monkeypatch.chdir(project)
    log_attempt(1)  # As --forcerun track_runs does.
    assert attempts(team) == [1, 3]


def test_the_gap_is_a_metric_that_follows_the_best_and_tol_is_the_one_used(team):
    def outcome(cell, _):
        return finished(10 if cell.solver == "auto" else 12, scenarios=1000, tol=1e-4)

    for solvers, gap in ("dpme", 0), ("dpme,auto", 0.2):
        plan = plan_with(ONE_RUN.replace("dpme", solvers), outcome)
        tracking.track(plan, plan.cells)
        experiment = team.get_experiment_by_name("s/single").experiment_id
        query = f"metrics.gap = {gap} and metrics.scenarios > 999"
        (run,) = team.search_runs([experiment], query)
        assert (run.data.params["solver"], run.data.params["tol"]) == ("dpme", "0.0001")


def test_a_prefix_makes_the_names_absolute_and_logs_finished_runs_again(team, monkeypatch):
    plan = log_attempt(1)
    receipts = set(plan.batches())
    monkeypatch.setenv("DPME_MLFLOW_PREFIX", "/Users/me/")
    assert not receipts & set(plan.batches())
    log_attempt(1)
    assert attempts(team, "/Users/me/s/single") == [1]


def test_a_new_store_is_not_left_open_since_windows_could_not_have_renamed_it(empty_store):
    assert empty_store.stat().st_size
    assert empty_store not in [Path(file.path) for file in psutil.Process().open_files()]


def test_a_deleted_experiment_and_lost_artifacts_come_back_without_new_runs(with_store):
    from mlflow import MlflowClient

    plan = log_attempt(1)
    tags = {local_store.run_tag(plan, cell, seed) for cell, seed in plan.runs()}
    client = MlflowClient(f"sqlite:///{Path('mlflow.db').resolve()}")
    number = client.get_experiment_by_name("s/single").experiment_id
    assert f"/experiments/{number}/runs?" in local_store.tables_of_runs()["s/single"]
    client.delete_experiment(number)
    shutil.rmtree("mlruns")
    assert local_store.logged_runs() == set()
    log_attempt(1)
    assert (local_store.logged_runs(), attempts(client)) == (tags, [1])
