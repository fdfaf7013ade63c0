"""Smaller bounds, for a target inside the set or a set that is curved.

The theorems are those of Combettes and Pokutta, arXiv:1911.04415.
"""

import math

from skcara._validation import Constraint, documented, is_real
from skcara.bounds._general import cardinality_after, checked, in_units_of_eps, smoothness_of

_FROM_TWO = Constraint(lambda q: is_real(q) and 2 <= q < math.inf, "finite and at least 2")
_ABOVE_TWO = Constraint(
    lambda q: is_real(q) and 2 < q < math.inf,
    "finite and above 2 (for q = 2, see bounds.strongly_convex_projection)",
)


@documented
def interior(diameter: float, *, margin: float, p: float = 2, eps: float) -> int:
    """Atoms that suffice for a target in the interior: of the order of ``log(1 / eps)``.

    From Theorem 4.4, for Frank-Wolfe with closed-loop steps.

    {takes_diameter}
    margin : float
        The radius of an ℓp ball about the target that, within the set's affine hull, lies in
        the set. It is at most half the diameter.
    {smooth_p_and_eps}

    {returns_bound}

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.interior(2, margin=0.5, eps=1e-6)
    452
    """
    size, smoothness = in_units_of_eps(diameter, eps), smoothness_of(p)
    if (margin := checked("margin", margin)) > diameter / 2:
        raise ValueError(f"margin cannot exceed half the diameter; got {margin=} and {diameter=}.")
    return _linear_rate(size, smoothness, gain=(margin / float(diameter)) ** 2 / smoothness)


@documented
def strongly_convex(diameter: float, *, alpha: float, p: float = 2, eps: float) -> int:
    """Atoms that suffice on a strongly convex set: of the order of ``1 / eps``.

    From Theorem 4.6, for any target and Frank-Wolfe with closed-loop steps.

    {takes_diameter}
    alpha : float
        The set holds the ℓp ball of radius ``t (1 - t) alpha ‖x - y‖²`` about
        ``(1 - t) x + t y``, for all of its points x and y. An ℓ2 ball of radius r has
        ``alpha = 1 / (2 r)`` for p = 2.
    {smooth_p_and_eps}

    {returns_bound}

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.strongly_convex(2, alpha=0.5, eps=0.01)
    3394
    """
    size, smoothness = in_units_of_eps(diameter, eps), smoothness_of(p)
    from_start = 3 * math.sqrt(smoothness) * size
    from_curvature = 12 * math.sqrt(2) * smoothness / (checked("alpha", alpha) * float(eps))
    return cardinality_after(max(from_start, from_curvature) - 2)


@documented
def uniformly_convex(diameter: float, *, alpha: float, q: float, p: float = 2, eps: float) -> int:
    """Atoms that suffice on a uniformly convex set: of the order of ``eps ** (2 / q - 2)``.

    From Theorem 4.8, for any target and Frank-Wolfe with closed-loop steps.

    {takes_diameter}
    alpha, q : float
        The set holds the ℓp ball of radius ``t (1 - t) alpha ‖x - y‖ ** q`` about
        ``(1 - t) x + t y``, for all of its points x and y, with q ≥ 2. The unit ℓq ball has
        ``alpha = 2 ** (1 - q) / q`` for p = q.
    {smooth_p_and_eps}

    {returns_bound}

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.uniformly_convex(2, alpha=1 / 12, q=3, p=3, eps=0.01)
    32808
    """
    size, smoothness = in_units_of_eps(diameter, eps), smoothness_of(p)
    q = checked("q", q, _FROM_TWO)
    power = (q - 1) / q
    flatness = (2 / float(eps)) ** (2 * power) * (math.sqrt(2) / checked("alpha", alpha)) ** (2 / q)
    return _power_rate(size, smoothness, power, flatness)


@documented
def strongly_convex_projection(
    diameter: float, *, alpha: float, distance: float, p: float = 2, eps: float
) -> int:
    """Atoms that suffice to project onto a strongly convex set: of the order of ``log(1 / eps)``.

    From Theorem 4.5, as in Corollary 7.1, for a target outside the set and Frank-Wolfe with
    closed-loop steps.

    {takes_diameter}
    alpha : float
        The set's strong convexity, as in `strongly_convex`.
    {distance}
    {smooth_p_and_eps}

    {returns_bound}

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.strongly_convex_projection(2, alpha=0.5, distance=1, eps=1e-6)
    220
    """
    size, smoothness = in_units_of_eps(diameter, eps), smoothness_of(p)
    gain = checked("alpha", alpha) * checked("distance", distance) / (4 * smoothness)
    return _linear_rate(size, smoothness, gain=min(gain, 0.5))


@documented
def uniformly_convex_projection(
    diameter: float, *, alpha: float, q: float, distance: float, p: float = 2, eps: float
) -> int:
    """Atoms that suffice to project onto a uniformly convex set: about ``eps ** (4 / q - 2)``.

    From Theorem 4.7, as in Corollary 7.2, for a target outside the set and Frank-Wolfe with
    closed-loop steps.

    {takes_diameter}
    alpha, q : float
        The set's uniform convexity, as in `uniformly_convex`, with q > 2.
    {distance}
    {smooth_p_and_eps}

    {returns_bound}

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.uniformly_convex_projection(2, alpha=1 / 12, q=3, distance=1, p=3, eps=0.01)
    7110
    """
    size, smoothness = in_units_of_eps(diameter, eps), smoothness_of(p)
    q = checked("q", q, _ABOVE_TWO)
    power = (q - 2) / q
    convexity = checked("alpha", alpha) * checked("distance", distance)
    flatness = (math.sqrt(8) / float(eps)) ** (2 * power) * (4 / convexity) ** (2 / q)
    return _power_rate(size, smoothness, power, flatness)


def _linear_rate(size: float, smoothness: float, gain: float) -> int:
    """Return the cardinality if each step after the first removes `gain` of the excess."""
    # After the first step the excess is at most `smoothness * size²` times its goal (Lemma 4.2).
    log_excess = 2 * math.log(max(math.sqrt(smoothness) * size, 1))
    return cardinality_after(1 + log_excess / -math.log1p(-gain))


def _power_rate(size: float, smoothness: float, power: float, flatness: float) -> int:
    """Return the cardinality if the excess falls as ``(t + β₁) ** (-1 / power)``.

    Theorems 4.7 and 4.8 share this form. Each term is raised to `power` before it is evaluated,
    since ``1 / power`` grows without limit as q nears 2 in the former.
    """
    growth = math.expm1(power * math.log(2))
    beta_1 = (1 - growth) / growth
    beta_2 = power - (1 - power) * growth
    from_start = (math.sqrt(smoothness) * size) ** (2 * power) * (1 + beta_1)
    from_curvature = smoothness / beta_2 * flatness
    return cardinality_after(max(from_start, from_curvature) - beta_1)
