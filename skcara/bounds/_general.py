"""Bounds that hold on any convex set, the least of them for given atoms, and a lower bound.

The theorems are those of Combettes and Pokutta, arXiv:1911.04415.
"""

import math
import sys
import warnings
from collections.abc import Iterable

import numpy as np

from skcara._hulls import Dictionary
from skcara._objectives import lipschitz_constant
from skcara._typing import Matrix
from skcara._validation import Constraint, as_floats, check_matrix, documented, is_real
from skcara._validation.constraints import COUNT, EXPONENT, FLAG, NON_NEGATIVE, POSITIVE, optional

_POWER_OF_TWO = Constraint(lambda n: COUNT.holds(n) and n & (n - 1) == 0, "a power of 2")
# A lower bound that is an integer must not be rounded up to the next by an error in its last bits.
_CEILING_SLACK = 1e-12
_NONSMOOTH = Constraint(
    lambda p: is_real(p) and (1 <= p < 2 or p == math.inf),
    "in [1, 2) or np.inf (for other p, see bounds.general)",
)
_SAMPLED = Constraint(
    lambda p: is_real(p) and (1 < p < 2 or p == math.inf),
    "in (1, 2) or np.inf (for other p, see bounds.nonsmooth and bounds.general)",
)
SMOOTH = Constraint(
    lambda p: is_real(p) and 2 <= p < math.inf,
    "finite and at least 2 (for other p, see bounds.nonsmooth)",
)


@documented
def max_cardinality(V: Matrix, *, p: float = 2, eps: float, relative: bool = False) -> int:
    """At most how many atoms a target in the hull of `V` needs, to be within `eps` in ℓp.

    It is the least of Carathéodory's ``n_features + 1``, ``n_atoms``, and `general` or, for p < 2
    and p = ∞, `nonsmooth` and `sampling`. It holds for the worst target; most need far fewer.

    Parameters
    ----------
    V : {array-like, sparse matrix} of shape (n_atoms, n_features)
        The atoms. On a large dictionary, twice the radius replaces the diameter, so the cost
        stays linear in its size.
    p : float, default=2
        The norm of the error, from 1 to ``np.inf``.
    eps : float
        The accuracy, which may be 0.
    relative : bool, default=False
        Whether `eps` is a fraction of the greatest ℓp distance from the atoms' mean to an atom.

    {returns_bound}

    Examples
    --------
    >>> import numpy as np
    >>> from skcara import bounds
    >>> bounds.max_cardinality(np.eye(300), eps=0.3)
    88
    """
    p, eps = checked("p", p, EXPONENT), checked("eps", eps, NON_NEGATIVE)
    FLAG.check("relative", relative)
    atoms = Dictionary(check_matrix(V, "V"))
    return max_cardinalities(atoms, p, [eps * atoms.radius(p) if relative else eps])[0]


def max_cardinalities(atoms: Dictionary, p: float, tolerances: Iterable[float]) -> list[int]:
    """Return `max_cardinality` at each tolerance, measuring the atoms once."""
    n_features, exact = atoms.n_features, min(atoms.n_atoms, atoms.n_features + 1)
    diameter = _widest_range(atoms) if p == math.inf else atoms.diameter(p if p > 1 else 2)

    def at(eps: float) -> int:
        if diameter == 0:
            return 1
        # At so fine an accuracy the theorems are of no help, and their numbers may overflow.
        if eps <= diameter / exact:
            return exact
        if SMOOTH.holds(p):
            return min(exact, general(diameter, p=p, eps=eps))
        least = min(exact, nonsmooth(atoms.diameter(2), p=p, eps=eps, n_features=n_features))
        # Ask for the sampling bound only where it is lower, since it overflows as p nears 1.
        if p > 1 and diameter / eps < least ** (1 - 1 / p):
            return min(least, sampling(diameter, p=p, eps=eps, n_features=n_features))
        return least

    return [at(eps) for eps in tolerances]


def _widest_range(atoms: Dictionary) -> float:
    """Return the ℓ∞ diameter, which takes no pairs of atoms."""
    return float(np.max(as_floats(atoms.source.max(axis=0)) - as_floats(atoms.source.min(axis=0))))


@documented
def general(diameter: float, *, p: float = 2, eps: float) -> int:
    """Atoms that suffice on any compact convex set: about ``4 (p - 1) diameter² / eps²``.

    From Theorem 4.3 (ii), for any target. It is stated for Frank-Wolfe with open-loop steps. Its
    proof needs only that a step does as well as the open-loop step's smoothness bound, so it
    covers closed-loop steps, line search and the fully corrective method too.

    {takes_diameter}
    {smooth_p_and_eps}

    {returns_bound}

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.general(2, p=3, eps=0.25)
    511
    """
    return cardinality_after(4 * smoothness_of(p) * in_units_of_eps(diameter, eps) ** 2 - 2)


