"""Real MPI ranks, on this machine alone."""

import shutil
import sys
from pathlib import Path

import pytest


def mpiexec():
    """The start of a command. Skips the test where there is no MPI."""
    pytest.importorskip("mpi4py")
    path = shutil.which("mpiexec", path=Path(sys.executable).parent)
    if path is None:
        pytest.skip("the mpich wheel is not installed")
    interface = ["-iface", "lo"] if sys.platform == "linux" else []
    return [path, "-launcher", "fork", "-hosts", "127.0.0.1", *interface]
