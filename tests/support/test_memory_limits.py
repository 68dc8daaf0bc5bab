"""The memory check heeds every limit that applies to the process."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import psutil
import pytest

import dpme
from dpme.cli import solving
from dpme.support import memory

MIB = 2**20
V1 = "36 32 0:33 {root} {mount} rw,relatime shared:9 - cgroup cgroup rw,memory"
V2 = "42 32 0:39 {root} {mount} rw - cgroup2 cgroup2 rw,nsdelegate"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine with 8,000 MiB free and no limits, on which this process holds 100 MiB."""
    used = SimpleNamespace(rss=100 * MIB, vms=100 * MIB)
    whole = SimpleNamespace(available=8000 * MIB, total=9000 * MIB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: whole)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda self: used)
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    return tmp_path


def v1(limit, use=0, cached=0):
    limit = 2**63 - 4096 if limit is None else limit * MIB
    stat = f"inactive_file 7\ntotal_active_file 0\ntotal_inactive_file {cached * MIB}\n"
    return {"limit_in_bytes": limit, "usage_in_bytes": use * MIB, "stat": stat}


def v2(limit, use=0, cached=0):
    stat = f"anon 5\nactive_file {cached * MIB // 2}\ninactive_file {cached * MIB // 2}\n"
    return {"max": "max" if limit is None else limit * MIB, "current": use * MIB, "stat": stat}


CGROUPS = {
    "v2 container": ("0::/", V2, "/", {"": v2(1000, 300)}, 700),
    "v2 with cached files": ("0::/", V2, "/", {"": v2(1000, 990, 800)}, 810),
    "v2 without a limit": ("0::/a", V2, "/", {"a": v2(None, 300)}, 8000),
    "v2 job above its step": (
        "0::/job/step/task",
        V2,
        "/",
        {"job": v2(1000, 600), "job/step": v2(900, 100), "job/step/task": v2(None, 100)},
        400,
    ),
    "v2 over its limit": ("0::/", V2, "/", {"": v2(1000, 1001)}, 0),
    "v2 showing only a limit": ("0::/", V2, "/", {"": {"max": 500 * MIB}}, 500),
    "v1 nested": (
        "5:cpu,cpuacct:/x\n4:memory:/slurm/job\n0::/",
        V1,
        "/",
        {"": v1(None, 5000), "slurm": v1(2000, 900, 400), "slurm/job": v1(None), "x": v1(1)},
        1500,
    ),
    "v1 container": ("4:memory:/docker/c/a", V1, "/docker/c", {"": v1(900), "a": v1(600)}, 600),
    "v1 path not in the mount": ("4:memory:/", V1, "/docker/c", {"": v1(900, 200)}, 700),
}


@pytest.mark.skipif(sys.platform == "win32", reason="cgroups have POSIX paths")
@pytest.mark.parametrize("name", CGROUPS)
def test_the_tightest_cgroup_counts_less_what_it_already_holds(machine, name):
    groups, line, root, levels, mebibytes = CGROUPS[name]
    mount = machine / "control groups"
    for level, files in levels.items():
        (mount / level).mkdir(parents=True, exist_ok=True)
        for file, content in files.items():
            (mount / level / f"memory.{file}").write_text(f"{content}".rstrip() + "\n")
    mounted = line.format(root=root, mount=str(mount).replace(" ", r"\040"))
    (machine / "cgroup").write_text(groups + "\n")
    (machine / "mountinfo").write_text(f"1 0 8:1 / / rw - ext4 /dev/sda rw\n{mounted}\n")
    assert memory.available_bytes() == mebibytes * MIB


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({}, 8000),
        ({"MEM_PER_NODE": "2000"}, 1900),
        ({"MEM_PER_CPU": "500", "CPUS_ON_NODE": "3"}, 1400),
        ({"MEM_PER_NODE": "0"}, 8000),
        ({"MEM_PER_NODE": "lots"}, 8000),
        ({"MEM_PER_NODE": "90000"}, 8000),
    ],
)
def test_a_slurm_job_gets_what_it_asked_for(machine, monkeypatch, variables, mebibytes):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory.available_bytes() == mebibytes * MIB


@pytest.mark.skipif(sys.platform == "win32", reason="cgroups have POSIX paths")
def test_the_capacity_is_the_tightest_limit_whatever_is_in_use(machine, monkeypatch):
    assert memory.capacity_bytes() == 9000 * MIB
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2000")
    assert memory.capacity_bytes() == 2000 * MIB
    for file, content in v2(1000, 300).items():
        (machine / f"memory.{file}").write_text(str(content))
    (machine / "cgroup").write_text("0::/\n")
    (machine / "mountinfo").write_text(V2.format(root="/", mount=machine))
    assert memory.capacity_bytes() == 1000 * MIB


def test_the_refusal_names_the_limit(machine, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1000")
    with pytest.raises(dpme.ModelError, match=r"11\.4 GB .* 0\.9 GB is available under the SLURM"):
        dpme.families.power_planning(20_000_000)


@pytest.mark.parametrize("call", [dpme.solve, lambda problem: dpme.evaluate(problem, [0])])
def test_a_failed_allocation_in_a_solve_or_evaluation_is_explained(call):
    problem = dpme.BilinearProblem(dpme.FirstStage([1]), Mock(side_effect=MemoryError))
    with pytest.raises(dpme.ModelError, match="ran out of memory: only") as told:
        call(problem)
    assert isinstance(told.value, MemoryError)


@pytest.mark.parametrize(
    ("error", "ending"), [(memory.OutOfMemoryError, "Abort"), (dpme.ModelError, "Barrier")]
)
def test_a_rank_that_runs_out_of_memory_does_not_wait_for_the_others(monkeypatch, error, ending):
    comm = Mock(rank=0)
    monkeypatch.setattr(solving, "communicator", lambda: comm)
    monkeypatch.setattr(solving, "_run", Mock(side_effect=error("no room")))
    assert solving.run_solve(None) == 2
    assert [name for name, *_ in comm.method_calls] == [ending]


def test_watching_memory_leaves_a_warning_at_the_users_line():
    with pytest.warns(UserWarning, match="prob sums to") as told:
        dpme.Scenarios([1], [[1]], prob=[0.99])
    assert told[0].filename == __file__


UNDER_ULIMIT = """
import resource, numpy as np, psutil, dpme
from dpme.support.memory import watching_memory
kind = resource.{}
resource.setrlimit(kind, (psutil.Process().memory_info().{} + 10**9, resource.getrlimit(kind)[1]))
unforeseen = watching_memory("Filling")(lambda count: np.empty((count, 100)))
for work in dpme.families.power_planning, unforeseen:
    try:
        work(5_000_000)
    except dpme.ModelError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "use", "flag"), [("AS", "vms", "v"), ("DATA", "data", "d")])
def test_ulimit_is_heeded_and_named(kind, use, flag):
    command = [sys.executable, "-c", UNDER_ULIMIT.format(f"RLIMIT_{kind}", use)]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    foreseen, unforeseen = run.stdout.splitlines()
    shortage = rf"(0\.9|1\.0) GB is available under ulimit -{flag}\."
    assert re.search(rf"would need about 2\.8 GB of memory, and {shortage}", foreseen)
    assert re.match(f"Filling ran out of memory: only {shortage}", unforeseen)
