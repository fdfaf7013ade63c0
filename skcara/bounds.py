"""How many atoms an accuracy takes: the bounds of Combettes and Pokutta, as numbers.

Theorems are numbered as in "Revisiting the Approximate Carathéodory Problem via the Frank-Wolfe
Algorithm", arXiv:1911.04415. An upper bound is one more than the number of steps after which a
theorem proves the accuracy, since the start is an atom and each step adds at most one.

For a target in the set, accuracy means ``error <= eps``. For a target at a distance ``dist``
from it, it means ``error² - dist² <= eps²`` if 2 ≤ p < ∞, and ``error - dist <= eps`` otherwise.
"""

import math

from skcara._hulls import Dictionary
from skcara._typing import Matrix
from skcara._validation import (
    COUNT,
    EXPONENT,
    FLAG,
    NON_NEGATIVE,
    POSITIVE,
    Constraint,
    check_matrix,
    is_real,
)

__all__ = [
    "general",
    "hadamard_lower",
    "hcgs",
    "interior",
    "max_cardinality",
    "nep",
    "nonsmooth",
    "strongly_convex",
    "strongly_convex_projection",
    "uniformly_convex",
    "uniformly_convex_projection",
]

_SMOOTH = Constraint(
    lambda p: is_real(p) and 2 <= p < math.inf,
    "finite and at least 2 (for other p, see bounds.nonsmooth)",
)
_NONSMOOTH = Constraint(
    lambda p: is_real(p) and (1 <= p < 2 or p == math.inf),
    "in [1, 2) or np.inf (for other p, see bounds.general)",
)
_FROM_TWO = Constraint(lambda q: is_real(q) and 2 <= q < math.inf, "finite and at least 2")
_ABOVE_TWO = Constraint(
    lambda q: is_real(q) and 2 < q < math.inf,
    "finite and above 2 (for q = 2, see bounds.strongly_convex_projection)",
)
_POWER_OF_TWO = Constraint(lambda n: COUNT.holds(n) and n & (n - 1) == 0, "a power of 2")

# A lower bound that is an integer must not be rounded up to the next by an error in its last bits.
_ROUNDING = 1e-12


def max_cardinality(V: Matrix, *, p: float = 2, eps: float, relative: bool = False) -> int:
    """At most how many atoms a target in the hull of `V` needs, to be within `eps` in ℓp.

    It is the least of `general` (or `nonsmooth`, for p < 2 and p = ∞), Carathéodory's
    ``n_features + 1``, and ``n_atoms``. It holds for the worst target; most need far fewer.

    Parameters
    ----------
    V : {array-like, sparse matrix} of shape (n_atoms, n_features)
        The atoms. On a large dictionary, twice the radius stands in for the diameter, so the cost
        stays linear in its size.
    p : float, default=2
        The norm of the error, from 1 to ``np.inf``.
    eps : float
        The accuracy, which may be 0.
    relative : bool, default=False
        Whether `eps` is a fraction of the greatest ℓp distance from the atoms' mean to an atom.

    Returns
    -------
    cardinality : int
        An upper bound.

    Examples
    --------
    >>> import numpy as np
    >>> from skcara import bounds
    >>> bounds.max_cardinality(np.eye(300), eps=0.3)
    88
    """
    p, eps = _number("p", p, EXPONENT), _number("eps", eps, NON_NEGATIVE)
    FLAG.check("relative", relative)
    atoms = Dictionary(check_matrix(V, "V"))
    if relative:
        eps *= atoms.radius(p)
    exact = min(atoms.n_atoms, atoms.n_features + 1)
    diameter = atoms.diameter(p if _SMOOTH.holds(p) else 2)
    if diameter == 0:
        return 1
    # At so fine an accuracy the theorems are of no help, and their numbers may overflow.
    if eps <= diameter / exact:
        return exact
    if _SMOOTH.holds(p):
        return min(exact, general(diameter, p=p, eps=eps))
    return min(exact, nonsmooth(diameter, p=p, eps=eps, n_features=atoms.n_features))


