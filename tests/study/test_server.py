"""The process that forks a study's runs, and the client that sends them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from dpme.study import client, records, server, store
from dpme.study.planning.planner import make_plan

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="it forks")]

FAMILY = """
import numpy as np, psutil, dpme

def make(seed):
    print(*(parent.pid for parent in psutil.Process().parents()))
    second = dpme.Scenarios(q=[2], W=[[1]], T=[[1]], h_lo=[np.random.rand()])
    return dpme.BilinearProblem(dpme.FirstStage([1], x_hi=[1]), second)
"""


def test_runs_fork_from_the_server_with_fresh_randomness_and_run_without_it(project, monkeypatch):
    Path("drawn.py").write_text(FAMILY)
    Path("conf/instance/drawn.yaml").write_text("_target_: drawn.make")
    plan, _ = make_plan("experiment=single instance=drawn")
    store.write(Path("plan.json"), plan.to_json())
    key = plan.cells[0].key

    def parents(seed):
        job = [sys.executable, "-I", "-S", client.__file__, "plan.json", "solve", key, str(seed)]
        subprocess.run([*job, "1"], check=True, timeout=600)
        return store.log_file(key, seed).read_text().splitlines()[0].split()

    monkeypatch.setenv(client.ADDRESS_VARIABLE, "")
    with server.start() as process:
        assert str(process.pid) in set(parents(1)) & set(parents(2))
    assert not Path(os.environ[client.ADDRESS_VARIABLE]).parent.exists()
    assert str(process.pid) not in parents(3)
    assert len({records.read(key, seed).objective for seed in (1, 2, 3)}) == 3
