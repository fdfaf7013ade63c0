"""Bounds of the order 1 / eps², which need no assumption, and the lower bound that meets them."""

import math

from skcara._hulls import Dictionary
from skcara._input.arrays import check_matrix
from skcara._input.constraints import COUNT, EXPONENT, FLAG, NON_NEGATIVE, Constraint, is_real
from skcara._input.docs import documented
from skcara._objectives import lipschitz_constant
from skcara._typing import Matrix
from skcara.bounds._terms import SMOOTH, cardinality_after, checked, in_units_of_eps, smoothness_of

_NONSMOOTH = Constraint(
    lambda p: is_real(p) and (1 <= p < 2 or p == math.inf),
    "in [1, 2) or np.inf (for other p, see bounds.general)",
)
_POWER_OF_TWO = Constraint(lambda n: COUNT.holds(n) and n & (n - 1) == 0, "a power of 2")
# A lower bound that is an integer must not be rounded up to the next by an error in its last bits.
_ROUNDING = 1e-12


@documented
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
    {upper_bound}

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
    if relative:
        eps *= atoms.radius(p)
    exact = min(atoms.n_atoms, atoms.n_features + 1)
    diameter = atoms.diameter(p if SMOOTH.holds(p) else 2)
    if diameter == 0:
        return 1
    # At so fine an accuracy the theorems are of no help, and their numbers may overflow.
    if eps <= diameter / exact:
        return exact
    if SMOOTH.holds(p):
        return min(exact, general(diameter, p=p, eps=eps))
    return min(exact, nonsmooth(diameter, p=p, eps=eps, n_features=atoms.n_features))


@documented
def general(diameter: float, *, p: float = 2, eps: float) -> int:
    """Atoms that suffice on any compact convex set: about ``4 (p - 1) diameter² / eps²``.

    From Theorem 4.3 (ii), for any target. It is stated for Frank-Wolfe with open-loop steps. Its
    proof needs only that a step does as well as the open-loop step's smoothness bound, so it
    covers closed-loop steps, line search and the fully corrective method too.

    Parameters
    ----------
    {diameter}
    {smooth_p}
    {accuracy}

    Returns
    -------
    {upper_bound}

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.general(2, p=3, eps=0.25)
    511
    """
    return cardinality_after(4 * smoothness_of(p) * in_units_of_eps(diameter, eps) ** 2 - 2)


@documented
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
    {smooth_p}
    {accuracy}

    Returns
    -------
    {upper_bound}

    Examples
    --------
    >>> from skcara import bounds
    >>> bounds.nep(0.5, 0, eps=0.25)
    15
    """
    diameter = math.hypot(
        checked("support_diameter", support_diameter, NON_NEGATIVE),
        checked("start_diameter", start_diameter, NON_NEGATIVE),
    )
    return general(diameter, p=p, eps=eps)


@documented
def nonsmooth(diameter: float, *, p: float, eps: float, n_features: int | None = None) -> int:
    """Atoms that suffice for p < 2 or p = ∞: about ``4 G² diameter² / eps²``.

    From Theorem 6.7, for any target and Frank-Wolfe with open-loop steps on the smoothed norm.
    G is ``n_features ** (1 / p - 1 / 2)`` for p < 2, and 1 for p = ∞.

    Parameters
    ----------
    {nonsmooth_parameters}

    Returns
    -------
    {upper_bound}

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

    Parameters
    ----------
    {nonsmooth_parameters}

    Returns
    -------
    {upper_bound}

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
    return math.ceil((1 - _ROUNDING) / (eps**2 + 1 / int(n)))


def _lipschitz(p: float, n_features: int | None) -> float:
    """Return the Lipschitz constant of the ℓp norm, in ℓ2 (Lemma 6.3)."""
    p = checked("p", p, _NONSMOOTH)
    if p == math.inf:
        return 1
    if n_features is None:
        raise ValueError(f"The bound for p={p!r} depends on the dimension. Pass n_features.")
    return lipschitz_constant(p, int(checked("n_features", n_features, COUNT)))
