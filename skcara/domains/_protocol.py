"""What the solvers ask of a convex set."""

from typing import Protocol, runtime_checkable

from skcara._typing import Floats


@runtime_checkable
class Domain(Protocol):
    """A compact convex set, known through its linear oracle.

    Any object with an `oracle` method is a domain; it need not inherit from this class. With
    ``n_jobs``, several threads call it at once.

    Notes
    -----
    A domain may also offer the following. A method that raises `NotImplementedError` counts as
    missing.

    ``n_features``
        The length of a vertex, so that targets of another width are refused by name.
    ``diameter(p)``
        The ℓp diameter, or an upper bound on it. ``solver="hcgs"`` needs it, and half of it is
        the radius that ``eps="auto"`` and ``relative=True`` refer to.
    ``nearest_vertex(points)``
        For each row, the extreme point that is nearest in ℓ2. ``solver="nep"`` needs it.
    ``peel(point)``
        Pairs of a weight and a vertex that add up to one point inside, the heavy ones first. NaN
        marks a feature that may take any value. ``refine=True`` draws as many as it needs, and
        measures them, so for a point outside it may yield anything or nothing.

    Examples
    --------
    >>> import numpy as np
    >>> from skcara.domains import Domain
    >>> class UnitCube:
    ...     def oracle(self, directions):
    ...         return np.where(directions < 0, 1.0, 0.0)
    >>> isinstance(UnitCube(), Domain)
    True
    """

    def oracle(self, directions: Floats) -> Floats:
        """Return, for each direction, a vertex with the least inner product with it.

        Lower bounds on the distance are only as true as this minimum is exact. Vertices are told
        apart by their bytes, so the same vertex should come back bit for bit.

        Parameters
        ----------
        directions : ndarray of shape (n, n_features)
            Float64 rows of any magnitude, zero included. They must not be modified.

        Returns
        -------
        vertices : ndarray of shape (n, n_features)
            Row i is an extreme point v that minimises ``directions[i] @ v``.
        """
        ...
