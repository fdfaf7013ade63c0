"""Sparse atoms without the features that none of them uses, of which hashed text has millions.

On those features a target's residual is the target itself, whatever its weights. So they fold into
one last feature, which holds their ℓp length and is zero in every atom. No error changes.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._hulls.scaling import feature_scale_of
from skcara._runtime import require_memory
from skcara._typing import Array, Floats, Ints, Matrix

# Folding fewer features than this, or under half of them, saves less than it costs.
_LEAST_UNUSED = 2**10


class _Entries(NamedTuple):
    rows: Ints
    columns: Ints
    values: Floats

    def where(self, chosen: Array) -> "_Entries":
        return _Entries(self.rows[chosen], self.columns[chosen], self.values[chosen])


class Folding:
    """`places` has the position of each feature once they are folded."""

    def __init__(self, used: Ints, n_features: int, weights: Floats | None) -> None:
        self.used, self.weights = used, weights
        self.places = np.full(n_features, len(used), np.int32)
        self.places[used] = np.arange(len(used))
        self.n_counted = n_features - len(used)  # Of the folded features, those in the norm.
        if weights is not None:
            self.n_counted = int(np.count_nonzero(weights) - np.count_nonzero(weights[used]))

    @staticmethod
    def of(V: Matrix, weights: Floats | None) -> "Folding | None":
        """Return the folding for CSR atoms with these feature weights, if it is worth having."""
        n_features = V.shape[1]
        if not sparse.issparse(V) or n_features <= _LEAST_UNUSED:
            return None
        what = f"A table of {n_features:,} features"
        require_memory(5 * n_features, what, "Hash them into fewer.")
        is_used = np.zeros(n_features, bool)
        is_used[V.indices] = True
        if n_features - np.count_nonzero(is_used) < max(_LEAST_UNUSED, n_features // 2):
            return None
        return Folding(np.flatnonzero(is_used), n_features, weights)

    def atoms(self, V: Matrix) -> tuple[Matrix, Floats | None]:
        """Return the folded atoms and their feature weights."""
        shape = V.shape[0], len(self.used) + 1
        atoms = sparse.csr_matrix((V.data, self.places.take(V.indices), V.indptr), shape, copy=True)
        if self.weights is None:
            return atoms, None
        return atoms, np.append(self.weights[self.used], float(self.n_counted > 0))

    def targets(self, X: Matrix, p: float, omit: bool) -> Floats:
        """Return folded targets. With `omit`, the last feature is NaN if all those in it are."""
        kept, aside = self._split(X)
        rows, columns, values = aside
        out = np.zeros((X.shape[0], len(self.used) + 1))
        out[kept.rows, self.places[kept.columns]] = kept.values
        out[:, -1] = self._lengths(aside, len(out), p)[0]
        if omit:
            is_missing = np.isnan(values) & (self._feature_scale(columns, p) > 0)
            n_missing = np.bincount(rows[is_missing], minlength=len(out))
            out[n_missing == max(self.n_counted, 1), -1] = np.nan
        refused = np.isinf(values) if omit else ~np.isfinite(values)
        out[rows[refused], -1] = values[refused]  # So that the block's own check refuses them.
        return out

    def duals(self, folded: Floats, X: Matrix, p: float) -> Floats:
        """Return vectors of the same dual norm that prove the same bounds on all features."""
        out, aside = np.zeros(X.shape), self._split(X)[1]
        out[:, self.used] = folded[:, :-1]
        slopes = self._lengths(aside, len(out), p)[1]
        out[aside.rows, aside.columns] = folded[aside.rows, -1] * slopes
        return out

    def _split(self, X: Matrix) -> tuple[_Entries, _Entries]:
        """Return the non-zeros on the features that atoms use, and those on the others."""
        if sparse.issparse(X):
            X = X.astype(np.float64)
            X.sum_duplicates()
            entries = _Entries(np.arange(X.shape[0]).repeat(np.diff(X.indptr)), X.indices, X.data)
        else:
            rows, columns = X.nonzero()
            entries = _Entries(rows, columns, np.asarray(X[rows, columns], np.float64))
        kept = self.places[entries.columns] < len(self.used)
        return entries.where(kept), entries.where(~kept)

    def _lengths(self, entries: _Entries, n_rows: int, p: float) -> tuple[Floats, Floats]:
        """Return the length of each row's finite entries, and its derivative by each entry."""
        rows, feature_scale = entries.rows, self._feature_scale(entries.columns, p)
        values = np.where(np.isfinite(entries.values), entries.values, 0.0) * feature_scale
        largest = np.full(n_rows, np.finfo(float).tiny)
        np.maximum.at(largest, rows, np.abs(values))
        shares = np.abs(values) / largest[rows]
        sums = np.bincount(rows, shares**p, n_rows)
        slopes = shares ** (p - 1) * np.maximum(sums[rows], 1) ** (1 / p - 1)
        return largest * sums ** (1 / p) * (sums > 0), slopes * np.sign(values) * feature_scale

    def _feature_scale(self, columns: Ints, p: float) -> Floats:
        weights = np.ones(len(columns)) if self.weights is None else self.weights[columns]
        return feature_scale_of(weights, p)
