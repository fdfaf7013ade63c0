"""Rows of the Gram matrix in one target's own norm, made as its atoms enter.

For factors s whose largest entry is t, row a is t² G[a] + Σ (s² − t²) V[a, f] Vᵀ[f]. The sum is
over the features f at which s is not t, so a few gaps cost a few rows.
"""

from typing import NamedTuple

import numpy as np

from skcara._hulls import Dictionary
from skcara._numba.jit import inline
from skcara._numba.vectors import dot, largest_magnitude
from skcara._solvers.wolfe.pricing import combine
from skcara._typing import Array, Floats, Ints

# The subtraction multiplies the Gram matrix's rounding by t².
_LARGEST_FACTOR = 2.0
# Beyond this many entries of Vᵀ for each row, the loop's batched product is faster.
_ENTRIES_PER_ROW = 2**17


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
        table = np.empty((room, dictionary.n_atoms))
        features, vectors = (
            np.empty(dictionary.n_features, np.int64),
            np.empty((2, dictionary.n_features)),
        )
        return cls(dictionary.gram, dictionary.columns, feature_scale, table, features, *vectors)


def affordable(dictionary: Dictionary, feature_scale: Floats) -> Array:
    """Return which targets' rows can be made accurately, and faster than the loop would run."""
    largest = feature_scale.max(axis=1, keepdims=True)
    counts = np.count_nonzero((feature_scale != largest) & (dictionary.scaling.factors > 0), axis=1)
    cheap = (counts > 0) & (counts * dictionary.n_atoms <= _ENTRIES_PER_ROW)
    return cheap & (largest[:, 0] <= _LARGEST_FACTOR) & (not dictionary.is_sparse)


@inline
def turn_to_target(
    own: OwnGram, row: int, factors: Floats, point: Floats
) -> tuple[float, float, int]:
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
