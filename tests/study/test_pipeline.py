"""Whole studies through Snakemake, as a user runs them."""

import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from study_support import command, output_of, snakemake, table

from dpme.study.local_store import LOGGED_TAG
from dpme.study.planning.planner import make_plan

pytestmark = pytest.mark.slow

SMALL = "name=s experiment=single instance.scenarios=20 replications=1 "
ARTIFACTS = {"config.json", "record.json", "solution.json", "history.csv", "log.txt"}
NOTHING = "Nothing to be done"


@pytest.fixture(autouse=True)
def _faulty_solver(project, with_store):
    shutil.copy(Path(__file__).with_name("faulty_solvers.py"), project)
    Path("conf/solver/faulty.yaml").write_text("{_target_: faulty_solvers.Solver, fault: none}")


def runs(name="s"):
    return table(f"{name}/runs")


def calls():
    return Counter(line.split()[0] for line in Path("calls.txt").read_text().splitlines())


def logged(uri=None):
    """A client, and the study's runs in MLflow."""
    from mlflow import MlflowClient

    client = MlflowClient(uri or f"sqlite:///{Path('mlflow.db').resolve()}")
    return client, client.search_runs([client.get_experiment_by_name("s/single").experiment_id])


def wait_for(condition):
    deadline = time.monotonic() + 600
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def background(arguments, **options):
    process = subprocess.Popen(arguments, start_new_session=True, **options)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def test_a_study_is_logged_once_and_survives_a_move_and_the_loss_of_its_store(project, monkeypatch):
    overrides = SMALL + "solver=accelerated,dpme,ipopt"
    monkeypatch.chdir("conf")
    lines = output_of([sys.executable, "-m", "dpme", "study", *overrides.split()]).splitlines()
    monkeypatch.chdir(project)
    assert len(lines) < 20
    for row in runs():
        told = [row["solver"], "converged", f"{float(row['objective']):.7g}"]
        assert any(" ".join(told) in " ".join(line.split()) for line in lines)
    objectives = [float(row["objective"]) for row in runs()]
    assert objectives == pytest.approx([objectives[0]] * 3, rel=1e-3)
    assert "20,1882,810" in Path("results/s/tables/single-sizes.csv").read_text()
    assert not list(Path("results/_store/instances").glob("*"))

    monkeypatch.chdir(project.rename(project.with_name("moved study")))
    output = snakemake(overrides)
    assert NOTHING in output and "Time / fastest" in output
    client, found = logged()
    assert sorted(run.data.metrics["objective"] for run in found) == sorted(objectives)
    assert len({run.info.run_name for run in found}) == 3
    for run in found:
        assert run.data.tags["status"] == "converged"
        assert {file.path for file in client.list_artifacts(run.info.run_id)} == ARTIFACTS
        assert client.get_metric_history(run.info.run_id, "curve/objective")
        assert run.data.params["instance.scenarios"] == "20"

    before = runs()
    Path("mlflow.db").unlink()
    snakemake(overrides)
    monkeypatch.chdir(Path.cwd().rename(project.with_name("another")))  # MLflow caches by path.
    assert len(logged()[1]) == 3
    assert runs() == before


def test_faults_become_rows_and_a_retry_redoes_only_those():
    rule = "{when: solver.fault=hang, set: time_limit=1 grace=3}"
    Path("conf/study/faults.yaml").write_text(f"experiments: {{single: [{rule}]}}")
    limits = "study=faults solver=faulty memory_limit_gb=0.9 "
    output = snakemake(SMALL + limits + "solver.fault=none,flaky,crash,hang,hog,unlicensed")
    rows = {row["solver.fault"]: row for row in runs()}
    for fault, status, reason in (
        ("flaky", "failed", "RuntimeError: Not mended yet."),
        ("crash", "failed", "Segmentation fault"),
        ("hang", "time_limit", "did not stop at its time limit"),
        ("hog", "failed", "Out of memory"),
        ("unlicensed", "unavailable", "No licence."),
    ):
        assert (rows[fault]["status"], rows[fault]["objective"]) == (status, "")
        assert reason in rows[fault]["reason"]
        assert reason in Path("results/s/report.html").read_text()
    assert f"Not mended yet.\n  ! Log: {rows['flaky']['folder']}/log.txt" in output
    assert "Traceback" in Path(rows["flaky"]["folder"], "log.txt").read_text()

    Path("mended").touch()
    snakemake(SMALL + limits + "solver.fault=none,flaky,new retry=true")
    assert calls() == {"none": 1, "flaky": 2, "crash": 1, "hang": 1, "hog": 1, "new": 1}
    assert [bool(row["objective"]) for row in runs()] == [True] * 3
    flaky = [run for run in logged()[1] if run.data.params["solver.fault"] == "flaky"]
    assert [run.info.status for run in flaky] == ["FINISHED"]


