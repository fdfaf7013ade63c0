"""When a target is finished, and with which status (Combettes and Pokutta, Section 7)."""

from typing import NamedTuple

import numpy as np

from skcara._numba import inline
from skcara._result import Status
from skcara._typing import Array, Floats

RUNNING = -1
CONVERGED, OUTSIDE, MAX_ATOMS, MAX_STEPS = (int(status) for status in list(Status)[:4])

# At eps = 0, an error this close to its bound, as a share of radius + error, counts as exact.
EXACT = 1e-6
# Weights are only about as accurate as the square root of that gap. So a solver that can end on
# the optimum itself aims at this one, and accepts EXACT only if rounding stops it first.
SHARP = 1e-10
# The share of radius + error that float64 cannot tell from zero, once it has been through sums.
ROUNDING = 1e-14


class Goal(NamedTuple):
    """The guarantee to prove, and the limits. Each target has its own `eps` and `radius`."""

    eps: Floats  # In scaled units, as all lengths are here.
    radius: Floats
    must_reach: bool  # error ≤ eps, unless the bound proves that impossible.
    squared: bool  # The projector compares error² − bound² with eps², not error − bound with eps.
    precision: float  # The gap that eps = 0 aims at: SHARP or EXACT.
    max_atoms: int
    max_steps: int
    # Whether only the exact answer will be seen. The order in which atoms enter decides how sparse
    # an early stop is, but not the exact error, so a solver may then take them in any order.
    path_independent: bool

    def is_out_of_reach(self, distance: Floats) -> Array:
        """Return which targets at these distances cannot be reached, by more than rounding."""
        limit = np.where(self.eps > 0, self.eps, EXACT * (self.radius + distance))
        return self.must_reach & (distance > limit)

    def allowed_errors(self, distance: Floats, outside: Array) -> Floats:
        """Return the greatest errors that meet the guarantee, for targets at these distances."""
        projected = np.hypot(distance, self.eps) if self.squared else distance + self.eps
        allowed = np.where(outside | (not self.must_reach), projected, self.eps)
        return np.where(self.eps > 0, allowed, distance + self.precision * self.radius)


@inline
def verdict(goal: Goal, row: int, error: float, bound: float, precision: float) -> int:
    """Return the status that this error and lower bound prove for a target, or RUNNING.

    `precision` is the goal's own, or EXACT for a target that can go no further.
    """
    eps, radius = goal.eps[row], goal.radius[row]
    if eps == 0:
        # From far away, all points of a face are at nearly the same distance. So SHARP allows only
        # rounding in proportion to the error, or it would take any of them for the projection.
        allowed = precision * radius + (precision if precision >= EXACT else ROUNDING) * error
        if not error - bound <= allowed:
            return RUNNING
        return OUTSIDE if goal.must_reach & (error > EXACT * (radius + error)) else CONVERGED
    if goal.must_reach & (bound <= eps):
        return CONVERGED if error <= eps else RUNNING
    excess = (error - bound) * (error + bound) if goal.squared else error - bound
    if not excess <= (eps * eps if goal.squared else eps):
        return RUNNING
    return OUTSIDE if goal.must_reach else CONVERGED


@inline
def last_verdict(goal: Goal, row: int, error: float, bound: float, otherwise: int) -> int:
    """Return the status of a target that can go no further."""
    status = verdict(goal, row, error, bound, EXACT)
    return otherwise if status == RUNNING else status