def general(diameter: float, *, p: float = 2, eps: float) -> int:
    """Atoms that suffice on any compact convex set: about ``4 (p - 1) diameter² / eps²``.

    From Theorem 4.3 (ii), for any target. It is stated for Frank-Wolfe with open-loop steps. Its
    proof needs only that a step does as well as the open-loop step's smoothness bound, so it
    covers closed-loop steps, line search and the fully corrective method too.

    Parameters
    ----------
    diameter : float
        The set's ℓp diameter.
    p : float, default=2
        The norm of the error, with 2 ≤ p < ∞.
    eps : float
        The accuracy.

    Returns
    -------
    cardinality : int
        An upper bound.

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.general(2, p=3, eps=0.25)
    511
    """
    return _cardinality(4 * _smoothness(p) * _relative(diameter, eps) ** 2 - 2)


def nep(support_diameter: float, start_diameter: float, *, p: float = 2, eps: float) -> int:
    """Atoms that suffice when the answer lies among atoms that are close together.

    From Theorem 4.9, for ``solver="nep"`` with open-loop steps. It is `general` with
    ``support_diameter² + start_diameter²`` in place of the squared diameter.

    Parameters
    ----------
    support_diameter : float
        The ℓ2 diameter of some vertices whose hull holds the target, or its projection.
    start_diameter : float
        The ℓ2 diameter of the vertices that are no farther in ℓp from the target than the start.
    p : float, default=2
        The norm of the error, with 2 ≤ p < ∞.
    eps : float
        The accuracy.

    Returns
    -------
    cardinality : int
        An upper bound.

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.nep(0.5, 0, eps=0.25)
    15
    """
    diameter = math.hypot(
        _number("support_diameter", support_diameter, NON_NEGATIVE),
        _number("start_diameter", start_diameter, NON_NEGATIVE),
    )
    return general(diameter, p=p, eps=eps)


def interior(diameter: float, *, margin: float, p: float = 2, eps: float) -> int:
    """Atoms that suffice for a target in the interior: of the order of ``log(1 / eps)``.

    From Theorem 4.4, for Frank-Wolfe with closed-loop steps.

    Parameters
    ----------
    diameter : float
        The set's ℓp diameter.
    margin : float
        The radius of an ℓp ball about the target that, within the set's affine hull, lies in
        the set. It is at most half the diameter.
    p : float, default=2
        The norm of the error, with 2 ≤ p < ∞.
    eps : float
        The accuracy.

    Returns
    -------
    cardinality : int
        An upper bound.

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.interior(2, margin=0.5, eps=1e-6)
    452
    """
    size, smoothness = _relative(diameter, eps), _smoothness(p)
    margin = _number("margin", margin)
    if margin > diameter / 2:
        raise ValueError(
            f"margin cannot exceed half the diameter; got margin={margin!r} and "
            f"diameter={diameter!r}."
        )
    return _linear_rate(size, smoothness, gain=(margin / float(diameter)) ** 2 / smoothness)


def strongly_convex(diameter: float, *, alpha: float, p: float = 2, eps: float) -> int:
    """Atoms that suffice on a strongly convex set: of the order of ``1 / eps``.

    From Theorem 4.6, for any target and Frank-Wolfe with closed-loop steps.

    Parameters
    ----------
    diameter : float
        The set's ℓp diameter.
    alpha : float
        The set holds the ℓp ball of radius ``t (1 - t) alpha ‖x - y‖²`` about
        ``(1 - t) x + t y``, for all of its points x and y. An ℓ2 ball of radius r has
        ``alpha = 1 / (2 r)`` for p = 2.
    p : float, default=2
        The norm of the error, with 2 ≤ p < ∞.
    eps : float
        The accuracy.

    Returns
    -------
    cardinality : int
        An upper bound.

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.strongly_convex(2, alpha=0.5, eps=0.01)
    3394
    """
    size, smoothness = _relative(diameter, eps), _smoothness(p)
    from_start = 3 * math.sqrt(smoothness) * size
    from_curvature = 12 * math.sqrt(2) * smoothness / (_number("alpha", alpha) * float(eps))
    return _cardinality(max(from_start, from_curvature) - 2)


