"""The decomposition methods, as objects that hold their settings."""

from dpme.methods.accelerated import Accelerated
from dpme.methods.auto import Auto, Global
from dpme.methods.paper import DPME, Sampled
from dpme.methods.schedules import Geometric, Linear, Polynomial

__all__ = ["DPME", "Accelerated", "Auto", "Geometric", "Global", "Linear", "Polynomial", "Sampled"]
