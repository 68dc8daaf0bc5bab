"""Seeded instance generators: the paper's applications, and ordinary models to benchmark on."""

from dpme.families.interdiction import interdiction
from dpme.families.location import facility_location, server_location
from dpme.families.ordinary import convex
from dpme.families.power import power_planning
from dpme.families.prices import pricing

__all__ = [
    "convex",
    "facility_location",
    "interdiction",
    "power_planning",
    "pricing",
    "server_location",
]