def uniformly_convex(diameter: float, *, alpha: float, q: float, p: float = 2, eps: float) -> int:
    """Atoms that suffice on a uniformly convex set: of the order of ``eps ** (2 / q - 2)``.

    From Theorem 4.8, for any target and Frank-Wolfe with closed-loop steps.

    Parameters
    ----------
    diameter : float
        The set's ℓp diameter.
    alpha, q : float
        The set holds the ℓp ball of radius ``t (1 - t) alpha ‖x - y‖ ** q`` about
        ``(1 - t) x + t y``, for all of its points x and y, with q ≥ 2. The unit ℓq ball has
        ``alpha = 2 ** (1 - q) / q`` for p = q.
    p : float, default=2
        The norm of the error, with 2 ≤ p < ∞.
    eps : float
        The accuracy.

    Returns
    -------
    cardinality : int
        An upper bound.

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.uniformly_convex(2, alpha=1 / 12, q=3, p=3, eps=0.01)
    32808
    """
    size, smoothness = _relative(diameter, eps), _smoothness(p)
    q = _number("q", q, _FROM_TWO)
    power = (q - 1) / q
    flatness = (2 / float(eps)) ** (2 * power) * (math.sqrt(2) / _number("alpha", alpha)) ** (2 / q)
    return _power_rate(size, smoothness, power, flatness)


def strongly_convex_projection(
    diameter: float, *, alpha: float, distance: float, p: float = 2, eps: float
) -> int:
    """Atoms that suffice to project onto a strongly convex set: of the order of ``log(1 / eps)``.

    From Theorem 4.5, as in Corollary 7.1, for a target outside the set and Frank-Wolfe with
    closed-loop steps.

    Parameters
    ----------
    diameter : float
        The set's ℓp diameter.
    alpha : float
        The set's strong convexity, as in `strongly_convex`.
    distance : float
        The ℓp distance from the target to the set, or a positive lower bound on it.
    p : float, default=2
        The norm of the error, with 2 ≤ p < ∞.
    eps : float
        The accuracy.

    Returns
    -------
    cardinality : int
        An upper bound.

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.strongly_convex_projection(2, alpha=0.5, distance=1, eps=1e-6)
    220
    """
    size, smoothness = _relative(diameter, eps), _smoothness(p)
    gain = _number("alpha", alpha) * _number("distance", distance) / (4 * smoothness)
    return _linear_rate(size, smoothness, gain=min(gain, 0.5))


def uniformly_convex_projection(
    diameter: float, *, alpha: float, q: float, distance: float, p: float = 2, eps: float
) -> int:
    """Atoms that suffice to project onto a uniformly convex set: about ``eps ** (4 / q - 2)``.

    From Theorem 4.7, as in Corollary 7.2, for a target outside the set and Frank-Wolfe with
    closed-loop steps.

    Parameters
    ----------
    diameter : float
        The set's ℓp diameter.
    alpha, q : float
        The set's uniform convexity, as in `uniformly_convex`, with q > 2.
    distance : float
        The ℓp distance from the target to the set, or a positive lower bound on it.
    p : float, default=2
        The norm of the error, with 2 ≤ p < ∞.
    eps : float
        The accuracy.

    Returns
    -------
    cardinality : int
        An upper bound.

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.uniformly_convex_projection(2, alpha=1 / 12, q=3, distance=1, p=3, eps=0.01)
    7110
    """
    size, smoothness = _relative(diameter, eps), _smoothness(p)
    q = _number("q", q, _ABOVE_TWO)
    power = (q - 2) / q
    pull = _number("alpha", alpha) * _number("distance", distance)
    flatness = (math.sqrt(8) / float(eps)) ** (2 * power) * (4 / pull) ** (2 / q)
    return _power_rate(size, smoothness, power, flatness)


