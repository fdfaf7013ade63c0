"""Scaled units, in which no tolerance depends on the data's, and atoms copied into them."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._hulls.radii import full_columns, row_sums, runs, sparse_radius
from skcara._numba import compiled, inline
from skcara._numba.vectors import euclidean_norm
from skcara._runtime import require_memory
from skcara._typing import Array, Floats, Matrix
from skcara._validation import as_floats, check_finite, slices

# The squared length of a target in scaled units must leave room for sums and products of its kind.
_FARTHEST_SQUARED = 1e280
# About how many dense vectors of features the scaling and one target in the loop need.
_WORKING_VECTORS = 20
# A sparse product is larger than the dense matrix that it fills, so it is made in this many strips,
# of at least so many entries.
_GRAM_STRIPS, _STRIP_ENTRIES = 64, 2**15
# Flags are made for this many atoms at a time, so that they take little memory.
_ROWS_AT_ONCE = 256


class Scaling(NamedTuple):
    """Coordinates (x − origin) · factors, in which the norm is the plain ℓp norm times `scale`.

    `scale` is a power of two, so scaling is exact. It is every factor, unless features are weighed.
    """

    origin: Floats
    factors: Floats
    scale: float

    @property
    def unit(self) -> float:
        """The length in the data's units of a length of 1 in scaled units."""
        return 1 / self.scale

    @property
    def feature_scale(self) -> Floats:
        """What the norm multiplies each feature by."""
        return self.factors / self.scale

    def apply(self, rows: Matrix, name: str = "X", omit: bool = False) -> Floats:
        """Return `rows` in scaled units, as a new array. With `omit`, NaN goes to the origin."""
        rows = as_floats(rows)
        out = np.empty(rows.shape)
        if not scale_rows(self.origin, self.factors, rows, omit, out, np.empty(len(rows))):
            check_finite(np.nan_to_num(rows) if omit else rows, name)
            raise ValueError(
                f"{name} has a row more than 1e140 times farther from the atoms than they are from "
                "each other, which float64 cannot resolve. Check that both are in the same units."
            )
        return out


def feature_scale_of(feature_weights: Matrix, p: float) -> Floats:
    """Return the factors d with ‖d r‖p = (Σ feature_weights |r|^p)^(1/p)."""
    weights = as_floats(feature_weights)
    return np.where(weights > 0, weights ** (1 / p), 0.0)


def unit_near(length: float) -> float:
    """Return a power of two near `length`, whose reciprocal is finite too."""
    if not math.isfinite(length):
        raise ValueError("The atoms are too far apart for float64. Divide the data by a constant.")
    return math.ldexp(1.0, min(max(math.frexp(length)[1], -1000), 1000))


@inline
def scale_row(
    origin: Floats, factors: Floats, row: Floats, gain: float, omit: bool, out: Floats
) -> float:
    """Write a multiple of one row in scaled units, and return its squared length there."""
    squared = 0.0
    for i in range(len(row)):
        entry = (gain * row[i] - origin[i]) * factors[i]
        out[i] = entry = 0.0 if omit & (entry != entry) else entry
        squared += entry * entry
    return squared


@compiled
def scale_rows(
    origin: Floats, factors: Floats, rows: Floats, omit: bool, out: Floats, squared_norms: Floats
) -> bool:
    """Write the rows in scaled units, and return whether float64 can hold all their squares."""
    representable = True
    for i in range(len(rows)):
        squared_norms[i] = scale_row(origin, factors, rows[i], 1.0, omit, out[i])
        representable &= squared_norms[i] < _FARTHEST_SQUARED
    return representable


class Prepared(NamedTuple):
    """Atoms in units in which their ℓ2 radius is about 1, with their mean in those units."""

    scaling: Scaling
    rows: Matrix
    mean: Floats
    squared_norms: Floats


def require_room(V: Matrix) -> None:
    """Refuse atoms that cannot be worked on in this machine's memory, before any is copied."""
    n_atoms, n_features = V.shape
    n_bytes = 16 * V.nnz if sparse.issparse(V) else 12 * V.size
    remedy = "Use fewer atoms, such as a sample or cluster centres, or a sparse matrix."
    require_memory(n_bytes, f"The working copies of {n_atoms:,} atoms", remedy)
    n_bytes = 8 * _WORKING_VECTORS * n_features
    remedy = "Drop the features that are always zero, or hash them into fewer."
    require_memory(n_bytes, f"Dense working vectors of {n_features:,} features", remedy)


