"""Archetypal analysis: minimise ‖X − A B X‖² over convex weights A and B, by turns.

Points and losses are in the sample's scaling, and the rows count by their mass.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._archetypes.sample import Sample
from skcara._engine.reading import Targets
from skcara._engine.run import solve
from skcara._hulls import Dictionary
from skcara._result import Decomposition
from skcara._typing import Floats, Ints
from skcara._validation.arrays import as_floats
from skcara._validation.options import Options

# The share of its last move that an archetype repeats. Plain alternation crawls along valleys.
_MOMENTUM = 0.7
# A step that is best while the codes stand still is too short, since they follow it.
_OVERSHOOT = 1.5
# A row that starts from its last code takes a step or two, so only this many are worth a block.
_WARM_ROWS = 2048


class Model(NamedTuple):
    weights: sparse.csr_matrix  # B: each archetype as a combination of rows.
    archetypes: Floats  # B X
    codes: Decomposition  # A: each row as a combination of archetypes.
    loss: float


class Forces(NamedTuple):
    """What the rows ask of each archetype, with M the diagonal of their masses."""

    pull: Floats  # Aᵀ M (X − A B X)
    mass: Floats  # The row sums of Aᵀ M A.
    stiffness: Floats  # Its diagonal.


class Alternation:
    """The two halves of an iteration, each an exact projection that starts from the last one."""

    def __init__(self, sample: Sample, n_jobs: int | None) -> None:
        self.sample, self.hull, self.options = sample, sample.hull, Options(n_jobs=n_jobs)

    def descend(self, model: Model) -> Iterator[Model]:
        """Yield models whose loss falls, until no step lowers it."""
        momentum = np.zeros(model.archetypes.shape)
        while True:
            pull, mass, stiffness = self._with_idle_sent_away(model, self.forces(model))
            # The bold step is each archetype's best if the others stand still. The safe one allows
            # for all moving at once: AᵀA is at most the diagonal of A's column sums.
            for move in (_OVERSHOOT * pull / stiffness[:, None] + momentum, pull / mass[:, None]):
                trial = self._moved(model, move)
                if trial.loss < model.loss:
                    break
            else:
                return
            momentum, model = _MOMENTUM * (trial.archetypes - model.archetypes), trial
            yield model

    def on_rows(self, chosen: Ints | list[int]) -> sparse.csr_matrix:
        """Return the weights of archetypes that are these rows."""
        count = len(chosen)
        entries = (np.ones(count), chosen, np.arange(count + 1))
        return sparse.csr_matrix(entries, (count, self.hull.n_atoms))

    def model(self, weights: sparse.csr_matrix, start: sparse.csr_matrix | None = None) -> Model:
        """Code the rows by the archetypes that these weights make."""
        archetypes = as_floats(weights @ self.hull.rows)
        codes = self.project(Dictionary(archetypes), Targets(self.hull.rows, start))
        return Model(weights, archetypes, codes, float(self.sample.mass @ codes.error**2))

    def project(self, hull: Dictionary, targets: Targets) -> Decomposition:
        return solve(hull, targets, self.options, [0.0], _WARM_ROWS)[0]

    def forces(self, model: Model) -> Forces:
        A = model.codes.weights
        weighted = A.data * np.repeat(self.sample.mass, np.diff(A.indptr))
        At_M = sparse.csc_matrix((weighted, A.indices, A.indptr), A.shape[::-1])
        # A dense A is multiplied faster, and is taken where it is no larger than the data.
        overlap = as_floats(At_M @ (A.toarray() if np.prod(A.shape) <= self.hull.rows.size else A))
        pull = as_floats(At_M @ self.hull.rows) - overlap @ model.archetypes
        return Forces(pull, overlap.sum(axis=1), overlap.diagonal().copy())

    def _with_idle_sent_away(self, model: Model, forces: Forces) -> Forces:
        """An archetype that no row uses may go anywhere for free: to a row that fits badly."""
        if (idle := forces.stiffness == 0).any():
            worst = np.resize(np.argsort(-model.codes.error), idle.sum())
            forces.pull[idle] = self.hull.dense_rows(worst) - model.archetypes[idle]
            forces.mass[idle] = forces.stiffness[idle] = 1.0
        return forces

    def _moved(self, model: Model, move: Floats) -> Model:
        scaling = self.hull.scaling
        targets = Targets(scaling.origin + scaling.unit * (model.archetypes + move), model.weights)
        return self.model(self.project(self.hull, targets).weights, model.codes.weights)
