"""A way out of a local minimum: move an archetype that does little to where one is needed."""

import numpy as np
from scipy import sparse

from skcara._archetypes.alternation import Alternation, Model
from skcara._engine.reading import Targets
from skcara._hulls import Dictionary
from skcara._typing import Floats
from skcara._validation.arrays import as_floats

# So many badly served rows are considered as the new place, and so many judge them.
_CANDIDATES = 32
_JUDGES = 512


def relocated(problem: Alternation, model: Model, rank: int, rng: np.random.RandomState) -> Model:
    """Move the archetype of this rank, from the least useful up, to the row that promises most."""
    leaving = np.argsort(_removal_costs(problem, model), kind="stable")[rank]
    staying = model.weights[np.arange(len(model.archetypes)) != leaving]
    arriving = problem.on_rows([_most_promising_row(problem, model, rng)])
    return problem.model(sparse.vstack([staying, arriving], format="csr"))


def _removal_costs(problem: Alternation, model: Model) -> Floats:
    """Return the rise in the loss if each archetype gave way to its nearest mix of the others."""
    Z, forces = model.archetypes, problem.forces(model)
    lost = Z - problem.project(Dictionary(Z), Targets(Z, leave_one_out=True)).weights @ Z
    return np.sum(lost * (forces.stiffness[:, None] * lost + 2 * forces.pull), axis=1)


def _most_promising_row(problem: Alternation, model: Model, rng: np.random.RandomState) -> int:
    """Return the row that removes most loss, if each approximation moves straight towards it.

    Rows are drawn by their share of the loss, so each counts by the share of its own that goes.
    For a row x, its approximation y and a candidate c, only products are formed: x may be sparse.
    """
    hull, Z = problem.hull, model.archetypes
    judges = problem.sample.draw(rng, _JUDGES, model.codes.error**2)
    candidates = judges[:_CANDIDATES]
    C, A = hull.dense_rows(candidates), model.codes.weights[judges].toarray()
    errors = model.codes.error[judges, None] ** 2
    xx, cc = hull.squared_norms[judges, None], hull.squared_norms[candidates]
    xc, yc = as_floats(hull.rows[judges] @ C.T), A @ (Z @ C.T)
    yy = np.sum(A * (A @ (Z @ Z.T)), axis=1, keepdims=True)
    slope = xc - yc - (xx - yy - errors) / 2  # ⟨x − y, c − y⟩
    length = np.maximum(cc - 2 * yc + yy, errors[:_CANDIDATES].T)  # ‖c − y‖², as y is in the hull.
    step = np.clip(slope / length, 0, 1)
    return int(candidates[np.sum(step * (2 * slope - step * length) / errors, axis=0).argmax()])
