"""The estimator for targets that may lie anywhere."""

from typing import Any

from skcara._estimators.dictionary_coder import DictionaryCoder
from skcara._validation.docs import documented


@documented
class SparseProjector(DictionaryCoder):
    """Code each target by a sparse convex combination of atoms that is nearly the closest to it.

    With `dist` the ℓp distance from a target to the atoms' hull, the guarantee is
    ``error**2 - dist**2 <= eps**2`` for 2 ≤ p < ∞, and ``error - dist <= eps`` for other p.

    Parameters
    ----------
    {options}

    Attributes
    ----------
    {fitted}
    {learner}
    {features_seen}

    Examples
    --------
    >>> from skcara import SparseProjector
    >>> projector = SparseProjector(eps=0).fit([[0, 0], [1, 0], [0, 1]])
    >>> projector.transform([[1.0, 0.5]]).toarray().round(6)
    array([[0.  , 0.75, 0.25]])
    """

    def __init__(
        self,
        *,
        p: float = 2,
        eps: float | str = "auto",
        relative: bool = False,
        solver: str = "fcfw",
        step: str = "auto",
        init: str | int = "nearest",
        max_atoms: int | None = None,
        max_steps: int | None = None,
        refine: bool | str = False,
        nan_policy: str = "raise",
        feature_weights: Any = None,
        fit_scale: bool = False,
        ties: str = "any",
        atoms: Any = None,
        leave_one_out: bool = False,
        sparse_output: bool = True,
        n_jobs: int | None = None,
        verbose: bool | int = False,
    ) -> None:
        self._keep(locals())
