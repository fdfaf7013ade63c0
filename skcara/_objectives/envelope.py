"""The Moreau envelope of ‖·‖p (Combettes and Pokutta, Section 6).

Its gradient (r − prox(r)) / β is the Euclidean projection of r / β onto the unit ℓq ball.
"""

import math
from typing import NamedTuple

from skcara._numba import routine
from skcara._numba.vectors import dot, largest_magnitude, power, set_scaled
from skcara._objectives import norms
from skcara._objectives.norms import NEGLIGIBLE, conjugate, norm, normalise
from skcara._typing import Floats

# Newton's method squares the error, so a correction this small leaves only rounding behind it.
_LAST_CORRECTION = 1e-8
# How near 1 the norm of a projection must come. It is then scaled to 1 exactly.
_MASS_TOLERANCE = 1e-12
# Enough for bisection alone to exhaust a float.
_MAX_ROOT_TRIALS = 100
# Beyond this exponent an ℓq ball and the cube differ by less than the root search can resolve.
_AS_GOOD_AS_INFINITE = 1e8


class Envelope(NamedTuple):
    """min over y of ‖y‖p + ‖r − y‖₂² / (2 beta), which is (1 / beta)-smooth in ℓ2.

    A `fading` envelope has beta / √(t + 2) in place of beta at step t.
    """

    p: float
    beta: float
    fading: bool


def lipschitz_constant(p: float, n_features: int) -> float:
    """Return G₂, the least constant with ‖·‖p ≤ G₂ ‖·‖₂."""
    return n_features ** max(1 / p - 0.5, 0.0)


@norms.at_step.register(Envelope)
def _at_step(objective: Envelope, step: int, smoothing: float) -> Envelope:
    multiple = 1 / math.sqrt(step + 2) if objective.fading else smoothing
    return Envelope(objective.p, objective.beta * multiple, False)


@norms.curvature.register(Envelope)
def _curvature(objective: Envelope, direction: Floats) -> float:
    return dot(direction, direction, len(direction)) / objective.beta


@norms.gradient.register(Envelope)
def _gradient(objective: Envelope, residual: Floats, dual: Floats) -> float:
    p, q = objective.p, conjugate(objective.p)
    set_scaled(1 / objective.beta, residual, dual, len(dual))
    if q > _AS_GOOD_AS_INFINITE:
        for i in range(len(dual)):
            dual[i] = min(max(dual[i], -1.0), 1.0)
    elif p != 2 and norm(dual, q) > 1:
        if p > _AS_GOOD_AS_INFINITE:
            _project_on_l1_ball(dual)
        else:
            _project_on_lq_ball(residual, objective.beta, p, dual)
    return min(normalise(dual, q), 1.0)


@routine
def _project_on_l1_ball(point: Floats) -> None:
    """Shrink by the threshold that leaves a sum of 1, raising it until no entry falls out.

    Entries are measured down from the largest, so a far point does not round the answer away.
    """
    largest = largest_magnitude(point)
    reach, kept = 1.0, len(point) + 1
    while True:
        count, depths = 0, 0.0
        for i in range(len(point)):
            depth = largest - abs(point[i])
            count += depth < reach
            depths += depth if depth < reach else 0.0
        if count >= kept:
            break
        reach, kept = (1.0 + depths) / count, count
    for i in range(len(point)):
        depth = min(largest - abs(point[i]), reach)  # The minimum also pins the order of the sums.
        point[i] = math.copysign(reach - depth, point[i])


@routine
def _project_on_lq_ball(residual: Floats, beta: float, p: float, out: Floats) -> None:
    """Project y = residual / beta, which `out` holds and which lies outside the unit ℓq ball.

    The projection u satisfies |y| = u + λ u^(q−1) with λ = ‖y − u‖p. Newton's method finds the λ
    that makes ‖u‖_q = 1, inside a bracket that bisection shrinks whenever Newton leaves it.
    """
    q = conjugate(p)
    low, high = 0.0, norm(out, p)
    multiplier = high * (1 - 1 / norm(out, q))  # What a radial projection would give.
    for _ in range(_MAX_ROOT_TRIALS):
        mass, slope = _shrink(residual, beta, p, multiplier, out)
        low, high = (multiplier, high) if mass > 1 else (low, multiplier)
        # mass^(−1/p) is linear in λ for q = 2 and for far points, and nearly so in between.
        correction = p * mass * math.expm1(math.log(mass) / p) / slope
        if abs(mass - 1) < _MASS_TOLERANCE * q or high - low < 1e-15 * high:
            break
        multiplier *= 1 + correction
        if not low < multiplier < high:
            multiplier = (low + high) / 2
    for i in range(len(out)):
        out[i] = math.copysign(out[i], residual[i])


@routine
def _shrink(
    residual: Floats, beta: float, p: float, multiplier: float, out: Floats
) -> tuple[float, float]:
    """Solve u + λ u^(q−1) = |y| for each entry. Return Σ u^q and −λ times its derivative in λ.

    The unknown is whichever of u and u^(q−1) makes the equation a t + b t^e = |y| with e > 1.
    That is convex, so Newton's method falls monotonically from a start above the root.
    """
    q = conjugate(p)
    a, b, e = (1.0, multiplier, q - 1) if p < 2 else (multiplier, 1.0, p - 1)
    for i in range(len(out)):
        y = abs(residual[i]) / beta
        out[i] = min(y / a, power(y / b, 1 / e))
    for _ in range(_MAX_ROOT_TRIALS):
        unsettled = 0
        for i in range(len(out)):
            t, y = out[i], abs(residual[i]) / beta
            curved = b * power(t, e - 1)
            out[i] = (y + (e - 1) * curved * t) / (a + e * curved)
            unsettled += e * (t - out[i]) > _LAST_CORRECTION * t
        if unsettled == 0:
            break
    mass, slope = NEGLIGIBLE, NEGLIGIBLE
    for i in range(len(out)):
        t = out[i]
        other = t * power(t, e - 1)
        u, pull = (t, other) if p < 2 else (other, t)
        mass += u * pull
        slope += q * u * pull * multiplier * pull / (u + (q - 1) * multiplier * pull + NEGLIGIBLE)
        out[i] = u
    return mass, slope
