"""The `y` of a predictor: labels or numbers, for one output or several."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, check_consistent_length

from skcara._typing import Array, Floats, Matrix
from skcara._validation.arrays import check_matrix, shape_of, with_plain_gaps
from skcara._validation.gaps import check_finite, located
from skcara._validation.labels import check_same_rows, row_labels


def check_values(y: Any, X: Matrix, owner: Any, nan_policy: str | None = None) -> Floats:
    """Return a dense float64 copy of `y`. `nan_policy` is None where `y` can have no gaps."""
    _require(y, X, owner)
    values = check_matrix(y, "y", finite=False, single_row=True, nan_policy="omit")
    values = np.array(values.toarray() if sparse.issparse(values) else values, np.float64)
    values = values[0] if len(shape_of(y)) == 1 else values
    check_consistent_length(X, values)
    if nan_policy != "omit":
        _refuse_missing(np.isnan(values), y, ", or set nan_policy='omit'" if nan_policy else "")
    check_finite(values.reshape(len(values), -1), "y", "omit")
    return values


def check_classes(y: Any, X: Matrix, owner: Any) -> Array:
    """Return a dense copy of the labels."""
    _require(y, X, owner)
    if np.ma.is_masked(y):
        _refuse_missing(y.mask, y)
    labels = y.toarray() if sparse.issparse(y) else y
    if hasattr(y, "iloc"):  # scikit-learn would turn nullable integers into floats.
        labels = y.to_numpy()
    labels = check_array(
        with_plain_gaps(labels), ensure_2d=False, dtype=None, ensure_all_finite=False, copy=True
    )
    check_consistent_length(X, labels)
    _refuse_missing((labels != labels) | (labels.astype(object) == None), y)  # noqa: E711
    if labels.dtype.kind == "f":
        check_finite(labels.reshape(len(labels), -1), "y")
    return labels


def _require(y: Any, X: Matrix, owner: Any) -> None:
    if y is None:
        raise ValueError(
            f"{type(owner).__name__} requires y to be passed, but the target y is None."
        )
    check_same_rows(y, X, "y")


def _refuse_missing(missing: Array, y: Any, option: str = "") -> None:
    if missing.any():
        rows = located(missing.reshape(len(missing), -1).sum(axis=1), "row", row_labels(y))
        raise ValueError(
            f"Input y contains NaN or another missing value, in {rows}. Drop those rows from X "
            f"and y{option}."
        )
