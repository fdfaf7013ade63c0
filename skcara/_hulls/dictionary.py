"""The hull of a finite list of atoms."""

import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from skcara._hulls import pricing, scaling
from skcara._hulls.folding import Folding
from skcara._hulls.per_target import FEW_ALLOWED, PerTarget
from skcara._hulls.pricing import SHORTLIST, Leaders, Pricing, Tile
from skcara._hulls.radii import sparse_radius, weighted_radii
from skcara._hulls.scaling import feature_scale_of, require_room, scale_dense, scale_sparse
from skcara._numba.atoms import DenseAtoms, SparseAtoms, StoredAtoms
from skcara._runtime import can_spare
from skcara._runtime.tasks import reduce_cached
from skcara._typing import Array, Floats, Ints, Matrix, lazy
from skcara._validation import as_floats

# Scores are made for this many atoms at a time, so that they are scanned while still in cache.
TILE = 16 * SHORTLIST
# A matrix product starts by copying the atoms. For this few rows, a product for each is faster.
_FEW_ROWS = 6
# With this many entries, a pass over all atoms costs more than many steps on a shortlist.
_LARGE = 2**19
# This many atoms always get a Gram matrix if it fits, and more than the second never do.
_GRAM_ATOMS, _MOST_GRAM_ATOMS = 2048, 4096
# Enough rows for a matrix product to run at full speed, and for Python's share to be small.
_ORACLE_ROWS = 256
# The exact diameter compares all pairs of atoms. It is computed up to this many operations.
_DIAMETER_WORK = 2**27
# Float32 columns are read many times for each target, so they are used only if they fit the cache.
_CACHED_ENTRIES = 2**19
# From farther away than this, in scaled units, float32 finds all atoms about equally near.
_FLOAT32_REACH = 1e3


