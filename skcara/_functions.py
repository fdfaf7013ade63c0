"""The functions: options in, `Decomposition` out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from skcara._engine.blocks import Targets
from skcara._engine.decompose import decompose
from skcara._hulls import Dictionary, Hull, OracleHull
from skcara._input.arrays import check_matrix, check_weights, is_domain
from skcara._input.constraints import NON_NEGATIVE, one_of
from skcara._input.docs import documented
from skcara._input.labels import check_same_atoms, check_same_features, feature_labels, row_labels
from skcara._input.options import Options
from skcara._result import Decomposition
from skcara._sparsify.reduce import reduce_row
from skcara._typing import Matrix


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
    refine: bool = False,
    on_outside: str = "warn",
    certificate: bool = False,
    history: bool = False,
    n_jobs: int | None = None,
    verbose: bool | int = False,
) -> Decomposition:
    """Write each target as a sparse convex combination of atoms, with an error of at most `eps`.

    A target that proves to be farther than `eps` from the hull is projected instead, as by
    `project`, and gets the status ``OUTSIDE``.

    Parameters
    ----------
    {X}
    {V}
    {p}
    {eps}
    {relative}
    {solver}
    {step}
    {warm_init}
    {max_atoms}
    {max_steps}
    {refine}
    {on_outside}
    {certificate}
    {history}
    {n_jobs}
    {verbose}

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
    return _run(tolerances=[eps], must_reach=True, **_without(locals(), "eps"))[0]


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
    refine: bool = False,
    certificate: bool = False,
    history: bool = False,
    n_jobs: int | None = None,
    verbose: bool | int = False,
) -> Decomposition:
    """Find a sparse convex combination of atoms that is nearly the closest to each target.

    With `dist` the ℓp distance from a target to the hull, the guarantee is
    ``error**2 - dist**2 <= eps**2`` for 2 ≤ p < ∞, and ``error - dist <= eps`` for other p.

    Parameters
    ----------
    {X}
    {V}
    {p}
    {eps}
    {relative}
    {solver}
    {step}
    {warm_init}
    {max_atoms}
    {max_steps}
    {refine}
    {certificate}
    {history}
    {n_jobs}
    {verbose}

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
    return _run(tolerances=[eps], must_reach=False, **_without(locals(), "eps"))[0]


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
    refine: bool = False,
    on_outside: str = "warn",
    certificate: bool = False,
    history: bool = False,
    n_jobs: int | None = None,
    verbose: bool | int = False,
) -> list[Decomposition]:
    """Decompose the targets at several tolerances in one run, to show what accuracy costs in atoms.

    The solver meets the largest tolerance first, and carries on from there to the next.

    Parameters
    ----------
    {X}
    {V}
    eps : sequence of float
        The tolerances, in any order.
    {p}
    guarantee : {"approximate", "project"}, default="approximate"
        The function whose guarantee each result meets.
    {relative}
    {solver}
    {step}
    {warm_init}
    {max_atoms}
    {max_steps}
    {refine}
    {on_outside}
    {certificate}
    {history}
    {n_jobs}
    {verbose}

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
    arguments = _without(locals(), "eps", "guarantee")
    one_of("approximate", "project").check("guarantee", guarantee)
    if np.ndim(eps) != 1 or len(eps) == 0:
        raise ValueError(f"eps must be a list of one or more tolerances; got eps={eps!r}.")
    for tolerance in eps:
        NON_NEGATIVE.check("eps", tolerance)
    return _run(tolerances=list(eps), must_reach=guarantee == "approximate", **arguments)


def _without(arguments: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name not in names}


def _run(
    X: Matrix, V: Any, tolerances: Sequence[float | str], relative: bool, init: Any, **choices: Any
) -> list[Decomposition]:
    warm = sparse.issparse(init) or np.ndim(init) > 0
    options = Options(init="nearest" if warm else init, **choices)
    check_same_features(feature_labels(X), feature_labels(V))
    check_same_atoms(init, "init", row_labels(V))
    X = check_matrix(X, "X", finite=False, single_row=True)
    hull = _hull(V, X.shape[1], options)
    start = _warm_start(init, hull, X.shape[0], options) if warm else None
    radius = hull.radius(options.p)
    absolute = [options.tolerance(eps, relative, radius) for eps in tolerances]
    return decompose(hull, Targets(X, start), options, absolute)


def _hull(V: Any, n_features: int, options: Options) -> Hull:
    if isinstance(V, type):
        raise ValueError(f"V is the class {V.__name__}. Pass an instance: {V.__name__}(...).")
    if is_domain(V):
        hull = OracleHull(V, n_features)
        hull.check_supports(options.solver)
        return hull
    if np.ndim(V) == 0:
        raise ValueError(
            "V must be a matrix of atoms, or a domain with a method oracle(directions); "
            f"got {type(V).__name__}."
        )
    V = check_matrix(V, "V", finite=False)
    if V.shape[1] != n_features:
        raise ValueError(
            f"X has {n_features} features, but the atoms in V have {V.shape[1]}. "
            "Targets and atoms are both rows."
        )
    return Dictionary(V)


def _warm_start(init: Matrix, hull: Hull, n_targets: int, options: Options) -> sparse.csr_matrix:
    """Return `init` with few enough atoms in each row for the solver to start from."""
    hull = hull.listed("init")
    start = check_weights(init, "init", hull.n_atoms)
    if start.shape[0] != n_targets:
        raise ValueError(f"init has {start.shape[0]} rows, but X has {n_targets}.")
    most = min(hull.largest_face, options.max_atoms or hull.largest_face)
    for row in np.flatnonzero(np.diff(start.indptr) > most):
        entries = slice(start.indptr[row], start.indptr[row + 1])
        support, weights = start.indices[entries], start.data[entries]
        if len(support) > hull.largest_face:
            support, weights = reduce_row(support, weights, hull.source)
        heaviest = np.argsort(-weights, kind="stable")[:most]
        kept = np.searchsorted(start.indices[entries], support[heaviest])
        weights = weights[heaviest] / weights[heaviest].sum()
        start.data[entries] = 0.0
        start.data[entries][kept] = weights
    start.eliminate_zeros()
    return start
