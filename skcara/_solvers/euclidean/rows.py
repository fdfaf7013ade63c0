"""Rows of the Gram matrix in one target's own norm, made as its atoms enter.

For a stretch s whose largest entry is t, row a is t² G[a] + Σ (s² − t²) V[a, f] Vᵀ[f]. The sum is
over the features f at which s is not t, so a few gaps cost a few rows.
"""

from typing import NamedTuple

import numpy as np

from skcara._hulls import Dictionary
from skcara._numba.jit import inline, routine
from skcara._solvers.euclidean.pricing import combine
from skcara._typing import Array, Floats, Ints

# The subtraction multiplies the Gram matrix's rounding by t².
_LARGEST_STRETCH = 2.0
# Beyond this many entries of Vᵀ for each row, the loop's batched product is faster.
_ENTRIES_PER_ROW = 2**17


class OwnGram(NamedTuple):
    """Some `features` are unlike the rest, by `changes`. With none, `shared` will do."""

    shared: Floats
    columns: Floats  # Vᵀ
    table: Floats  # A row for each slot of the support.
    features: Ints
    changes: Floats
    weights: Floats  # Scratch.
    n_unlike: int
    factor: float  # t²

    @classmethod
    def of(cls, dictionary: Dictionary, room: int) -> "OwnGram":
        """Without `room`, no target may have a norm of its own."""
        columns, n_features = np.empty((0, 0)), dictionary.n_features if room else 0
        if room:
            columns = dictionary.derive("columns", lambda: dictionary.rows.T.copy())
        table, features = np.empty((room, dictionary.n_atoms)), np.empty(n_features, np.int64)
        changes, weights = np.empty(n_features), np.empty(n_features)
        return cls(dictionary.gram(), columns, table, features, changes, weights, 0, 1.0)


def affordable(dictionary: Dictionary, stretch: Floats) -> Array:
    """Return which targets' rows can be made accurately, and faster than the loop would run."""
    largest = stretch.max(axis=1, keepdims=True)
    counts = np.count_nonzero((stretch != largest) & (dictionary.scaling.factors > 0), axis=1)
    cheap = (counts > 0) & (counts * dictionary.n_atoms <= _ENTRIES_PER_ROW)
    return cheap & (largest[:, 0] <= _LARGEST_STRETCH) & (not dictionary.is_sparse)


@inline
def stretched_by(own: OwnGram, stretch: Floats, factors: Floats) -> OwnGram:
    """Return the Gram matrix under this stretch of a frame with these factors."""
    largest, count = 0.0, 0
    for entry in stretch:
        largest = max(largest, entry)
    for feature in range(len(stretch)):
        own.features[count] = feature
        own.changes[count] = (stretch[feature] - largest) * (stretch[feature] + largest)
        count += (stretch[feature] != largest) & (factors[feature] > 0)
    factor = largest * largest if count else 1.0
    return OwnGram(
        own.shared, own.columns, own.table, own.features, own.changes, own.weights, count, factor
    )


@routine
def set_own_row(own: OwnGram, atom: int, slot: int) -> None:
    for i in range(own.n_unlike):
        own.weights[i] = own.changes[i] * own.columns[own.features[i], atom]
    base, out = own.shared[atom], own.table[slot]
    combine(own.columns, own.features, own.weights, own.n_unlike, own.factor, base, out)
