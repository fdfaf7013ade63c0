"""A ridge on convex coefficients, by a semismooth Newton method on its dual.

    minimise ‖X w − y‖² + alpha ‖w‖²  over  lower ≤ w ≤ upper, Σ w = 1

A ridge spreads the weight over many columns, so adding one at each step takes cubic time. But the
answer is w = clip(scores, lower, upper), where scores = Xᵀλ + μ, alpha λ = y − X w, and μ makes the
sum 1. While the same coefficients are *free*, strictly within their bounds, that is linear in λ.
No objective values are compared, so w is accurate even where the penalty is below their rounding.
"""

import math
from functools import partial

import numpy as np
from scipy.linalg import lapack

from skcara._numba import compiled
from skcara._typing import Floats
from skcara._validation.bounds import Bounds

# Newton's steps are short unless the free set is nearly right. So the penalty starts at this share
# of the squared radius, and is divided by 10 after each solve, or by 100 if that took one step.
_FIRST_PENALTY = 0.03
# A penalty under this share of the least row's squared size gives the same answer, to rounding.
_LEAST_PENALTY = 1e-14
# Nor is it lowered once a score's terms are this many times ‖w‖, since they must cancel.
_MOST_CANCELLATION = 1e9
# A change in the coefficients under this share of ‖w‖ is negligible.
_NEGLIGIBLE = 1e-9
# A Cholesky pivot whose square is under this share of its diagonal entry has few correct digits.
_LEAST_PIVOT = 1e-11


def solve_ridge(
    atoms: Floats, y: Floats, alpha: float, bounds: Bounds, max_steps: int, *_: object
) -> tuple[Floats, Floats, int]:
    """Return w, the dual's estimate of y − X w, and the number of steps.

    `atoms` is Xᵀ, centred and with a radius near 1.
    """
    atoms, y, sizes = atoms.copy(), y.copy(), np.abs(atoms).max(axis=0)
    alpha = max(alpha, _LEAST_PENALTY * sizes.min(where=sizes > 1e-100, initial=1) ** 2)
    (lower, upper), (scores, coef), ones = bounds, np.zeros((2, len(atoms))), np.ones(len(atoms))
    upper = np.where(upper < 1, upper, np.inf)  # So that a lone coefficient of 1 is free.
    move = partial(_move, (scores, coef, lower, upper))
    restore_sum = partial(move, ones, 0.0, 1.0, 0.0)
    restore_sum()
    penalty, solved_at = max(alpha, _FIRST_PENALTY), 0
    # A first gradient step is cheap, and leaves few columns free if the answer has few.
    descent = y - coef @ atoms
    change, slope = atoms @ descent, float(descent @ descent)
    level = slope + float(change @ coef)
    dual = descent * move(change, penalty * slope, level, 0.0)
    restore_sum()
    for step in range(1, max_steps + 1):
        is_free = (lower < scores) & (scores < upper)
        free = is_free.nonzero()[0] if is_free.any() else [np.abs(scores - coef).argmin()]
        # Centring on the free columns eliminates μ.
        centre = ones[: len(free)] @ atoms[free] / len(free)
        atoms -= centre
        y -= centre
        face, residual = atoms[free], y - coef @ atoms - penalty * dual
        direction, on_face = _solve_normal(face, penalty, residual)
        change = atoms @ direction
        change[free] = on_face
        # The full step is exact unless a score crosses a bound.
        expected, negligible = change * is_free, _NEGLIGIBLE**2 * (coef @ coef)
        missed = (scores + change).clip(lower, upper) - coef - expected
        if is_exact := missed @ missed <= negligible:
            scores += change
            dual += direction
        else:
            curvature = penalty * float(direction @ direction)
            level = curvature + float(change @ (coef + expected))
            dual += direction * move(change, curvature, level, 1.0)
        restore_sum()
        if not is_exact:
            continue
        if penalty > alpha and (abs(face) @ abs(dual)).max() < _MOST_CANCELLATION * coef.max():
            penalty, solved_at = max(alpha, penalty / (10 if step > solved_at + 1 else 100)), step
        elif expected @ expected * _NEGLIGIBLE <= negligible:
            break  # The step was so short that its own rounding is negligible.
    return coef, penalty * dual, step


def _solve_normal(face: Floats, alpha: float, residual: Floats) -> tuple[Floats, Floats]:
    """Return the d with (faceᵀ face + alpha I) d = residual, and face @ d.

    It uses the smaller of the two Gram matrices or, if that is nearly singular, an SVD.
    """
    is_wide = len(face) > len(residual)
    gram = face.T @ face if is_wide else face @ face.T
    gram.flat[:: len(gram) + 1] = diagonal = gram.diagonal() + alpha
    factor, solution, failed = lapack.dposv(gram, residual if is_wide else face @ residual)
    pivots = factor.diagonal() ** 2 if is_wide else alpha  # Woodbury's formula divides by alpha.
    if not failed and (pivots > _LEAST_PIVOT * diagonal).all():
        direction = solution if is_wide else (residual - solution @ face) / alpha
        return direction, face @ direction
    left, values, basis = np.linalg.svd(face, full_matrices=False)
    inside = basis @ residual
    outside = residual - inside @ basis
    outside -= basis @ outside @ basis  # A second projection removes the rounding of the first.
    inside /= values**2 + alpha
    return inside @ basis + (0 if is_wide else outside / alpha), left @ (values * inside)


@compiled
def _move(state: tuple[Floats, ...], change: Floats, curve: float, level: float, t: float) -> float:
    """Add t · change to the scores, for the t at which curve · t + ⟨change, coef⟩ = level.

    `coef` becomes the clipped scores. The left side is the dual's derivative along a line, which is
    increasing and piecewise linear. Newton's method starts from the given t, within a bracket.
    """
    scores, coef, lower, upper = state
    low, high = -math.inf, math.inf
    while True:
        excess, slope = curve * t - level, curve
        for i in range(len(scores)):
            score = scores[i] + t * change[i]
            coef[i] = lower[i] if score < lower[i] else upper[i] if score > upper[i] else score
            excess += change[i] * coef[i]
            slope += change[i] * change[i] * (coef[i] == score)
        low, high = (t, high) if excess < 0 else (low, t)
        guess = t - excess / slope if slope > 0 else t - math.copysign(1 + abs(t), excess)
        guess = guess if low < guess < high else (low + high) / 2
        if abs(excess) <= 1e-14 * abs(level) or not low < guess < high:
            break
        t = guess
    for i in range(len(scores)):
        scores[i] += t * change[i]
    return t
