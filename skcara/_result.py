"""What a solve returns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from scipy import sparse

from skcara._typing import CSR, Array, Floats, Ints, Matrix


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
    NO_DATA
        The target has no feature, or no allowed atom. Its weights are empty and its error is NaN.
    """

    CONVERGED = 0
    OUTSIDE = 1
    MAX_ATOMS = 2
    MAX_STEPS = 3
    NO_DATA = 4


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition:
    """Targets as convex combinations of atoms, with the proof of how good they are.

    Attributes
    ----------
    weights : sparse matrix of shape (n_targets, n_atoms)
        CSR. Each row is non-negative and sums to 1, or is empty for a target with no data.
    atoms : array or sparse matrix of shape (n_atoms, n_features)
        The rows that the columns of `weights` refer to. For a domain, each vertex used, once.
    error : ndarray of shape (n_targets,)
        The ℓp distance from each target to its combination.
    lower_bound : ndarray of shape (n_targets,)
        No point of the hull is nearer to the target than this.
    cardinality : ndarray of shape (n_targets,)
        The number of atoms in each combination.
    n_steps : ndarray of shape (n_targets,)
        The number of steps. A step chooses an atom and updates the weights.
    status : ndarray of shape (n_targets,)
        `Status` values, as small integers: compare them as in ``status == Status.OUTSIDE``.
    dual : ndarray of shape (n_targets, n_features) or None
        With ``certificate=True``, a vector u for each target x, with ‖u‖_q ≤ 1 for
        1/p + 1/q = 1, such that `lower_bound` is the least ⟨u, v − x⟩ over the hull.
    history : list of ndarray or None
        With ``history=True``, a structured array for each target. Entry t has the fields
        ``"error"``, ``"lower_bound"`` and ``"cardinality"`` of the iterate after t steps.
    scale : ndarray of shape (n_targets,) or None
        With ``fit_scale=True``, the factor c ≥ 0 by which each combination is multiplied.
    minimal : ndarray of shape (n_targets,) or None
        With `refine`, whether each target's support is proved to be the best possible.
    atom_names, target_names : ndarray or None
        The row labels of the atoms and of the targets, if they had any.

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
    scale: Floats | None = None
    minimal: Array | None = None
    atom_names: Any = None
    target_names: Any = None

    def reconstruct(self) -> Matrix:
        """Return ``weights @ atoms``, times `scale` if any. It is sparse if the atoms are."""
        atoms = self.atoms if sparse.issparse(self.atoms) else np.asarray(self.atoms, np.float64)
        if self.scale is None:
            return self.weights @ atoms
        weights = self.weights.astype(np.float64)
        weights.data *= np.repeat(self.scale, np.diff(weights.indptr))
        return weights @ atoms

    def to_frame(self) -> Any:
        """Return the non-zero weights as a pandas table.

        Returns
        -------
        pandas.DataFrame
            The columns are ``target``, ``atom`` and ``weight``. Targets and atoms go by their
            names, or else by their positions. Within a target the heaviest atom comes first.

        Examples
        --------
        >>> from skcara import project
        >>> project([3.0], [[0.0], [4.0]], eps=0).to_frame()
           target  atom  weight
        0       0     1    0.75
        1       0     0    0.25
        """
        return table_of(self.weights, target=self.target_names, atom=self.atom_names)

    def __repr__(self) -> str:
        counts = np.bincount(self.status, minlength=len(Status))
        sizes = zip(self.weights.shape, ("target", "atom"), strict=True)
        parts = [f"{size} {word}{'s' * (size != 1)}" for size, word in sizes]
        if (solved := self.status != Status.NO_DATA).any():
            parts.append(f"mean cardinality {self.cardinality[solved].mean():.4g}")
            parts.append(f"max error {self.error[solved].max():.3g}")
        parts += [f"{counts[status]} {status.name}" for status in Status if counts[status]]
        return f"Decomposition({', '.join(parts)})"


def import_pandas(user: str) -> Any:
    """Return pandas, which is optional, or say that `user` needs it."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError(f"{user} needs pandas: pip install pandas.") from error
    return pd


def table_of(weights: CSR, **names: Any) -> Any:
    """Return the non-zeros by row, heaviest first. `names` label the rows, and then the columns."""
    pd = import_pandas("to_frame")
    entries = weights.tocoo()
    order = np.lexsort((-entries.data, entries.row))
    labels = {}
    for (key, given), at in zip(names.items(), (entries.row, entries.col), strict=True):
        if not (given is None or isinstance(given, np.ndarray)):
            given = np.fromiter(given, object)
        labels[key] = at[order].astype(np.int64) if given is None else given[at[order]]
    return pd.DataFrame({**labels, "weight": entries.data[order]})
