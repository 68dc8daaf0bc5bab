"""Instance generators for the paper's applications."""

from dpme.families.interdiction import interdiction
from dpme.families.power import power_planning

__all__ = ["interdiction", "power_planning"]