def nonsmooth(diameter: float, *, p: float, eps: float, n_features: int | None = None) -> int:
    """Atoms that suffice for p < 2 or p = ∞: about ``4 G² diameter² / eps²``.

    From Theorem 6.7, for any target and Frank-Wolfe with open-loop steps on the smoothed norm.
    G is ``n_features ** (1 / p - 1 / 2)`` for p < 2, and 1 for p = ∞.

    Parameters
    ----------
    diameter : float
        The set's diameter in **ℓ2**, whatever `p` is.
    p : float
        The norm of the error, with 1 ≤ p < 2 or p = ∞.
    eps : float
        The accuracy.
    n_features : int, default=None
        The dimension. It is needed only for p < 2.

    Returns
    -------
    cardinality : int
        An upper bound.

    Examples
    --------
    >>> import numpy as np
    >>> from skcara import bounds
    >>> bounds.nonsmooth(2, p=np.inf, eps=0.25)
    257
    """
    steps = (2 * _lipschitz(p, n_features) * _relative(diameter, eps)) ** 2
    return _cardinality(math.floor(steps))


def hcgs(diameter: float, *, p: float, eps: float, n_features: int | None = None) -> int:
    """Atoms that suffice for ``solver="hcgs"``: about four times `nonsmooth`.

    From Theorem 6.4, for any target, with open-loop steps and smoothing that does not depend on
    `eps`.

    Parameters
    ----------
    diameter : float
        The set's diameter in **ℓ2**, whatever `p` is.
    p : float
        The norm of the error, with 1 ≤ p < 2 or p = ∞.
    eps : float
        The accuracy.
    n_features : int, default=None
        The dimension. It is needed only for p < 2.

    Returns
    -------
    cardinality : int
        An upper bound.

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.hcgs(2, p=1, eps=0.5, n_features=4)
    1024
    """
    steps = (4 * _lipschitz(p, n_features) * _relative(diameter, eps)) ** 2 - 1
    return _cardinality(max(steps, 2))


def hadamard_lower(n: int, *, eps: float) -> int:
    """Atoms that any method needs on the Hadamard instance: ``1 / (eps² + 1 / n)``.

    From Theorem 8.1, for every 2 ≤ p < ∞. The atoms are the rows of
    ``scipy.linalg.hadamard(n) / n ** (1 / p)``, and the target is their mean. So `general`
    cannot be improved in its dependence on `eps`.

    Parameters
    ----------
    n : int
        The number of atoms and of features, a power of 2.
    eps : float
        The accuracy, which may be 0.

    Returns
    -------
    cardinality : int
        A lower bound.

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.hadamard_lower(64, eps=0.125)
    32
    """
    _POWER_OF_TWO.check("n", n)
    eps = min(_number("eps", eps, NON_NEGATIVE), 1)
    return math.ceil((1 - _ROUNDING) / (eps**2 + 1 / int(n)))


def _number(name: str, value: float, constraint: Constraint = POSITIVE) -> float:
    constraint.check(name, value)
    return float(value)


def _relative(diameter: float, eps: float) -> float:
    """Return the set's size in units of `eps`."""
    return _number("diameter", diameter, NON_NEGATIVE) / _number("eps", eps)


def _smoothness(p: float) -> float:
    """Return the smoothness of half the squared ℓp norm, in ℓp (Lemma 3.1)."""
    return _number("p", p, _SMOOTH) - 1


def _lipschitz(p: float, n_features: int | None) -> float:
    """Return the Lipschitz constant of the ℓp norm, in ℓ2 (Lemma 6.3)."""
    p = _number("p", p, _NONSMOOTH)
    if p == math.inf:
        return 1
    if n_features is None:
        raise ValueError(f"The bound for p={p!r} depends on the dimension. Pass n_features.")
    return _number("n_features", n_features, COUNT) ** (1 / p - 1 / 2)


def _cardinality(steps: float) -> int:
    # The theorems speak only from the first step on.
    return max(math.ceil(steps), 1) + 1


def _linear_rate(size: float, smoothness: float, gain: float) -> int:
    """Return the cardinality if each step after the first removes `gain` of the excess."""
    # After the first step the excess is at most `smoothness * size²` times its goal (Lemma 4.2).
    log_excess = 2 * math.log(max(math.sqrt(smoothness) * size, 1))
    return _cardinality(1 + log_excess / -math.log1p(-gain))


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
    return _cardinality(max(from_start, from_curvature) - beta_1)
