"""A line search by the Illinois method of false position."""

import math
from typing import NamedTuple

from skcara._numba import dot, routine
from skcara._objectives import Objective, gradient
from skcara._typing import Floats

_MAX_TRIALS = 80


class Line(NamedTuple):
    """The residuals `origin + t * direction`, with scratch space for one of them and its dual."""

    origin: Floats
    direction: Floats
    point: Floats
    dual: Floats


@routine
def line_search(
    objective: Objective,
    line: Line,
    first_slope: float,
    guess: float,
    limit: float,
    tolerance: float,
    ceiling: float,
) -> tuple[float, float]:
    """Return a t in [0, limit] at which the slope has fallen to `tolerance` of `first_slope`.

    The slope rises with t. It is extrapolated until it turns positive, and its root is then found
    by the Illinois method. A t past the root is accepted only if the gradient's length there is
    at most `ceiling`, which for ½‖·‖p² says that the error has not risen.

    Also return the gradient's length at t if `line.dual` has its direction, and otherwise -1.
    """
    low, low_slope, high, high_slope = 0.0, first_slope, math.inf, 0.0
    t, last_moved = min(guess, limit), 0
    for _ in range(_MAX_TRIALS):
        for i in range(len(line.point)):
            line.point[i] = line.origin[i] + t * line.direction[i]
        length = gradient(objective, line.point, line.dual)
        slope = length * dot(line.dual, line.direction, len(line.dual))
        flat = abs(slope) <= -tolerance * first_slope and (slope <= 0 or length <= ceiling)
        if flat or (slope < 0 and t == limit):
            return t, length
        if slope < 0 and high == math.inf:
            growth = slope / (low_slope - slope) * (t - low) if slope > low_slope else math.inf
            low, low_slope, t = t, slope, min(t + min(max(growth, tolerance * t), 30 * t), limit)
            continue
        if slope < 0:
            high_slope /= 2 if last_moved < 0 else 1
            low, low_slope, last_moved = t, slope, -1
        else:
            low_slope /= 2 if last_moved > 0 else 1
            high, high_slope, last_moved = t, slope, 1
        if high - low <= tolerance * high:
            break
        t = low + (high - low) * low_slope / (low_slope - high_slope)
    return low, -1.0