def test_after_a_kill_the_same_command_finishes_the_work():
    overrides = SMALL + "solver=faulty solver.fault=none,wait"

    def records():
        return list(Path("results/_store/runs").glob("*/*/record.json"))

    with background(command(overrides)) as study:
        wait_for(lambda: Path("calls.txt").exists() and calls()["wait"] and records())
        assert "Another snakemake is running" in snakemake(overrides, succeeds=False)
        jobs = psutil.Process(study.pid).children(recursive=True)
        study.kill()
        # Its jobs stop by themselves, and leave no record of a failure.
        wait_for(lambda: not any(map(_is_alive, jobs)))
    assert len(records()) == 1

    Path("go").touch()
    with background(command(overrides)):
        wait_for(lambda: any(Path("mlruns").glob("*/*/artifacts/*")))  # In the midst of logging.
    output_of([*command(overrides), "--until", "track_runs"])
    assert calls() == {"none": 1, "wait": 2}
    client, found = logged()
    assert sorted(run.data.params["solver.fault"] for run in found) == ["none", "wait"]
    for run in found:
        assert LOGGED_TAG in run.data.tags
        curve = client.get_metric_history(run.info.run_id, "curve/objective")
        assert [point.value for point in curve] == [2.0, 1.0]


def _is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_runs_go_to_a_team_server_once_it_is_up(tmp_path, monkeypatch):
    Path("mlflow.db").rename(tmp_path / "team.db")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    uri = f"http://127.0.0.1:{port}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    overrides = SMALL + "solver=faulty instance_cache_gb=0"
    assert "Check MLFLOW_TRACKING_URI" in snakemake(overrides, succeeds=False)
    assert len(runs()) == 1

    def is_up():
        with suppress(OSError), urllib.request.urlopen(f"{uri}/health", timeout=5):
            return True
        return False

    server = [sys.executable, "-m", "mlflow", "server", "--workers=1", f"--port={port}"]
    server += ["--host=127.0.0.1", "--backend-store-uri=sqlite:///team.db"]
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    with background(server, cwd=tmp_path):
        wait_for(is_up)
        snakemake(overrides)
        client, (run,) = logged(uri)
        assert {file.path for file in client.list_artifacts(run.info.run_id)} == ARTIFACTS
    assert calls() == {"none": 1}
    assert not Path("mlflow.db").exists()


def test_the_manuals_own_solver_and_family_work():
    manual = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()
    for path, text in re.findall(r"```(?:python|yaml)\n# (\S+)\n(.*?)```", manual, re.DOTALL):
        Path(path).write_text(text)
    (line,) = re.findall(r"```sh\n(.*)\n", manual)
    output_of([sys.executable, "-m", *shlex.split(line), "--", "--until", "build_report"])
    default, projected = runs("news")
    assert (projected["family"], projected["solver"]) == ("newsvendor", "projected")
    demand = np.random.default_rng(1).uniform(2, 6, 200)
    optimum = min(order - 3 * np.minimum(order, demand).mean() for order in demand)
    assert float(default["objective"]) == pytest.approx(optimum, rel=1e-5)
    assert float(projected["objective"]) == pytest.approx(optimum, abs=0.01)
    assert len(list(make_plan("study=thesis")[0].runs())) == 3 * 3 * 20
