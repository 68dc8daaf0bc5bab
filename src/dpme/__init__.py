"""Two-stage stochastic programs with nonconvex recourse, by partial Moreau envelopes."""

from typing import TYPE_CHECKING, Any

from dpme import baselines, families, methods, protocol
from dpme.driver.assess import Assessment, assess
from dpme.driver.evaluate import Envelope, envelope, evaluate
from dpme.driver.evaluation import Evaluation
from dpme.driver.replications import gap_interval
from dpme.driver.result import Result
from dpme.driver.solve import solve
from dpme.errors import (
    DPMEError,
    InfeasibleError,
    ModelError,
    SolverUnavailableError,
    UnboundedError,
)
from dpme.frontends.arrays.problem import BilinearProblem
from dpme.frontends.arrays.stages import FirstStage, Scenarios
from dpme.frontends.pyomo import PyomoProblem, from_pyomo
from dpme.frontends.saved import load
from dpme.frontends.smps import read_smps
from dpme.model.measures import CVaR, Entropic, Semideviation, Wasserstein, WorstCase
from dpme.model.risk import RiskMeasure
from dpme.writers.mps import write_mps
from dpme.writers.smps import write_smps

if TYPE_CHECKING:
    from dpme.frontends.cvxpy import TwoStageProblem, chance, cvar, mean

__all__ = [
    "Assessment",
    "BilinearProblem",
    "CVaR",
    "DPMEError",
    "Entropic",
    "Envelope",
    "Evaluation",
    "FirstStage",
    "InfeasibleError",
    "ModelError",
    "PyomoProblem",
    "Result",
    "RiskMeasure",
    "Scenarios",
    "Semideviation",
    "SolverUnavailableError",
    "TwoStageProblem",
    "UnboundedError",
    "Wasserstein",
    "WorstCase",
    "assess",
    "baselines",
    "chance",
    "cvar",
    "envelope",
    "evaluate",
    "families",
    "from_pyomo",
    "gap_interval",
    "load",
    "mean",
    "methods",
    "protocol",
    "read_smps",
    "solve",
    "write_mps",
    "write_smps",
]


def __getattr__(name: str) -> Any:
    """cvxpy is slow to import, so it loads only for those who model with it."""
    if name in ("TwoStageProblem", "chance", "cvar", "mean"):
        from dpme.frontends import cvxpy

        return getattr(cvxpy, name)
    raise AttributeError(f"module 'dpme' has no attribute {name!r}")
