"""The linear oracle on rows of the Gram matrix.

Atoms are dealt to LANES lanes by their index. One running minimum for each lane finds the best
atom, and with it a shortlist of others that are nearly as good: multiple pricing.

A target with a norm of its own gets its own Gram rows, made as its atoms enter. For factors s whose
largest is t, row a is t² G[a] + Σ (s² − t²) V[a, f] Vᵀ[f]. The sum is over the features f at which
s is not t, so a few missing values cost a few rows.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from skcara._hulls import Dictionary
from skcara._numba import inline, routine, simd
from skcara._numba.simd import aligned_zeros, if_less, load, store, zeros
from skcara._numba.vectors import dot, largest_magnitude
from skcara._typing import Array, Floats, Ints

LANES, NO_ATOM = 32, -1
# The subtraction multiplies the Gram matrix's rounding by t².
_LARGEST_FACTOR = 2.0
# Beyond this many entries of Vᵀ for each row, the loop's batched product is faster.
_ENTRIES_PER_ROW = 2**17


class Shortlist(NamedTuple):
    """The best atom of each lane, as of the last full pricing.

    Steps among these few cost little, and reach the same point. Inside the hull, other lanes would
    reach it by other atoms, and so change what a stored model gives.
    """

    atoms: Ints
    gram: Floats  # For each slot of the support, its products with the listed atoms.
    products: Floats  # The target's.
    scores: Floats

    @classmethod
    def empty(cls, room: int) -> "Shortlist":
        table = aligned_zeros(room + 2, LANES)
        return cls(np.zeros(LANES, np.int64), table[2:], table[0], table[1])


def padded(rows: Floats, value: float = 0.0, most: int = LANES - 1) -> Floats:
    """Align rows over at most `most` atoms, and fill their last lanes: one loop then serves all."""
    if rows.shape[1] > most:
        return rows
    wide = aligned_zeros(len(rows), rows.shape[1] + -rows.shape[1] % LANES)
    wide[:, : rows.shape[1]], wide[:, rows.shape[1] :] = rows, value
    return wide


@routine
def combine(
    table: Floats, rows: Ints, weights: Floats, size: int, factor: float, base: Floats, out: Floats
) -> None:
    """Write the weighted sum of `size` rows of the table, plus a multiple of `base`."""
    last = len(base) - LANES
    for first in range(0, len(base), LANES):
        start = first if first < last else last  # The last run overlaps the one before.
        sums = factor * load(base, start, LANES)
        for i in range(size):
            sums += weights[i] * load(table[np.uint64(rows[i])], start, LANES)
        store(out, start, sums)


@routine
def lowest_score(scores: Floats, level: float, tie: float, lanes: Floats) -> tuple[Any, float]:
    """Return the first atom within `tie` of the least score, and that score.

    The atom is NO_ATOM if no score is under `level`. Otherwise `lanes` gets the best of each lane.
    """
    lows = load(scores, 0, LANES)
    for start in range(LANES, len(scores), LANES):
        entries = load(scores, start, LANES)
        lows = if_less(entries, lows, entries, lows)
    least = simd.lane_minimum(lows)
    if not least < level:
        return NO_ATOM, level
    ceilings, firsts = lows + tie, zeros(LANES)
    for start in range(len(scores) - LANES, -1, -LANES):
        firsts = if_less(ceilings, load(scores, start, LANES), firsts, np.float64(start))
    firsts += simd.lane_numbers(LANES)
    store(lanes, 0, firsts)
    tied = if_less(zeros(LANES) + (least + tie), lows, math.inf, firsts)
    return np.int64(simd.lane_minimum(if_less(lows, level, tied, math.inf))), least


@routine
def gather(atoms: Ints, values: Floats, out: Floats) -> None:
    """Write the values of the listed atoms."""
    for lane in range(LANES):
        out[lane] = values[np.uint64(atoms[lane])]


class OwnGram(NamedTuple):
    """Room for the rows of one target at a time, whose `features` differ from t by `changes`."""

    shared: Floats
    columns: Floats  # Vᵀ
    feature_scale: Floats  # A row for each target.
    table: Floats  # A row for each slot of the support.
    features: Ints
    changes: Floats
    weights: Floats  # Scratch.

    @classmethod
    def of(cls, dictionary: Dictionary, feature_scale: Floats, room: int) -> "OwnGram":
        gram, columns = padded(dictionary.gram), padded(dictionary.columns)
        table, features = np.empty((room, gram.shape[1])), np.empty(len(columns), np.int64)
        return cls(gram, columns, feature_scale, table, features, *np.empty((2, len(columns))))


def affordable(dictionary: Dictionary, feature_scale: Floats) -> Array:
    """Return which targets' rows can be made accurately, and faster than the loop would run."""
    largest = feature_scale.max(axis=1, keepdims=True)
    counts = np.count_nonzero((feature_scale != largest) & (dictionary.scaling.factors > 0), axis=1)
    cheap = (counts > 0) & (counts * dictionary.n_atoms <= _ENTRIES_PER_ROW)
    return cheap & (largest[:, 0] <= _LARGEST_FACTOR) & (not dictionary.is_sparse)


@inline
def apply_norm(own: OwnGram, row: int, factors: Floats, point: Floats) -> tuple[float, float, int]:
    """Apply a target's factors to its `point`, and list the features that count and are not at t.

    Return the point's squared length, t², and the number of those features.
    """
    scale, count = own.feature_scale[row], 0
    largest = largest_magnitude(scale)
    for feature in range(len(scale)):
        point[feature] *= scale[feature]
        own.features[count] = feature
        own.changes[count] = (scale[feature] - largest) * (scale[feature] + largest)
        count += (scale[feature] != largest) & (factors[feature] > 0)
    return dot(point, point, len(point)), largest * largest if count else 1.0, count


@inline
def set_own_row(own: OwnGram, n_unlike: int, t_squared: float, atom: int, slot: int) -> None:
    if n_unlike:
        for i in range(n_unlike):
            own.weights[i] = own.changes[i] * own.columns[own.features[i], atom]
        base, out = own.shared[atom], own.table[slot]
        combine(own.columns, own.features, own.weights, n_unlike, t_squared, base, out)
