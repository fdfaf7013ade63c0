"""The greatest distance from a point to the atoms."""

import math

import numpy as np
from scipy import sparse

from skcara._typing import Floats, Matrix

# Dense atoms are raised to a power this many entries at a time.
_POWERS_AT_ONCE = 2**17


def sparse_radius(rows: Matrix, mean: Floats, p: float) -> float:
    """Return the greatest ℓp distance from `mean` to a row, in time linear in the entries."""
    deviations = np.abs(rows.data - mean[rows.indices])
    has_zero = np.bincount(rows.indices, minlength=len(mean)) < rows.shape[0]
    background = np.abs(mean) * has_zero
    largest = max(deviations.max(initial=0.0), background.max())
    if p == math.inf or largest == 0:
        return float(largest)
    # A row's sum of powers is that of an empty row, corrected at each stored entry.
    background = (background / largest) ** p
    corrections = (deviations / largest) ** p - background[rows.indices]
    owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    sums = background.sum() + np.bincount(owners, corrections, rows.shape[0])
    return float(largest * sums.max() ** (1 / p))


def stretched_radii(rows: Matrix, centre: Floats, stretch: Floats, p: float) -> Floats:
    """Return, for each row of `stretch`, the greatest ‖stretch · (atom − centre)‖p.

    Sums of powers are one product. Each feature's powers are taken of shares of its widest
    deviation, so the greatest sum is at least 1 and whatever underflows does not count.
    """
    low, high = rows.min(axis=0), rows.max(axis=0)
    if sparse.issparse(rows):
        low, high = low.toarray().ravel(), high.toarray().ravel()
    widest = np.maximum(high - centre, centre - low)
    reach = stretch * widest
    largest = reach.max(axis=1)
    if p == math.inf:
        return largest
    shares = (reach / np.where(largest > 0, largest, 1)[:, None]) ** p
    widest[widest == 0] = 1
    if sparse.issparse(rows):
        background = np.minimum(np.abs(centre) / widest, 1) ** p
        powers = rows.copy()
        powers.data = (np.abs(rows.data - centre[rows.indices]) / widest[rows.indices]) ** p
        powers.data -= background[rows.indices]
        sums = (powers @ shares.T).max(axis=0) + shares @ background
    else:
        sums, size = np.zeros(len(shares)), max(_POWERS_AT_ONCE // max(stretch.shape), 1)
        for first in range(0, len(rows), size):
            powers = (np.abs(rows[first : first + size] - centre) / widest) ** p
            np.maximum(sums, (shares @ powers.T).max(axis=1), out=sums)
    return largest * sums ** (1 / p)
