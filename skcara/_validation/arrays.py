"""Checks on the user's arrays, with errors that name the cause."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skcara._typing import Array, Floats, Matrix
from skcara._validation.gaps import OMIT, check_finite, where
from skcara._validation.labels import is_frame

# Weights rounded to float32, or printed to a few places, should still count as convex.
_ROW_SUM_SLACK = 1e-3
# A slab has about this many entries, and an input with no more than two slabs is converted at once.
_SLAB_ENTRIES = 2**19
# Cutting rows out of a CSC matrix takes a pass over all of it, so it is cut into no more than this.
_MOST_PASSES = 32


def is_domain(value: Any) -> bool:
    return callable(getattr(value, "oracle", None))


def shape_of(value: Any) -> tuple[int, ...]:
    """Return the shape of any array-like, even one that takes no part in NumPy's functions."""
    return tuple(value.shape) if hasattr(value, "shape") else np.asarray(value).shape


def check_matrix(
    matrix: Matrix,
    name: str,
    *,
    finite: bool = True,
    single_row: bool = False,
    nan_policy: str | None = None,
) -> Matrix:
    """Return a real, non-empty, 2-D array or CSR matrix. An array is not copied.

    With `finite=False` the caller looks for NaN itself, in a pass that it makes anyway.
    With `single_row`, a 1-D input is taken as one row.
    `nan_policy` is None where the user has no such option. With "omit", every gap becomes NaN.
    """
    given = matrix
    if not _is_plain(matrix):
        _refuse_cube(matrix, name)
        matrix = _converted(_unmasked(matrix, name, nan_policy), name, single_row)
    matrix = matrix if sparse.issparse(matrix) else np.asarray(matrix)
    if finite:
        check_finite(matrix, name, nan_policy, given)
    return matrix


def as_floats(rows: Matrix) -> Floats:
    """Return a dense, C-ordered, read-only float64 view or copy: the one type that kernels take."""
    if type(rows) is not np.ndarray and sparse.issparse(rows):
        rows = rows.toarray()
    rows = np.asarray(rows, np.float64, order="C")
    view = (rows if rows.flags.aligned else rows.copy()).view()
    view.setflags(write=False)
    return view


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


def _unmasked(matrix: Matrix, name: str, nan_policy: str | None) -> Matrix:
    if not any(map(np.ma.is_masked, matrix if isinstance(matrix, (list, tuple)) else [matrix])):
        return matrix.data if np.ma.isMaskedArray(matrix) else matrix
    matrix = np.ma.asarray(matrix)
    if nan_policy != "omit":
        _refuse_cube(matrix, name)
        mask = np.atleast_2d(matrix.mask)
        raise ValueError(
            f"{name} has masked entries, in {where(mask.sum(axis=1), mask.sum(axis=0), None)}. "
            f"Leave them out, or fill them in with .filled(value).{OMIT if nan_policy else ''}"
        )
    return np.where(matrix.mask, np.nan, matrix.data)


def _converted(matrix: Matrix, name: str, single_row: bool) -> Matrix:
    if is_domain(matrix):
        raise ValueError(
            f"{name} must be a matrix, not a domain such as {type(matrix).__name__}. Only the "
            "functions approximate, project and sparsity_path take a domain, as their V."
        )
    if hasattr(matrix, "iloc") and hasattr(type(matrix), "compute"):  # A frame of Dask's.
        matrix = matrix.compute()
    if hasattr(matrix, "iloc") and _is_numeric(matrix):
        matrix = matrix.to_numpy()  # Far sooner than scikit-learn converts it.
    _refuse_other_columns(matrix, name)
    matrix = with_plain_gaps(matrix)
    if single_row and len(shape_of(matrix)) == 1:
        matrix = matrix.reshape(1, -1) if sparse.issparse(matrix) else np.asarray(matrix)[None]
    if not _is_plain(matrix):
        matrix = check_array(
            matrix, accept_sparse="csr", ensure_all_finite=False, allow_nd=True, input_name=name
        )
    _refuse_cube(matrix, name)
    if matrix.dtype.kind not in "biufO":
        raise ValueError(f"{name} holds {matrix.dtype} values. Convert them to numbers.")
    return matrix.astype(np.float64) if matrix.dtype.kind == "O" else matrix


def with_plain_gaps(values: Any) -> Any:
    """Return what scikit-learn can convert: NaN for `pandas.NA`, and no label that repeats."""
    if hasattr(values, "iloc"):
        if _may_hold_na(values):
            return values.to_numpy(object, na_value=np.nan)
        if values.ndim == 2 and not values.columns.is_unique:
            return values.set_axis(range(values.shape[1]), axis=1)
        return values
    if isinstance(values, (list, tuple)):
        values = np.asarray(values)
    if type(values) is np.ndarray and values.dtype == object and sys.modules.get("pandas"):
        return np.where(sys.modules["pandas"].isna(values), np.nan, values)
    return values


