"""A finished decomposition, measured again in another norm."""

import math

import numpy as np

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
    stretch = 1.0 if feature_weights is None else stretch_of(feature_weights, p)
    size = max(1, block_budget(working_memory()) // (32 * X.shape[1]))
    for start in range(0, len(out), size):
        rows = slice(start, start + size)
        points = as_floats(result.weights[rows] @ result.atoms)
        if result.scale is not None:
            points = points * result.scale[rows, None]
        out[rows] = lengths((points - as_floats(X[rows])) * stretch, p)
    out[result.status == Status.NO_DATA] = np.nan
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
