"""The descriptions that several docstrings share."""

import inspect
import re
import textwrap
from typing import TypeVar

from skcara._validation.options import DESCRIPTIONS

T = TypeVar("T")

# Each passage follows its [name]. Those from [smooth_p_and_eps] on belong to `skcara.bounds`.
_TEXT = """
[takes_targets]
Parameters
----------
X : array-like or sparse matrix of shape (n_targets, n_features)
    The targets.
[takes_training_rows]
Parameters
----------
X : array-like or sparse matrix of shape (n_samples, n_features)
    The training rows.
[takes_rows]
Parameters
----------
X : array-like or sparse matrix of shape (n_samples, n_features)
    The training rows, or new ones.
[ignored_y]
y : None
    Ignored.
[sample_weight]
sample_weight : array-like of shape (n_samples,), default=None
    How much each row counts.
[returns_self]
Returns
-------
self
    The fitted estimator.
[passed_to_learner]
y : array-like, default=None
    Passed on to an `atoms` estimator, and otherwise ignored.
**params : dict
    Passed on to the `fit` of an `atoms` estimator: ``sample_weight``, for example.
[coder_notes]
Notes
-----
After `fit`, a change to `atoms`, `eps`, `relative` or `feature_weights` waits for the next
`fit`, and each call warns of it. The other parameters act at once.

References
----------
.. [1] C. W. Combettes and S. Pokutta, "Revisiting the approximate Carathéodory problem via
   the Frank-Wolfe algorithm", arXiv:1911.04415.
.. [2] P. Wolfe, "Finding the nearest point in a polytope", Mathematical Programming, 1976.
[takes_targets_and_atoms]
Parameters
----------
X : array-like or sparse matrix of shape (n_targets, n_features)
    The targets. A 1-D array is one target.
V : array-like or sparse matrix of shape (n_atoms, n_features), or Domain
    The atoms, or any convex set from `skcara.domains` or of your own.
[features_seen]
n_features_in_ : int
    The number of features seen in `fit`.
feature_names_in_ : ndarray of shape (n_features,)
    Their names, if `fit` was given a frame whose columns are all named by strings.
[fitted]
atoms_ : ndarray or sparse matrix of shape (n_atoms, n_features)
    A read-only copy of the atoms.
n_atoms_ : int
    The number of atoms.
eps_ : float
    The accuracy used, in the data's units.
[learner]
atoms_estimator_ : estimator
    The fitted clone of `atoms`, if that is an estimator.
[smooth_p_and_eps]
p : float, default=2
    The norm of the error, with 2 ≤ p < ∞.
eps : float
    The accuracy.
[takes_nonsmooth]
Parameters
----------
diameter : float
    The set's diameter in **ℓ2**, whatever `p` is.
p : float
    The norm of the error, with 1 ≤ p < 2 or p = ∞.
eps : float
    The accuracy.
n_features : int, default=None
    The dimension. It is needed only for p < 2.
[takes_diameter]
Parameters
----------
diameter : float
    The set's ℓp diameter.
[distance]
distance : float
    The ℓp distance from the target to the set, or a positive lower bound on it.
[returns_bound]
Returns
-------
cardinality : int
    An upper bound.
"""
_SHARED_PASSAGES = dict(re.findall(r"^\[(\w+)\]\n(.*?)(?=^\[|\Z)", _TEXT, re.MULTILINE | re.DOTALL))
_OPTIONS = {found[1]: found[0] for found in re.finditer(r"(\w+) : .*(\n .*)+", DESCRIPTIONS)}


def documented(public: T) -> T:
    """Replace each line ``{name}`` of a docstring with the shared description of that name.

    ``{options}`` stands for all the parameters that the lines above it have not described.
    """
    if not public.__doc__:  # Python -OO removes docstrings.
        return public
    parameters = inspect.signature(public).parameters  # type: ignore[arg-type]

    def describe(name: str) -> str:
        if name in _SHARED_PASSAGES:
            return _SHARED_PASSAGES[name].strip()
        default = repr(parameters[name].default).replace("'", '"')
        return _OPTIONS[name].replace("\n", f", default={default}\n", 1)

    lines: list[str] = []
    for line in public.__doc__.split("\n"):
        if found := re.fullmatch(r"( *)\{(\w+)\}", line):
            names = [found[2]]
            if found[2] == "options":
                described = ["self", *re.findall(r"^ *(\w+) : ", "\n".join(lines), re.MULTILINE)]
                names = [name for name in parameters if name not in described]
            line = textwrap.indent("\n".join(map(describe, names)), found[1])
        lines.append(line)
    public.__doc__ = "\n".join(lines)
    return public
