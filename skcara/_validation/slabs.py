"""Targets that are stored by column, converted a run of rows at a time and never whole."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from skcara._typing import Array, Floats, Matrix
from skcara._validation.arrays import as_floats, check_matrix
from skcara._validation.labels import is_frame

# A slab has about this many entries, and an input with no more than two slabs is converted at once.
_SLAB_ENTRIES = 2**19
# Cutting rows out of a CSC matrix takes a pass over all of it, so it is cut into no more than this.
_MOST_PASSES = 32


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
