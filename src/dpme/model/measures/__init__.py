"""The risk measures that dpme offers, one a file. `model/risk.py` says what each must do."""

from dpme.model.measures.cvar import CVaR
from dpme.model.measures.entropic import Entropic
from dpme.model.measures.semideviation import Semideviation
from dpme.model.measures.wasserstein import Wasserstein
from dpme.model.measures.worst_case import WorstCase

MEASURES = (CVaR, WorstCase, Entropic, Semideviation, Wasserstein)
"""Each is a frozen dataclass whose fields are numbers or arrays, so files can hold it."""
