"""A process that loads dpme and its kernel once, and forks for each job that `client.py` sends.

Loading takes a second, which is longer than most runs. The server listens on a socket file that
only this user can reach, and ends with Snakemake, whose pipe it holds.
"""

import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np

from dpme.study import jobs
from dpme.study.client import ADDRESS_VARIABLE
from dpme.study.running.supervisor import OWNER_VARIABLE

_THREAD_VARIABLES = ("OMP", "GOTO", "OPENBLAS", "MKL", "NUMEXPR")
_IF_PLANNED_WITH = ("cvxpy", "dpme.frontends.cvxpy.problem", "pyscipopt")
"""Slow imports. If the planner met one in a family or a solver, the runs will need it."""


def start() -> subprocess.Popen[bytes] | None:
    """Clients may connect at once, and wait until it has loaded. None if there is no socket."""
    folder = tempfile.mkdtemp(prefix="dpme-")
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            listener.bind(address := os.path.join(folder, "jobs"))
            listener.listen(socket.SOMAXCONN)
        except OSError:
            shutil.rmtree(folder)
            return None
        os.environ[ADDRESS_VARIABLE] = address
        modules = [name for name in _IF_PLANNED_WITH if name in sys.modules]
        return subprocess.Popen(
            [sys.executable, "-m", __name__, str(listener.fileno()), *modules],
            stdin=subprocess.PIPE,
            pass_fds=[listener.fileno()],
            env=os.environ | {f"{name}_NUM_THREADS": "1" for name in _THREAD_VARIABLES},
        )


def _serve(listener: socket.socket, modules: list[str]) -> None:
    from dpme.engines import compile_everything
    from dpme.study.running import provenance, runs

    runs.load_libraries()
    for name in modules:
        import_module(name)
    compile_everything()
    provenance.describe()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # The system then reaps the finished jobs.
    while select.select([listener, sys.stdin], [], [])[0] == [listener]:
        with listener.accept()[0] as client:
            if os.fork() == 0:
                try:
                    listener.close()
                    _answer(client)
                finally:
                    os._exit(0)


def _answer(client: socket.socket) -> None:
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    np.random.seed()  # Or a family that draws from the global state would repeat itself.
    pid, arguments = json.loads(client.makefile().readline())
    os.environ[OWNER_VARIABLE] = f"{os.environ.get(OWNER_VARIABLE, '')} {pid}"
    try:
        code = jobs.main(arguments)
    except SystemExit:
        code = 1
    except Exception:
        traceback.print_exc()
        code = 1
    client.sendall(str(code).encode())


if __name__ == "__main__":
    try:
        with suppress(KeyboardInterrupt):
            _serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2:])
    finally:
        shutil.rmtree(Path(os.environ[ADDRESS_VARIABLE]).parent, ignore_errors=True)
