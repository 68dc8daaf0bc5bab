"""Solvers that go wrong in each way that a study must survive. Tests copy this file to a study."""

import ctypes
import os
import time
from pathlib import Path

import numpy as np

from dpme.protocol import Outcome


class Solver:
    name = "faulty"

    def __init__(self, fault):
        self.fault = fault

    def unavailable(self):
        return "No licence." if self.fault == "unlicensed" else None

    def run(self, run):
        with open("calls.txt", "a") as calls:
            print(self.fault, os.getpid(), file=calls)
        if self.fault == "crash":
            ctypes.string_at(0)
        if self.fault == "hang":
            ctypes.PyDLL(None).sleep(120)  # Holds the interpreter's lock, as a factorisation may.
        if self.fault == "hog":
            self.ballast = np.ones(130_000_000)
            time.sleep(120)
        if self.fault == "flaky" and not Path("mended").exists():
            raise RuntimeError("Not mended yet.")
        deadline = time.monotonic() + 120
        while self.fault == "wait" and not Path("go").exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        run.record(run.x0, 2.0)
        run.record(run.x0, 1.0)
        return Outcome(run.x0, 2)
