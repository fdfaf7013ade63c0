"""The hull of a finite list of atoms."""

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from skcara._hulls.base import Pricing
from skcara._hulls.frame import farthest
from skcara._hulls.pricing import LANES, Search, offer_distances, offer_scores
from skcara._hulls.storage import dense_in_frame, require_room, sparse_in_frame, sparse_radius
from skcara._kernels.atoms import Atoms, DenseAtoms, SparseAtoms
from skcara._typing import Array, Floats, Ints, Matrix

T = TypeVar("T")

# Scores are made for this many atoms at a time, so that they are scanned while still in cache.
TILE = 16 * LANES

# A matrix product starts by copying the atoms. For this few rows, a product for each is faster.
_FEW_ROWS = 6

# With this many entries, a pass over all atoms costs more than many steps on a shortlist.
_LARGE = 2**19

# The exact diameter compares all pairs of atoms. It is computed up to this many operations.
_DIAMETER_WORK = 2**27


class Dictionary:
    """Atoms, moved into a frame around their mean. It never changes, so threads may share it."""

    def __init__(self, V: Matrix, allow_gram: bool = True) -> None:
        self.source, self.allow_gram = V, allow_gram
        self.n_atoms, self.n_features = V.shape
        self.is_sparse = sparse.issparse(V)
        require_room(V)
        self.frame, self.rows, self.mean, self.squared_norms = (
            sparse_in_frame(V) if self.is_sparse else dense_in_frame(V)
        )
        self.atoms: Atoms = (
            SparseAtoms(
                self.rows.data,
                self.rows.indices.astype(np.int64),
                self.rows.indptr.astype(np.int64),
            )
            if self.is_sparse
            else DenseAtoms(self.rows)
        )
        self.largest_face = min(self.n_atoms, self.n_features + 1)
        self.is_large = self.n_atoms * self.n_features >= _LARGE and self.n_atoms >= 16 * LANES
        self._longest = math.sqrt(self.squared_norms.max())
        self._derived: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Dictionary, (self.source, self.allow_gram)

    def __sizeof__(self) -> int:
        """Report the atoms' size, by which Dask decides to send them to each worker only once."""
        return object.__sizeof__(self) + 8 * self.source.size

    def for_block(self) -> "Dictionary":
        return self

    def known_atoms(self) -> tuple[Matrix, Floats]:
        return self.rows, self.squared_norms

    def radius(self, p: float) -> float:
        """Return the greatest ℓp distance from the mean to an atom."""
        return self.frame.unit * self._derive(("radius", p), lambda: self._radius(float(p)))

    def diameter(self, p: float) -> float:
        """Return the ℓp diameter or, for a large dictionary, twice the radius, which bounds it."""
        if self.n_atoms**2 * self.n_features > _DIAMETER_WORK:
            return 2 * self.radius(p)
        return self.frame.unit * self._derive(("diameter", p), lambda: self._diameter(float(p)))

    def gram(self) -> Floats:
        """Return the products of all pairs of atoms."""
        return self._derive("gram", self._gram)

    def dense_rows(self, atoms: Ints) -> Floats:
        return self.rows[atoms].toarray() if self.is_sparse else self.rows[atoms]

    def products(self, points: Floats) -> Floats:
        """Return ⟨point, atom⟩ for all points and atoms, in float64."""
        if self.is_sparse:
            return np.ascontiguousarray((self.rows @ points.T).T)
        return points @ self.rows.T

    def lowest(self, directions: Floats, excluded: Ints) -> Pricing:
        search = self._search(directions, excluded, LANES if self.is_large else 0)
        for first, scores in self._tiles(search):
            offer_scores(search, self.atoms, first, scores)
        return Pricing(search.best, search.shortlist.astype(np.int64))

    def nearest(self, points: Floats, p: float, excluded: Ints) -> Ints:
        search = self._search(points, excluded, 0)
        scratch = np.empty(self.n_features)
        for first, scores in self._tiles(search):
            offer_distances(search, self.atoms, first, scores, self.squared_norms, p, scratch)
        return search.best

    def _search(self, vectors: Floats, excluded: Ints, width: int) -> Search:
        count = len(vectors)
        return Search(
            vectors=vectors,
            lengths=np.sqrt(np.einsum("ij,ij->i", vectors, vectors)) + 1e-150,
            excluded=excluded,
            # Twice the worst rounding of a float32 product of a unit vector with an atom.
            margin=(self.n_features + 4) * 2.0**-23 * self._longest,
            best=(excluded == 0).astype(np.int64),
            least=np.full(count, np.inf),
            shortlist=np.full((count, width), -1, np.int32),
            shortlist_scores=np.full((count, width), np.inf, np.float32),
        )

    def _tiles(self, search: Search) -> Iterator[tuple[int, Array]]:
        """Yield float32 products of the search's vectors, at unit length, with runs of atoms."""
        units = (search.vectors / search.lengths[:, None]).astype(np.float32)
        rounded = self._derive("float32", lambda: self.rows.astype(np.float32))
        if self.is_sparse:
            yield 0, np.ascontiguousarray((rounded @ units.T).T)
            return
        for first in range(0, self.n_atoms, TILE):
            tile = rounded[first : first + TILE]
            few = len(units) <= _FEW_ROWS
            yield first, (tile @ units[:, :, None])[:, :, 0] if few else units @ tile.T

    def _derive(self, key: Any, compute: Callable[[], T]) -> T:
        """Compute something once, when it is first needed, however many threads ask."""
        if key not in self._derived:
            with self._lock:
                if key not in self._derived:
                    self._derived[key] = compute()
        return self._derived[key]

    def _gram(self) -> Floats:
        gram = self.rows @ self.rows.T
        return gram.toarray(order="C") if self.is_sparse else gram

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
