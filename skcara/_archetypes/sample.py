"""The training rows as a distribution: distinct rows, each with its mass.

A weight and a repeated row become the same thing here, so nothing later can tell them apart.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches

from skcara._hulls import Dictionary
from skcara._typing import Array, Floats, Ints, Matrix
from skcara._validation.arrays import as_floats

# Rows are compared in batches of about this many entries, so that the data are never copied whole.
_BATCH_ENTRIES = 2**18


class Sample(NamedTuple):
    hull: Dictionary  # Of the distinct rows. The method works in its scaling, whatever the units.
    mass: Floats  # Positive, with a sum of 1.
    positions: Ints  # Where each row first stands in the data.
    order: Ints  # The rows, in an order that depends on their values alone.

    @classmethod
    def of(cls, X: Matrix, weights: Floats) -> "Sample":
        keys = _keys(X)
        ranked = np.argsort(keys, kind="stable")
        ranked = ranked[weights[ranked] > 0]
        firsts = np.flatnonzero(~_repeats(X, ranked, keys[ranked]))
        mass = np.add.reduceat(weights[ranked], firsts)
        by_position = np.argsort(ranked[firsts])
        positions = ranked[firsts][by_position]
        hull = Dictionary(X if len(positions) == X.shape[0] else X[positions], allow_gram=False)
        return cls(hull, mass[by_position] / mass.sum(), positions, np.argsort(by_position))

    def draw(self, rng: np.random.RandomState, count: int, odds: Floats | float = 1.0) -> Ints:
        """Draw rows in proportion to mass × odds: the same ones, however the data were sorted."""
        chances = (self.mass * odds)[self.order]
        return rng.choice(self.order, count, p=chances / chances.sum())

    def coreset(self, rng: np.random.RandomState, count: int, odds: Floats, kept: Ints) -> "Sample":
        """Return drawn rows that stand for all, by one over their odds, and the `kept` ones."""
        mass = np.bincount(self.draw(rng, count, odds), minlength=len(odds)) / odds
        mass /= mass.sum()
        chosen = mass > 0
        mass[kept], chosen[kept] = self.mass[kept], True
        rows = self.order[chosen[self.order]]
        hull = Dictionary(self.hull.rows[rows], allow_gram=False)
        return Sample(hull, mass[rows] / mass.sum(), rows, np.arange(len(rows)))

    def variance(self) -> float:
        """Return the mean squared distance from a row to the mean, in the scaling."""
        rows = self.hull.rows
        mean = self.mass @ rows
        if self.hull.is_sparse:
            return max(float(self.mass @ self.hull.squared_norms - mean @ mean), 0.0)
        return sum(
            float(self.mass[batch] @ np.square(rows[batch] - mean).sum(axis=1))
            for batch in _batches(rows, len(self.mass))
        )

    def spread(self, weights: sparse.csr_matrix, n_rows: int) -> sparse.csr_matrix:
        """Return weights on the distinct rows as weights on the data's `n_rows`."""
        entries = (weights.data, self.positions[weights.indices], weights.indptr)
        return sparse.csr_matrix(entries, (weights.shape[0], n_rows))


def _keys(X: Matrix) -> Floats:
    """Project the rows on a fixed direction, which keeps their order under a change of units."""
    direction = np.random.default_rng(0).uniform(0.5, 1, X.shape[1]) / X.shape[1]
    if sparse.issparse(X):
        return X @ direction
    # Not by BLAS, whose rounding depends on where a row stands.
    batches = _batches(X, len(X))
    return np.concatenate([(as_floats(X[batch]) * direction).sum(axis=1) for batch in batches])


def _repeats(X: Matrix, ranked: Ints, keys: Floats) -> Array:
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
