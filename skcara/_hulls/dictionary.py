"""The hull of a finite list of atoms."""

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from skcara._hulls.base import Pricing
from skcara._hulls.folding import Folding
from skcara._hulls.pricing import SHORTLIST, Search, lowest_listed, offer_distances, offer_scores
from skcara._hulls.radii import sparse_radius, stretched_radii
from skcara._hulls.scaling import farthest, stretch_of
from skcara._hulls.storage import (
    in_float32,
    require_room,
    scale_dense,
    scale_sparse,
    sparse_gram,
)
from skcara._hulls.terms import Terms
from skcara._numba.atoms import DenseAtoms, SparseAtoms, StoredAtoms
from skcara._runtime.memory import can_spare
from skcara._runtime.tasks import reduce_cached
from skcara._typing import Array, Floats, Ints, Matrix

T = TypeVar("T")

# Scores are made for this many atoms at a time, so that they are scanned while still in cache.
TILE = 16 * SHORTLIST

# A matrix product starts by copying the atoms. For this few rows, a product for each is faster.
_FEW_ROWS = 6

# With this many entries, a pass over all atoms costs more than many steps on a shortlist.
_LARGE = 2**19

# The exact diameter compares all pairs of atoms. It is computed up to this many operations.
_DIAMETER_WORK = 2**27


