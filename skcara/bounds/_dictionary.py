"""The least of the bounds that hold for a list of atoms."""

import math
from collections.abc import Iterable

import numpy as np

from skcara._hulls import Dictionary
from skcara._typing import Matrix
from skcara._validation.arrays import as_floats, check_matrix
from skcara._validation.constraints import EXPONENT, FLAG, NON_NEGATIVE
from skcara._validation.docs import documented
from skcara.bounds._general import general, nonsmooth
from skcara.bounds._sampling import sampling
from skcara.bounds._terms import SMOOTH, checked


@documented
def max_cardinality(V: Matrix, *, p: float = 2, eps: float, relative: bool = False) -> int:
    """At most how many atoms a target in the hull of `V` needs, to be within `eps` in ℓp.

    It is the least of Carathéodory's ``n_features + 1``, ``n_atoms``, and `general` or, for p < 2
    and p = ∞, `nonsmooth` and `sampling`. It holds for the worst target; most need far fewer.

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
    return max_cardinalities(atoms, p, [eps * atoms.radius(p) if relative else eps])[0]


def max_cardinalities(atoms: Dictionary, p: float, tolerances: Iterable[float]) -> list[int]:
    """Return `max_cardinality` at each tolerance, measuring the atoms once."""
    n_features, exact = atoms.n_features, min(atoms.n_atoms, atoms.n_features + 1)
    diameter = _widest_feature(atoms) if p == math.inf else atoms.diameter(p if p > 1 else 2)

    def at(eps: float) -> int:
        if diameter == 0:
            return 1
        # At so fine an accuracy the theorems are of no help, and their numbers may overflow.
        if eps <= diameter / exact:
            return exact
        if SMOOTH.holds(p):
            return min(exact, general(diameter, p=p, eps=eps))
        least = min(exact, nonsmooth(atoms.diameter(2), p=p, eps=eps, n_features=n_features))
        # As p nears 1, the number of samples passes `least`, and then what a float can hold.
        if p > 1 and diameter / eps < least ** (1 - 1 / p):
            return min(least, sampling(diameter, p=p, eps=eps, n_features=n_features))
        return least

    return [at(eps) for eps in tolerances]


def _widest_feature(atoms: Dictionary) -> float:
    """Return the ℓ∞ diameter, which takes no pairs of atoms."""
    V = atoms.source
    highest, lowest = V.max(axis=0), V.min(axis=0)
    return float(np.max(as_floats(highest) - as_floats(lowest)))
