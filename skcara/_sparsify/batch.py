"""Some targets of a block, with what their searches need to know: limits, pools and models."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skcara._hulls.terms import Terms, forbid
from skcara._numba.jit import kernel
from skcara._solvers.answers import Answers
from skcara._solvers.block import Block
from skcara._sparsify.quadratic import AnyAtoms, Models, count_rows
from skcara._typing import Array, Floats, Ints, Matrix

# An atom is left out of the pool if the dual proves that it cannot take this much weight. Answers
# with few atoms hardly use such atoms: on digits and on spectra, 0.1 finds none shorter.
_LEAST_WEIGHT = 0.6
# A move costs in proportion to the pool, and far more where its products must be made. A pool
# may have this many atoms with a Gram matrix, or this many without, or more beside a large support.
_GRAM_POOL, _POOL, _MOST_OUTSIDERS = 1024, 128, 512

_BY_ROW = {"targets", "products", "directions", "scores", "distances"}
_UNKNOWN = np.empty((0, 0))


@dataclass
class Batch:
    """The targets in `rows` of a block. Every other array has a row for each of them.

    A target meets its guarantee at an error of `limit`, and cannot meet it above `ceiling`.
    `dual` proves its distance from the hull, in its own coordinates, or is zero. If the
    targets were not `projected`, all their pairs are to be tried, which needs no direction.
    """

    block: Block
    answers: Answers
    rows: Ints
    terms: Terms
    limit: Floats
    ceiling: Floats
    dual: Floats
    gram: Floats | None
    projected: bool

    def take(self, which: Array) -> "Batch":
        if len(self.rows[which]) == len(self.rows):
            return self
        parts = {name: getattr(self, name)[which] for name in ("rows", "limit", "ceiling", "dual")}
        batch = replace(self, terms=self.terms.take(which), **parts)
        for name in vars(self).keys() & _BY_ROW:
            vars(batch)[name] = vars(self)[name][which]
        return batch

    @property
    def anchored(self) -> bool:
        return self.block.anchored

    @property
    def least(self) -> int:
        """The size of an answer that cannot be shortened."""
        return 1 + self.anchored

    @property
    def size(self) -> Ints:
        return self.answers.size[self.rows]

    @property
    def error(self) -> Floats:
        return self.answers.error[self.rows]

    @cached_property
    def targets(self) -> Floats:
        """The targets in scaled units, not yet stretched."""
        return self.block.scaled(self.rows)

    @cached_property
    def stretch(self) -> Floats:
        return self.terms.stretch if self.terms.stretched else np.ones((1, self.dual.shape[1]))

    @cached_property
    def products(self) -> Floats:
        """The products of each target with all atoms, in its own coordinates.

        Those with an atom that it may not use can be minus infinity.
        """
        if self.block.products is not None:
            return self.block.products[self.rows]
        return self._with_atoms(self.terms.apply(self.targets))

    @cached_property
    def directions(self) -> Floats:
        """The duals or, for want of one, the residual's direction."""
        missing = ~self.dual.any(axis=1, keepdims=True) & self.projected
        return np.where(missing, self.descent(), self.dual) if missing.any() else self.dual

    @cached_property
    def scores(self) -> Floats:
        return self.heights(self.directions)

    @cached_property
    def n_allowed(self) -> Array:
        return count_rows(self.scores < np.inf)

    @cached_property
    def distances(self) -> Floats:
        """The squared ℓ2 distances to all atoms, less a constant for each target."""
        atoms, squared_norms = self.block.hull.known_atoms()
        if self.terms.stretched:
            squares = atoms.power(2) if sparse.issparse(atoms) else atoms**2
            squared_norms = _products(self.stretch**2, squares)
        return squared_norms - 2 * self.products

    def heights(self, directions: Floats) -> Floats:
        """Return ⟨direction, atom − target⟩, or infinity for an atom that may not be used."""
        heights = self._with_atoms(directions)
        _level(
            self.terms, np.einsum("ij,ij->i", self.terms.apply(directions), self.targets), heights
        )
        return heights

    def weights(self) -> sparse.csr_matrix:
        answers, used = self.answers, self._used()
        parts = answers.weights[self.rows][used], answers.support[self.rows][used]
        shape = len(self.rows), self.block.hull.known_atoms()[0].shape[0]
        return sparse.csr_matrix((*parts, np.append(0, self.size.cumsum())), shape)

    def residuals(self) -> Floats:
        """Return the residuals of the answers, in each target's own coordinates."""
        points = self.weights() @ self.block.hull.known_atoms()[0]
        return self.terms.apply(
            (points.toarray() if sparse.issparse(points) else points) - self.targets
        )

    def descent(self) -> Floats:
        """Return the residuals at unit ℓ2 length, or shorter if they have no direction."""
        residuals = self.residuals()
        return residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-150)

    def pools(self, heights: Floats | None = None) -> tuple[Array, Array]:
        """Return the mask of each target's pool, and whether useful atoms had to be left out.

        The weighted mean of the scores of any answer is at most its error, so an atom that scores
        far above the lowest can take only a little weight. Of too many atoms that remain, the pool
        takes the lowest by `heights` and the nearest, half and half.
        """
        scores, size = self.scores, self.size
        lowest = scores.min(axis=1)
        reach = lowest + (np.maximum(self.limit, self.error) - lowest) / _LEAST_WEIGHT
        mask = scores <= np.where(self.dual.any(axis=1), reach, 1e300)[:, None]
        least = _POOL if self.gram is None else _GRAM_POOL
        most = np.maximum(least, size + np.minimum(4 * size, _MOST_OUTSIDERS))
        cut = count_rows(mask) > most
        for count in np.unique(most[cut] // 2):
            rows = np.flatnonzero(cut & (most // 2 == count))
            useful, mask[rows] = mask[rows], False
            for ranking in (scores if heights is None else heights, self.distances):
                order = np.argpartition(np.where(useful, ranking[rows], np.inf), count)
                mask[rows[:, None], order[:, :count]] = True
        mask[
            np.repeat(np.arange(len(size)), size), self.answers.support[self.rows][self._used()]
        ] = True
        return mask, cut

    def models(self, mask: Array) -> Models:
        """Return the squared ℓ2 errors over the pools in `mask`."""
        known = _UNKNOWN, np.empty(0), _UNKNOWN
        if self.block.options.p == 2 and not self.terms.stretched:
            gram = _UNKNOWN if self.gram is None else self.gram
            known = gram, self.block.hull.known_atoms()[1], self.products
        atoms, targets, stretch = AnyAtoms.of(self.block.hull.atoms), self.targets, self.stretch
        return Models(atoms, mask, targets, stretch, targets, stretch**2, *known)

    def run(self, search: Callable[..., int], *state: Any) -> None:
        """Call a kernel until all targets are done, with a chance for Ctrl-C at each pause.

        It is told the target to start from and whether that one was paused, and returns the next.
        """
        at, paused = 0, False
        while at < len(self.rows):
            self.block.check_cancelled()
            at, paused = search(*state, at, paused), True

    def _used(self) -> Array:
        return np.arange(self.answers.support.shape[1]) < self.size[:, None]

    def _with_atoms(self, vectors: Floats) -> Floats:
        atoms = self.block.hull.known_atoms()[0]
        if not vectors.any():
            return np.zeros((len(vectors), atoms.shape[0]))
        return _products(self.terms.apply(vectors), atoms)


def _products(vectors: Floats, atoms: Matrix) -> Floats:
    return np.ascontiguousarray(vectors @ atoms.T)


@kernel
def _level(terms: Terms, levels: Floats, heights: Floats) -> None:
    for row in range(len(heights)):
        level = levels[row]
        for atom in range(heights.shape[1]):
            heights[row, atom] -= level
        forbid(terms, row, 0, heights[row], np.inf)
