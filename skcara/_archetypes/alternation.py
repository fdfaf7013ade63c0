"""Archetypal analysis: minimise ‖X − A B X‖² over convex weights A and B, by turns."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcara._engine.blocks import Targets, solve
from skcara._hulls import Dictionary
from skcara._input.arrays import as_floats
from skcara._input.options import Options
from skcara._result import Decomposition
from skcara._typing import Floats, Matrix

# The share of its last move that an archetype repeats. Plain alternation crawls along valleys.
_MOMENTUM = 0.8


class Model(NamedTuple):
    weights: sparse.csr_matrix  # B: each archetype as a combination of rows.
    archetypes: Floats  # B X
    codes: Decomposition  # A: each row as a combination of archetypes.
    loss: float


class Alternation:
    """The two halves of an iteration, each an exact projection that starts from the last one."""

    def __init__(self, X: Matrix, n_jobs: int | None) -> None:
        self.X, self.options = X, Options(n_jobs=n_jobs)
        self.rows = Dictionary(X, allow_gram=False)

    def descend(self, model: Model) -> Iterator[Model]:
        """Yield models whose loss falls, until no step lowers it."""
        momentum = np.zeros(model.archetypes.shape)
        while True:
            pull, mass, squared_mass = self._pull(model)
            # The bold step is each archetype's best if the others stand still. The safe one allows
            # for all moving at once: AᵀA is at most the diagonal of A's column sums.
            for move in (pull / squared_mass + momentum, pull / mass):
                trial = self._moved(model, move)
                if trial.loss < model.loss:
                    break
            else:
                return
            momentum, model = _MOMENTUM * (trial.archetypes - model.archetypes), trial
            yield model

    def of_rows(self, chosen: list[int]) -> Model:
        """Return the model whose archetypes are these rows."""
        count = len(chosen)
        weights = sparse.csr_matrix(
            (np.ones(count), chosen, np.arange(count + 1)), (count, self.rows.n_atoms)
        )
        return self._model(weights, None)

    def _pull(self, model: Model) -> tuple[Floats, Floats, Floats]:
        """Return Aᵀ(X − A B X), and the column sums of A and of its squares."""
        A = model.codes.weights
        overlap = as_floats(A.T @ A)
        explained = overlap @ as_floats(model.weights @ self.rows.rows)
        pull = self.rows.frame.unit * (as_floats(A.T @ self.rows.rows) - explained)
        mass, squared_mass = overlap.sum(axis=1), overlap.diagonal().copy()
        # An archetype that no row uses may go anywhere for free. It goes to a row that fits badly.
        if (idle := mass == 0).any():
            worst = np.argsort(-model.codes.error)[: idle.sum()]
            pull[idle] = as_floats(self.X[worst]) - model.archetypes[idle]
            mass[idle] = squared_mass[idle] = 1.0
        return pull, mass[:, None], squared_mass[:, None]

    def _moved(self, model: Model, move: Floats) -> Model:
        targets = Targets(model.archetypes + move, model.weights)
        weights = solve(self.rows, targets, self.options, [0.0])[0].weights
        return self._model(weights, model.codes.weights)

    def _model(self, weights: sparse.csr_matrix, start: sparse.csr_matrix | None) -> Model:
        used = np.unique(weights.indices)
        archetypes = weights[:, used] @ as_floats(self.X[used])
        codes = solve(Dictionary(archetypes), Targets(self.X, start), self.options, [0.0])[0]
        return Model(weights, archetypes, codes, float(np.sum(codes.error**2)))


def furthest_sum(problem: Alternation, count: int, rng: np.random.RandomState) -> list[int]:
    """Pick rows whose distances to those already picked have the greatest sum.

    After Mørup and Hansen (2012). The random first row only gives a direction, and is given up.
    """
    rows = problem.rows

    def distances(row: int) -> Floats:
        products = rows.products(rows.dense_rows(np.array([row])))[0]
        return np.sqrt(np.maximum(rows.squared_norms + rows.squared_norms[row] - 2 * products, 0))

    chosen = [int(distances(rng.randint(rows.n_atoms)).argmax())]
    sums = np.zeros(rows.n_atoms)
    while len(chosen) < count:
        sums += distances(chosen[-1])
        sums[chosen[-1]] = -np.inf
        chosen.append(int(sums.argmax()))
    return chosen


def aa_plus_plus(problem: Alternation, count: int, rng: np.random.RandomState) -> list[int]:
    """Draw rows in proportion to their squared distance from the hull of those already drawn.

    After Mair and Sjölund (2024).
    """
    chosen = [rng.randint(problem.rows.n_atoms)]
    while len(chosen) < count:
        odds = (problem.of_rows(chosen).codes.error / problem.rows.frame.unit) ** 2 + 1e-300
        odds[chosen] = 0.0
        chosen.append(int(rng.choice(len(odds), p=odds / odds.sum())))
    return chosen


STARTS = {"aa++": aa_plus_plus, "furthest_sum": furthest_sum}
