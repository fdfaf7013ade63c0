"""Arithmetic on rows that are dense, sparse, or too many to be copied."""

import numpy as np
from scipy import sparse

from skcara._typing import CSR, Array, Floats, Matrix
from skcara._validation import slices

# A batch of about this many entries stays in the cache.
_BATCH_ENTRIES = 2**17


class ScaledRows:
    """The rows (X − origin) / unit, of which no copy is made.

    Products by `@` have the precision of X, which is enough to choose a step.
    """

    __array_ufunc__ = None  # So that NumPy leaves `array @ rows` to this class.

    def __init__(self, X: Array, mass: Floats) -> None:
        self.X = X.astype(np.result_type(X, np.float32), copy=False)
        self.shape, self.size = X.shape, X.size
        self.origin = (mass.astype(self.X.dtype) @ self.X).astype(np.float64)
        self.unit = float(X.max()) - float(X.min())
        lengths = np.hstack([squared_lengths(self[at]) for at in batches(*X.shape)])
        self.unit, self.squared_lengths = self.unit * lengths.max() ** 0.5, lengths / lengths.max()

    def __getitem__(self, at: Array | slice | list[int]) -> Floats:
        return (self.X[at] - self.origin) / self.unit

    def __matmul__(self, other: Floats) -> Floats:
        return (self.X @ other.astype(self.X.dtype) - self.origin @ other) / self.unit

    def __rmatmul__(self, weights: Floats) -> Floats:
        of_origin = np.multiply.outer(weights.sum(axis=-1), self.origin)
        return (weights.astype(self.X.dtype) @ self.X - of_origin) / self.unit


def products(rows: Matrix, other: Floats) -> Floats:
    """Return `rows @ other` in float64."""
    if not isinstance(rows, ScaledRows):
        return rows @ other
    parts = [rows.X[at].astype(np.float64, copy=False) @ other for at in batches(*rows.shape)]
    return (np.vstack(parts) - rows.origin @ other) / rows.unit


def combined(weights: CSR, rows: Matrix) -> Matrix:
    """Return `weights @ rows`, reading only the rows that have weight."""
    if not isinstance(rows, ScaledRows):
        return weights @ rows
    used = np.unique(weights.indices)
    return weights[:, used] @ rows[used]


def spread(weights: CSR, positions: Array, n_rows: int) -> CSR:
    """Return weights on some rows as weights on all `n_rows`, among which they have `positions`."""
    entries = (weights.data, positions[weights.indices], weights.indptr)
    return sparse.csr_matrix(entries, (weights.shape[0], n_rows)).sorted_indices()


def squared_lengths(rows: Matrix) -> Floats:
    if isinstance(rows, ScaledRows):
        return rows.squared_lengths
    if sparse.issparse(rows):
        return np.ravel(rows.power(2).sum(axis=1))
    return np.einsum("ij,ij->i", rows, rows)


def at_unit_length(rows: Matrix) -> Matrix:
    """Return the rows divided by their lengths. A row of zeros stays."""
    factors = 1 / np.sqrt(squared_lengths(rows).clip(1e-300))
    return sparse.diags(factors) @ rows if sparse.issparse(rows) else factors[:, None] * rows


def batches(n_rows: int, row_entries: int) -> list[slice]:
    return slices(n_rows, 1 + _BATCH_ENTRIES // max(row_entries, 1))
