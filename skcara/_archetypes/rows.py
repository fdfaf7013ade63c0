"""Arithmetic on rows that are dense, sparse, or too many to be copied."""

import functools

import numpy as np
from scipy import sparse

from skcara._typing import Array, Floats, Matrix

# A batch of about this many entries stays in the cache.
_BATCH_ENTRIES = 2**17


class ScaledRows:
    """The rows (X − origin) / unit, in float64. A product makes them a batch at a time."""

    __array_ufunc__ = None  # So that NumPy leaves `array @ rows` to this class.

    def __init__(self, X: Array, mass: Floats) -> None:
        self.X, self.shape, self.size = X, X.shape, X.size
        self._batches = batches(*X.shape)
        self.origin, self.unit = np.zeros(X.shape[1]), 1.0
        self.origin = mass @ self
        self.unit = max(X.max() - self.origin.min(), self.origin.max() - X.min())
        self.squared_lengths = np.hstack([squared_lengths(self[at]) for at in self._batches])
        radius = np.sqrt(self.squared_lengths.max())
        self.unit, self.squared_lengths = self.unit * radius, self.squared_lengths / radius**2

    def __getitem__(self, at: Array | slice | list[int]) -> Floats:
        return self._centred(at) / self.unit

    def __matmul__(self, other: Floats) -> Floats:
        other = other / self.unit
        return np.concatenate([self._centred(at) @ other for at in self._batches])

    def __rmatmul__(self, weights: Floats) -> Floats:
        parts = (weights[..., at] @ self._centred(at) for at in self._batches)
        return functools.reduce(np.add, parts) / self.unit

    def _centred(self, at: Array | slice | list[int]) -> Floats:
        rows = self.X[at].astype(np.float64)
        rows -= self.origin
        return rows


def combined(weights: sparse.csr_matrix, rows: Matrix) -> Matrix:
    """Return `weights @ rows`, reading only the rows that have weight."""
    if not isinstance(rows, ScaledRows):
        return weights @ rows
    used = np.unique(weights.indices)
    return weights[:, used] @ rows[used]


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
    size = 1 + _BATCH_ENTRIES // max(row_entries, 1)
    return [slice(start, start + size) for start in range(0, n_rows, size)]
