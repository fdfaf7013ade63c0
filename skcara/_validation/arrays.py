"""Checks on the user's arrays, with errors that name the cause."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from skcara._typing import CSR, Array, Floats, Matrix
from skcara._validation.containers import in_memory, is_table, numbers_of, shape_of, take_rows
from skcara._validation.nonfinite import OMIT, check_finite, where

# Weights rounded to float32, or printed to a few places, should still count as convex.
_ROW_SUM_SLACK = 1e-3
# A slab has about this many entries. An input of up to two slabs is converted whole.
_SLAB_ENTRIES = 2**19
# Cutting rows out of a CSC matrix takes a pass over all of it, so it is cut into no more than this.
_MOST_PASSES = 32


def is_domain(value: Any) -> bool:
    return callable(getattr(value, "oracle", None))


def check_matrix(
    matrix: Any, name: str, finite: bool = True, single_row: bool = False, nan_policy: Any = None
) -> Matrix:
    """Return a real, non-empty, 2-D array or CSR matrix. An array is not copied.

    With `finite=False` the caller looks for NaN itself, in a pass that it makes anyway.
    With `single_row`, a 1-D input is taken as one row.
    `nan_policy` is None where the user has no such option. With "omit", missing values are NaN.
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
    """Return a dense, C-ordered, read-only float64 view or copy: what compiled functions take."""
    if type(rows) is not np.ndarray and sparse.issparse(rows):
        rows = rows.toarray()
    return read_only(rows, np.float64)


def read_only(values: Matrix, dtype: type) -> Array:
    """Return a C-ordered, aligned, read-only view or copy, so that one type is compiled for."""
    values = np.asarray(values, dtype, order="C")
    view: Array = (values if values.flags.aligned else values.copy()).view()
    view.setflags(write=False)
    return view


def check_weights(weights: Matrix, name: str, n_atoms: int) -> CSR:
    """Return a canonical float64 CSR copy of convex weights, with rows that sum to 1."""
    weights = check_matrix(weights, name, single_row=True)
    if weights.shape[1] != n_atoms:
        raise ValueError(f"{name} has {weights.shape[1]} columns, but there are {n_atoms} atoms.")
    weights = sparse.csr_matrix(weights.astype(np.float64))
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
    is_matrix = type(matrix) in (np.ndarray, np.memmap) and matrix.ndim == 2
    return is_matrix and matrix.size > 0 and matrix.dtype.kind in "biuf"


def has_masked(value: Any) -> bool:
    """Unlike `np.ma.is_masked`, this is not misled by a column named `_mask`."""
    return np.ma.isMaskedArray(value) and np.ma.is_masked(value)


def _unmasked(matrix: Matrix, name: str, nan_policy: str | None) -> Matrix:
    if not any(map(has_masked, matrix if isinstance(matrix, (list, tuple)) else [matrix])):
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
    matrix = numbers_of(matrix, name)
    if single_row and len(shape_of(matrix)) == 1:
        matrix = matrix.reshape(1, -1) if sparse.issparse(matrix) else np.asarray(matrix)[None]
    if not _is_plain(matrix):
        matrix = check_array(matrix, "csr", ensure_all_finite=False, allow_nd=True, input_name=name)
    _refuse_cube(matrix, name)
    if matrix.dtype.kind not in "biufO":
        raise ValueError(f"{name} holds {matrix.dtype} values. Convert them to numbers.")
    return matrix.astype(np.float64) if matrix.dtype.kind == "O" else matrix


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


class Slabs:
    """A CSC matrix or a table, converted one run of rows (a slab) at a time and never whole.

    Indexing gives an array or a CSR matrix, and is fastest in the order of the rows.
    """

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
            rows = slice(start, max(stop, start + self.height))
            self.start, self.slab = start, self._convert(rows)
        return self.slab[start - self.start : stop - self.start]

    def slabs(self) -> Iterator[Matrix]:
        return (self[start : start + self.height] for start in range(0, self.shape[0], self.height))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(as_floats(self[:]), dtype)

    def _convert(self, rows: slice | Array) -> Matrix:
        part = take_rows(self.source, rows)
        return check_matrix(part, "X", finite=False, nan_policy=self.nan_policy)


def check_targets(X: Matrix, nan_policy: str | None, *, single_row: bool = False) -> Matrix:
    """Return an array, a CSR matrix, or `Slabs` in place of a large copy. NaN is not looked for."""
    X, n_slabs = in_memory(X), 0
    if sparse.issparse(X) and X.format == "csc":
        n_slabs = min(X.nnz // _SLAB_ENTRIES, _MOST_PASSES)
    elif is_table(X):
        n_slabs = X.shape[0] * X.shape[1] // _SLAB_ENTRIES
    if n_slabs > 2:
        return Slabs(X, n_slabs, nan_policy)
    return check_matrix(X, "X", finite=False, single_row=single_row, nan_policy=nan_policy)
