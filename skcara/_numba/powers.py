"""A power function that vectorises. The C library's does not, and ℓp norms are made of powers."""

import math

import numpy as np

from skcara._numba.jit import inline
from skcara._numba.vectors import bits

_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))

# log₂ m = (2 / ln 2) artanh s for s = (m − 1) / (m + 1), and 2^f = exp(f ln 2). Each series is
# cut where its next term falls under 1e-16 on the reduced range. Highest order first.
_LOG_SERIES = tuple(2 / math.log(2) / n for n in range(19, 0, -2))
_EXP_SERIES = tuple(math.log(2) ** n / math.factorial(n) for n in range(13, -1, -1))

# Powers saturate at 2^±400, so that a product of two never overflows or turns subnormal (slow).
_WIDEST_EXPONENT = 400.0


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
