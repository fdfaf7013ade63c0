"""What a solve returns."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import sparse

from skcara._typing import Array, Floats, Ints, Matrix


class Status(IntEnum):
    """Why the solver stopped on a target.

    Attributes
    ----------
    CONVERGED
        The guarantee is proved.
    OUTSIDE
        Approximator only. The target is proved to be farther than `eps` from the hull, and the
        weights meet the projector's guarantee instead.
    MAX_ATOMS
        The next step needed more than `max_atoms` atoms.
    MAX_STEPS
        The steps ran out, or rounding stopped all progress, before the guarantee was proved.
    """

    CONVERGED = 0
    OUTSIDE = 1
    MAX_ATOMS = 2
    MAX_STEPS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition:
    """Targets as convex combinations of atoms, with the proof of how good they are.

    Attributes
    ----------
    weights : sparse matrix of shape (n_targets, n_atoms)
        CSR. Each row is non-negative and sums to 1.
    atoms : array or sparse matrix of shape (n_atoms, n_features)
        The rows that the columns of `weights` refer to. For a domain, each vertex used, once.
    error : ndarray of shape (n_targets,)
        The ℓp distance from each target to its combination.
    lower_bound : ndarray of shape (n_targets,)
        No point of the hull is nearer to the target than this.
    cardinality : ndarray of shape (n_targets,)
        The number of atoms in each combination.
    n_steps : ndarray of shape (n_targets,)
        The number of steps. A step is one oracle call and the update that follows it.
    status : ndarray of shape (n_targets,)
        `Status` values, as small integers: compare them as in ``status == Status.OUTSIDE``.
    dual : ndarray of shape (n_targets, n_features) or None
        With ``certificate=True``, a vector u for each target x, with ‖u‖_q ≤ 1 for
        1/p + 1/q = 1, such that `lower_bound` is the least ⟨u, v − x⟩ over the hull.
    history : list of ndarray or None
        With ``history=True``, a structured array for each target. Entry t has the fields
        ``"error"``, ``"lower_bound"`` and ``"cardinality"`` of the iterate after t steps.

    Examples
    --------
    >>> from skcara import project
    >>> result = project([[2.0, 2.0]], [[0.0, 0.0], [2.0, 0.0], [0.0, 2.0]], eps=0)
    >>> result
    Decomposition(1 target, 3 atoms, mean cardinality 2, max error 1.41, 1 CONVERGED)
    >>> result.reconstruct().round(6)
    array([[1., 1.]])
    """

    weights: Matrix
    atoms: Matrix
    error: Floats
    lower_bound: Floats
    cardinality: Ints
    n_steps: Ints
    status: Array
    dual: Floats | None = None
    history: list[Array] | None = None

    def reconstruct(self) -> Matrix:
        """Return ``weights @ atoms``, which is sparse if the atoms are."""
        atoms = self.atoms if sparse.issparse(self.atoms) else np.asarray(self.atoms, np.float64)
        return self.weights @ atoms

    def __repr__(self) -> str:
        n_targets, n_atoms = self.weights.shape
        counts = np.bincount(self.status, minlength=len(Status))
        parts = [
            f"{n_targets} target{'s' * (n_targets != 1)}",
            f"{n_atoms} atom{'s' * (n_atoms != 1)}",
            f"mean cardinality {self.cardinality.mean():.4g}",
            f"max error {self.error.max():.3g}",
            *(f"{counts[status]} {status.name}" for status in Status if counts[status]),
        ]
        return f"Decomposition({', '.join(parts)})"