class Dictionary:
    """Atoms in scaled units. They never change, so threads may share them.

    `feature_weights` weigh the features in the ℓp norm. One of weight 0 may be NaN. If it `folds`,
    `source` and all that follows from it may lack features that the `given` atoms do not use.

    `radius`, `radii` and `diameter` are in the data's units. All else is in scaled units.
    """

    is_polytope, is_listed, peels = True, True, False

    def __init__(
        self,
        V: Matrix,
        allow_gram: bool = True,
        feature_weights: Matrix = None,
        p: float = 2.0,
        folds: bool = False,
    ) -> None:
        self._arguments = V, allow_gram, feature_weights, p, folds
        self.given, self.folding = V, Folding.of(V, feature_weights) if folds else None
        if self.folding:
            V, feature_weights = self.folding.atoms(V)
        self.source, self.allow_gram = V, allow_gram
        self.feature_weights, self.p = feature_weights, p
        self.n_atoms, self.n_features = V.shape
        self.is_sparse = sparse.issparse(V)
        require_room(V)
        feature_scale = None if feature_weights is None else feature_scale_of(feature_weights, p)
        prepare = scale_sparse if self.is_sparse else scale_dense
        self.scaling, self.rows, self.mean, self.squared_norms = prepare(V, feature_scale)
        self.atoms: StoredAtoms = DenseAtoms(rows := self.rows)
        if self.is_sparse:
            self.atoms = SparseAtoms(rows.data, rows.indices, rows.indptr.astype(np.int64))
        self.largest_face = min(self.n_atoms, self.n_features + 1)
        self.is_large = self.n_atoms * self.n_features >= _LARGE and self.n_atoms >= 16 * SHORTLIST
        # With far more atoms than features, a float32 product prices them faster than Gram rows do.
        most = min(max(_GRAM_ATOMS, 16 * self.n_features), _MOST_GRAM_ATOMS)
        self._wants_gram = allow_gram and self.n_atoms <= most
        self.oracle_rows = _ORACLE_ROWS * (1 if self.n_atoms * self.n_features > 2**12 else 4)
        self.oracle_bytes = 8 * (self.n_atoms if self.is_sparse else min(self.n_atoms, TILE))
        self.longest = math.sqrt(self.squared_norms.max())
        n_terms = int(np.diff(self.rows.indptr).max()) if self.is_sparse else self.n_features
        # Twice the worst rounding of a float32 product of a unit vector with an atom.
        self._margin = (n_terms + 4) * 2.0**-23 * self.longest
        self._radii: dict[float, float] = {}  # By p.
        self._diameters: dict[float, float] = {}
        self._without: tuple[bytes, Dictionary] | None = None
        self.lock = threading.RLock()  # Held while a lazy attribute is computed.

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker process that gets many blocks prepares the atoms for the first alone."""
        return reduce_cached(self, self._arguments)

    @lazy
    def gram(self) -> Floats:
        """The products of all pairs of atoms."""
        return scaling.sparse_gram(self.rows) if self.is_sparse else self.rows @ self.rows.T

    @lazy
    def rows32(self) -> Matrix:
        """Rounded atoms. Sparse ones share their indices with `rows`."""
        if not self.is_sparse:
            return self.rows.astype(np.float32)
        entries = self.rows.data.astype(np.float32), self.rows.indices, self.rows.indptr
        return sparse.csr_matrix(entries, self.rows.shape)

    @lazy
    def columns(self) -> Floats:
        """Dense atoms, with a row for each feature."""
        return self.rows.T.copy()

    @lazy
    def columns32(self) -> Array | None:
        """The same in float32, or None if the atoms are sparse or too many for the cache."""
        if self.is_sparse or self.rows.size > _CACHED_ENTRIES:
            return None
        return self.rows.T.astype(np.float32, order="C")

    @lazy
    def duplicates(self) -> tuple[Ints, Ints] | None:
        """For each atom, the first that equals it and the next, or None if all atoms differ."""
        keys = self.squared_norms
        if self.is_sparse:  # These are often all of unit length.
            keys = self.rows @ np.sin(np.arange(1.0, self.n_features + 1))
        ranked = np.sort(keys)
        if not (is_repeat := ranked[1:] == ranked[:-1]).any():
            return None
        first, following = np.arange(self.n_atoms), np.arange(self.n_atoms)
        last: dict[tuple[bytes, bytes], int] = {}
        for atom in np.flatnonzero(np.isin(keys, ranked[1:][is_repeat])).tolist():
            # The given values, since centring can round away the difference between tiny atoms.
            values = np.where(self.scaling.factors > 0, as_floats(self.source[[atom]])[0], 0)
            columns = values.nonzero()[0]
            if (key := (columns.tobytes(), values[columns].tobytes())) in last:
                first[atom], following[last[key]] = first[last[key]], atom
            last[key] = atom
        return first, following

    def offers_gram(self, memory: int) -> bool:
        """Whether the Gram matrix fits and is worth forming.

        The number of targets is not asked, so that a target's weights do not depend on the others.
        """
        size = 8 * self.n_atoms**2
        return self._wants_gram and size <= memory and ("gram" in vars(self) or can_spare(size))

    def as_dictionary(self) -> "Dictionary":
        """For the Gram matrix, and for options that `OracleHull.check_supports` refuses."""
        return self

    def for_block(self) -> "Dictionary":
        """Return the hull that one thread works on."""
        return self

    def export(self, indices: Array) -> tuple[Array, list[bytes]]:
        """Return the result's numbers for a block's atoms, and any vertices that it must store."""
        return indices, []

    def result_atoms(self, vertices: list[bytes]) -> Matrix:
        return self.given

    def peel(self, point: Floats) -> Iterator[tuple[float, int]]:
        """Yield the weights and atoms of a point, if the hull `peels`. A list of atoms does not."""
        return iter(())

    def known_atoms(self) -> tuple[Matrix, Floats]:
        """Return the atoms as a matrix, and their squared lengths."""
        return self.rows, self.squared_norms

    def without(self, missing: Array) -> "Dictionary":
        """Return the same atoms in a norm that skips these features. The latest is cached."""
        with self.lock:
            if self._without is None or self._without[0] != missing.tobytes():
                weights = ~missing * (1.0 if self.feature_weights is None else self.feature_weights)
                skipping = Dictionary(self.source, self.allow_gram, weights, self.p)
                self._without = missing.tobytes(), skipping
            return self._without[1]

    def radius(self, p: float) -> float:
        """Return the greatest ℓp distance from the mean to an atom."""
        if p not in self._radii:
            if self.is_sparse:
                radius = sparse_radius(self.rows, self.mean, float(p))
            else:
                radius = self.longest if p == 2 else self._farthest(self.n_atoms, self.mean, p)
            self._radii[p] = self.scaling.unit * radius
        return self._radii[p]

    def radii(self, feature_scale: Floats, p: float) -> Floats:
        """Return the radius once the features are multiplied by each row of `feature_scale`."""
        return self.scaling.unit * weighted_radii(self.rows, self.mean, feature_scale, p)

    def diameter(self, p: float) -> float:
        """Return the ℓp diameter or, for a large dictionary, twice the radius, which bounds it."""
        if self.n_atoms**2 * self.n_features > _DIAMETER_WORK:
            return 2 * self.radius(p)
        if p not in self._diameters:
            atoms = (self.dense_rows(np.array([atom]))[0] for atom in range(self.n_atoms))
            self._diameters[p] = max(self._farthest(at, atom, p) for at, atom in enumerate(atoms))
        return self.scaling.unit * self._diameters[p]

    def dense_rows(self, atoms: Ints) -> Floats:
        return self.rows[atoms].toarray() if self.is_sparse else self.rows[atoms]

    def products(self, points: Floats) -> Floats:
        """Return ⟨point, atom⟩ for all points and atoms, in float64."""
        if self.is_sparse:
            return np.ascontiguousarray((self.rows @ points.T).T)
        return points @ self.rows.T

    def squared_lengths(self, atoms: slice, per_target: PerTarget) -> Floats:
        """Return the squared ℓ2 lengths of these atoms: one row, or one for each target."""
        if per_target.feature_scale is None:
            return self.squared_norms[None, atoms]
        squares = per_target.feature_scale**2
        if self.is_sparse:
            return np.ascontiguousarray((self.rows[atoms].power(2) @ squares.T).T)
        return squares @ self.rows[atoms].T ** 2

    def lowest(self, directions: Floats, per_target: PerTarget) -> Pricing:
        """Call the linear oracle, for one target in each row."""
        count, mask, lengths = len(directions), per_target.mask, _lengths(directions)
        leaders, ties = Leaders.none(count), pricing.TIE_MARGIN * lengths
        if per_target.feature_scale is not None:
            directions = per_target.apply(directions)
            lengths = _lengths(directions)
        if mask is not None and mask.allows:
            scores = np.empty(self.n_atoms)
            pricing.lowest_listed(self.atoms, directions, ties, mask, scores, leaders.atom)
            return Pricing(leaders.atom, np.empty((count, 0), np.int64))
        shortlists = np.full((count, SHORTLIST * self.is_large), -1, np.int32)
        held = shortlists, np.full(shortlists.shape, np.inf, np.float32)
        for first, tile in self._tiles(directions, lengths):
            per_target.forbid(tile, np.nan, first)
            asked, rough = (directions, lengths, ties), (first, tile, self._margin)
            pricing.offer_scores(self.atoms, asked, rough, leaders, held)
        if mask is not None:
            # A target with few allowed atoms gets no shortlist, as in the branch above, so that
            # its answer does not depend on the other rows.
            shortlists[np.diff(mask.extents)[:, 0] >= (1 - FEW_ALLOWED) * self.n_atoms] = -1
        return Pricing(leaders.atom, shortlists.astype(np.int64))

    def nearest(self, points: Floats, p: float, per_target: PerTarget) -> Ints:
        """Return the atom that is nearest to each point in ℓp. Of equally near ones, the first."""
        leaders, scratch = Leaders.none(len(points)), np.empty(self.n_features)
        atoms = per_target.view(self.atoms)
        for first, tile, bounds in self._rough_distances(points, p, per_target):
            per_target.forbid(tile, np.nan, first)
            pricing.offer_distances(atoms, points, p, (first, tile, bounds), leaders, scratch)
        return leaders.atom

    def _rough_distances(self, points: Floats, p: float, per_target: PerTarget) -> Iterator[Tile]:
        """Yield tiles that rule out far atoms, with their bounds, for `offer_distances`."""
        bounds = np.zeros((len(points), 3))
        # At p = 1 and ∞, distances in ℓ2 would rule out few atoms.
        polyhedral = p in (1, math.inf) and per_target.feature_scale is None
        if polyhedral and self.columns32 is not None and np.abs(points).max() <= _FLOAT32_REACH:
            largest = np.linalg.norm(points, p, axis=1) + self.radius(p) * self.scaling.scale
            bounds[:, 1], bounds[:, 2] = 1, (8 + self.n_features * (p == 1)) * 2.0**-23 * largest
            for first in range(0, self.n_atoms, 2 * TILE):
                columns = np.ascontiguousarray(self.columns32[:, first : first + 2 * TILE])
                tile = np.empty((len(points), columns.shape[1]), np.float32)
                pricing.rough_distances(columns, points, p == 1, tile)
                yield first, tile, bounds
            return
        # A tile holds (‖atom − x‖₂² − ‖x‖₂²) / divisor, which fits a float32 for any x.
        directions = per_target.apply(points)
        lengths = _lengths(directions)
        divisors = 1 + 2 * lengths
        bounds[:, 0] = self.n_features ** max(1 - 2 / p, 0.0) / divisors  # ‖r‖₂² ≤ this ‖r‖p².
        bounds[:, 2] = 1e-15 * lengths - _lengths(points) ** 2 / divisors
        bounds[:, 2] += 4 * self._margin * (1 + self.longest)
        inverses = (1 / divisors[:, None]).astype(np.float32)
        for first, tile in self._tiles(directions, -divisors / 2):
            norms = self.squared_lengths(slice(first, first + tile.shape[1]), per_target)
            tile += norms.astype(np.float32) * inverses
            yield first, tile, bounds

    def _tiles(self, vectors: Floats, divisors: Floats) -> Iterator[tuple[int, Array]]:
        """Yield float32 products of the vectors, each over its divisor, with runs of atoms."""
        units = (vectors / divisors[:, None]).astype(np.float32)
        if self.is_sparse:
            yield 0, np.ascontiguousarray((self.rows32 @ units.T).T)
            return
        for first in range(0, self.n_atoms, TILE):
            tile, few = self.rows32[first : first + TILE], len(units) <= _FEW_ROWS
            with np.errstate(invalid="ignore"):  # OpenBLAS can flag stale NaN on the stack.
                products = (tile @ units[:, :, None])[:, :, 0] if few else units @ tile.T
            yield first, products

    def _farthest(self, count: int, point: Floats, p: float) -> float:
        return pricing.farthest(self.atoms, count, point, float(p), np.empty(self.n_features))


def _lengths(vectors: Floats) -> Floats:
    """Return ℓ2 lengths in scaled units, where no square overflows. None is quite 0."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors)) + 1e-150
