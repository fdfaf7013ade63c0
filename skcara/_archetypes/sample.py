"""The training rows as a distribution: distinct rows, each with its share of the sample weight.

A weight and a repeated row become the same thing here, so nothing later can tell them apart.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches

from skcara._hulls import Dictionary
from skcara._typing import Array, Floats, Ints, Matrix
from skcara._validation.arrays import as_floats
from skcara._validation.nonfinite import is_finite

# Rows are compared in batches of about this many entries, so that the data are never copied whole.
_BATCH_ENTRIES = 2**18
# With at most so many features, a step's cost is mostly Python's, which the Gram kernel saves. The
# solver forms that matrix only for up to about 2,000 rows.
_GRAM_FEATURES = 16


class Sample(NamedTuple):
    """Distinct rows, in the coordinates (x − origin) / unit. Gaps are NaN, in dense rows only."""

    rows: Matrix
    mass: Floats  # Positive, with a sum of 1.
    positions: Ints  # Where each row first stands in the data.
    order: Ints  # The rows, in an order that depends on their values alone.
    origin: Floats | float = 0.0
    unit: float = 1.0
    hull: Dictionary | None = None  # Set by `centred`. It shares `rows`.

    @classmethod
    def of(cls, X: Matrix, weights: Floats) -> "Sample":
        keys: Array
        if is_finite(X):
            comparable, keys = X, _keys(X)
        elif not weights.all():  # The gaps may all be in rows that do not count.
            kept = np.flatnonzero(weights)
            sample = cls.of(X[kept], weights[kept])
            return sample._replace(positions=kept[sample.positions])
        else:
            comparable = np.where(np.isnan(X), np.inf, X)
            keys = np.unique(comparable, axis=0, return_inverse=True)[1].ravel()
        ranked = np.argsort(keys, kind="stable")
        ranked = ranked[weights[ranked] > 0]
        firsts = np.flatnonzero(~_repeats(comparable, ranked, keys[ranked]))
        mass, positions = np.add.reduceat(weights[ranked], firsts), ranked[firsts]
        if sparse.issparse(X):  # Sorted, since gradient steps would magnify the order of sums.
            return cls(X[positions], mass / mass.sum(), positions, np.arange(len(mass)))
        by_position = np.argsort(positions)
        positions, mass = positions[by_position], mass[by_position] / mass.sum()
        rows = X if len(positions) == len(X) else X[positions]
        return cls(rows, mass, positions, np.argsort(by_position))

    def centred(self) -> "Sample":
        """Return complete rows in the solvers' scaling, in which their radius is about 1."""
        hull = Dictionary(self.rows, allow_gram=self.rows.shape[1] <= _GRAM_FEATURES)
        origin, unit = hull.scaling.origin, hull.scaling.unit
        return self._replace(rows=hull.rows, origin=origin, unit=unit, hull=hull)

    def draw(self, rng: np.random.RandomState, count: int, odds: Floats | float = 1.0) -> Ints:
        """Draw rows in proportion to mass × odds: the same ones, however the data were sorted."""
        chances = (self.mass * odds)[self.order]
        return rng.choice(self.order, count, p=chances / chances.sum())

    def coreset(self, rng: np.random.RandomState, count: int, odds: Floats, kept: Ints) -> "Sample":
        """Return an importance sample of the rows, and the `kept` ones, in the same coordinates."""
        mass = np.bincount(self.draw(rng, count, odds), minlength=len(odds)) / odds
        mass /= mass.sum()
        chosen = mass > 0
        mass[kept], chosen[kept] = self.mass[kept], True
        rows = self.order[chosen[self.order]]
        return Sample(self.rows[rows], mass[rows] / mass.sum(), rows, np.arange(len(rows)))

    def spread(self, weights: sparse.csr_matrix, n_rows: int) -> sparse.csr_matrix:
        """Return weights on the distinct rows as weights on the data's `n_rows`."""
        entries = (weights.data, self.positions[weights.indices], weights.indptr)
        return sparse.csr_matrix(entries, (weights.shape[0], n_rows)).sorted_indices()

    def deviation(self) -> float:
        """Return the root mean squared distance from a row to the mean, over measured entries."""
        if sparse.issparse(self.rows):
            centred = self.centred()
            mean = self.mass @ centred.rows
            variance = self.mass @ squared_lengths(centred.rows) - mean @ mean
            return centred.unit * float(np.sqrt(max(variance, 0.0)))
        # Differences keep the digits that a large shift would cost, and are 0 for equal rows.
        rows = np.subtract(self.rows, np.fmin.reduce(self.rows), dtype=np.float64)
        unit, is_measured = np.nanmax(rows) or 1.0, ~np.isnan(rows)
        rows[~is_measured] = 0.0
        rows /= unit
        rows -= self.mass @ rows / np.maximum(self.mass @ is_measured, 1e-300)
        rows *= is_measured
        return float(unit * np.sqrt(self.mass @ squared_lengths(rows)))


def squared_lengths(rows: Matrix) -> Floats:
    if sparse.issparse(rows):
        return np.ravel(rows.power(2).sum(axis=1))
    return np.einsum("ij,ij->i", rows, rows)


def _keys(X: Matrix) -> Floats:
    """Project the rows on a fixed direction, which keeps their order under a change of units."""
    direction = np.random.default_rng(0).uniform(0.5, 1, X.shape[1]) / X.shape[1]
    if sparse.issparse(X):
        return X @ direction
    # Not by BLAS, whose rounding depends on where a row stands.
    batches = _batches(X, len(X))
    return np.concatenate([(as_floats(X[batch]) * direction).sum(axis=1) for batch in batches])


def _repeats(X: Matrix, ranked: Ints, keys: Array) -> Array:
    """Return which of the ranked rows equal the one before."""
    repeats = np.r_[False, keys[1:] == keys[:-1]]
    suspects = np.flatnonzero(repeats)
    for batch in _batches(X, len(suspects)):
        at = suspects[batch]
        repeats[at] = np.ravel((X[ranked[at]] != X[ranked[at - 1]]).sum(axis=1)) == 0
    return repeats


def _batches(X: Matrix, count: int) -> list[slice]:
    size = 1 + _BATCH_ENTRIES * X.shape[0] // (X.size + 1)  # A sparse size counts stored entries.
    return list(gen_batches(count, size)) if count else []
