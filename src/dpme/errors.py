"""The errors that dpme raises. Each message names the place at fault and what to do."""


class DPMEError(Exception):
    """Base class of every dpme error."""


class ModelError(DPMEError, ValueError):
    """The data, a file or a setting is malformed, or outside the problem class."""


class InfeasibleError(DPMEError):
    """The first stage, or a scenario's second stage, has no feasible point."""


class UnboundedError(DPMEError):
    """The objective, or a scenario's cost, has no finite optimum."""


class SolverUnavailableError(DPMEError):
    """A solver is not installed, has no licence, or cannot take this problem."""


class UnsupportedProblemError(ModelError, SolverUnavailableError):
    """The problem is sound, but has something that the form in which it is asked for lacks."""