class Dictionary:
    """Atoms, moved into a frame around their mean. It never changes, so threads may share it.

    `feature_weights` weigh the features in the ℓp norm. One of weight 0 may be NaN. If it `folds`,
    `source` and all that follows from it may lack features that the `given` atoms do not use.
    """

    is_listed = True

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
        stretch = None if feature_weights is None else stretch_of(feature_weights, p)
        scaled = scale_sparse if self.is_sparse else scale_dense
        self.scaling, self.rows, self.mean, self.squared_norms = scaled(V, stretch)
        self.atoms: StoredAtoms = (
            SparseAtoms(self.rows.data, self.rows.indices, self.rows.indptr.astype(np.int64))
            if self.is_sparse
            else DenseAtoms(self.rows)
        )
        self.largest_face = min(self.n_atoms, self.n_features + 1)
        self.is_large = self.n_atoms * self.n_features >= _LARGE and self.n_atoms >= 16 * SHORTLIST
        self._longest = math.sqrt(self.squared_norms.max())
        terms = int(np.diff(self.rows.indptr).max()) if self.is_sparse else self.n_features
        # Twice the worst rounding of a float32 product of a unit vector with an atom.
        self._margin = (terms + 4) * 2.0**-23 * self._longest
        self._derived: dict[Any, Any] = {}
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker process that gets many blocks prepares the atoms for the first alone."""
        return reduce_cached(self, self._arguments)

    def for_block(self) -> "Dictionary":
        return self

    def listed(self, option: str) -> "Dictionary":
        return self

    def export(self, indices: Array) -> tuple[Array, list[bytes]]:
        return indices, []

    def result_atoms(self, vertices: list[bytes]) -> Matrix:
        return self.given

    def without(self, gaps: Array) -> "Dictionary":
        """Return the same atoms in a norm that skips these features."""

        def make() -> Dictionary:
            weights = ~gaps * (1.0 if self.feature_weights is None else self.feature_weights)
            return Dictionary(self.source, self.allow_gram, weights, self.p)

        return self.recall("without", gaps.tobytes(), make)

    def known_atoms(self) -> tuple[Matrix, Floats]:
        return self.rows, self.squared_norms

    def radius(self, p: float) -> float:
        """Return the greatest ℓp distance from the mean to an atom."""
        return self.scaling.unit * self.derive(("radius", p), lambda: self._radius(float(p)))

    def radii(self, stretch: Floats, p: float) -> Floats:
        return self.scaling.unit * stretched_radii(self.rows, self.mean, stretch, p)

    def diameter(self, p: float) -> float:
        """Return the ℓp diameter or, for a large dictionary, twice the radius, which bounds it."""
        if self.n_atoms**2 * self.n_features > _DIAMETER_WORK:
            return 2 * self.radius(p)
        return self.scaling.unit * self.derive(("diameter", p), lambda: self._diameter(float(p)))

    def gram(self) -> Floats:
        """Return the products of all pairs of atoms."""
        return self.derive("gram", self._gram)

    def has_room_for_gram(self) -> bool:
        return "gram" in self._derived or can_spare(8 * self.n_atoms**2)

    def dense_rows(self, atoms: Ints) -> Floats:
        return self.rows[atoms].toarray() if self.is_sparse else self.rows[atoms]

    def products(self, points: Floats) -> Floats:
        """Return ⟨point, atom⟩ for all points and atoms, in float64."""
        if self.is_sparse:
            return np.ascontiguousarray((self.rows @ points.T).T)
        return points @ self.rows.T

    def lowest(self, directions: Floats, terms: Terms) -> Pricing:
        search = self._search(directions, terms, SHORTLIST * (self.is_large and not terms.only))
        if terms.only:
            lowest_listed(search, self.atoms, np.empty(self.n_atoms))
        else:
            for first, scores in self._tiles(search):
                offer_scores(search, self.atoms, first, scores)
        return Pricing(search.best, search.shortlist.astype(np.int64))

    def nearest(self, points: Floats, p: float, terms: Terms) -> Ints:
        search = self._search(points, terms, 0)
        scratch = np.empty(self.n_features)
        for first, scores in self._tiles(search):
            norms = self.squared_lengths(slice(first, first + scores.shape[1]), terms)
            offer_distances(search, self.atoms, first, scores, norms, p, scratch)
        return search.best

    def squared_lengths(self, atoms: slice, terms: Terms) -> Floats:
        """Return the squared ℓ2 lengths of these atoms: one row, or one for each target."""
        if not terms.stretched:
            return self.squared_norms[None, atoms]
        if self.is_sparse:
            return np.ascontiguousarray((self.rows[atoms].power(2) @ terms.stretch.T**2).T)
        return terms.stretch**2 @ self.rows[atoms].T ** 2

    def _search(self, vectors: Floats, terms: Terms, width: int) -> Search:
        count, pulled = len(vectors), terms.apply(vectors)
        return Search(
            vectors=vectors,
            pulled=pulled,
            lengths=np.sqrt(np.einsum("ij,ij->i", pulled, pulled)) + 1e-150,
            terms=terms,
            margin=self._margin,
            best=np.zeros(count, np.int64),
            least=np.full(count, np.inf),
            shortlist=np.full((count, width), -1, np.int32),
            shortlist_scores=np.full((count, width), np.inf, np.float32),
        )

    def _tiles(self, search: Search) -> Iterator[tuple[int, Array]]:
        """Yield float32 products of the search's vectors, at unit length, with runs of atoms."""
        units = (search.pulled / search.lengths[:, None]).astype(np.float32)
        rounded = self.derive("float32", lambda: in_float32(self.rows))
        if self.is_sparse:
            yield 0, np.ascontiguousarray((rounded @ units.T).T)
            return
        for first in range(0, self.n_atoms, TILE):
            tile = rounded[first : first + TILE]
            few = len(units) <= _FEW_ROWS
            yield first, (tile @ units[:, :, None])[:, :, 0] if few else units @ tile.T

    def derive(self, key: Any, compute: Callable[[], T]) -> T:
        """Compute something once, when it is first needed, however many threads ask."""
        if key not in self._derived:
            with self._lock:
                if key not in self._derived:
                    self._derived[key] = compute()
        return self._derived[key]

    def recall(self, name: str, key: Any, compute: Callable[[], T]) -> T:
        """Compute something unless it was last computed for an equal key."""
        with self._lock:
            if name not in self._derived or self._derived[name][0] != key:
                self._derived[name] = key, compute()
            return self._derived[name][1]

    def _gram(self) -> Floats:
        return sparse_gram(self.rows) if self.is_sparse else self.rows @ self.rows.T

    def _radius(self, p: float) -> float:
        if self.is_sparse:
            return sparse_radius(self.rows, self.mean, p)
        if p == 2:
            return self._longest
        return farthest(self.atoms, self.n_atoms, self.mean, p, np.empty(self.n_features))

    def _diameter(self, p: float) -> float:
        scratch = np.empty(self.n_features)
        return max(
            farthest(self.atoms, atom, self.dense_rows(np.array([atom]))[0], p, scratch)
            for atom in range(self.n_atoms)
        )
