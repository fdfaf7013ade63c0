"""Sparse targets on few atoms at p = 2, solved in the atoms' span and never made dense.

With an orthonormal basis Q of the span of k atoms, a target x becomes its k coordinates xQ, and
one more for the length of x − xQQᵀ, which is 0 in every atom. No ℓ2 distance to a blend changes.
"""

import math
from dataclasses import replace
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from skcara._engine.problem import Targets
from skcara._engine.reductions import Reduction
from skcara._engine.result import Solution
from skcara._hulls import Dictionary, Hull
from skcara._numba import compiled
from skcara._numba.simd import aligned_zeros, load, store, zeros
from skcara._numba.vectors import dot, euclidean_norm, fill, urange
from skcara._objectives import row_norms
from skcara._solvers import Block
from skcara._typing import Array, Floats
from skcara._validation import Options, is_finite
from skcara._validation.arrays import as_floats, read_only

# The basis is worth making for this many atoms at most, with this many features for each at least.
_MOST_ATOMS, _FEATURES_PER_ATOM = 128, 8
# It is dense, so it may have no more entries than this.
_MOST_ENTRIES = 2**24
# Coordinates are not centred, so they lose the digits of atoms that are many radii from the origin.
_MOST_RADII = 8
# A difference of squares that is under this share of them is measured again, in the features.
_CANCELLED = 1e-2
# Coordinates are summed this many at a time, in registers.
_PACK = 8


class SpanBasis(NamedTuple):
    """Orthonormal columns that span the weighted atoms, padded with 0, and the atoms in them."""

    vectors: Floats
    hull: Dictionary


_BASES: WeakKeyDictionary[Dictionary, SpanBasis | None] = WeakKeyDictionary()


def basis_for(hull: Hull, targets: Targets, options: Options) -> SpanBasis | None:
    """Return the basis in which a call is solved, or None if its targets are to be made dense."""
    X = targets.X
    if type(X) is np.ndarray or options.p != 2 or targets.feature_weights is not None:
        return None
    most = min(_MOST_ATOMS, hull.n_features / _FEATURES_PER_ATOM, _MOST_ENTRIES / hull.n_features)
    if hull.n_atoms > most or hull.folding or not (sparse.issparse(X) or sparse.issparse(X[:1])):
        return None
    return _basis(hull.as_dictionary()) if options.nan_policy != "omit" or is_finite(X) else None


def _basis(hull: Dictionary) -> SpanBasis | None:
    if hull not in _BASES:
        n_atoms, n_features, scaling = hull.n_atoms, hull.n_features, hull.scaling
        mean = scaling.origin * scaling.factors + hull.mean
        basis = None
        if np.linalg.norm(mean) <= _MOST_RADII * hull.radius(2.0) * scaling.scale:
            atoms = np.nan_to_num(as_floats(hull.source)) * scaling.factors
            vectors = aligned_zeros(n_features, n_atoms + -n_atoms % _PACK)
            vectors[:, :n_atoms] = np.linalg.qr(atoms.T)[0]
            coordinates = np.column_stack([atoms @ vectors * scaling.unit, np.zeros(n_atoms)])
            basis = SpanBasis(vectors, Dictionary(coordinates, hull.allow_gram))
        _BASES[hull] = basis
    return _BASES[hull]


class AtomSpan(Reduction):
    @staticmethod
    def applies(block: Block) -> bool:
        """`basis_for` has decided, since it also sets the size of the blocks."""
        return type(block.targets) is not np.ndarray and block.hull.folding is None

    def forward(self) -> Block:
        block, X = self.block, self.block.targets
        self.vectors, hull = cast(SpanBasis, _basis(block.dictionary))
        self.feature_scale = block.hull.scaling.feature_scale
        coordinates = np.empty((block.n_targets, hull.n_features))
        entries = as_floats(X.data), read_only(X.indices, np.int32), read_only(X.indptr, np.int64)
        _project(entries, self.feature_scale, self.vectors, np.zeros(X.shape[1]), coordinates)
        return replace(block, hull=hull, targets=as_floats(coordinates))

    def backward(self, solution: Solution) -> None:
        """The dual's last coordinate is along what each target has outside the span."""
        if solution.dual is None:
            return
        Q, outside = self.vectors, as_floats(self.block.targets) * self.feature_scale
        for _ in range(2):  # The second pass removes the rounding of the first.
            outside -= outside @ Q @ Q.T
        lengths = row_norms(outside, 2)[:, None]
        outside *= solution.dual[:, -1:] / np.where(lengths > 0, lengths, np.inf)
        solution.dual = (solution.dual[:, :-1] @ Q.T + outside) * self.feature_scale


@compiled
def _project(
    rows: tuple[Array, ...], feature_scale: Floats, basis: Floats, dense: Floats, out: Floats
) -> None:
    """Write the coordinates of CSR rows, which may repeat an entry. `dense` is 0 between rows."""
    (data, indices, indptr), k = rows, basis.shape[1]
    for row in range(len(out)):
        coordinates, squared, entries = out[row], 0.0, urange(indptr[row], indptr[row + 1])
        for at in entries:
            feature = np.uint32(indices[at])
            value = data[at] * feature_scale[feature]
            squared += value * (value + 2 * dense[feature])
            dense[feature] += value
        for start in range(0, k, _PACK):
            sums = zeros(_PACK)
            for at in entries:
                feature = np.uint32(indices[at])
                sums += data[at] * feature_scale[feature] * load(basis[feature], start, _PACK)
            store(coordinates, start, sums)
        outside = squared - dot(coordinates, coordinates, k)
        if 1e-200 < outside < 1e200 and outside > _CANCELLED * squared:
            coordinates[k] = math.sqrt(outside)
        elif indptr[row] == indptr[row + 1]:
            coordinates[k] = 0.0
        else:
            for i in range(len(dense)):
                dense[i] -= dot(basis[i], coordinates, k)
            coordinates[k] = euclidean_norm(dense)
            fill(0.0, dense, len(dense))
        for at in entries:
            dense[np.uint32(indices[at])] = 0.0