def scale_dense(V: Matrix, feature_scale: Floats | None) -> Prepared:
    """Centre, weigh and scale the atoms."""
    n_atoms, n_features = V.shape
    feature_scale = np.ones(n_features) if feature_scale is None else feature_scale
    rows = np.empty(V.shape)
    if not (V.dtype == rows.dtype and V.flags.c_contiguous and feature_scale.all()):
        rows[:], V = V, rows  # The one copy is converted first, and then moved in place.
        if (skipped := feature_scale == 0).any():
            for part in slices(n_atoms, _ROWS_AT_ONCE):
                _zero_skipped(rows[part], skipped)
    V, offset = as_floats(V), np.zeros(n_features)
    spread = _offset_from_first(V, feature_scale, offset, np.empty(n_features))
    if not math.isfinite(spread):
        check_finite(V, "V")
    # Atoms that are all equal have no spread, so their largest entry sets the unit.
    scale = 1 / unit_near(spread or np.abs(V[0] * feature_scale).max())
    scaling = Scaling(V[0] + offset, scale * feature_scale, scale)
    squared_norms = np.empty(n_atoms)
    scale_rows(scaling.origin, scaling.factors, V, False, rows, squared_norms)
    return Prepared(scaling, rows, np.zeros(n_features), squared_norms)


def scale_sparse(V: Matrix, feature_scale: Floats | None) -> Prepared:
    """Scale the atoms, and centre the features that are stored for every atom.

    Centring any other feature would fill it in, and is not needed: it has a zero, so its mean is
    no larger than its spread.
    """
    V, (n_atoms, n_features) = V.tocsr(), V.shape
    indices = V.indices.astype(np.int32 if n_features < 2**31 else np.int64)
    rows = sparse.csr_matrix((V.data.astype(np.float64), indices, V.indptr.copy()), V.shape)
    rows.sum_duplicates()
    feature_scale = np.ones(n_features) if feature_scale is None else feature_scale
    if not feature_scale.all():
        for values, columns, _ in runs(rows):
            _zero_skipped(values, feature_scale[columns] == 0)
    check_finite(rows, "V")
    full, mean = full_columns(rows), np.zeros(n_features)
    first = rows[0].toarray().ravel() * full
    for values, columns, _ in runs(rows):
        values -= first[columns]
        mean += np.bincount(columns, values / n_atoms, n_features)
    origin = first + mean * full
    shift, mean = origin - first, mean * ~full * feature_scale
    for values, columns, _ in runs(rows):
        values -= shift[columns]
        values *= feature_scale[columns]
    unit = unit_near(sparse_radius(rows, mean, 2.0) or np.abs(first * feature_scale).max())
    rows.data /= unit
    squared_norms = np.concatenate([row_sums(values**2, sizes) for values, _, sizes in runs(rows)])
    scaling = Scaling(origin, feature_scale / unit, 1 / unit)
    return Prepared(scaling, rows, mean / unit, squared_norms)


def sparse_gram(rows: Matrix) -> Floats:
    n_atoms = rows.shape[0]
    gram = np.empty((n_atoms, n_atoms))
    for strip in slices(n_atoms, max(n_atoms // _GRAM_STRIPS, _STRIP_ENTRIES // n_atoms)):
        gram[strip] = (rows @ rows[strip].T).toarray().T
    return gram


def _zero_skipped(values: Floats, skipped: Array) -> None:
    """Zero what the norm skips, NaN included, but leave any infinity there to be refused."""
    values[skipped & ~np.isinf(values)] = 0.0


@compiled
def _offset_from_first(V: Floats, feature_scale: Floats, offset: Floats, scratch: Floats) -> float:
    """Add the mean of V − V[0] to `offset`, and return the greatest ℓ2 distance from V[0].

    Differences keep the digits that a large shift would cost, and are zero for equal atoms.
    """
    share, spread = 1 / len(V), 0.0
    for atom in range(len(V)):
        for i in range(len(offset)):
            scratch[i] = V[atom, i] - V[0, i]
            offset[i] += share * scratch[i]
            scratch[i] *= feature_scale[i]
        distance = euclidean_norm(scratch)
        if not distance < math.inf:
            return math.inf
        spread = distance if distance > spread else spread
    return spread
