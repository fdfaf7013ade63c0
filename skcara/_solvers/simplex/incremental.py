"""Incremental pricing in float32, for many steps of one target between calls of the oracle.

A dual for p = ∞ has about as many non-zeros as the support has atoms, and one for p = 1 changes in
about as many features a step. So the scores of all atoms follow from a few float32 columns. They
only propose atoms: the loop proves the answer, and supplies any atom that they overlook.
"""

import math
from typing import NamedTuple

import numpy as np

from skcara._hulls import Hull, PerTarget
from skcara._hulls.pricing import count_under
from skcara._numba import fill, inline, routine, set_scaled
from skcara._solvers.rule import NO_ATOM
from skcara._typing import Array, Floats, Ints

# In scaled units, what float32 may have wrong in the score for a dual of unit ℓ2 length.
_SCORE_NOISE = 1e-6
# A search passes over this many scores at a time, with a few vector instructions.
_SKIPPED = 64
# With a mask, each target needs its own row of starting scores, so the atoms must be this few.
_MOST_MASKED = 2**14


class Prices(NamedTuple):
    """The `scores` of all atoms for the direction `priced`, for one target at a time."""

    columns: Array
    starts: Array  # The scores for a direction of zero, ∞ if forbidden: one row, or one for each.
    feature_scale: Floats  # Empty, or a row for each target.
    scores: Array
    priced: Floats
    features: Ints  # Scratch.
    amounts: Array  # Scratch.

    @classmethod
    def of(cls, hull: Hull, per_target: PerTarget, is_wanted: bool) -> "Prices":
        """Return prices of no atoms if they are not wanted, or the hull cannot be priced so."""
        feature_scale, mask = per_target
        is_wanted &= not (mask and hull.n_atoms > _MOST_MASKED)
        if not is_wanted or (columns := hull.columns32) is None:
            columns, per_target = np.empty((0, 0), np.float32), PerTarget()
        n_features, n_atoms = columns.shape
        starts = np.zeros((len(mask.extents) if mask else 1, n_atoms), np.float32)
        per_target.forbid(starts, math.inf)
        feature_scale = np.empty((1, 0)) if feature_scale is None else feature_scale
        scores, priced = np.empty(n_atoms, np.float32), np.empty(n_features)
        scratch = np.empty(n_features + 3, np.int64), np.empty(n_features + 3, np.float32)
        return cls(columns, starts, feature_scale, scores, priced, *scratch)


@inline
def reset_prices(prices: Prices, row: int) -> None:
    """Start on another target, from a direction of zero."""
    fill(0.0, prices.priced, len(prices.priced))
    starts = prices.starts[min(row, len(prices.starts) - 1)]
    set_scaled(1.0, starts, prices.scores, len(starts))


@routine
def lowest_priced(prices: Prices, row: int, support: Ints, size: int, dual: Floats) -> int:
    """Return the first of the lowest atoms, or NO_ATOM if none clearly beats the support."""
    feature_scale = prices.feature_scale[min(row, len(prices.feature_scale) - 1)]
    length, scores = _reprice(prices, feature_scale, dual), prices.scores
    level, noise = scores[support[0]], _SCORE_NOISE * length
    for i in range(size):
        level = min(level, scores[support[i]])
    gain = _greatest_under(level, scores)
    if not 4 * noise < gain < math.inf:
        return NO_ATOM
    atom = _first_under(np.float32(level - gain + noise), scores)
    return atom if atom < len(scores) else NO_ATOM


@inline
def _greatest_under(level: np.float32, scores: Array) -> np.float32:
    """Return how far the lowest score is under `level`, or 0."""
    most = np.int32(0)  # Positive floats keep their order as integers, whose maximum vectorises.
    for atom in range(len(scores)):
        most = np.int32(max(most, np.float32(level - scores[atom]).view(np.int32)))
    return np.int32(most).view(np.float32)


@inline
def _first_under(ceiling: np.float32, scores: Array) -> int:
    """Return the first atom whose score is at most `ceiling`, or a place past the last."""
    start, end = 0, len(scores)
    while start < end and not count_under(ceiling, scores, start, min(start + _SKIPPED, end)):
        start += _SKIPPED
    while start < end and not scores[start] <= ceiling:
        start += 1
    return start


@inline
def _reprice(prices: Prices, feature_scale: Floats, dual: Floats) -> float:
    """Add the columns in which the dual has changed. Return its ℓ2 length."""
    columns, _, _, scores, _, features, amounts = prices
    count, squared = 0, 0.0
    for i in range(len(dual)):
        entry = dual[i] * feature_scale[i] if len(feature_scale) else dual[i]
        features[count], amounts[count] = i, entry - prices.priced[i]
        count += entry != prices.priced[i]
        prices.priced[i] = entry
        squared += entry * entry
    for i in range(count, count + 3):
        features[i], amounts[i] = features[0], 0
    for i in range(0, count, 4):  # Four columns share each store.
        a, b = columns[features[i]], columns[features[i + 1]]
        c, d = columns[features[i + 2]], columns[features[i + 3]]
        wa, wb, wc, wd = amounts[i], amounts[i + 1], amounts[i + 2], amounts[i + 3]
        for atom in range(len(scores)):
            scores[atom] += wa * a[atom] + wb * b[atom] + wc * c[atom] + wd * d[atom]
    return math.sqrt(squared)
