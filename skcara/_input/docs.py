"""The descriptions that several docstrings share."""

import re
import textwrap
from typing import TypeVar

T = TypeVar("T")

_SHARED = {
    "X": """
        X : array-like or sparse matrix of shape (n_targets, n_features)
            The targets. A 1-D array is one target.
    """,
    "V": """
        V : array-like or sparse matrix of shape (n_atoms, n_features), or Domain
            The atoms, or any convex set from `skcara.domains` or of your own.
    """,
    "p": """
        p : float, default=2
            The norm in which the error is measured: any number from 1 to ``np.inf``.
    """,
    "eps": """
        eps : float or "auto", default="auto"
            The accuracy, in the data's units. ``"auto"`` is 1% of the radius, which is the
            greatest ℓp distance from the atoms' mean to an atom. 0 asks for the exact answer:
            ``error - lower_bound <= 1e-6 * (radius + error)``.
    """,
    "relative": """
        relative : bool, default=False
            Whether a numeric `eps` is a fraction of the radius, so that one grid suits every `p`.
    """,
    "solver": """
        solver : {"fcfw", "fw", "afw", "pfw", "nep", "hcgs"}, default="fcfw"
            The Frank-Wolfe variant: fully corrective, plain, away-step, pairwise, nearest extreme
            point, or hybrid smoothing. Each takes every `p`.
    """,
    "step": """
        step : {"auto", "line_search", "closed_loop", "open_loop"}, default="auto"
            The step size. ``"auto"`` is the open loop for ``"nep"`` and ``"hcgs"``, and line search
            for the others. ``"fcfw"`` takes only line search, and ``"afw"`` and ``"pfw"`` take no
            open loop.
    """,
    "init": """
        init : "nearest" or int, default="nearest"
            Where each target starts: at its nearest atom in ℓp, or at the atom with this index.
    """,
    "warm_init": """
        init : "nearest", int or matrix of shape (n_targets, n_atoms), default="nearest"
            Where each target starts: at its nearest atom in ℓp, at the atom with this index, or at
            these convex weights. A domain takes only ``"nearest"``.
    """,
    "max_atoms": """
        max_atoms : int, default=None
            The most atoms that a target may use.
    """,
    "max_steps": """
        max_steps : int, default=None
            The most steps for a target; each is one oracle call and an update. The default is
            100,000, or for ``"fcfw"`` 1,000 + 100 min(n_atoms, n_features + 1).
    """,
    "refine": """
        refine : bool, default=False
            Whether to spend more time exchanging atoms, to meet the same guarantee with fewer or,
            where `max_atoms` is in the way, to lower the error.
    """,
    "on_outside": """
        on_outside : {"warn", "ignore", "raise"}, default="warn"
            What to do, once a call, if targets prove to be farther than `eps` from the hull.
    """,
    "certificate": """
        certificate : bool, default=False
            Whether to keep the dual vectors that prove the lower bounds.
    """,
    "history": """
        history : bool, default=False
            Whether to keep the error, lower bound and cardinality at every step.
    """,
    "atoms": """
        atoms : array-like, DataFrame or estimator, default=None
            The dictionary. None takes the rows given to `fit`. An estimator is cloned and fitted on
            those rows, and its ``archetypes_``, ``cluster_centers_`` or ``components_`` are used.
    """,
    "leave_one_out": """
        leave_one_out : bool, default=False
            With ``atoms=None``, whether `fit_transform` codes each row by the other rows.
    """,
    "sparse_output": """
        sparse_output : bool, default=True
            Whether `transform` returns CSR or a dense array.
    """,
    "n_jobs": """
        n_jobs : int, default=None
            The number of threads, or of workers of the active joblib backend. None means 1 outside
            a ``joblib.parallel_config`` context, and -1 means all. Results do not depend on it.
    """,
    "verbose": """
        verbose : bool or int, default=False
            Whether to show a progress bar.
    """,
    "features_seen": """
        n_features_in_ : int
            The number of features seen in `fit`.
        feature_names_in_ : ndarray of shape (n_features,)
            Their names, if `fit` was given a frame whose columns are all named by strings.
    """,
    "fitted": """
        atoms_ : ndarray or sparse matrix of shape (n_atoms, n_features)
            A read-only copy of the atoms.
        n_atoms_ : int
            The number of atoms.
        eps_ : float
            The accuracy used, in the data's units.
        atoms_estimator_ : estimator
            The fitted clone of `atoms`, if that is an estimator.
    """,
    # The arguments and results of `skcara.bounds`.
    "smooth_p": """
        p : float, default=2
            The norm of the error, with 2 ≤ p < ∞.
    """,
    "nonsmooth_parameters": """
        diameter : float
            The set's diameter in **ℓ2**, whatever `p` is.
        p : float
            The norm of the error, with 1 ≤ p < 2 or p = ∞.
        eps : float
            The accuracy.
        n_features : int, default=None
            The dimension. It is needed only for p < 2.
    """,
    "diameter": """
        diameter : float
            The set's ℓp diameter.
    """,
    "distance": """
        distance : float
            The ℓp distance from the target to the set, or a positive lower bound on it.
    """,
    "accuracy": """
        eps : float
            The accuracy.
    """,
    "upper_bound": """
        cardinality : int
            An upper bound.
    """,
}


def documented(public: T) -> T:
    """Replace each line ``{name}`` of a docstring with the shared description of that name."""

    def description(line: re.Match[str]) -> str:
        return textwrap.indent(textwrap.dedent(_SHARED[line[2]]).strip(), line[1])

    if public.__doc__:  # Python -OO removes docstrings.
        public.__doc__ = re.sub(r"^( *)\{(\w+)\}$", description, public.__doc__, flags=re.MULTILINE)
    return public
