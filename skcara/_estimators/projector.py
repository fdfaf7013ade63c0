"""The estimator for targets that may lie anywhere."""

from skcara._estimators.dictionary_coder import DictionaryCoder
from skcara._input.docs import documented


@documented
class SparseProjector(DictionaryCoder):
    """Code each target by a sparse convex combination of atoms that is nearly the closest to it.

    With `dist` the ℓp distance from a target to the atoms' hull, the guarantee is
    ``error**2 - dist**2 <= eps**2`` for 2 ≤ p < ∞, and ``error - dist <= eps`` for other p.

    Parameters
    ----------
    {p}
    {eps}
    {relative}
    {solver}
    {step}
    {init}
    {max_atoms}
    {max_steps}
    {refine}
    {atoms}
    {leave_one_out}
    {sparse_output}
    {n_jobs}
    {verbose}

    Attributes
    ----------
    {fitted}
    {features_seen}

    Examples
    --------
    >>> from skcara import SparseProjector
    >>> projector = SparseProjector(eps=0).fit([[0, 0], [1, 0], [0, 1]])
    >>> projector.transform([[1.0, 0.5]]).toarray().round(6)
    array([[0.  , 0.75, 0.25]])
    """
