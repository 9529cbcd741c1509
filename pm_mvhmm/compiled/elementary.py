"""`exp` and `log` of `Lanes`, to within a few units in the last place. Numba's own are scalar."""

import math

import numpy as np

from pm_mvhmm.compiled.jit import inlined
from pm_mvhmm.compiled.lanes import Lanes, floor_log2, power_of_two, splat

_LOG_2 = math.log(2)
# log 2 in two parts, the first short enough that its product with an exponent is exact.
_LOG_2_HEAD = 0.693359375
_LOG_2_TAIL = -2.1219444005469058e-4
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = np.array([1 / math.factorial(n) for n in reversed(range(13))])
_ATANH_SERIES = np.array([1 / (2 * n + 1) for n in reversed(range(10))])


@inlined
def exp(x: Lanes) -> Lanes:
    """Return eˣ, for x from −700 to 700."""
    n = (x * (1 / _LOG_2) + _ROUNDER) - _ROUNDER
    rest = (x - n * _LOG_2_HEAD) - n * _LOG_2_TAIL
    series, square = splat(_EXP_SERIES[0]), rest * rest
    for i in range(1, len(_EXP_SERIES), 2):  # Two terms at a time, so that fewer steps must wait.
        series = series * square + (_EXP_SERIES[i] * rest + _EXP_SERIES[i + 1])
    return series * power_of_two(n)


@inlined
def log(x: Lanes) -> Lanes:
    """Return log x, for x from 1e-300 to 1e300."""
    n = floor_log2(x * math.sqrt(2))
    near_one = x * power_of_two(0.0 - n)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    series = splat(_ATANH_SERIES[0])
    for i in range(1, len(_ATANH_SERIES)):
        series = series * (ratio * ratio) + _ATANH_SERIES[i]
    return n * _LOG_2 + 2.0 * ratio * series
