"""Row-wise steps that the domains share."""

import numpy as np
from numpy.typing import ArrayLike

from skcara._input.arrays import check_finite
from skcara._typing import Floats


def check_rows(rows: ArrayLike, name: str, n_features: int) -> Floats:
    """Return finite float64 rows of the domain's width. An array of that kind is not copied."""
    rows = np.asarray(rows, dtype=np.float64)
    if rows.ndim != 2 or rows.shape[1] != n_features:
        raise ValueError(f"{name} must have shape (n, {n_features}); got shape {rows.shape}.")
    check_finite(rows, name)
    return rows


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