@documented
def nep(
    support_diameter: float,
    start_diameter: float = 0,
    *,
    p: float = 2,
    eps: float,
    reach: float | None = None,
) -> int:
    """Atoms that suffice when the answer lies among atoms that are close together.

    For ``solver="nep"`` with open-loop steps from one atom. For p = 2 it is Theorem 4.9: `general`
    with ``support_diameter² + start_diameter²`` in place of the squared diameter. For p > 2 the
    theorem fails as printed, and `reach` must take the place of `start_diameter`.

    Parameters
    ----------
    support_diameter : float
        The ℓ2 diameter of some vertices whose hull holds the target, or its projection.
    start_diameter : float, default=0
        The theorem's D₀: the ℓ2 diameter of the vertices that are no farther from the target than
        the start. It counts only for p = 2, where the bound holds even with 0.
    {smooth_p_and_eps}
    reach : float, default=None
        For p > 2, the greatest ℓ2 distance from the target, or its projection, to an iterate. The
        set's ℓ2 diameter always serves. Without it no bound exists, so the result is
        ``sys.maxsize``, with a warning.

    {returns_bound}

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.nep(0.5, eps=0.25)
    15
    >>> bounds.nep(0.5, p=3, eps=0.25, reach=1)
    160
    """
    support = checked("support_diameter", support_diameter, NON_NEGATIVE)
    away = checked("start_diameter", start_diameter, NON_NEGATIVE)
    optional(NON_NEGATIVE).check("reach", reach)
    POSITIVE.check("eps", eps)
    if checked("p", p, SMOOTH) > 2:
        if reach is None:
            warnings.warn(
                f"For p={p!r} these two diameters give no bound, so the result is sys.maxsize. "
                "Pass reach, the greatest ℓ2 distance from the answer to an iterate; the set's ℓ2 "
                "diameter always serves.",
                stacklevel=2,
            )
            return sys.maxsize
        away = float(reach)
    return general(math.hypot(support, away), p=p, eps=eps)


@documented
def nonsmooth(diameter: float, *, p: float, eps: float, n_features: int | None = None) -> int:
    """Atoms that suffice for p < 2 or p = ∞: about ``4 G² diameter² / eps²``.

    From Theorem 6.7, for any target and Frank-Wolfe with open-loop steps on the smoothed norm.
    G is ``n_features ** (1 / p - 1 / 2)`` for p < 2, and 1 for p = ∞.

    {takes_nonsmooth}

    {returns_bound}

    Examples
    --------
    >>> import numpy as np
    >>> from skcara import bounds
    >>> bounds.nonsmooth(2, p=np.inf, eps=0.25)
    257
    """
    steps = (2 * _lipschitz(p, n_features) * in_units_of_eps(diameter, eps)) ** 2
    return cardinality_after(math.floor(steps))


@documented
def hcgs(diameter: float, *, p: float, eps: float, n_features: int | None = None) -> int:
    """Atoms that suffice for ``solver="hcgs"``: about four times `nonsmooth`.

    From Theorem 6.4, for any target, with open-loop steps and smoothing that does not depend on
    `eps`.

    {takes_nonsmooth}

    {returns_bound}

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.hcgs(2, p=1, eps=0.5, n_features=4)
    1024
    """
    steps = (4 * _lipschitz(p, n_features) * in_units_of_eps(diameter, eps)) ** 2 - 1
    return cardinality_after(max(steps, 2))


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
    eps = min(checked("eps", eps, NON_NEGATIVE), 1)
    return math.ceil((1 - _CEILING_SLACK) / (eps**2 + 1 / int(n)))


def _lipschitz(p: float, n_features: int | None) -> float:
    """Return the Lipschitz constant of the ℓp norm, in ℓ2 (Lemma 6.3)."""
    if (p := checked("p", p, _NONSMOOTH)) == math.inf:
        return 1
    if n_features is None:
        raise ValueError(f"The bound for p={p!r} depends on the dimension. Pass n_features.")
    return lipschitz_constant(p, int(checked("n_features", n_features, COUNT)))


@documented
def sampling(diameter: float, *, p: float, eps: float, n_features: int | None = None) -> int:
    """Atoms that suffice for 1 < p < 2 or p = ∞, by drawing them at random (Table 1).

    Draw k atoms with the target's exact weights as probabilities, and take their mean. For p = ∞,
    by Hoeffding's inequality in each feature, some draw is within `eps` once
    ``k > diameter² log(2 n_features) / (2 eps²)``. For 1 < p < 2 the p-th power of the error is at
    most ``diameter ** p * k ** (1 - p)`` on average, so ``(diameter / eps) ** (p / (p - 1))``
    atoms suffice in any dimension.

    So few atoms exist, but no solver is proved to find them.

    {takes_diameter}
    p : float
        The norm of the error, with 1 < p < 2 or p = ∞.
    eps : float
        The accuracy.
    n_features : int, default=None
        The dimension. It is needed only for p = ∞.

    {returns_bound}

    Examples
    --------
    >>> import numpy as np
    >>> from skcara import bounds
    >>> bounds.sampling(1, p=np.inf, eps=0.25, n_features=2000)
    67
    """
    p, size = checked("p", p, _SAMPLED), in_units_of_eps(diameter, eps)
    if p == math.inf:
        if n_features is None:
            raise ValueError("The bound for p=inf depends on the dimension. Pass n_features.")
        return math.floor(size**2 * math.log(2 * checked("n_features", n_features, COUNT)) / 2) + 1
    try:
        return max(math.ceil(size ** (p / (p - 1))), 1)
    except OverflowError:
        message = f"With p={p!r} so near 1 the bound is above 1e308. Use bounds.nonsmooth."
        raise ValueError(message) from None


def checked(name: str, value: float, constraint: Constraint = POSITIVE) -> float:
    constraint.check(name, value)
    return float(value)


def in_units_of_eps(diameter: float, eps: float) -> float:
    """Return the set's size in units of `eps`."""
    return checked("diameter", diameter, NON_NEGATIVE) / checked("eps", eps)


def smoothness_of(p: float) -> float:
    """Return the smoothness of half the squared ℓp norm, in ℓp (Lemma 3.1)."""
    return checked("p", p, SMOOTH) - 1


def cardinality_after(steps: float) -> int:
    # The theorems hold from the first step on, and the start is one more atom.
    return max(math.ceil(steps), 1) + 1
