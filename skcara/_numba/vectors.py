"""Loops over vectors, and a power function, written so that they compile to vector instructions.

The C library's power does not vectorise, and ℓp norms are made of powers.
"""

import math

import numpy as np

from skcara._numba.jit import inline, routine
from skcara._typing import Array, Floats

_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# log₂ m = (2 / ln 2) artanh s for s = (m − 1) / (m + 1), and 2^f = exp(f ln 2). Each series is
# cut where its next term falls under 1e-16 on the reduced range. Highest order first.
_LOG_SERIES = tuple(2 / math.log(2) / n for n in range(19, 0, -2))
_EXP_SERIES = tuple(math.log(2) ** n / math.factorial(n) for n in range(13, -1, -1))
# Powers saturate at 2^±400, so that a product of two never overflows or turns subnormal (slow).
_WIDEST_EXPONENT = 400.0


@inline
def urange(start: int, stop: int) -> range:
    """Count with unsigned integers: a test for negative indices would stop vectorisation."""
    return range(np.uint64(start), np.uint64(stop))


@inline
def bits(value: float) -> np.uint64:
    """Read a float as an integer. Floats of one sign keep the order of their magnitudes."""
    return np.float64(value).view(np.uint64)


@inline
def dot(a: Floats, b: Floats, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@inline
def total(a: Floats, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += a[i]
    return result


@inline
def add_scaled(factor: float, a: Floats, out: Floats, count: int) -> None:
    for i in range(count):
        out[i] += factor * a[i]


@inline
def set_scaled(factor: float, a: Floats, out: Floats, count: int) -> None:
    for i in range(count):
        out[i] = factor * a[i]


@inline
def multiply(a: Floats, b: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = a[i] * b[i]


@inline
def fill(value: float, out: Floats, count: int) -> None:
    for i in range(count):
        out[i] = value


@routine
def largest_magnitude(a: Floats) -> float:
    # A maximum of integers vectorises, where one of floats that may be NaN does not.
    largest = np.uint64(0)
    for i in range(len(a)):
        largest = max(largest, bits(abs(a[i])))
    return np.uint64(largest).view(np.float64)


@routine
def euclidean_norm(a: Floats) -> float:
    """Return ‖a‖₂. If the squares would overflow or underflow, they are taken of ratios."""
    squared = dot(a, a, len(a))
    if 1e-200 < squared < 1e200:
        return math.sqrt(squared)
    largest, squared = largest_magnitude(a), 0.0
    if not 0 < largest < math.inf:
        return largest
    for i in range(len(a)):
        ratio = a[i] / largest
        squared += ratio * ratio
    return largest * math.sqrt(squared)


@inline
def position(value: int, values: Array, count: int) -> int:
    """Return where `value` is among the first `count` values, or `count` if it is absent."""
    for i in range(count):
        if values[i] == value:
            return i
    return count


@inline
def bisect(value: int, values: Array, low: int, high: int) -> int:
    """Return the first place from `low` to `high` at which sorted values are at least `value`."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < value else (low, middle)
    return low


@inline
def _log2(x: float) -> float:
    raw = np.int64(bits(x))
    exponent = (raw - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    mantissa = np.int64(raw - (exponent << _MANTISSA_BITS)).view(np.float64)  # In [√½, √2).
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    c9, c8, c7, c6, c5, c4, c3, c2, c1, c0 = _LOG_SERIES
    high = (((c9 * z + c8) * z + c7) * z + c6) * z + c5
    return np.int32(exponent) + s * (((((high * z + c4) * z + c3) * z + c2) * z + c1) * z + c0)


@inline
def _exp2(y: float) -> float:
    whole = np.floor(y + 0.5)
    f = y - whole
    c13, c12, c11, c10, c9, c8, c7, c6, c5, c4, c3, c2, c1, c0 = _EXP_SERIES
    high = (((((c13 * f + c12) * f + c11) * f + c10) * f + c9) * f + c8) * f + c7
    series = ((((((high * f + c6) * f + c5) * f + c4) * f + c3) * f + c2) * f + c1) * f + c0
    return series * np.int64((np.int32(whole) + 1023) << _MANTISSA_BITS).view(np.float64)


@inline
def power(x: float, exponent: float) -> float:
    """Return x ** exponent for x ≥ 0, to a few roundings of its logarithm. 0 counts as 2^-1023."""
    return _exp2(min(max(exponent * _log2(x), -_WIDEST_EXPONENT), _WIDEST_EXPONENT))
