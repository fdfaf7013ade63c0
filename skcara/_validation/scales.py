"""The warning for a table whose columns are in very different units."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.sparsefuncs import mean_variance_axis

from skcara._typing import Floats, Matrix
from skcara._validation.arrays import as_floats
from skcara._validation.nonfinite import located
from skcara._validation.warning import warn

# Variances are estimated from about this many rows, and from no fewer than this.
_SAMPLED_ROWS, _LEAST_ROWS = 512, 20
# Columns rule a table if they hold this share of its variance, and each has this many times that
# of the median column among the rest.
_RULING_SHARE, _RULING_RATIO = 0.95, 100


def warn_if_unscaled(X: Matrix, labels: list[Any] | None, weights: Floats | None = None) -> None:
    """Warn if one or two columns of many hold nearly all the variance. X may have NaN."""
    counted = np.arange(X.shape[0]) if weights is None else np.flatnonzero(weights)
    if len(counted) < _LEAST_ROWS:
        return
    rows = X[counted[:: -(-len(counted) // _SAMPLED_ROWS)]].astype(np.float64)
    values = rows.data if sparse.issparse(rows) else rows
    values /= np.fmax.reduce(np.abs(values), axis=None, initial=1e-300)
    with np.errstate(all="ignore"):  # A column may have no value.
        means, variances = np.nan_to_num(mean_variance_axis(sparse.csr_matrix(rows), 0))
    if (variances[1:] <= 1.5 * variances[:-1]).all() and (means**2 <= 0.05 * variances).all():
        return  # These are principal components, whose variances are meant to differ.
    ranked = np.argsort(-variances)[: np.count_nonzero(variances)]
    for count in range(1, min(2, (len(ranked) - 1) // 2) + 1):
        top, rest = ranked[:count], variances[ranked[count:]]
        if variances[top].min() < _RULING_RATIO * np.median(rest):
            continue
        # A few wild entries say nothing of a column's unit, so its ends are clipped.
        columns = as_floats(rows[:, top])
        ends = np.nanquantile(columns, [0.01, 0.99], axis=0, method="nearest")
        held = np.nanvar(columns.clip(*ends), axis=0).sum()
        if (share := held / (held + rest.sum())) >= _RULING_SHARE:
            place = located(np.isin(np.arange(X.shape[1]), top), "column", labels)
            return warn(
                f"{min(share, 0.999):.1%} of the variance of X is in {place}, so the others are "
                "all but ignored. If the columns have different units, scale them first, as with "
                "StandardScaler. Set its with_mean=False for sparse rows or a free scale."
            )
