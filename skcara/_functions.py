"""The functions: options in, `Decomposition` out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from skcara._engine import decompose, pose
from skcara._result import Decomposition
from skcara._typing import Matrix
from skcara._validation import Options, check_options, documented
from skcara._validation.constraints import NON_NEGATIVE, one_of


@documented
def approximate(
    X: Matrix,
    V: Any,
    *,
    p: float = 2,
    eps: float | str = "auto",
    relative: bool = False,
    solver: str = "fcfw",
    step: str = "auto",
    init: Any = "nearest",
    max_atoms: int | None = None,
    max_steps: int | None = None,
    refine: bool | str = False,
    nan_policy: str = "raise",
    feature_weights: Matrix = None,
    allowed: Matrix = None,
    fit_scale: bool = False,
    ties: str = "any",
    on_outside: str = "warn",
    certificate: bool = False,
    history: bool = False,
    n_jobs: int | None = None,
    verbose: bool | int = False,
) -> Decomposition:
    """Write each target as a sparse convex combination of atoms, with an error of at most `eps`.

    A target that proves to be farther than `eps` from the hull is projected instead, as by
    `project`, and gets the status ``OUTSIDE``.

    {takes_targets_and_atoms}
    {options}

    Returns
    -------
    Decomposition
        The weights, their errors and the proof.

    Examples
    --------
    >>> from skcara import approximate
    >>> square = [[0, 0], [1, 0], [0, 1], [1, 1]]
    >>> approximate([0.7, 0.35], square, eps=0.1).weights.toarray().round(6)
    array([[0.   , 0.675, 0.325, 0.   ]])
    """
    return _run(locals(), [eps], must_reach=True)[0]


@documented
def project(
    X: Matrix,
    V: Any,
    *,
    p: float = 2,
    eps: float | str = "auto",
    relative: bool = False,
    solver: str = "fcfw",
    step: str = "auto",
    init: Any = "nearest",
    max_atoms: int | None = None,
    max_steps: int | None = None,
    refine: bool | str = False,
    nan_policy: str = "raise",
    feature_weights: Matrix = None,
    allowed: Matrix = None,
    fit_scale: bool = False,
    ties: str = "any",
    certificate: bool = False,
    history: bool = False,
    n_jobs: int | None = None,
    verbose: bool | int = False,
) -> Decomposition:
    """Find a sparse convex combination of atoms that is nearly the closest to each target.

    With `dist` the ℓp distance from a target to the hull, the guarantee is
    ``error**2 - dist**2 <= eps**2`` for 2 ≤ p < ∞, and ``error - dist <= eps`` for other p.

    {takes_targets_and_atoms}
    {options}

    Returns
    -------
    Decomposition
        The weights, their errors and the proof.

    Examples
    --------
    >>> from skcara import project
    >>> result = project([2.0, 0.25], [[0, 0], [1, 0], [0, 1], [1, 1]], p=1, eps=0)
    >>> result.reconstruct().round(6), result.error.round(6)
    (array([[1.  , 0.25]]), array([1.]))
    """
    return _run(locals(), [eps], must_reach=False)[0]


@documented
def sparsity_path(
    X: Matrix,
    V: Any,
    *,
    eps: Sequence[float],
    p: float = 2,
    guarantee: str = "approximate",
    relative: bool = False,
    solver: str = "fcfw",
    step: str = "auto",
    init: Any = "nearest",
    max_atoms: int | None = None,
    max_steps: int | None = None,
    refine: bool | str = False,
    nan_policy: str = "raise",
    feature_weights: Matrix = None,
    allowed: Matrix = None,
    fit_scale: bool = False,
    ties: str = "any",
    on_outside: str = "warn",
    certificate: bool = False,
    history: bool = False,
    n_jobs: int | None = None,
    verbose: bool | int = False,
) -> list[Decomposition]:
    """Decompose the targets at several tolerances in one run, to show what accuracy costs in atoms.

    The solver meets the largest tolerance first, and carries on from there to the next.

    {takes_targets_and_atoms}
    eps : sequence of float
        The tolerances, in any order.
    {p}
    guarantee : {"approximate", "project"}, default="approximate"
        The function whose guarantee each result meets.
    {options}

    Returns
    -------
    list of Decomposition
        One for each tolerance, in the order given. Steps count from the start of the run.

    Examples
    --------
    >>> import numpy as np
    >>> from skcara import sparsity_path
    >>> path = sparsity_path(np.full(100, 0.01), np.eye(100), eps=[0.5, 0.25, 0.125])
    >>> [int(result.cardinality[0]) for result in path]
    [4, 14, 40]
    """
    one_of("approximate", "project").check("guarantee", guarantee)
    if np.ndim(eps) != 1 or len(eps) == 0:
        raise ValueError(f"eps must be a list of one or more tolerances; got eps={eps!r}.")
    for tolerance in eps:
        NON_NEGATIVE.check("eps", tolerance)
    return _run(locals(), list(eps), must_reach=guarantee == "approximate")


def _run(arguments: dict[str, Any], tolerances: list[Any], must_reach: bool) -> list[Decomposition]:
    for eps in tolerances:
        check_options({"eps": eps})
    X, V, init = arguments["X"], arguments["V"], arguments["init"]
    warm = not isinstance(init, str) and (sparse.issparse(init) or np.ndim(init) > 0)
    options = Options.among(arguments, init="nearest" if warm else init, must_reach=must_reach)
    weights, allowed = arguments["feature_weights"], arguments["allowed"]
    problem = pose(X, V, options, weights, allowed, init if warm else None)
    radius = problem.hull.radius(options.p)
    results = decompose(problem, options, [options.tolerance(eps, radius) for eps in tolerances])
    return [problem.named(result) for result in results]
