"""Conic constraints, which enter the array form only by way of the cvxpy form.

Cones apply, in order, to the last rows of a constraint matrix. On those rows both bounds hold the
same offset h, and the constraint is (row activity - h) in K.
"""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Cone:
    """A cone over `size` rows, in Clarabel's conventions."""

    kind: Literal["soc", "exp", "pow", "psd"]
    size: int
    power: float = 0.0


def cone_rows(cones: tuple[Cone, ...]) -> int:
    return sum(cone.size for cone in cones)
