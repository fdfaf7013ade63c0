"""Checks on the user's arrays, with errors that name the cause."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skcara._input.labels import is_frame
from skcara._typing import Floats, Matrix

# Weights rounded to float32, or printed to a few places, should still count as convex.
_ROW_SUM_SLACK = 1e-3


def is_domain(value: Any) -> bool:
    return callable(getattr(value, "oracle", None))


def check_matrix(
    matrix: Matrix, name: str, *, finite: bool = True, single_row: bool = False
) -> Matrix:
    """Return a real, non-empty, 2-D array or CSR matrix. An array is not copied.

    With `finite=False` the caller looks for NaN itself, in a pass that it makes anyway.
    With `single_row`, a 1-D input is taken as one row.
    """
    if any(map(np.ma.is_masked, matrix if isinstance(matrix, (list, tuple)) else [matrix])):
        raise ValueError(
            f"{name} has masked entries. Drop their rows or columns, or fill them in "
            "with .filled(value)."
        )
    if is_domain(matrix):
        raise ValueError(
            f"{name} must be a matrix, not a domain such as {type(matrix).__name__}. Only the "
            "functions approximate, project and sparsity_path take a domain, as their V."
        )
    if np.ma.isMaskedArray(matrix):
        matrix = matrix.data
    if single_row and np.ndim(matrix) == 1:
        matrix = matrix.reshape(1, -1) if sparse.issparse(matrix) else np.asarray(matrix)[None]
    if not finite and _is_plain(matrix):
        return np.asarray(matrix)
    _refuse_other_columns(matrix, name)
    matrix = check_array(matrix, accept_sparse="csr", ensure_all_finite=False, input_name=name)
    if matrix.dtype.kind not in "biuf":
        if matrix.dtype.kind != "O":
            raise ValueError(f"{name} holds {matrix.dtype} values. Convert them to numbers.")
        matrix = matrix.astype(np.float64)
    if finite:
        check_finite(matrix, name)
    return matrix


def as_floats(rows: Matrix) -> Floats:
    """Return a dense, C-ordered, read-only float64 view or copy: the one type that kernels take."""
    rows = rows.toarray() if sparse.issparse(rows) else rows
    view = np.require(rows, np.float64, ["C", "A", "E"]).view()
    view.flags.writeable = False
    return view


def check_finite(matrix: Matrix, name: str) -> None:
    values = matrix.data if sparse.issparse(matrix) else matrix
    # The extremes show any NaN or infinity, and need no array of flags.
    if values.size and not np.isfinite([values.min(), values.max()]).all():
        found = "NaN" if np.isnan(values.min()) else "infinity"
        raise ValueError(
            f"Input {name} contains {found}. Drop those rows, or fill them in, for example "
            "with sklearn.impute.SimpleImputer."
        )


def check_weights(weights: Matrix, name: str, n_atoms: int) -> sparse.csr_matrix:
    """Return a canonical float64 CSR copy of convex weights, with rows that sum to 1."""
    weights = check_matrix(weights, name, single_row=True)
    if weights.shape[1] != n_atoms:
        raise ValueError(f"{name} has {weights.shape[1]} columns, but there are {n_atoms} atoms.")
    if not sparse.issparse(weights):
        weights = np.asarray(weights, dtype=np.float64)
    weights = sparse.csr_matrix(weights, dtype=np.float64, copy=True)
    weights.sum_duplicates()
    weights.eliminate_zeros()
    if (weights.data < 0).any():
        raise ValueError(f"{name} has negative entries, so it does not hold convex weights.")
    sums = np.asarray(weights.sum(axis=1)).ravel()
    worst = np.abs(sums - 1).argmax()
    if abs(sums[worst] - 1) > _ROW_SUM_SLACK:
        raise ValueError(
            f"Each row of {name} must sum to 1, but row {worst} sums to {sums[worst]:.6g}. "
            "Divide each row by its sum."
        )
    weights.data /= np.repeat(sums, np.diff(weights.indptr))
    return weights


def _is_plain(matrix: Matrix) -> bool:
    return (
        type(matrix) in (np.ndarray, np.memmap)
        and matrix.ndim == 2
        and matrix.size > 0
        and matrix.dtype.kind in "biuf"
    )


def _refuse_other_columns(frame: Matrix, name: str) -> None:
    """Name a frame's columns of text, and of dates, which polars would turn into numbers."""
    if not is_frame(frame):
        return
    text, times = [], []
    for position, (label, dtype) in enumerate(zip(frame.columns, frame.dtypes, strict=True)):
        kind = str(dtype).lower()
        if kind.startswith(("date", "time", "duration", "period")):
            times.append(label)
        elif kind.startswith(("object", "str", "categor", "enum")):
            values = frame.iloc[:, position] if hasattr(frame, "iloc") else frame[label]
            if any(isinstance(value, str) for value in values):
                text.append(label)
    for what, labels, verb in (
        ("text", text, "encode them as"),
        ("dates or times", times, "convert them to"),
    ):
        if labels:
            raise ValueError(
                f"{name} has {what} in the columns {labels}. Drop them, move them to the index, "
                f"or {verb} numbers."
            )
