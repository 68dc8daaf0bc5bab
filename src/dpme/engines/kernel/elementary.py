"""Logarithms and exponentials of lanes, to a few units in the last place.

LLVM would call the C library for one lane after another, which takes most of a cone's time.
"""

import math
from typing import Any

from dpme.engines.kernel.lanes import exponent, full, if_less, larger, power_of_two, smaller
from dpme.engines.kernel.workspace import step

_LN2, _LN2_REST = 0.6931471803691238, 1.9082149292705877e-10
"""The first ends in enough zero bits for its product with any exponent to be exact."""
_WHOLE = 1.5 * 2.0**52
"""Adding this rounds away a number's fraction."""
_MOST_EXPONENT = 708.0
_ATANH = tuple(2 / k for k in range(21, 0, -2))
_EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


@step
def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    total = full(0.0)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@step
def log(x: Any) -> Any:
    """NaN unless x is positive. With x = 2^k m, log m is 2 atanh((m - 1) / (m + 1))."""
    k = exponent(x)
    m = x * power_of_two(-1.0 * k)
    f = (m - 1.0) / (m + 1.0)
    return if_less(0.0, x, k * _LN2 + (f * _polynomial(_ATANH, f * f) + k * _LN2_REST), math.nan)


@step
def exp(x: Any) -> Any:
    """It levels off at the ends of a double's range."""
    x = smaller(_MOST_EXPONENT, larger(-_MOST_EXPONENT, x))
    k = (x * (1 / _LN2) + _WHOLE) - _WHOLE
    return _polynomial(_EXP, x - k * _LN2 - k * _LN2_REST) * power_of_two(k)
