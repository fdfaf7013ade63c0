"""The training rows as a distribution: distinct rows, each with its share of the sample weight.

A weight and a repeated row become the same thing here, so nothing later can tell them apart.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._archetypes.rows import ScaledRows, batches, squared_lengths
from skcara._hulls import Dictionary
from skcara._typing import Array, Floats, Ints, Matrix
from skcara._validation import as_floats

# With at most so many features, a step's cost is mostly Python's, which a Gram matrix saves. The
# solver forms that matrix only for up to about 2,000 rows.
_GRAM_FEATURES = 16
# Dense rows are large if they have so many entries, rows and features.
_LARGE_SIZE, _LARGE_SHAPE = 2**22, (2048, 192)


class Sample(NamedTuple):
    """Distinct rows, in the coordinates (x − origin) / unit.

    Only dense rows may have missing values, which are NaN. Those rows come last.
    """

    rows: Matrix
    mass: Floats  # Positive, with a sum of 1.
    positions: Ints  # Where each row first stands in the data.
    order: Ints  # The rows, in an order that depends on their values alone.
    origin: Floats | float = 0.0
    unit: float = 1.0
    hull: Dictionary | None = None  # Set by `centred`. It shares `rows`.
    equals: Ints | None = None  # For each row of the data, its distinct row, or -1 at weight 0.

    @classmethod
    def of(cls, X: Matrix, weights: Floats) -> "Sample":
        positions, mass, equals, is_incomplete = distinct_rows(X, weights)
        # Sparse rows stay ranked, since gradient steps would magnify the order of sums.
        moved, order = np.arange(len(mass)), np.arange(len(mass))
        if not sparse.issparse(X):
            moved = np.argsort(positions + X.shape[0] * is_incomplete[positions])
            order[moved] = np.arange(len(mass))
        positions, equals = positions[moved], np.append(order, -1)[equals]
        rows = X if np.array_equal(positions, np.arange(X.shape[0])) else X[positions]
        return cls(rows, mass[moved] / mass.sum(), positions, order, equals=equals)

    @property
    def is_large(self) -> bool:
        is_big = self.rows.size >= _LARGE_SIZE and not sparse.issparse(self.rows)
        return is_big and bool(np.greater_equal(self.rows.shape, _LARGE_SHAPE).all())

    def centred(self) -> "Sample":
        """Return complete rows in the solvers' scaling, in which their radius is about 1."""
        if self.is_large:
            rows = ScaledRows(self.rows, self.mass)
            return self._replace(rows=rows, origin=rows.origin, unit=rows.unit)
        hull = Dictionary(self.rows, allow_gram=self.rows.shape[1] <= _GRAM_FEATURES)
        origin, unit = hull.scaling.origin, hull.scaling.unit
        return self._replace(rows=hull.rows, origin=origin, unit=unit, hull=hull)

    def draw(self, rng: np.random.RandomState, count: int, odds: Floats | float = 1.0) -> Ints:
        """Draw rows in proportion to mass × odds: the same ones, however the data were sorted."""
        chances = (self.mass * odds)[self.order]
        return rng.choice(self.order, count, p=chances / chances.sum())

    def thinned(self, count: int) -> tuple[Ints, Floats]:
        """Return at most `count` rows, evenly spaced by mass, and the masses they stand for."""
        if len(self.mass) <= count:
            return self.order, self.mass[self.order]
        at = np.searchsorted(np.cumsum(self.mass[self.order]), (np.arange(count) + 0.5) / count)
        at, counts = np.unique(at, return_counts=True)
        return self.order[at], counts / count

    def coreset(self, rng: np.random.RandomState, count: int, odds: Floats, kept: Ints) -> "Sample":
        """Return an importance sample of the rows, and the `kept` ones, in the same coordinates."""
        mass = np.bincount(self.draw(rng, count, odds), minlength=len(odds)) / odds
        mass /= mass.sum()
        chosen = mass > 0
        mass[kept], chosen[kept] = self.mass[kept], True
        rows = self.order[chosen[self.order]]
        return Sample(self.rows[rows], mass[rows] / mass.sum(), rows, np.arange(len(rows)))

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


def distinct_rows(X: Matrix, weights: Floats) -> tuple[Ints, Floats, Ints, Array]:
    """Return each distinct row's position and weight, and each row's distinct row and any NaN."""
    keys, patterns, equals = _keys(X), np.zeros(X.shape[0]), np.full(X.shape[0], -1)
    if (is_incomplete := np.isnan(keys) & (weights > 0)).any():
        some = X[is_incomplete]
        keys[is_incomplete] = _keys(np.nan_to_num(some))
        patterns[is_incomplete] = _keys(np.isnan(some))
    ranked = np.lexsort([keys, patterns] if patterns.any() else [keys])
    ranked = ranked[weights[ranked] > 0]
    is_first = ~_repeats(X, ranked, keys[ranked])
    equals[ranked], starts = is_first.cumsum() - 1, np.flatnonzero(is_first)
    return ranked[starts], np.add.reduceat(weights[ranked], starts), equals, is_incomplete


def _keys(X: Matrix) -> Floats:
    """Project the rows on a fixed direction, which keeps their order under a change of units."""
    direction = np.random.default_rng(0).uniform(0.5, 1, X.shape[1]) / X.shape[1]
    if sparse.issparse(X):
        return X @ direction
    # Not by BLAS, whose rounding depends on where a row stands.
    return np.hstack([(as_floats(X[at]) * direction).sum(axis=1) for at in batches(*X.shape)])


def _repeats(X: Matrix, ranked: Ints, keys: Array) -> Array:
    """Return which of the ranked rows equal the one before."""
    repeats = np.r_[False, keys[1:] == keys[:-1]]
    suspects = np.flatnonzero(repeats)
    for batch in batches(len(suspects), X.size // X.shape[0]):  # A sparse size is what is stored.
        rows, before = X[ranked[suspects[batch]]], X[ranked[suspects[batch] - 1]]
        differs = rows != before
        if not sparse.issparse(X):
            differs &= (rows == rows) | (before == before)  # Two missing values are alike.
        repeats[suspects[batch]] = np.ravel(differs.sum(axis=1)) == 0
    return repeats
