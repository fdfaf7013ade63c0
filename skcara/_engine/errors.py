"""A finished decomposition, measured again in another norm."""

import numpy as np
from scipy import sparse

from skcara._hulls.scaling import feature_scale_of
from skcara._objectives import row_norms
from skcara._result import Decomposition, Status
from skcara._runtime.memory import block_budget, working_memory
from skcara._typing import Floats, Matrix
from skcara._validation.arrays import as_floats


def errors(
    result: Decomposition, X: Matrix, p: float, feature_weights: Floats | None = None
) -> Floats:
    """Return the ℓp errors of a decomposition of X, for any p, a block of rows at a time.

    Gaps are left out, and a target with no data has NaN.
    """
    out = np.empty(X.shape[0])
    feature_scale = (
        np.ones(X.shape[1]) if feature_weights is None else feature_scale_of(feature_weights, p)
    )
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
        out[rows] = row_norms(points - targets, p, feature_scale)
    out[result.status == Status.NO_DATA] = np.nan
    return out
