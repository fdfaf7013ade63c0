"""When a target is finished, and with which status."""

from typing import NamedTuple

from skcara._numba.jit import inline
from skcara._result import Status

RUNNING = -1
CONVERGED, OUTSIDE, MAX_ATOMS, MAX_STEPS, NO_DATA = (int(status) for status in Status)

# At eps = 0, an error this close to its bound, as a share of radius + error, counts as exact.
EXACT = 1e-6
# Weights are only about as accurate as the square root of that gap. So a solver that can end on
# the optimum itself aims at this one, and settles for EXACT only if rounding stops it first.
SHARP = 1e-10
# The share of radius + error that float64 cannot tell from zero, once it has been through sums.
ROUNDING = 1e-14


class Goal(NamedTuple):
    """The guarantee to prove and the limits on the way, with lengths in the frame's units."""

    eps: float
    radius: float
    must_reach: bool  # error ≤ eps, unless the bound proves that impossible.
    squared: bool  # The projector compares error² − bound² with eps², not error − bound with eps.
    precision: float  # Stands in for eps = 0.
    max_atoms: int
    max_steps: int


@inline
def verdict(goal: Goal, error: float, bound: float) -> int:
    """Return the status that this error and lower bound prove, or RUNNING."""
    if goal.eps == 0:
        return _exact_verdict(goal, error, bound, goal.precision)
    if goal.must_reach and bound <= goal.eps:
        return CONVERGED if error <= goal.eps else RUNNING
    if goal.squared:
        proved = (error - bound) * (error + bound) <= goal.eps * goal.eps
    else:
        proved = error - bound <= goal.eps
    if not proved:
        return RUNNING
    return OUTSIDE if goal.must_reach else CONVERGED


@inline
def last_verdict(goal: Goal, error: float, bound: float, otherwise: int) -> int:
    """Return the status of a target that can go no further."""
    if goal.eps == 0:
        status = _exact_verdict(goal, error, bound, EXACT)
    else:
        status = verdict(goal, error, bound)
    return otherwise if status == RUNNING else status


@inline
def _exact_verdict(goal: Goal, error: float, bound: float, precision: float) -> int:
    if error - bound > _exact_gap(goal, error, precision):
        return RUNNING
    return OUTSIDE if goal.must_reach and error > EXACT * (goal.radius + error) else CONVERGED


@inline
def _exact_gap(goal: Goal, error: float, precision: float) -> float:
    """Return how far above its bound an error may be at eps = 0.

    From far away, all points of a face are at nearly the same distance. So the sharp aim concedes
    only rounding to the error, or it would take any of them for the projection.
    """
    return precision * goal.radius + (precision if precision >= EXACT else ROUNDING) * error
