"""Checks on the numbers that configure a family, a method or a call."""

import math
from numbers import Integral, Real

from dpme.errors import ModelError


def require_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} is {value!r}, but must be a whole number of at least {least}.")


def require_positive(name: str, value: object, zero: bool = False) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number < math.inf or (zero and number == 0)):
        least = "0 or more" if zero else "above 0"
        raise ModelError(f"{name} is {value!r}, but must be a finite number, {least}.")
