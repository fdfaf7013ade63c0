"""Continuation in p, for nearly polyhedral norms, in whose corners Newton's method can stall.

A target that has stalled carries on with a mild exponent, and moves it towards p by stages, each
when the last has little more to gain. Its error and its bound are always measured in the true norm.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._numba import dot, inline, routine
from skcara._numba.atoms import Atoms, atom_dot
from skcara._objectives import conjugate, norm, normalise
from skcara._solvers.rule import NO_ATOM
from skcara._solvers.stopping import EXACT, ROUNDING
from skcara._typing import Floats, Ints

# Phases only advance, so that a target cannot cycle.
_DIRECT, _STALLED, _CONTINUING = range(3)
# Between these exponents Newton's method needs no help.
_LOW, _HIGH = 1.5, 16.0
# Each stage changes p − 1 by this factor: little enough for the last answer to be a good start.
_SHARPENING = 4.0


class Continuation(NamedTuple):
    """One entry for each target. `error` is the last one in the norm of its `exponent`."""

    phase: Ints
    exponent: Floats
    error: Floats
    least_gap: Floats  # The share of 1 + error above which a duality gap can be a stall.

    @classmethod
    def unused(cls, eps: Floats, p: float) -> "Continuation":
        count, least_gap = len(eps), np.where(eps > 0, 10 * ROUNDING, EXACT / 10)
        return cls(np.full(count, _DIRECT, np.int64), np.full(count, p), np.empty(count), least_gap)


@inline
def stall_bound(p: float, atoms: Atoms, atom: int, target: Floats, dual: Floats) -> float:
    """Return the lower bound that the oracle's atom gives, or ∞ if the step cannot stall."""
    if atom == NO_ATOM or _LOW <= p <= _HIGH:
        return math.inf
    return atom_dot(atoms, atom, dual) - dot(dual, target, len(dual))


@inline
def note_stall(stages: Continuation, row: int, before: float, after: float, bound: float) -> None:
    """Start the continuation if a failed step has left over half of the gap above `bound`."""
    acceptable = max((before - bound) / 2, stages.least_gap[row] * (1 + before))
    if stages.phase[row] == _DIRECT and after - bound > acceptable:
        stages.phase[row] = _STALLED


@routine
def begin_step(
    stages: Continuation, row: int, p: float, residual: Floats, dual: Floats, bound: float
) -> bool:
    """Choose the exponent, and scale `dual` to suit it. Return whether it changed.

    `bound` is the lower bound that `dual` proves. So level − bound is what this stage may still
    gain, and error − level is what its exponent hides.
    """
    if stages.phase[row] == _DIRECT:
        return False
    last = exponent = stages.exponent[row]
    error, level = norm(residual, p), dot(dual, residual, len(dual))
    if stages.phase[row] == _STALLED:
        exponent = min(max(p, _LOW), _HIGH)
    elif 2 * (level - bound) < error - level:
        steeper, flatter = 1 + (last - 1) * _SHARPENING, 1 + (last - 1) / _SHARPENING
        exponent = min(steeper, p) if p > 2 else max(flatter, p)
    if exponent != last:
        stages.phase[row], stages.exponent[row] = _CONTINUING, exponent
        stages.error[row] = math.inf
    normalise(dual, conjugate(exponent))
    return exponent != last


@routine
def end_step(stages: Continuation, row: int, p: float, residual: Floats, dual: Floats) -> bool:
    """Scale `dual` for the true norm. Return whether the step gained in its own."""
    if stages.phase[row] != _CONTINUING:
        return False
    normalise(dual, conjugate(p))
    error = norm(residual, stages.exponent[row])
    gained = error < stages.error[row] - ROUNDING * error
    stages.error[row] = min(error, stages.error[row])
    return gained
