"""The greatest distance from a point to the atoms."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from skcara._typing import Array, Floats, Ints, Matrix
from skcara._validation import as_floats, slices

# Dense atoms are raised to a power this many entries at a time.
_POWERS_AT_ONCE = 2**17
# Sparse atoms are worked on in runs of this many entries, so that no temporary array has them all.
_RUN_ENTRIES = 2**16


def runs(rows: Matrix) -> Iterator[tuple[Floats, Ints, Ints]]:
    """Yield views of the values and columns of some whole CSR rows at a time, and their sizes."""
    # Work on a run may include a pass over the features.
    marks = np.arange(0, max(rows.nnz, 1), max(_RUN_ENTRIES, rows.shape[1]))
    ends = np.unique(np.r_[np.searchsorted(rows.indptr, marks), rows.shape[0]])
    for first, stop in pairwise(ends):
        entries = slice(rows.indptr[first], rows.indptr[stop])
        yield rows.data[entries], rows.indices[entries], np.diff(rows.indptr[first : stop + 1])


def row_sums(values: Floats, sizes: Ints) -> Floats:
    return np.bincount(np.repeat(np.arange(len(sizes)), sizes), values, len(sizes)).astype(float)


def full_columns(rows: Matrix) -> Array:
    """Return which features are stored for every atom."""
    counts = sum(np.bincount(columns, minlength=rows.shape[1]) for _, columns, _ in runs(rows))
    return np.equal(counts, rows.shape[0])


def sparse_radius(rows: Matrix, mean: Floats, p: float) -> float:
    """Return the greatest ℓp distance from `mean` to a row, in time linear in the entries."""
    background = np.abs(mean) * ~full_columns(rows)
    largest = background.max()
    for values, columns, _ in runs(rows):
        largest = np.abs(values - mean[columns]).max(initial=largest)
    if p == math.inf or largest == 0:
        return float(largest)
    # A row's sum of powers is that of an empty row, corrected at each stored entry.
    background = (background / largest) ** p
    correction = -math.inf
    for values, columns, sizes in runs(rows):
        terms = (np.abs(values - mean[columns]) / largest) ** p - background[columns]
        correction = max(correction, row_sums(terms, sizes).max())
    return float(largest * (background.sum() + correction) ** (1 / p))


def weighted_radii(rows: Matrix, centre: Floats, feature_scale: Floats, p: float) -> Floats:
    """Return, for each row of `feature_scale`, the greatest ‖feature_scale · (atom − centre)‖p.

    Sums of powers are one product. Each feature's powers are taken of shares of its widest
    deviation, so the greatest sum is at least 1 and whatever underflows does not count.
    """
    low, high = as_floats(rows.min(axis=0)).ravel(), as_floats(rows.max(axis=0)).ravel()
    widest = np.maximum(high - centre, centre - low)
    extents = feature_scale * widest
    largest = extents.max(axis=1)
    if p == math.inf:
        return largest
    shares = (extents / np.where(largest > 0, largest, 1)[:, None]) ** p
    widest[widest == 0] = 1
    if sparse.issparse(rows):
        background = np.minimum(np.abs(centre) / widest, 1) ** p
        powers = rows.copy()
        powers.data = (np.abs(rows.data - centre[rows.indices]) / widest[rows.indices]) ** p
        powers.data -= background[rows.indices]
        sums = (powers @ shares.T).max(axis=0) + shares @ background
    else:
        sums = np.zeros(len(shares))
        for part in slices(len(rows), _POWERS_AT_ONCE // max(feature_scale.shape)):
            powers = (np.abs(rows[part] - centre) / widest) ** p
            np.maximum(sums, (shares @ powers.T).max(axis=1), out=sums)
    return largest * sums ** (1 / p)