def _refuse_cube(array: Any, name: str) -> None:
    if getattr(array, "ndim", 2) > 2:
        shape = tuple(array.shape)
        raise ValueError(
            f"{name} has dim {len(shape)}, with the shape {shape}, but must be a matrix of "
            f"rows. If its last axis holds the features, as in an image cube, pass "
            f"{name}.reshape(-1, {shape[-1]}); if another does, move it there first with "
            "np.moveaxis. Dense weights fold back into maps with "
            f"W.reshape({', '.join(map(str, shape[:-1]))}, -1)."
        )


def _is_numeric(table: Any) -> bool:
    """Whether all columns of a pandas object hold NumPy's integers or floats."""
    dtypes = [table.dtype] if table.ndim == 1 else set(table.dtypes.to_numpy())
    return all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in dtypes)


def _may_hold_na(table: Any) -> bool:
    """Whether a pandas object may hold gaps that scikit-learn would not convert.

    A sparse column's are the entries that it does not store, unless it is filled with 0.
    """
    if table.ndim == 1:
        return table.dtype == object or not isinstance(table.dtype, np.dtype)
    return any(
        dtype == np.dtype(object) or getattr(dtype, "fill_value", 0) not in {0}
        for dtype in set(table.dtypes)
    )


def _refuse_other_columns(frame: Matrix, name: str) -> None:
    """Name a table's columns of text, and of dates, which polars would turn into numbers."""
    if is_frame(frame):
        columns = zip(frame.columns, frame.dtypes, strict=True)
    elif hasattr(frame, "column_names") and hasattr(frame, "schema"):  # Arrow.
        columns = zip(frame.column_names, frame.schema.types, strict=True)
    else:
        return
    text, times = [], []
    for position, (label, dtype) in enumerate(columns):
        kind = str(dtype).lower()
        if kind.startswith(("date", "time", "duration", "period")):
            times.append(label)
        elif kind.startswith(("object", "str", "large_str", "categor", "enum", "dictionary")):
            values = frame.iloc[:, position] if hasattr(frame, "iloc") else np.asarray(frame[label])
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


class Slabs:
    """Rows of a CSC matrix or a table. Indexing gives an array or CSR, fastest in order."""

    ndim = 2

    def __init__(self, source: Any, n_slabs: int, nan_policy: str | None) -> None:
        self.source, self.shape, self.nan_policy = source, source.shape, nan_policy
        self.height = -(-self.shape[0] // n_slabs)
        self.start, self.slab = 0, self._convert(slice(0, self.height))
        self.dtype = self.slab.dtype

    def __getitem__(self, rows: slice | Array) -> Matrix:
        if not isinstance(rows, slice):
            return self._convert(rows)
        start, stop, _ = rows.indices(self.shape[0])
        if start < self.start or stop > self.start + self.slab.shape[0]:
            self.start, self.slab = (
                start,
                self._convert(slice(start, max(stop, start + self.height))),
            )
        return self.slab[start - self.start : stop - self.start]

    def slabs(self) -> Iterator[Matrix]:
        return (self[start : start + self.height] for start in range(0, self.shape[0], self.height))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(as_floats(self[:]), dtype)

    def _convert(self, rows: slice | Array) -> Matrix:
        if hasattr(self.source, "column_names") and not isinstance(rows, slice):  # Arrow.
            part = self.source.take(rows)
        else:
            part = (self.source.iloc if hasattr(self.source, "iloc") else self.source)[rows]
        return check_matrix(part, "X", finite=False, nan_policy=self.nan_policy)


def check_targets(X: Matrix, nan_policy: str | None, *, single_row: bool = False) -> Matrix:
    """Return an array, a CSR matrix, or `Slabs` in place of a large copy. NaN is not looked for."""
    n_slabs = 0
    if sparse.issparse(X) and X.format == "csc":
        n_slabs = min(X.nnz // _SLAB_ENTRIES, _MOST_PASSES)
    elif _is_table(X):
        n_slabs = X.shape[0] * X.shape[1] // _SLAB_ENTRIES
    if n_slabs > 2:
        return Slabs(X, n_slabs, nan_policy)
    return check_matrix(X, "X", finite=False, single_row=single_row, nan_policy=nan_policy)


def _is_table(X: Matrix) -> bool:
    """Whether this is a table in memory. Others, such as Dask's, cannot be cut by position."""
    if not (is_frame(X) or hasattr(X, "column_names")) or not hasattr(type(X), "shape"):
        return False
    packages = {kind.__module__.partition(".")[0] for kind in type(X).__mro__}
    return not packages.isdisjoint({"pandas", "polars", "pyarrow"})
