"""Instance generators for the paper's applications."""

from dpme.families.power import power_planning

__all__ = ["power_planning"]
