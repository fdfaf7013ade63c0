"""The `Domain` protocol, and the checks and steps that the domains share."""

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from skcara._typing import Floats, Matrix
from skcara._validation.arrays import check_finite

# A weight below this is the rounding error of subtracting weights from 1.
ZERO_WEIGHT = 2.0**-48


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


def check_rows(rows: ArrayLike, name: str, n_features: int) -> Floats:
    """Return finite float64 rows of the domain's width. An array of that kind is not copied."""
    rows = np.asarray(rows, dtype=np.float64)
    if rows.ndim != 2 or rows.shape[1] != n_features:
        raise ValueError(f"{name} must have shape (n, {n_features}); got shape {rows.shape}.")
    check_finite(rows, name)
    return rows


def check_point(point: ArrayLike, n_features: int) -> Floats:
    """Return a float64 copy of one point to peel, which may have NaN on free features."""
    point = np.array(point, dtype=np.float64)
    if point.shape != (n_features,):
        raise ValueError(f"point must have shape ({n_features},); got shape {point.shape}.")
    check_finite(point[~np.isnan(point)], "point")
    return point


def completed(point: Floats, A: Matrix, b: Floats) -> Floats:
    """Fill in missing values, few of them non-zero, so that `A @ point` comes nearest to `b`."""
    missing, known = np.isnan(point), np.nan_to_num(point).clip(0, 1)
    slack = sparse.identity(len(b))
    costs = np.r_[np.zeros(missing.sum()), np.ones(2 * len(b))]
    A_eq = sparse.hstack([sparse.csc_matrix(A)[:, missing], slack, -slack])
    solution = linprog(costs, A_eq=A_eq, b_eq=b - A @ known, method="highs-ds")
    if solution.success:
        known[missing] = solution.x[: missing.sum()]
    return known


def unit_directions(directions: ArrayLike, n_features: int) -> Floats:
    """Return checked copies whose largest entry is ±1, so that no power or sum overflows.

    Every vertex minimises a zero direction, so such a row is replaced by minus the first axis.
    """
    directions = check_rows(directions, "directions", n_features)
    largest = np.abs(directions).max(axis=1)
    scaled = directions / np.where(largest > 0, largest, 1)[:, None]
    scaled[largest == 0, 0] = -1
    return scaled


def without_negative_zeros(vertices: Floats) -> Floats:
    """Turn -0.0 into 0.0, since equal vertices should have equal bytes."""
    return vertices + 0.0
