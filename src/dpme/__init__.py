"""Two-stage stochastic programs with nonconvex recourse, by partial Moreau envelopes."""

from dpme import families
from dpme.errors import (
    DPMEError,
    InfeasibleError,
    ModelError,
    SolverUnavailableError,
    UnboundedError,
)
from dpme.problems.archive import load
from dpme.problems.bilinear import BilinearProblem
from dpme.problems.smps import read_smps
from dpme.problems.stages import FirstStage, Scenarios

__all__ = [
    "BilinearProblem",
    "DPMEError",
    "FirstStage",
    "InfeasibleError",
    "ModelError",
    "Scenarios",
    "SolverUnavailableError",
    "UnboundedError",
    "families",
    "load",
    "read_smps",
]
