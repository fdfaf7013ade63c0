"""The estimator for targets in the hull."""

from typing import Any

from skcara._estimators.dictionary_coder import DictionaryCoder
from skcara._validation.docs import documented
from skcara._validation.options import Options


@documented
class SparseConvexApproximator(DictionaryCoder):
    """Code each target by a sparse convex combination of atoms, with an error of at most `eps`.

    A target that proves to be farther than `eps` from the atoms' hull is projected instead, as by
    `SparseProjector`, and `on_outside` says how to report that.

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
    >>> from skcara import SparseConvexApproximator
    >>> coder = SparseConvexApproximator(eps=0.1).fit([[0, 0], [1, 0], [0, 1], [1, 1]])
    >>> coder.transform([[0.7, 0.35]]).toarray().round(6)
    array([[0.   , 0.675, 0.325, 0.   ]])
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
        on_outside: str = "warn",
        atoms: Any = None,
        leave_one_out: bool = False,
        sparse_output: bool = True,
        n_jobs: int | None = None,
        verbose: bool | int = False,
    ) -> None:
        self._keep(locals())

    def _options(self, **extra: Any) -> Options:
        return super()._options(must_reach=True, **extra)
