"""Row-wise steps that the domains share."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import linprog

from skcara._typing import Floats, Matrix
from skcara._validation.arrays import check_finite

# What subtraction leaves of a share of 1 that should have been used up.
DUST = 2.0**-48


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
    """Fill the gaps with few non-negative entries, so that `A @ point` comes nearest to `b`."""
    gaps, known = np.isnan(point), np.nan_to_num(point).clip(0, 1)
    slack = sparse.identity(len(b))
    costs = np.r_[np.zeros(gaps.sum()), np.ones(2 * len(b))]
    A_eq = sparse.hstack([sparse.csc_matrix(A)[:, gaps], slack, -slack])
    solution = linprog(costs, A_eq=A_eq, b_eq=b - A @ known, method="highs-ds")
    if solution.success:
        known[gaps] = solution.x[: gaps.sum()]
    return known


def unit_directions(directions: ArrayLike, n_features: int) -> Floats:
    """Return checked copies whose largest entry is ±1, so that no power or sum overflows.

    Every vertex answers a zero direction, so the first axis stands in for one.
    """
    directions = check_rows(directions, "directions", n_features)
    largest = np.abs(directions).max(axis=1)
    scaled = directions / np.where(largest > 0, largest, 1)[:, None]
    scaled[largest == 0, 0] = -1
    return scaled


def without_negative_zeros(vertices: Floats) -> Floats:
    """Turn -0.0 into 0.0, since equal vertices should have equal bytes."""
    return vertices + 0.0


def lp_norm(sides: Floats, p: float) -> float:
    """Return the ℓp norm of a non-negative vector, whatever its magnitude."""
    largest = sides.max()
    return float(largest * np.linalg.norm(sides / largest, p)) if largest > 0 else 0.0
