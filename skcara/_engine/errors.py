"""A finished decomposition, measured again in another norm."""

import numpy as np

from skcara._input.arrays import as_floats
from skcara._machine.memory import block_budget, working_memory
from skcara._result import Decomposition
from skcara._typing import Array, Matrix


def errors(result: Decomposition, X: Matrix, p: float) -> Array:
    """Return the ℓp errors of a decomposition of X, for any p, a block of rows at a time."""
    out = np.empty(X.shape[0])
    size = max(1, block_budget(working_memory()) // (32 * X.shape[1]))
    for start in range(0, len(out), size):
        rows = slice(start, start + size)
        residuals = np.abs(as_floats(result.weights[rows] @ result.atoms) - as_floats(X[rows]))
        largest = residuals.max(axis=1, initial=np.finfo(float).tiny, keepdims=True)
        out[rows] = largest[:, 0] * np.linalg.norm(residuals / largest, p, axis=1)
    return out
