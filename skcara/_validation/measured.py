"""What is given beside the rows: weights on features and rows, allowed atoms, and `y`."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skcara._typing import Array, Floats, Matrix
from skcara._validation import labels, nonfinite
from skcara._validation.arrays import as_floats, check_matrix, has_masked
from skcara._validation.containers import shape_of, values_of
from skcara._validation.labels import check_labels, check_same_rows, feature_labels, row_names


def check_feature_weights(given: Any, n_features: int, names: Any, targets: Any = None) -> Matrix:
    """Return one vector of weights as a float64 copy, or a matrix with a row for each target.

    `names` label the features. Only the functions, which pass `targets`, take a matrix.
    """
    wanted = f"one number for each of the {n_features} features"
    n_targets = None if targets is None else _n_rows(targets)
    shape = shape_of(given)
    if shape not in ((n_features,), (n_targets, n_features)):
        if targets is not None:
            wanted += f", or a row for each target, of shape ({n_targets}, {n_features})"
        elif len(shape) == 2:
            wanted += " (the functions approximate and project take a row for each target)"
        got = f"the shape {shape}" if shape else f"feature_weights={given!r:.60}"
        raise ValueError(f"feature_weights must hold {wanted}; got {got}.")
    check_labels(feature_labels(given), names, ("feature_weights", "entry", "feature"))
    if len(shape) == 2:
        check_labels(row_names(given), row_names(targets), ("feature_weights", "row", "target"))
    weights = _check_amounts(given, "feature_weights", "feature")
    return weights if len(shape) == 2 else as_floats(weights).flatten()


def check_sample_weight(given: Any, X: Matrix) -> Floats:
    """Return a float64 copy of one weight for each row of `X`. A number is used for every row."""
    n_rows = _n_rows(X)
    if given is None:
        return np.ones(n_rows)
    if shape_of(given) == ():
        given = np.full(n_rows, given)
    if (shape := shape_of(given)) != (n_rows,):
        wanted = f"one number for each of the {n_rows} rows"
        raise ValueError(f"sample_weight must hold {wanted}; got the shape {shape}.")
    check_same_rows(given, X, "sample_weight")
    return as_floats(_check_amounts(given, "sample_weight", "row")).flatten()


def check_allowed(given: Any, targets: Matrix, n_atoms: int, atom_names: Array | None) -> Matrix:
    """Return a boolean array or canonical CSR matrix. A sparse one stays sparse."""
    shape = _n_rows(targets), n_atoms
    if shape_of(given) not in (shape, shape[1:] if shape[0] == 1 else shape):
        raise ValueError(
            f"allowed must have a row for each target and a column for each atom, the shape "
            f"{shape}; got {shape_of(given)}. To keep all targets to the same atoms, pass only "
            "those atoms."
        )
    check_labels(feature_labels(given), atom_names, ("allowed", "column", "atom"))
    if len(shape_of(given)) == 2:
        check_labels(row_names(given), row_names(targets), ("allowed", "row", "target"))
    allowed = check_matrix(given, "allowed", finite=False, single_row=True)
    if allowed.dtype != bool:
        in_rows, in_columns = nonfinite.count(allowed, lambda values: (values != 0) & (values != 1))
        if in_rows.any():
            raise ValueError(
                "allowed must hold only True and False, or 1 and 0, but has other values in "
                f"{nonfinite.where(in_rows, in_columns, given)}. Pass a comparison, such as "
                "allowed > 0."
            )
    if not sparse.issparse(allowed):
        return allowed.astype(bool, copy=False)
    allowed = sparse.csr_matrix(allowed, dtype=bool)
    if not (allowed.has_canonical_format and allowed.data.all()):
        allowed = allowed.copy()
        allowed.sum_duplicates()
        allowed.eliminate_zeros()
    return allowed


def skipping_dead_features(
    weights: Floats | None, atoms: Matrix, name: str, nan_policy: str | None, labelled: Any = None
) -> Floats | None:
    """Return feature weights that are 0 where every atom is NaN. Refuse any other NaN."""
    if nonfinite.is_finite(atoms):
        return weights
    nonfinite.check_finite(atoms, name, nan_policy, labelled)
    dead, incomplete = nonfinite.dead_and_incomplete(atoms)
    if incomplete.any():
        in_columns = nonfinite.count(atoms, np.isnan)[1] * ~dead
        raise ValueError(
            f"{name} has NaN in {nonfinite.where(incomplete, in_columns, labelled)}. Even with "
            "nan_policy='omit', an atom may lack only the features that every atom lacks. Drop "
            "those atoms, set those features to NaN in all of them, or fill the entries in."
        )
    weights = ~dead * (1.0 if weights is None else weights)
    if not weights.any():
        raise ValueError(f"{name} is NaN in every feature that counts, so nothing can be fitted.")
    return weights


def _check_amounts(given: Any, name: str, owner: str) -> Matrix:
    """Return finite, non-negative weights that are not all zero, as one row or several."""
    weights = check_matrix(given, name, finite=False, single_row=True)
    values = weights.data if sparse.issparse(weights) else weights
    if not nonfinite.is_finite(weights) or values.min(initial=0) < 0:
        in_rows, in_columns = nonfinite.count(weights, lambda w: ~((w >= 0) & (w < np.inf)))
        place = nonfinite.where(in_rows, in_columns, given)
        if len(in_rows) == 1:
            place = nonfinite.located(in_columns, owner, feature_labels(given))
        fault = "negative" if nonfinite.is_finite(weights) else "NaN or infinity"
        raise ValueError(f"{name} must be finite and at least 0, but is {fault} for {place}.")
    if not values.any():
        raise ValueError(f"{name} is all zero. At least one {owner} needs a weight above zero.")
    return weights


def _n_rows(matrix: Matrix) -> int:
    return shape[0] if len(shape := shape_of(matrix)) > 1 else 1


def check_values(y: Any, X: Matrix, owner: Any, nan_policy: str | None = None) -> Floats:
    """Return a dense float64 copy of `y`. `nan_policy` is None where `y` must be complete."""
    _check_given(y, X, owner)
    values = as_floats(check_matrix(y, "y", finite=False, single_row=True, nan_policy="omit"))
    values = np.array(values[0] if len(shape_of(y)) == 1 else values)
    _check_length(X, values)
    if nan_policy != "omit":
        _refuse_missing(np.isnan(values), y, ", or set nan_policy='omit'" if nan_policy else "")
    nonfinite.check_finite(values.reshape(len(values), -1), "y", "omit")
    return values


def check_classes(y: Any, X: Matrix, owner: Any) -> Array:
    """Return a dense copy of the labels."""
    _check_given(y, X, owner)
    if has_masked(y):
        _refuse_missing(y.mask, y)
    classes = y.toarray() if sparse.issparse(y) else values_of(y)
    classes = check_array(classes, ensure_2d=False, dtype=None, ensure_all_finite=False, copy=True)
    _check_length(X, classes)
    _refuse_missing((classes != classes) | (classes.astype(object) == None), y)  # noqa: E711
    if classes.dtype.kind == "f":
        nonfinite.check_finite(classes.reshape(len(classes), -1), "y")
    return classes


def _check_given(y: Any, X: Matrix, owner: Any) -> None:
    if y is None:
        name = type(owner).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")
    check_same_rows(y, X, "y")


def _check_length(X: Matrix, y: Array) -> None:
    if (n_rows := shape_of(X)[0]) != len(y):
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: [{n_rows}, {len(y)}]. "
            "y needs an entry for each row of X."
        )


def _refuse_missing(missing: Array, y: Any, option: str = "") -> None:
    if (in_rows := missing.reshape(len(missing), -1).sum(axis=1)).any():
        rows = nonfinite.located(in_rows, "row", labels.row_labels(y))
        found = f"Input y contains NaN or another missing value, in {rows}."
        raise ValueError(f"{found} Drop those rows from X and y{option}.")
