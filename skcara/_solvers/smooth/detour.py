"""A way round the corners of a nearly polyhedral norm, in which Newton's method can jam.

A target that has jammed carries on with a mild exponent, and sharpens it by stages, each when the
last has little more to give. Its error and its bound are always measured in the true norm.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba.jit import inline, routine
from skcara._numba.vectors import dot
from skcara._objectives import conjugate, norm, normalise
from skcara._solvers.stopping import ROUNDING
from skcara._typing import Floats, Ints

# Phases only advance, so that a target cannot go round in circles.
DIRECT, JAMMED, DIVERTED = range(3)

# Between these exponents Newton's method needs no help.
_LOW, _HIGH = 1.5, 16.0
# Each stage changes p − 1 by this factor: little enough for the last answer to be a good start.
_SHARPENING = 4.0


class Detour(NamedTuple):
    """One entry for each target. `error` is the last one in the norm of its `exponent`."""

    phase: Ints
    exponent: Floats
    error: Floats

    @classmethod
    def unused(cls, n_rows: int, p: float) -> "Detour":
        return cls(np.full(n_rows, DIRECT, np.int64), np.full(n_rows, p), np.empty(n_rows))


@inline
def may_jam(p: float) -> bool:
    return p < _LOW or p > _HIGH


@routine
def begin_step(
    detour: Detour, row: int, p: float, residual: Floats, dual: Floats, bound: float
) -> bool:
    """Choose the exponent, and scale `dual` to suit it. Return whether it changed.

    `bound` is the lower bound that `dual` proves. So level − bound is what this stage may still
    gain, and error − level is what it cannot see.
    """
    last = exponent = detour.exponent[row]
    error, level = norm(residual, p), dot(dual, residual, len(dual))
    if detour.phase[row] == JAMMED:
        exponent = min(max(p, _LOW), _HIGH)
    elif 2 * (level - bound) < error - level:
        steeper, flatter = 1 + (last - 1) * _SHARPENING, 1 + (last - 1) / _SHARPENING
        exponent = min(steeper, p) if p > 2 else max(flatter, p)
    if exponent != last:
        detour.phase[row], detour.exponent[row], detour.error[row] = DIVERTED, exponent, math.inf
    normalise(dual, conjugate(exponent))
    return exponent != last


@routine
def end_step(detour: Detour, row: int, p: float, residual: Floats, dual: Floats) -> bool:
    """Scale `dual` for the true norm. Return whether the step gained in its own."""
    normalise(dual, conjugate(p))
    error = norm(residual, detour.exponent[row])
    gained = error < detour.error[row] - ROUNDING * error
    detour.error[row] = min(error, detour.error[row])
    return gained
