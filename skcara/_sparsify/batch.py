"""Some targets of a block, with what their searches need: thresholds, pools and quadratics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from skcara._hulls import PerTarget
from skcara._solvers import Answers, Block, in_use
from skcara._sparsify.quadratic import AnyAtoms, Quadratics, count_rows
from skcara._typing import CSR, Array, Floats, Ints, Matrix, lazy
from skcara._validation import as_floats

# An atom is left out of the pool if the dual proves that it cannot take this much weight. Answers
# with few atoms hardly use such atoms: on digits and on spectra, 0.1 finds none shorter.
_LEAST_WEIGHT = 0.6
# A move costs in proportion to the pool, and far more where its products must be made. A pool
# may have this many atoms with a Gram matrix, or this many without, or more beside a large support.
_GRAM_POOL, _POOL, _MOST_CANDIDATES = 1024, 128, 512

_BY_ROW = {"targets", "products", "directions", "scores", "distances"}
_UNKNOWN = np.empty((0, 0))
# For a compiled search: the target to start from, and whether that one was paused.
Resume = tuple[int, bool]


class Pools(NamedTuple):
    mask: Array  # The atoms that each target's search may use.
    is_cut: Array  # Whether useful atoms had to be left out.


@dataclass
class Batch:
    """The targets in `rows` of a block. Every other array has a row for each of them.

    An error up to `passing_error` is proved to meet the guarantee, and one above `failing_error` is
    proved not to. They differ as long as the distance to the hull is known only between two bounds.
    `dual` proves its distance from the hull, in its own coordinates, or is zero. Without
    `has_duals`, all pairs of atoms are to be tried, which needs no direction.
    """

    block: Block
    answers: Answers
    rows: Ints
    per_target: PerTarget
    passing_error: Floats
    failing_error: Floats
    dual: Floats
    gram: Floats | None
    has_duals: bool

    def take(self, which: Array) -> "Batch":
        if len(self.rows[which]) == len(self.rows):
            return self
        names = "rows", "passing_error", "failing_error", "dual"
        parts = {name: getattr(self, name)[which] for name in names}
        batch = replace(self, per_target=self.per_target.take(which), **parts)
        for name in vars(self).keys() & _BY_ROW:
            vars(batch)[name] = vars(self)[name][which]
        return batch

    @property
    def has_origin(self) -> bool:
        return self.block.has_origin

    @property
    def min_size(self) -> int:
        """The size of an answer that cannot be shortened."""
        return 1 + self.has_origin

    @property
    def size(self) -> Ints:
        return self.answers.size[self.rows]

    @property
    def error(self) -> Floats:
        return self.answers.error[self.rows]

    @property
    def passes(self) -> Array:
        return self.error <= self.passing_error

    @lazy
    def targets(self) -> Floats:
        """The targets in scaled units, without the factors of their own norms."""
        return self.block.scaled(self.rows)

    @lazy
    def feature_scale(self) -> Floats:
        own = self.per_target.feature_scale
        return np.ones((1, self.dual.shape[1])) if own is None else own

    @lazy
    def products(self) -> Floats:
        """The products of each target with all atoms, in its own coordinates.

        Those with an atom that it may not use can be minus infinity.
        """
        if self.gram is not None:
            return self.block.products[self.rows]
        return self._with_atoms(self.per_target.apply(self.targets))

    @lazy
    def directions(self) -> Floats:
        """The duals or, where there is none, the residual's direction."""
        missing = ~self.dual.any(axis=1, keepdims=True) & self.has_duals
        return np.where(missing, self.unit_residuals(), self.dual) if missing.any() else self.dual

    @lazy
    def scores(self) -> Floats:
        return self.heights(self.directions)

    @lazy
    def n_allowed(self) -> Array:
        return count_rows(self.scores < np.inf)

    @lazy
    def distances(self) -> Floats:
        """The squared ℓ2 distances to all atoms, less a constant for each target."""
        atoms, squared_norms = self.block.hull.known_atoms()
        if self.per_target.feature_scale is not None:
            squares = atoms**2 if isinstance(atoms, np.ndarray) else atoms.power(2)
            squared_norms = _products(self.feature_scale**2, squares)
        return squared_norms - 2 * self.products

    def heights(self, directions: Floats) -> Floats:
        """Return ⟨direction, atom − target⟩, or infinity for an atom that may not be used."""
        heights = self._with_atoms(directions)
        heights -= np.einsum("ij,ij->i", self.per_target.apply(directions), self.targets)[:, None]
        self.per_target.forbid(heights, np.inf)
        return heights

    def weights(self) -> CSR:
        return self.answers.matrix(self.rows, self.block.hull.known_atoms()[0].shape[0])

    def residuals(self) -> Floats:
        """Return the residuals of the answers, in each target's own coordinates."""
        points = self.weights() @ self.block.hull.known_atoms()[0]
        return self.per_target.apply(as_floats(points) - self.targets)

    def unit_residuals(self) -> Floats:
        """Return the residuals at unit ℓ2 length, or shorter if they have no direction."""
        residuals = self.residuals()
        return residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-150)

    def pools(self, heights: Floats | None = None) -> Pools:
        """Return each target's pool: the atoms with the least reduced cost.

        The weighted mean of the scores of any answer is at most its error, so an atom that scores
        far above the lowest can take only a little weight. If too many remain, half of the pool is
        the lowest by `heights`, and half the nearest.
        """
        scores, size = self.scores, self.size
        lowest = scores.min(axis=1)
        reach = lowest + (np.maximum(self.passing_error, self.error) - lowest) / _LEAST_WEIGHT
        mask = scores <= np.where(self.dual.any(axis=1), reach, 1e300)[:, None]
        usual = _POOL if self.gram is None else _GRAM_POOL
        most = np.maximum(usual, size + np.minimum(4 * size, _MOST_CANDIDATES))
        cut = count_rows(mask) > most
        for count in np.unique(most[cut] // 2):
            rows = np.flatnonzero(cut & (most // 2 == count))
            useful, mask[rows] = mask[rows], False
            for ranking in (scores if heights is None else heights, self.distances):
                order = np.argpartition(np.where(useful, ranking[rows], np.inf), count)
                mask[rows[:, None], order[:, :count]] = True
        support = self.answers.support[self.rows]
        used = in_use(support, size)
        mask[used.nonzero()[0], support[used]] = True
        return Pools(mask, cut)

    def quadratics(self, mask: Array) -> Quadratics:
        """Return the squared ℓ2 errors over the pools in `mask`."""
        known = _UNKNOWN, np.empty(0), _UNKNOWN
        if self.block.options.p == 2 and self.per_target.feature_scale is None:
            gram = _UNKNOWN if self.gram is None else self.gram
            known = gram, self.block.hull.known_atoms()[1], self.products
        atoms, targets, scale = AnyAtoms.of(self.block.hull.atoms), self.targets, self.feature_scale
        return Quadratics(atoms, mask, targets, scale, targets, scale**2, *known)

    def run(self, search: Callable[..., int], *state: Any) -> None:
        """Call a compiled search until all targets are done, hearing Ctrl-C at each pause.

        It is told where to `Resume`, and returns the next target.
        """
        at, paused = 0, False
        while at < len(self.rows):
            self.block.check_cancelled()
            at, paused = search(*state, (at, paused)), True

    def _with_atoms(self, vectors: Floats) -> Floats:
        atoms = self.block.hull.known_atoms()[0]
        if not vectors.any():
            return np.zeros((len(vectors), atoms.shape[0]))
        return _products(self.per_target.apply(vectors), atoms)


def _products(vectors: Floats, atoms: Matrix) -> Floats:
    return np.ascontiguousarray(vectors @ atoms.T)
