"""A finished decomposition, measured again in another norm."""

import math

import numpy as np
from scipy import sparse

from skcara._hulls.frame import stretch_of
from skcara._input.arrays import as_floats
from skcara._machine.memory import block_budget, working_memory
from skcara._result import Decomposition, Status
from skcara._typing import Array, Floats, Matrix


def errors(
    result: Decomposition, X: Matrix, p: float, feature_weights: Floats | None = None
) -> Floats:
    """Return the ℓp errors of a decomposition of X, for any p, a block of rows at a time.

    Gaps are left out, and a target with no data has NaN.
    """
    out = np.empty(X.shape[0])
    stretch = np.ones(X.shape[1]) if feature_weights is None else stretch_of(feature_weights, p)
    all_sparse = sparse.issparse(X) and sparse.issparse(result.atoms)
    size = max(1, block_budget(working_memory()) // (32 * X.shape[1]))
    for start in range(0, len(out), size):
        rows = slice(start, start + size)
        weights = result.weights[rows]
        if result.scale is not None:
            weights = sparse.diags(result.scale[rows]) @ weights
        points, targets = weights @ result.atoms, X[rows]
        if not all_sparse:
            points, targets = as_floats(points), as_floats(targets)
        out[rows] = lengths(entries_by_row(points - targets, stretch), p)
    out[result.status == Status.NO_DATA] = np.nan
    return out


def entries_by_row(rows: Matrix, stretch: Floats | None = None) -> Floats:
    """Return dense rows with the same lengths, times `stretch`. Sparse ones lose their zeros."""
    if not sparse.issparse(rows):
        return as_floats(rows) * (1.0 if stretch is None else stretch)
    rows = sparse.csr_matrix(rows, dtype=np.float64, copy=True)
    rows.sum_duplicates()
    sizes = np.diff(rows.indptr)
    out = np.zeros((len(sizes), sizes.max(initial=1)))
    factors = 1.0 if stretch is None else stretch[rows.indices]
    out[np.arange(out.shape[1]) < sizes[:, None]] = rows.data * factors
    return out


def lengths(rows: Floats, p: float) -> Floats:
    """Return the ℓp norm of each row, whatever its size, leaving out NaN."""
    rows = np.fmax(np.abs(rows), 0)
    largest = rows.max(axis=1, initial=np.finfo(float).tiny)
    return largest * np.linalg.norm(rows / largest[:, None], p, axis=1)


def mean_with_data(values: Array, result: Decomposition) -> float:
    """Return the mean over the targets that have data, or NaN if none has."""
    values = values[result.status != Status.NO_DATA]
    return float(values.mean()) if len(values) else math.nan
